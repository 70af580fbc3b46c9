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


def is_graded(state: State, label: int) -> bool:
    """Whether the shared factors set a population apart from the rest of its block more than its own latents do."""
    if state.coupling is None or state.shared is None:
        return False
    cluster = state.clusters[label]
    if not cluster.process.size or len(state.clusters) == 1:
        return True
    centre = state.coupling.centre[label] - state.coupling.centre.mean(0)
    return bool((state.shared.process.paths @ centre).var() > cluster.process.paths[:, 0].var())


def driving_terms(state: State, label: int, graded: bool) -> list[Term]:
    """A population's own term; and the shared one, if it is graded."""
    return [state.clusters[label], *([state.shared] if graded and state.shared is not None else [])]


def _signals(terms: list[Term]) -> tuple[Tensor, Tensor]:
    """Each member's loadings on uncorrelated axes of variance one, and the map from the latents to those axes."""
    own, *shared = terms
    loadings = torch.cat([own.loadings, *(term.loadings[own.rows, term.n_known :] for term in shared)], 1)
    if not loadings.shape[1]:
        return loadings.new_zeros(len(loadings), 1), loadings.new_zeros(0, 1)
    to_signals, from_signals = signal_axes(terms)
    return loadings @ to_signals, from_signals


def signal_axes(terms: list[Term]) -> tuple[Tensor, Tensor]:
    """Two (latents, axes) maps: of loadings on these terms' latents, and of those latents, to white axes."""
    every = 1 + terms[0].process.mean.shape[1] // _ENOUGH_BINS
    sample = torch.cat([term.process.mean[:, ::every].transpose(0, 1).flatten(1).double() for term in terms], 1)
    power, axes = torch.linalg.eigh(torch.atleast_2d(sample.T.cov(correction=0)))
    sd = power.clamp(min=1e-12).sqrt()
    return axes * sd, axes / sd


def modulation(terms: list[Term]) -> Tensor:
    """For each member, the standard deviation of what the population does to its log rate."""
    return _signals(terms)[0].norm(dim=1)


def course(terms: list[Term]) -> Course:
    """The first principal component of the members' signals, each counting alike.

    It has the sign of most members, and the size that it has in the log rate of the median one.
    """
    signals, to_axes = _signals(terms)
    direction = torch.linalg.svd(torch.nn.functional.normalize(signals, dim=1), full_matrices=False).Vh[0]
    along = signals @ direction
    majority = along.sign().sum() + 0.5 * along.sum().sign()  # the sum breaks a tie
    weights = to_axes @ direction * majority.sign() * along.abs().median()
    means = torch.cat([term.process.mean.mean(1, dtype=torch.float64).flatten() for term in terms])
    return Course(weights, float(means @ weights))


def activity(terms: list[Term], fixed: Course) -> Tensor:
    shares = zip(terms, fixed.weights.split([term.process.size for term in terms]), strict=True)
    return torch.stack([term.process.paths @ weights for term, weights in shares]).sum(0) - fixed.level
