"""Populations among neurons that all follow the same shared factors, each in its own way.

In real recordings no group of neurons has its signals to itself. A free mixture would cut such a continuum of loadings
ever finer as data grow, so the number of populations is found with their spread held at the ``resolution``, unless
finer ones lie clearly apart. The spread is then learned, which makes the memberships calibrated.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, ward
from scipy.spatial.distance import pdist, squareform

from torchclust._utils import parallel, summaries
from torchclust.data._counts import Counts
from torchclust.dynamics._base import LatentDynamics
from torchclust.inference._partition import log_open
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import building, coupling, directions, gaps, whole
from torchclust.models.mixdpfa._variational.directions import Loadings
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State

# Multiples of the resolution: for the cut itself, and from fine to coarse in the search for gaps.
_AROUND = (0.7, 1.0, 1.4)
_SCOUTED = (0.1, 0.3, 0.9)
_SCOUTING_CHAINS = 2


class Cut(NamedTuple):
    labels: np.ndarray
    rule: str  # a key of ``rules.EXPLANATIONS``


def is_structured(mean: np.ndarray, covariance: np.ndarray, rng: np.random.Generator, draws: int = 60) -> bool:
    """Whether (neurons, axes) loadings, with these posterior covariances, are more than one Gaussian cloud.

    Of all distributions with a given covariance the Gaussian has the greatest entropy, so after whitening,
    neighbours that lie closer than in Gaussian samples are a sign of structure. So is little scatter within 2, 3 or
    5 groups, which shows a few broad clusters sooner.
    """
    centred = mean - mean.mean(0)
    power, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    points = (centred @ axes[:, power > 0.5 * np.diag(axes.T @ covariance.mean(0) @ axes)])[
        rng.permutation(len(centred))[:400], ::-1
    ]

    def compactness(cloud: np.ndarray) -> np.ndarray:
        white = np.linalg.svd(cloud - cloud.mean(0), full_matrices=False)[0]
        distances = pdist(white)
        nearest = np.partition(squareform(distances), 3, axis=1)[:, :4]  # the point itself, and three neighbours
        entropy = np.log(np.sort(nearest, axis=1)[:, 1:] + 1e-12).mean()
        return np.array([entropy, *np.sqrt(np.cumsum(ward(distances)[:, 2] ** 2)[[-2, -3, -5]])])

    # A dozen neurons are too few for the measures below, however wide the gap between them.
    groupings = cut_tree(ward(points), [2, 3]).T if points.size and len(points) > 3 else ()
    if any(gaps.narrowest(points, labels) > rules.PLAIN_GAP for labels in groupings):
        return True
    # Structure along the leading axes would drown among many others, so those are tested by themselves too.
    for size in sorted({min(size, points.shape[1], len(points) - 6) for size in (1, 2, points.shape[1])}, reverse=True):
        if size > 0:
            chance = np.array([compactness(rng.standard_normal((len(points), size))) for _ in range(draws)])
            if (compactness(points[:, :size]) < chance.mean(0) - rules.STRUCTURED * chance.std(0)).any():
                return True
    return False


def _unit_signals(found: Loadings) -> np.ndarray:
    mean, covariance = found.decorrelated()
    return mean / np.sqrt((mean**2).sum(1) + np.trace(covariance, axis1=1, axis2=2))[:, None]


def cut(
    block: Loadings,
    placed: np.ndarray,
    settings: Settings,
    n_clusters: int | None,
    others: int,
    rng: np.random.Generator,
) -> Cut:
    """Decide how many populations a block has, and roughly which, for the neurons that are ``placed``.

    Without the weakly loaded ones a cloud would have a hole, so all count in the test for structure. ``others`` is
    the number of populations elsewhere, which a bounded prior counts as well.
    """
    found = block.take(np.flatnonzero(placed))
    count = len(found.mean)
    prior = settings.prior
    points = _unit_signals(found)
    many = gaps.many_apart(points) if n_clusters is None else None
    if many is not None and prior.log_v(count + others, others + many.max() + 1) > -np.inf:
        return Cut(many, "gaps")
    opening = np.array([log_open(prior, count, k) for k in range(min(count, n_clusters or count))])
    opening[1:][np.isinf([prior.log_v(count + others, others + k + 1) for k in range(1, len(opening))])] = -np.inf
    allowed = 1 + int(np.isfinite(opening[1:]).sum())

    def consensus(views: list[tuple[float, float]]) -> np.ndarray:
        """Of one chain for each multiple of the resolution and weighting of the factors."""
        share = rules.SPREAD_PER_RESOLUTION * settings.resolution
        offset = prior.join_offset

        def chain(task: tuple[tuple[float, float], np.random.Generator]) -> np.ndarray:
            (times, power), own = task
            return directions.sample_partitions(found.weighted(power), share * times, opening, offset, own)

        tasks = zip(views, rng.spawn(len(views)), strict=True)
        samples = np.concatenate(list(parallel.mapped(chain, tasks, found.precision.size)))
        labels = summaries.consensus(samples, n_clusters)
        return labels if labels.max() < allowed else summaries.consensus(samples, allowed)

    at_resolution = list(itertools.product(_AROUND, rules.SLOW_DISCOUNTS))
    if n_clusters is not None:
        return Cut(consensus(at_resolution), "given number")
    one = np.zeros(count, np.int64)
    if not is_structured(*block.decorrelated(), rng):
        return Cut(one, "cloud")
    for times in _SCOUTED:
        if gaps.narrowest(points, candidate := consensus([(times, 0.0)] * _SCOUTING_CHAINS)) > rules.GAP:
            return Cut(candidate, "gaps")
    if (points.mean(0) ** 2).sum() > rules.COHESIVE:
        return Cut(one, "cohesive")
    return Cut(consensus(at_resolution), "resolution")


def with_bare_clusters(data: Counts, state: State, labels: np.ndarray, dynamics: LatentDynamics) -> State:
    """Replace the clusters by ones without latents. The label -1 is in none."""
    groups = [torch.from_numpy(np.flatnonzero(labels == k)).to(data.device) for k in np.unique(labels[labels >= 0])]
    return state._replace(clusters=tuple(building.quiet_cluster(rows, data.first, 0, dynamics) for rows in groups))


def fit(
    data: Counts, state: State, found: Loadings, labels: np.ndarray, placed: np.ndarray, settings: Settings
) -> tuple[State, np.ndarray]:
    """Tie a state's shared loadings to populations; also return their (placed neurons, clusters) memberships.

    ``found`` and ``labels`` are about the neurons that are ``placed``.
    """
    frozen = settings.frozen
    chance = np.ones((len(labels), 1))
    gains = None
    while labels.max() > 0:
        member = np.eye(labels.max() + 1)[labels]
        log_prior = np.log(np.maximum(member.sum(0) - member + settings.prior.join_offset, 1e-9))
        chance, gains = directions.memberships(found, labels, log_prior, frozen)
        sizes = np.bincount(chance.argmax(1), minlength=chance.shape[1])
        if sizes.min() > 1 or frozen:
            labels = chance.argmax(1)
            break
        if settings.n_clusters is not None:  # keep the labels that have the given number
            labels = chance.argmax(1) if sizes.min() > 0 else labels
            break
        # One neuron is no population.
        labels = summaries.by_size(chance[:, sizes > 1].argmax(1) if sizes.max() > 1 else 0 * labels)
        chance = np.ones((len(labels), 1))
        gains = None
    all_labels = np.full(len(placed), -1)
    all_labels[placed] = labels
    state = with_bare_clusters(data, state, all_labels, settings.dynamics)
    state = coupling.couple(state, None if gains is None else torch.from_numpy(gains).to(data.device))
    return whole.sweep(data, state, 3), chance
