"""Populations among neurons that all follow the same shared factors, each in its own way.

In real recordings no group of neurons has its signals to itself. Populations are then groups whose
loadings on the shared factors are alike. Given the factors, a neuron's data reduce to one Gaussian
potential on its loading, so whole posteriors over partitions can be sampled in a moment.

A free mixture would cut a continuum of loadings ever finer as data grow, and give every strongly
modulated neuron a cluster of its own. The mixture here is coarsened against both: the spread within a
population is a fixed share of the whole spread, equal in all directions of log rate, and loadings
longer than the median are compared by their direction alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import ward
from scipy.spatial import KDTree

from torchclust._data.counts import Counts
from torchclust._inference.dpfa import ascent
from torchclust._inference.dpfa.settings import Settings
from torchclust._inference.dpfa.view import View
from torchclust._jit import inlined, kernel
from torchclust._models.dpfa.state import BASELINE_SD, State

_CHAINS, _WARM_UP, _KEPT, _THINNING = 12, 40, 25, 2
_MOST_CLUSTERS = 96
_GAIN_SD = 0.3  # of the factor by which a neuron follows its population's centre


class Evidence(NamedTuple):
    """Potentials on the loadings, in units of log rate."""

    precision: np.ndarray  # (neurons, shared, shared)
    shift: np.ndarray  # (neurons, shared)
    loadings: np.ndarray  # (neurons, shared): posterior means
    doubt: np.ndarray  # (neurons, shared, shared): posterior covariances


def evidence(data: Counts, state: State) -> Evidence:
    """Integrate out each neuron's baseline and covariate weights."""
    shared = state.shared
    assert shared is not None
    precision, shift, _ = ascent.regression(View(data, state, "shared"), shared, state.neurons)
    known = shared.n_known
    own, rest = slice(0, known + 1), slice(known + 1, None)
    prior_sd = torch.nn.functional.pad(shared.prior_sd[:known], (1, 0), value=BASELINE_SD)
    shift[:, 0] += state.baseline_prior / BASELINE_SD**2
    explained = torch.linalg.solve(precision[:, own, own] + torch.diag(prior_sd**-2), precision[:, own, rest]).mT
    shift = shift[:, rest] - (explained @ shift[:, own, None])[..., 0]
    precision = precision[:, rest, rest] - explained @ precision[:, own, rest]
    paths = shared.process.mean[0][torch.from_numpy(data.recording._any_observed[data.bins]).to(data.device)]
    power, axes = torch.linalg.eigh(torch.atleast_2d(paths.T.cov(correction=0)))
    basis = axes * power.clamp(min=1e-8).sqrt()
    inverse = torch.linalg.inv(basis)
    doubt = basis.T @ shared.covariance[:, known:, known:] @ basis
    parts = inverse @ precision @ inverse.T, shift @ inverse.T, shared.loadings[:, known:] @ basis, doubt
    return Evidence(*(part.cpu().numpy() for part in parts))


def is_structured(found: Evidence, rng: np.random.Generator, draws: int = 40) -> bool:
    """Whether the loadings are more than one Gaussian cloud.

    Of all distributions with a given covariance the Gaussian has the greatest entropy, so after whitening,
    neighbours that lie closer than in Gaussian samples are a sign of structure. So is little scatter within 2, 3 or
    5 groups, which shows a few broad clusters sooner.
    """
    centred = found.loadings - found.loadings.mean(0)
    power, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    points = (centred @ axes[:, power > 0.5 * np.diag(axes.T @ found.doubt.mean(0) @ axes)])[
        rng.permutation(len(centred))[:400], ::-1
    ]

    def compactness(cloud: np.ndarray) -> np.ndarray:
        white = np.linalg.svd(cloud - cloud.mean(0), full_matrices=False)[0]
        entropy = np.log(KDTree(white).query(white, [2, 3, 4])[0] + 1e-12).mean()
        return np.array([entropy, *np.sqrt(np.cumsum(ward(white)[:, 2] ** 2)[[-2, -3, -5]])])

    # Structure along the leading axes would drown among many others, so those are tested by themselves too.
    for size in sorted({min(size, points.shape[1], len(points) - 6) for size in (1, 2, points.shape[1])}, reverse=True):
        if size > 0:
            chance = np.array([compactness(rng.standard_normal((len(points), size))) for _ in range(draws)])
            if (compactness(points[:, :size]) < chance.mean(0) - 4.5 * chance.std(0)).any():
                return True
    return False


