"""What goes into and comes out of a chain solver.

Trials lie end to end on one time axis. A boolean vector ``first`` marks the bins at which the state
restarts, so trials of unequal length need no padding.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Dynamics(NamedTuple):
    """The prior ``x[t] = transition @ x[t - 1] + N(0, noise)``, from ``N(initial_mean, initial)``."""

    transition: Tensor  # (chains, state, state)
    noise: Tensor  # (chains, state, state)
    initial: Tensor  # (chains, state, state)
    initial_mean: Tensor  # (chains, state)


class Potentials(NamedTuple):
    """Evidence about each bin: the factor ``exp(shift @ x - x @ precision @ x / 2)``."""

    precision: Tensor  # (chains, bins, state, state)
    shift: Tensor  # (chains, bins, state)


class Moments(NamedTuple):
    """The Gaussian that is proportional to a prior times its potentials."""

    mean: Tensor  # (chains, bins, state)
    covariance: Tensor  # (chains, bins, state, state)
    lagged: Tensor  # (chains, bins, state, state): Cov(x[t], x[t + 1]), zero where a trial ends
    log_normalizer: Tensor  # (chains,): log of the prior expectation of the potentials


class PriorBlocks(NamedTuple):
    """The prior in information form; the same few blocks repeat along the whole time axis."""

    start: Tensor  # precision of a trial's first bin
    arrival: Tensor  # precision of a bin given the one before
    departure: Tensor  # precision that a bin gains from the one after
    coupling: Tensor  # minus the block (t + 1, t)
    start_shift: Tensor  # (chains, state)
    log_constant: Tensor  # (chains,): the prior's log density at zero, without the powers of 2 pi


def prior_blocks(dynamics: Dynamics, first: Tensor) -> PriorBlocks:
    """Convert dynamics to the blocks of their tridiagonal precision matrix."""
    precisions = torch.linalg.inv_ex(torch.stack([dynamics.initial, dynamics.noise])).inverse
    start, arrival = precisions
    of_start, of_arrival = torch.logdet(precisions)
    coupling = arrival @ dynamics.transition
    start_shift = (start @ dynamics.initial_mean[..., None])[..., 0]
    per_trial = of_start - of_arrival - torch.linalg.vecdot(start_shift, dynamics.initial_mean)
    log_constant = (first.sum() * per_trial).add(of_arrival, alpha=len(first)) / 2
    return PriorBlocks(start, arrival, dynamics.transition.mT @ coupling, coupling, start_shift, log_constant)


def last_bins(first: Tensor) -> Tensor:
    """Mark the bins at which a trial ends."""
    return first.roll(-1)


def autoregression(decay: Tensor, variance: Tensor) -> Dynamics:
    """Independent stationary AR(1) processes of mean zero, from (chains, state) parameters."""
    noise = variance.addcmul(variance, decay.square(), value=-1)
    transition, noise, initial = torch.diag_embed(torch.stack([decay, noise, variance]))
    return Dynamics(transition, noise, initial, torch.zeros_like(decay))
