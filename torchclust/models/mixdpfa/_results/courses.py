"""One time course per population, and how strongly it moves each member."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.models.mixdpfa.state import State, Term

_ENOUGH_BINS = 20_000  # for a covariance


class Course(NamedTuple):
    """A population's activity, as a linear function of the latents that drive it."""

    weights: Tensor  # (latents,)
    level: float  # its mean in the fit, which is subtracted


def _driving_terms(state: State, label: int) -> list[Term]:
    """A population's own term; and the shared one, where populations are defined by their loadings on it."""
    graded = state.coupling is not None and state.shared is not None
    return [state.clusters[label], *([state.shared] if graded else [])]  # type: ignore[list-item]


def drivers(state: State, label: int, every: int = 1) -> Tensor:
    """The (bins, latents) posterior means of the latents that drive a population."""
    return torch.cat(
        [term.process.mean[:, ::every].transpose(0, 1).flatten(1).double() for term in _driving_terms(state, label)], 1
    )


def _signals(state: State, label: int) -> tuple[Tensor, Tensor]:
    """Each row's loadings on uncorrelated axes of variance one, and the map from the drivers to those axes."""
    own, *shared = _driving_terms(state, label)
    loadings = torch.cat([own.loadings, *(term.loadings[own.rows, term.n_known :] for term in shared)], 1)
    if not loadings.shape[1]:
        return loadings.new_zeros(len(loadings), 1), loadings.new_zeros(0, 1)
    sample = drivers(state, label, 1 + own.process.mean.shape[1] // _ENOUGH_BINS)
    power, axes = torch.linalg.eigh(torch.atleast_2d(sample.T.cov(correction=0)))
    sd = power.clamp(min=1e-12).sqrt()
    return loadings @ axes * sd, axes / sd


def modulation(state: State, label: int) -> Tensor:
    """For each row of a cluster, the standard deviation of what the population does to its log rate."""
    return _signals(state, label)[0].norm(dim=1)


def course(state: State, label: int) -> Course:
    """The first principal component of the members' signals, each counting alike.

    It has the sign of most members, and the size that it has in the log rate of the median one.
    """
    signals, to_axes = _signals(state, label)
    signals = signals[: len(state.clusters[label].residents)]
    direction = torch.linalg.svd(torch.nn.functional.normalize(signals, dim=1), full_matrices=False).Vh[0]
    along = signals @ direction
    majority = along.sign().sum() + 0.5 * along.sum().sign()  # the sum breaks a tie
    weights = to_axes @ direction * majority.sign() * along.abs().median()
    means = torch.cat(
        [term.process.mean.mean(1, dtype=torch.float64).flatten() for term in _driving_terms(state, label)]
    )
    return Course(weights, float(means @ weights))


def activity(state: State, label: int, fixed: Course) -> Tensor:
    terms = _driving_terms(state, label)
    shares = zip(terms, fixed.weights.split([term.process.size for term in terms]), strict=True)
    return torch.stack([term.process.paths @ weights for term, weights in shares]).sum(0) - fixed.level
