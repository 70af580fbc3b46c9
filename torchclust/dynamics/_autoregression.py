"""The AR(1) process, ``x[t] = a x[t - 1] + N(0, q)``, with ``q = variance (1 - a^2)``.

Minus twice its log density is, but for a term at each trial's ends,

    stiffness * sum (x[t] - x[t - 1])^2 + shrinkage * sum x[t]^2,    stiffness = a / q,    shrinkage = (1 - a)^2 / q.

Both are learned by the Fellner-Schall rule (Wood and Fasiolo, 2017). Its stationary points are those of EM, but it is
far faster when data are weak.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchclust._loops.autoregression import improved
from torchclust._utils.parts import register
from torchclust.dynamics._base import Kernel, LatentDynamics
from torchclust.dynamics._chains import Dynamics, Moments, autoregression, last_bins


@register(name="ar1")
@dataclass(frozen=True)
class AR1(LatentDynamics):
    """A first-order autoregression: the Ornstein-Uhlenbeck process, seen once per bin."""

    def state_space(self, decay: Tensor) -> tuple[Tensor, Tensor]:
        transition = decay[..., None, None]
        return transition, 1 - transition**2

    def _chain(self, kernel: Kernel) -> Dynamics:
        return autoregression(kernel.decay, kernel.variance)

    def _improved(self, kernel: Kernel, moments: Moments, first: Tensor) -> Kernel:
        mean = moments.mean
        last = last_bins(first)
        bins = torch.stack([~last, torch.ones_like(first), first, last]).to(mean.dtype)
        steps = (mean.roll(-1, 1) - mean).square_()
        variances, lagged = (each.diagonal(dim1=-2, dim2=-1) for each in (moments.covariance, moments.lagged))
        sums = bins @ torch.stack([steps, mean * mean, variances, lagged])
        # The rest is a few numbers per latent, which go to the host in one piece.
        given = kernel.decay, kernel.variance, first.sum().expand_as(kernel.decay)
        on_host = torch.cat([torch.stack(given), sums.transpose(1, 2).flatten(0, 1)]).detach().cpu().numpy()
        of_steps, of_squares, of_variances, of_lagged = on_host[3:].reshape(4, 4, *kernel.decay.shape)
        at_ends = of_squares[2] + of_squares[3], of_variances[2] + of_variances[3]
        in_order = np.stack([of_steps[0], of_squares[1], at_ends[0], of_variances[1], at_ends[1], of_lagged[1]], 1)
        better = improved(on_host[0], on_host[1], in_order, len(first), int(on_host[2].max(initial=0)))
        decay, variance = torch.from_numpy(better).to(mean.device)
        return kernel._replace(decay=decay, variance=variance)
