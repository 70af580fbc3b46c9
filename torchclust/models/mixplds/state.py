"""The parameters of mixPLDS and of its guide, and the weak priors that keep the point estimates finite."""

from __future__ import annotations

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust._utils.types import Plain
from torchclust.dynamics._chains import Dynamics, Moments, Potentials
from torchclust.likelihoods._emission import Emission

BASELINE_SD = 3.0
# The prior on the dynamics is this many imagined trial starts and transitions of a unit AR(1) process.
IMAGINED = 2.0
IMAGINED_DECAY = 0.9


class State(NamedTuple):
    """Every neuron has a loading and a baseline for every group, of which its label picks one."""

    dims: tuple[int, ...]
    dynamics: Dynamics  # one chain: A, Q, Q_1 and mu_1 in eq. (2)
    loadings: Tensor  # (neurons, latents): C^m, side by side
    baselines: Tensor  # (neurons, groups)
    baseline_prior: float
    responsibilities: Tensor  # (neurons, groups): pi in eq. (6)
    potentials: Potentials
    moments: Moments
    emission: Emission

    @property
    def blocks(self) -> list[slice]:
        return blocks(self.dims)

    @property
    def labels(self) -> Tensor:
        return self.responsibilities.argmax(1)


def blocks(dims: tuple[int, ...]) -> list[slice]:
    """Each group's latents within the joint state."""
    return [slice(a, b) for a, b in pairwise(accumulate(dims, initial=0))]


def log_rate_moments(loadings: Tensor, baselines: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """h and rho of eq. (6), shape (rows, bins), from (bins, latents) moments; or from moments for each row."""
    baselines = baselines if baselines.dim() == 2 else baselines[:, None]
    squares = (loadings[:, :, None] * loadings[:, None]).flatten(1)
    if mean.dim() == 3:
        variance = (covariance.flatten(2) @ squares[..., None])[..., 0]
        return baselines + (mean @ loadings[..., None])[..., 0], variance
    return torch.addmm(baselines, loadings, mean.T), squares @ covariance.flatten(1).T


def loading_cost(spikes: Tensor) -> Tensor:
    """The Occam factor of one loading: the log of its prior's width over its posterior's."""
    return (spikes / 2).log1p() / 2


def coefficient_penalty(loadings: Tensor, baselines: Tensor, baseline_prior: float, spikes: Tensor) -> Tensor:
    """What one group's coefficients cost each neuron: a ridge, and the Occam factor that point estimates lack."""
    ridge = loadings.square().sum(1) + ((baselines - baseline_prior) / BASELINE_SD) ** 2
    return ridge / 2 + loadings.shape[1] * loading_cost(spikes)


def dynamics_penalty(dynamics: Dynamics, bins: int) -> Tensor:
    """The imagined data's loss, zero at its best, and an Occam factor for each entry of the two matrices."""
    transition, noise, initial, mean = (part[0] for part in dynamics)
    size = len(mean)
    identity = torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
    gap = transition - IMAGINED_DECAY * identity
    innovation = 1 - IMAGINED_DECAY**2

    def divergence(scatter: Tensor, covariance: Tensor, variance: float) -> Tensor:
        return (
            torch.linalg.solve(covariance, scatter + variance * identity).trace()
            - size
            + torch.logdet(covariance / variance)
        ) / 2

    occam = (1.5 * size**2 + 0.5 * size) * math.log1p(bins / 20) / 2  # about 20 bins per independent look
    return IMAGINED * (divergence(gap @ gap.T, noise, innovation) + divergence(mean.outer(mean), initial, 1.0)) + occam


def with_emission(stored: Plain, neurons: int) -> Plain:
    """A stored state of format 1 names no likelihood: it is the Poisson."""
    return {"emission": {"likelihood": {"kind": "poisson"}, "parameters": torch.zeros(neurons, 0).double()}} | stored
