"""Whether a block's populations are separate or graded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchclust._utils import summaries
from torchclust.data._counts import Counts
from torchclust.inference._partition import within_prior
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import dense, directions, graded, proposals, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.search import Search
from torchclust.models.mixdpfa._variational.separate import Separate, Standing
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.view import side_by_side
from torchclust.models.mixdpfa.state import State, Term

_ROUNDS_IN_DOUBT = 4


class Graded(NamedTuple):
    state: State
    membership: np.ndarray  # (neurons in clusters, clusters)
    rule: str  # the one that set their number


def first_guess(search: Separate, unclustered: State) -> np.ndarray:
    """Separate populations, read off a fit of shared factors alone."""
    settings = search.settings
    if settings.frozen and settings.start is not None:
        return settings.start
    rank = unclustered.n_shared if settings.n_shared is None else 0
    labels = proposals.first_guess(whole.smooth_signal(search.data, unclustered), rank)
    return summaries.by_size(within_prior(summaries.by_size(labels), settings.prior))


def hides_structure(cluster: Term, rng: np.random.Generator) -> bool:
    """One population with factors can mimic any graded ones, but does not explain why its loadings lie in groups."""
    if len(cluster.rows) < rules.FEWEST_GRADED or cluster.process.size < 2:
        return False
    power, axes = torch.linalg.eigh(cluster.process.paths.T.cov())
    basis = axes * power.clamp(min=0).sqrt()
    mean = cluster.loadings @ basis
    covariance = basis.T @ cluster.covariance @ basis
    return graded.is_structured(mean.cpu().numpy(), covariance.cpu().numpy(), rng)


def _step_together(search: Separate, standing: Standing) -> bool:
    paths = [cluster.process.paths for cluster in standing.state.clusters]
    return len(paths) < 2 or proposals.step_together(paths, search.data.first, search.rng)


def _separate_if_better(search: Separate, unclustered: State, rival: Standing) -> Standing | None:
    """A first guess at separate populations, unless the graded rival stands against it."""
    settings = search.settings
    neurons = search.data.n_neurons
    bar = search.score(rival)
    is_cut = len(rival.state.clusters) > 1
    if not is_cut:
        one = search.polished(search.start(unclustered, np.zeros(neurons, np.int64)))
        if search.score(one) > bar:
            return one
    labels = first_guess(search, unclustered)
    if labels.max() == 0 and not settings.frozen:
        return None
    standing = search.start(unclustered, labels)
    if (behind := bar - search.score(standing)) > -rules.CLEAR_LEAD * neurons:
        standing = search.with_more_shared(standing, behind - rules.FIRST_GUESS_ALLOWANCE * neurons)
    lead = (search.score(standing) - bar) / neurons
    if settings.frozen:
        return standing if lead > 0 else None
    # Where shared factors do most of the work, the search would only merge the populations, and gain nothing.
    allowance = rules.FIRST_GUESS_ALLOWANCE if 2 * standing.state.n_shared < unclustered.n_shared else 0.0
    largest = max(standing.state.clusters, key=lambda cluster: len(cluster.rows))
    if lead < -allowance or (is_cut and 2 * len(largest.rows) > neurons and hides_structure(largest, search.rng)):
        return None
    if lead > rules.CLEAR_LEAD or not _step_together(search, standing):
        return standing
    if lead < rules.CLOSE_LEAD:
        return None
    for _ in range(_ROUNDS_IN_DOUBT):  # fragments of one population step together too, until the search joins them
        standing = search.round(standing)
    return None if _step_together(search, standing) else standing


def _with_private_latents(data: Counts, state: State, settings: Settings, scope: Scope) -> State:
    fitter = Fitter(data, state, settings)
    pieces = Search(data, state, settings, scope).pieces
    return whole.with_clusters(state, side_by_side(data, fitter.with_private_latents, pieces))


def decide(
    data: Counts, blank: State, clear: np.ndarray, settings: Settings, scope: Scope, rng: np.random.Generator
) -> Graded | Standing:
    """Return the graded populations, or else a start for the search for separate ones.

    All neurons may load on the factors, but a graded population takes only those that are ``clear`` members.
    """
    unclustered = dense.fit(data, blank, settings)
    search = Separate(data, settings, scope, rng)
    if not unclustered.n_shared:
        return search.start(unclustered, first_guess(search, unclustered))
    found = directions.loadings(data, unclustered)
    others = len(scope.other_sizes)
    given = settings.start if settings.frozen else None
    members = found.take(np.flatnonzero(clear))
    labels, rule = (
        graded.cut(found, clear, settings, None, others, rng) if given is None else graded.Cut(given, "given labels")
    )
    state, membership = graded.fit(data, unclustered, members, labels, clear, settings)
    is_large = data.n_neurons >= rules.UNCONTESTED and rule == "gaps" and len(state.clusters) >= rules.MANY_GRADED
    richer = _with_private_latents(data, state, settings, scope) if is_large else None
    if richer is None or np.mean([cluster.process.size > 0 for cluster in richer.clusters]) > rules.FEW_PRIVATE:
        standing = _separate_if_better(search, unclustered, Standing(state, whole.bound(data, state)))
        if standing is not None:
            return standing
    if settings.n_clusters not in (None, len(state.clusters)):
        labels, rule = graded.cut(found, clear, settings, settings.n_clusters, others, rng)
        state, membership = graded.fit(data, unclustered, members, labels, clear, settings)
        richer = None
    return Graded(richer or _with_private_latents(data, state, settings, scope), membership, rule)
