"""What a fitted mixDPFA keeps, and how that is read off an engine's outcome. The field names are the saved format."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import summaries
from torchclust._utils.parts import describe
from torchclust.base._population_sampling import Posterior
from torchclust.base._result import Clustering, Timeline
from torchclust.base._spiking import timeline
from torchclust.data._counts import Counts, standardized
from torchclust.inference._smoothing import best_width, blur
from torchclust.models.mixdpfa._results import courses, readout, storage, tree
from torchclust.models.mixdpfa._results.courses import Course
from torchclust.models.mixdpfa._results.readout import Frame
from torchclust.models.mixdpfa._variational import overlap
from torchclust.models.mixdpfa._variational.engine import Outcome, Variational
from torchclust.models.mixdpfa.state import Part, labels_of

_ENOUGH_CELLS = 500_000


class Population(NamedTuple):
    part: int
    cluster: int  # within the part
    course: Course
    rule: str  # a key of ``rules.EXPLANATIONS``
    evidence: float  # against shifts, in nats; NaN where it was not tested


class Details(NamedTuple):
    timeline: Timeline
    parts: tuple[Part, ...]  # with states over all bins
    frames: tuple[tuple[Frame, ...], ...]  # per part: per cluster, then for the shared term if there is one
    populations: tuple[Population | None, ...]  # per label; None for that of the independent neurons
    participation: np.ndarray  # (neurons, labels)
    members: np.ndarray
    linkage: np.ndarray
    order: np.ndarray
    covariates: Tensor  # (bins, covariates), standardised
    scaling: np.ndarray  # (2, covariates): their means and standard deviations
    prior: dict[str, Any]
    largest_counts: Tensor | None = None  # (neurons,): no predicted rate is higher
    vetoed: int = 0
    encoder: dict[str, Tensor] | None = None  # the weights, after an amortized fit
    posterior: Posterior | None = None  # after MCMC


def participation_of(
    parts: Sequence[Part], populations: Sequence[Population | None], data: Counts | None
) -> tuple[np.ndarray, np.ndarray]:
    """How strongly, and whether, each neuron takes part in each population. Graded overlaps need the data."""
    strength = np.zeros((sum(len(part.rows) for part in parts), len(populations)))
    members = np.zeros(strength.shape, bool)
    seconds = {
        number: overlap.second_weights(data.take(rows), state.labels, len(state.clusters)).numpy()
        for number, (rows, state) in enumerate(parts)
        if data is not None and state.coupling is not None
    }
    for label, population in ((k, p) for k, p in enumerate(populations) if p is not None):
        rows, state = parts[population.part]
        modulation = courses.modulation(state, population.cluster).numpy()
        if population.part in seconds:
            weights = seconds[population.part][:, population.cluster]
            strength[rows.numpy(), label] = weights * np.median(modulation)
            members[rows.numpy(), label] = weights > 0
        inside = rows[state.clusters[population.cluster].rows].numpy()
        strength[inside, label] = modulation
        members[inside, label] = True
    return strength, members


def tree_of(
    parts: Sequence[Part], populations: Sequence[Population | None], dependence: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The linkage, and each neuron's leaf in it. ``dependence`` is in the order of the leaves."""
    is_population = np.array([population is not None for population in populations])
    paths = [courses.activity(parts[p.part].state, p.cluster, p.course) for p in populations if p is not None]
    unit = torch.stack(paths) if paths else torch.zeros(0, 1)
    torch.nn.functional.normalize(unit, dim=1, out=unit)
    merges = tree.linkage((unit @ unit.T).numpy(), dependence, np.bincount(labels)[is_population])
    return merges, np.where(is_population, is_population.cumsum() - 1, -1)[labels]


def _smoother(data: Counts) -> Callable[[np.ndarray], np.ndarray]:
    """A function from some rows to their smoothed activity."""
    span = slice(0, data.n_bins)
    width = best_width(*data.read(slice(None, None, 1 + data.n_neurons * data.n_bins // _ENOUGH_CELLS), span))

    def smoothed(members: np.ndarray) -> np.ndarray:
        rows = torch.from_numpy(members)
        counts, observed = data.read(rows, span)
        exposure = blur(torch.ones_like(counts[:1]) if observed is None else observed, width)
        return (
            ((blur(counts, width) + 1e-3 * data.log_mean[rows, None].exp().float()) / (exposure + 1e-3)).sqrt().numpy()
        )

    return smoothed


def read(outcome: Outcome, engine: Variational, converged: bool) -> tuple[Clustering, Details]:
    """The outcome's states cover all the bins that the engine was given."""
    data = engine.recording
    searched = engine.excerpt
    engine.forget()
    fitted = [Part(part.rows, part.state) for part in outcome.parts]
    flat = labels_of(fitted).numpy()
    labels = summaries.by_size(flat)
    by_size = summaries.size_order(flat)
    places = [(number, k) for number, part in enumerate(fitted) for k in range(len(part.state.clusters))]

    def population(index: int) -> Population:
        number, cluster = places[index]
        part = outcome.parts[number]
        return Population(
            number, cluster, courses.course(part.state, cluster), part.rule, float(outcome.verdict.worth[index])
        )

    populations = tuple(None if index < 0 else population(index) for index in by_size)
    participation, members = participation_of(fitted, populations, searched)
    real = by_size[by_size >= 0]
    merges, leaves = tree_of(fitted, populations, outcome.verdict.dependence[np.ix_(real, real)], labels)
    data.hand_back()
    order = tree.order(merges, leaves, _smoother(searched), data.log_mean.numpy())
    data.hand_back()
    parts = storage.completed(
        [Part(rows, readout.on_all_bins(state, data)) for rows, state in fitted], data.store.lengths
    )
    details = Details(
        timeline(data.recording),
        parts,
        tuple(tuple(readout.frame(term) for term in part.state.terms) for part in parts),
        populations,
        participation,
        members,
        merges,
        order,
        standardized(data.store.covariates, data.scaling),
        data.scaling,
        describe(engine.settings.prior),
        readout.largest_counts(data),
        outcome.verdict.vetoed,
    )
    membership = outcome.verdict.membership[:, by_size]
    membership = membership / membership.sum(1, keepdims=True)
    return Clustering(labels, membership, None, outcome.bound, converged), details
