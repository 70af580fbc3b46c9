"""From a fitted state to what is reported: all bins, the paper's constraints, rates, and new data."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.data._counts import Counts, first_bins
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import infer, resting
from torchclust.models.mixdpfa._rates import log_rates
from torchclust.models.mixdpfa._variational import new_terms, updates
from torchclust.models.mixdpfa.state import Own, State, Term


def on_all_bins(state: State, data: Counts) -> State:
    """Extend the latents over the bins that the fit skipped, where they follow their dynamics alone."""
    if data.n_bins == data.recording.n_bins:
        return state
    bins = torch.from_numpy(data.bins)
    first = first_bins(data.store.lengths)

    def extended(term: Term) -> Term:
        old = term.process.double()
        if old.size == 0:
            return term._replace(process=resting(old.kernel, len(first)))
        return term._replace(process=infer(old.kernel, Potentials(*map(data.spread, old.potentials)), first))

    nearest = torch.searchsorted(bins, torch.arange(len(first))).clamp(max=len(bins) - 1)

    def stretched(own: Own | None) -> Own | None:
        return own and own._replace(segment=own.segment[nearest])

    return state._replace(
        neurons=state.neurons._replace(bursts=stretched(state.neurons.bursts)),
        clusters=tuple(map(extended, state.clusters)),
        shared=state.shared and extended(state.shared),
        drift=stretched(state.drift),
    )


def rates(state: State, covariates: Tensor, columns: Tensor) -> Tensor:
    """The (neurons, columns) expected counts."""
    mean, variance = log_rates(state, covariates, torch.arange(len(state.labels)))(columns)
    return state.neurons.emission.predict(mean, variance)


def largest_counts(data: Counts) -> Tensor:
    """Each neuron's largest count, and at least one. A rate above it is an extrapolation that nothing supports."""
    values, frequency = data.tally
    return torch.nn.functional.pad(values * (frequency > 0), (1, 0), value=1.0).amax(1).float()


def baselines(state: State, frames: tuple[Frame, ...]) -> Tensor:
    """The log counts when all latents and covariates are at their means."""
    result = state.neurons.baseline.clone()
    for term, fixed in zip(state.terms, frames, strict=True):
        result[term.rows] += term.loadings[:, term.n_known :] @ fixed.level
    for own in (own for own in (state.neurons.bursts, state.drift) if own is not None):
        share = own.segment.bincount(minlength=own.process.mean.shape[1]).double() / len(own.segment)
        result += own.per_neuron(own.process.mean[..., 0] @ share)
    return result


class Frame(NamedTuple):
    """The linear map from a term's latents to the reported ones."""

    level: Tensor  # (latents,): subtracted, so that each has mean zero over time
    order: Tensor  # the population baseline first, then factors by falling variance
    sign: Tensor  # such that each factor's loadings sum to a positive number


def frame(term: Term) -> Frame:
    order = new_terms.strengths(term).argsort(descending=True, stable=True)
    total = term.loadings[:, term.n_known :].sum(0)[order]
    return Frame(term.process.paths.mean(0), order, torch.where(total < 0, -1.0, 1.0).double())


def paths(term: Term, fixed: Frame) -> tuple[Tensor, Tensor]:
    """The reported (latents, bins) means and variances."""
    mean = term.process.paths - fixed.level
    variance = term.process.variances
    return (mean[:, fixed.order] * fixed.sign).T, variance[:, fixed.order].T


def cluster_paths(state: State, frames: tuple[Frame, ...], label: int, graded: bool) -> tuple[Tensor, Tensor]:
    """A cluster's latents. If it is graded, what the shared factors do to it is part of its population baseline."""
    mean, variance = paths(state.clusters[label], frames[label])
    if len(mean) == 0:
        mean, variance = mean.new_zeros(2, 1, mean.shape[1])
    if graded and state.coupling is not None and state.shared is not None:
        shared = state.shared
        centre = state.coupling.centre[label]
        centred = shared.process.paths - frames[-1].level
        mean[0] += centred @ centre
        variance[0] += shared.process.variance_along(centre) + centred**2 @ state.coupling.centre_variance[label]
    return mean, variance


def infer_latents(state: State, data: Counts) -> State:
    """Infer the latents of other bins by iteration, with every parameter held still."""
    return updates.converge(data, updates.at_rest(state, data), 20, learn=False)[0]
