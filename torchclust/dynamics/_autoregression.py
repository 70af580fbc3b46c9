"""The AR(1) process, ``x[t] = a x[t - 1] + N(0, q)``, with ``q = variance (1 - a^2)``.

Minus twice its log density is, but for a term at each trial's ends,

    stiffness * sum (x[t] - x[t - 1])^2 + shrinkage * sum x[t]^2,    stiffness = a / q,    shrinkage = (1 - a)^2 / q.

Both are learned by the Fellner-Schall rule (Wood and Fasiolo, 2017). Its stationary points are those of EM, but it is
far faster when data are weak.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.parts import register
from torchclust.dynamics._base import VARIANCE_RANGE, Kernel, LatentDynamics
from torchclust.dynamics._chains import Dynamics, Moments, autoregression, last_bins

_DECAY_RANGE = 0.01, 0.9999
_LARGEST_CHANGE = 2.5
_Values = TypeVar("_Values", np.ndarray, Tensor)


def fellner_schall(determined: _Values, penalty: _Values) -> _Values:
    """The factor for a penalty's weight: the degrees of freedom that the data determine, over the mean's penalty."""
    return ((determined + 0.1) / (penalty + 0.1)).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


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
        # The rest is a few numbers per latent, for which NumPy on the host is several times faster.
        trials = first.sum().expand_as(kernel.decay)
        decay, variance, starts, *on_host = torch.stack([kernel.decay, kernel.variance, trials, *sums]).cpu().numpy()
        better = improved(decay, variance, on_host, len(first), starts)
        decay, variance = torch.from_numpy(np.stack(better)).to(mean.device)
        return kernel._replace(decay=decay, variance=variance)


def improved(
    decay: np.ndarray, variance: np.ndarray, sums: Iterable[np.ndarray], bins: int, trials: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """A better decay and variance, from each latent's ``independent.SUMS`` over the bins."""
    step_squares, value_squares, end_squares, value_variance, end_variance, lagged = sums
    step_variance = 2 * value_variance - end_variance - 2 * lagged

    noise = variance * (1 - decay**2)
    stiffness = decay / noise
    shrinkage = (1 - decay) ** 2 / noise
    # The term at the ends is shared between the two weights by its derivatives.
    edge = decay * (1 - decay) / noise / (1 + decay)
    end_determined = edge * (2 * trials * variance - end_variance)
    end_penalty = edge * end_squares

    prior_step_variance = (bins - trials) * 2 * variance * (1 - decay)
    determined = stiffness * (prior_step_variance - step_variance) + end_determined
    stiffness = stiffness * fellner_schall(determined, stiffness * step_squares + end_penalty)
    determined = shrinkage * (bins * variance - value_variance) + decay * end_determined
    shrinkage = shrinkage * fellner_schall(determined, shrinkage * value_squares + decay * end_penalty)

    ratio = shrinkage / stiffness  # = (1 - a)^2 / a
    decay = (1 + ratio / 2 - (ratio + ratio**2 / 4) ** 0.5).clip(*_DECAY_RANGE)
    return decay, ((1 - decay) / (1 + decay) / shrinkage).clip(*VARIANCE_RANGE)
