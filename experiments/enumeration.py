"""The samplers' posterior of the number of clusters, against enumeration of the 15 partitions of four neurons.

The priors are written out here as the manual gives them, and the samplers are those that the estimators run.
Run it through figures.py.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from common import Rows
from evidence import Systems, evidence
from scipy.signal import lfilter
from scipy.special import gammaincinv, logsumexp, ndtr, softmax

import torchclust as tc
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa.state import BASELINE_SD

NEURONS = 4
PARTICLES = 2000
MOST_FACTORS = 4
HEADER = "model", "factors", "bins", "signal", "mean number, enumerated", "sampled", "total variation, mean", "largest"


class Case(NamedTuple):
    family: str
    factors: int | str  # the estimator's latent_dim
    signal: float
    bins: int = 80
    by_bounds: bool = False  # as on a long recording

    def recording(self, seed: int) -> tc.Recording:
        """Two pairs. Where a cluster has a factor beside its population baseline, so have they."""
        rng = np.random.default_rng(seed)
        white = rng.standard_normal((4, self.bins + 50))
        paths = lfilter([self.signal * (1 - 0.9**2) ** 0.5], [1, -0.9], white)[:, 50:]
        loadings = 0.5 * np.array([[1], [-1], [1], [-1]]) * (self.family == "MixDPFA" and self.factors == 1)
        return tc.Recording(rng.poisson(np.exp(0.5 + paths[[0, 0, 1, 1]] + loadings * paths[[2, 2, 3, 3]])), 0.05)


CASES = (
    *(Case("MixDPFA", factors, signal) for factors in (0, 1, "auto") for signal in (0.25, 0.5)),
    *(Case("MixPLDS", 1, signal) for signal in (0.25, 0.5)),
    Case("MixDPFA", 0, 0.1, 1000),
    Case("MixDPFA", 0, 0.1, 1000, by_bounds=True),
)


def population(draws: np.ndarray, neurons: int, centre: float) -> Systems:
    """One cluster of MixDPFA."""
    latents = draws.reshape(len(draws), -1, 2 + neurons)
    decay = np.exp(-1 / (0.2 * 2500 ** ndtr(latents[..., 0])))
    variance = (1e-3 * 5000 ** ndtr(latents[..., 1])) ** 2
    loadings = latents[..., 2:].mT.copy()
    loadings[..., 0] = 1
    return Systems(
        decay[..., None] * np.eye(latents.shape[1]),
        variance * (1 - decay**2),
        variance,
        loadings,
        np.full((len(draws), neurons), centre),
        np.tile(np.eye(neurons) / BASELINE_SD**2, (len(draws), 1, 1)),
    )


def coupled_groups(draws: np.ndarray, labels: np.ndarray, centre: float) -> Systems:
    """All groups of MixPLDS, with one latent each."""

    def chi_square(normal: np.ndarray, freedom: int) -> np.ndarray:
        return 2 * gammaincinv(freedom / 2, ndtr(normal))

    count = labels.max() + 1
    groups = draws[:, NEURONS:].reshape(len(draws), count, -1)
    noise = 0.05 / chi_square(groups[..., 0], 3)
    # The inverse Wishart, as the loadings' variance and the regression of the baselines on the loadings.
    loading_variance = (0.25 / chi_square(groups[..., 1], 3))[:, labels]
    rest = (0.25 / chi_square(groups[..., 2], 4))[:, labels]
    slope = groups[:, labels, 3] * np.sqrt(rest / 0.25)
    among = np.eye(NEURONS) + (labels[:, None] == labels) / 0.25
    loadings = np.sqrt(loading_variance) * (draws[:, :NEURONS] @ np.linalg.cholesky(among).T)
    return Systems(
        np.eye(count) + np.sqrt(noise)[..., None] * groups[..., 4:],
        noise,
        np.ones_like(noise),
        loadings[..., None] * np.eye(count)[labels],
        centre + slope * loadings,
        np.linalg.inv(among) / rest[..., None],
    )


def partitions() -> Iterator[np.ndarray]:
    for labels in itertools.product(range(NEURONS), repeat=NEURONS):
        if all(label <= max(labels[:item], default=-1) + 1 for item, label in enumerate(labels)):
            yield np.array(labels)


@cache
def enumerated(case: Case, seed: int, stream: int = 0) -> np.ndarray:
    """The probabilities of one to four clusters."""
    recording = case.recording(seed)
    centre = float(Counts(recording).log_mean.mean())
    rng = np.random.default_rng(stream)

    @cache
    def of_cluster(*rows: int) -> float:
        factors = np.arange(1 + MOST_FACTORS) if case.factors == "auto" else np.array([case.factors])
        prior, counts = partial(population, neurons=len(rows), centre=centre), recording.counts[list(rows)]
        particles = PARTICLES if len(factors) == 1 else PARTICLES // 3
        each = [evidence(counts, prior, (2 + len(rows)) * (1 + count), particles, rng) for count in factors]
        return logsumexp(each, b=softmax(-np.log(2) * factors))

    log_posterior = np.full(NEURONS, -np.inf)
    for labels in partitions():
        count = labels.max() + 1
        if case.family == "MixDPFA":
            fit = sum(of_cluster(*np.flatnonzero(labels == label)) for label in range(count))
        else:
            prior = partial(coupled_groups, labels=labels, centre=centre)
            fit = evidence(recording.counts, prior, NEURONS + count * (4 + count), PARTICLES, rng)
        joint = tc.priors.MFM().log_prob(np.bincount(labels)) + fit
        log_posterior[count - 1] = np.logaddexp(log_posterior[count - 1], joint)
    return softmax(log_posterior)


def sampled(case: Case, seed: int, samples: int = 4000) -> np.ndarray:
    """Without the test of dependence, which has no say on so few neurons and bins."""
    options = {"latent_dim": case.factors, "likelihood": "poisson", "inference": "mcmc", "n_samples": samples}
    if case.family == "MixDPFA":
        model = tc.MixDPFA(n_shared=0, drift=False, alpha=1, seed=seed, **options)
    else:
        model = tc.MixPLDS(init="one", seed=seed, **options)
    limit = mock.patch("torchclust.mcmc._paths.EXACT_COUNTS", 0) if case.by_bounds else warnings.catch_warnings()
    with limit:
        found = model.fit(case.recording(seed)).n_clusters_posterior_[1:]
    return np.pad(found, (0, NEURONS - len(found)))


def rows(seeds: range) -> Rows:
    """The mean number of clusters by each, and the distance between their distributions."""
    for case in CASES:
        found = np.array([(enumerated(case._replace(by_bounds=False), seed), sampled(case, seed)) for seed in seeds])
        distances = np.abs(found[:, 0] - found[:, 1]).sum(1) / 2
        name = case.family + ", by bounds" * case.by_bounds
        means = found.mean(0) @ np.arange(1, NEURONS + 1)
        yield name, case.factors, case.bins, case.signal, *means, distances.mean(), distances.max()
