"""The AR(1) process, ``x[t] = a x[t - 1] + N(0, q)``, with ``q = variance (1 - a^2)``.

Minus twice its log density is, but for a term at each trial's ends,

    stiffness * sum (x[t] - x[t - 1])^2 + shrinkage * sum x[t]^2,    stiffness = a / q,    shrinkage = (1 - a)^2 / q.

Both are learned by the Fellner-Schall rule (Wood and Fasiolo, 2017). Its stationary points are those of EM, but it is
far faster when data are weak.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchclust._loops.autoregression import improved
from torchclust._utils.host import call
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
        at_ends = first.to(mean.dtype) + last
        squares = mean * mean
        variances = moments.covariance.diagonal(dim1=-2, dim2=-1)
        sums = (
            (~last).to(mean.dtype) @ (mean.roll(-1, 1) - mean).square_(),
            squares.sum(1),
            at_ends @ squares,
            variances.sum(1),
            at_ends @ variances,
            moments.lagged.diagonal(dim1=-2, dim2=-1).sum(1),
        )
        # The rest is a few numbers per latent, which go to the host in one piece.
        trials = first.sum().expand_as(kernel.decay)
        on_host = torch.stack([kernel.decay, kernel.variance, trials, *sums], 1).cpu()
        better = call(
            improved,
            on_host[:, 0],
            on_host[:, 1],
            on_host[:, 3:],
            len(first),
            int(on_host[:, 2].sum()) // max(trials.numel(), 1),
        )
        decay, variance = better.to(mean.device)
        return kernel._replace(decay=decay, variance=variance)