def _standardized(found: Evidence, resolution: float) -> tuple[Evidence, np.ndarray]:
    """Centre the loadings, shorten the long ones, and scale so that the variance within populations is one.

    Also returns the variance over all neurons along each of the new, principal axes.
    """
    centre = found.loadings.mean(0)
    loadings, shift = found.loadings - centre, found.shift - found.precision @ centre
    length = np.linalg.norm(loadings, axis=1, keepdims=True)
    unit = np.maximum(length / max(np.median(length), 1e-9), 1.0)
    second = (loadings[:, :, None] * loadings[:, None] + found.doubt) / unit[..., None] ** 2
    variance, axes = np.linalg.eigh(second.mean(0))
    within = resolution * variance.mean()
    unit *= within**0.5
    precision, doubt = axes.T @ found.precision @ axes, axes.T @ found.doubt @ axes
    scaled = Evidence(
        precision * unit[..., None] ** 2, shift * unit @ axes, loadings / unit @ axes, doubt / unit[..., None] ** 2
    )
    return scaled, np.maximum(variance / within, 1e-9)


@inlined
def _count(tally: np.ndarray, loading: np.ndarray, gain: float, sign: float) -> None:
    """A cluster's tally holds its size, and the precision and shift of its centre."""
    tally[0] += sign
    tally[1] += sign * gain * gain
    for j in range(len(loading)):
        tally[2 + j] += sign * gain * loading[j]


@kernel
def relabel(
    loadings: np.ndarray,
    gains: np.ndarray,
    labels: np.ndarray,
    reach: np.ndarray,
    opening: np.ndarray,
    offset: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """One Gibbs sweep over the labels, in place, with the centres integrated out; returns the tallies.

    A loading is ``N(gain * centre, 1)`` and a centre ``N(0, reach)``. ``opening[k]`` is the log weight of
    a new cluster beside k others.
    """
    tallies = np.zeros((len(opening), 2 + loadings.shape[1]))
    for i in range(len(labels)):
        _count(tallies[labels[i]], loadings[i], gains[i], 1.0)
    for i in range(len(labels)):
        _count(tallies[labels[i]], loadings[i], gains[i], -1.0)
        occupied, best, seen_empty = 0, -np.inf, False
        for k in range(len(tallies)):
            occupied += tallies[k, 0] > 0.5
        for k in range(len(tallies)):
            empty = tallies[k, 0] < 0.5
            if empty and seen_empty:
                continue
            seen_empty |= empty
            distance, volume = 0.0, 1.0
            for j in range(len(reach)):
                doubt = 1 / (tallies[k, 1] + 1 / reach[j])
                spread = 1 + gains[i] ** 2 * doubt
                distance += (loadings[i, j] - gains[i] * doubt * tallies[k, 2 + j]) ** 2 / spread
                volume *= spread
            weight = opening[occupied] if empty else math.log(tallies[k, 0] + offset)
            score = weight - (distance + math.log(volume)) / 2 - math.log(rng.standard_exponential())
            if score > best:
                best, labels[i] = score, k
        _count(tallies[labels[i]], loadings[i], gains[i], 1.0)
    return tallies


def sample_partitions(found: Evidence, settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """Return (samples, neurons) labels from several Gibbs chains."""
    found, reach = _standardized(found, settings.resolution)
    count, size = found.loadings.shape
    curvature, axes = np.linalg.eigh(found.precision)
    curvature, shift = curvature.clip(0), (found.shift[:, None] @ axes)[:, 0]
    slots = min(count, settings.n_clusters or _MOST_CLUSTERS)
    opening = np.array([settings.prior._log_open(count, k) for k in range(slots)])
    seeds = min(settings.n_clusters or 12, 1 + int(np.isfinite(opening[1:]).sum()))
    directions = found.loadings / np.maximum(np.linalg.norm(found.loadings, axis=1, keepdims=True), 1e-12)
    samples = []
    for _ in range(_CHAINS):
        labels = (directions @ directions[rng.choice(count, seeds, replace=False)].T).argmax(1)
        loadings, gains = found.loadings, np.ones(count)
        for sweep in range(_WARM_UP + _KEPT * _THINNING):
            tallies = relabel(loadings, gains, labels, reach, opening, settings.prior._join_offset, rng)
            doubt = 1 / (tallies[:, 1:2] + 1 / reach)
            centres = doubt * tallies[:, 2:] + np.sqrt(doubt) * rng.standard_normal(doubt.shape)
            centre = (centres[labels, None] @ axes)[:, 0]
            # The gain with the loading integrated out, then the loading given the gain.
            certainty = (centre**2 * curvature / (1 + curvature)).sum(1) + _GAIN_SD**-2
            pull = (centre * shift / (1 + curvature)).sum(1) + _GAIN_SD**-2
            gains = (pull + np.sqrt(certainty) * rng.standard_normal(count)) / certainty
            noise = np.sqrt(1 + curvature) * rng.standard_normal((count, size))
            loadings = (axes @ ((shift + gains[:, None] * centre + noise) / (1 + curvature))[..., None])[..., 0]
            if sweep >= _WARM_UP and sweep % _THINNING == 0:
                samples.append(labels.copy())
    return np.array(samples)
