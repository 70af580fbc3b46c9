"""The samplers' posterior of the number of clusters, against enumeration on four neurons.

Each cluster has one AR(1) latent, whose time scale and standard deviation are uniform in their logarithms. For each of
the 15 sets of neurons, the path is summed over on a grid, and the parameters are integrated by sequential Monte Carlo.
Run it through figures.py.
"""

from __future__ import annotations

import itertools

import numpy as np
import torch
from common import Rows
from scipy.signal import lfilter
from scipy.special import gammaln, logsumexp, ndtr, softmax

import torchclust as tc
from torchclust.data._counts import Counts
from torchclust.dynamics import AR1
from torchclust.inference._engine import finished
from torchclust.likelihoods import Poisson
from torchclust.mcmc._populations import Options, PopulationSampler
from torchclust.models.mixdpfa._sampling.proposer import PopulationProposer
from torchclust.models.mixdpfa.sampler import DPFASampler
from torchclust.models.mixdpfa.state import BASELINE_SD
from torchclust.models.mixplds.sampler import GroupProposer, PLDSSampler

NEURONS, BINS = 4, 80
PRIOR = tc.priors.MFM()
GRID = np.linspace(-4, 4, 61, dtype=np.float32)
DECAYS = np.exp(-1 / np.geomspace(0.2, 500, 25)[1::2])  # the middles of twelve equally probable ranges
PARTICLES = 400


def _kernel(decay: float) -> np.ndarray:
    return softmax(-((GRID - decay * GRID[:, None]) ** 2) / (2 * (1 - decay**2)), 1).astype(np.float32)


KERNELS = [_kernel(decay) for decay in DECAYS]


def coefficients(family: str, draws: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """(particles, neurons) baselines and loadings under the sampler's prior, from standard normal draws."""
    own = draws[:, 10:].reshape(len(draws), -1, 2)
    if family == "MixDPFA":
        return centre + BASELINE_SD * own[..., 0], np.ones(own.shape[:2])
    normals = draws[:, 2:10].reshape(-1, 2, 4)  # their product is Wishart, with four degrees of freedom
    root = np.linalg.cholesky(PLDSSampler.coefficient_scatter * np.linalg.inv(normals @ normals.mT))
    drawn = own[:, :1] + np.array([centre, 0]) + own[:, 1:] @ root.mT
    return drawn[..., 0], drawn[..., 1]


def log_likelihood(family: str, draws: np.ndarray, counts: np.ndarray, centre: float) -> np.ndarray:
    baselines, loadings = (part[:, : len(counts), None] for part in coefficients(family, draws, centre))
    sd = 1e-3 * 5e3 ** ndtr(draws[:, 0])
    log_rates = (baselines + loadings * sd[:, None, None] * GRID).clip(max=20).astype(np.float32)
    fits = counts.T.astype(np.float32) @ log_rates - np.exp(log_rates).sum(1, keepdims=True)  # (particles, bins, grid)
    peaks = fits.max(2)
    fits = np.exp(np.maximum(fits - peaks[..., None], -40))
    total = peaks.sum(1, np.float64) - gammaln(counts + 1).sum()
    scale = (len(DECAYS) * ndtr(draws[:, 1])).astype(int).clip(max=len(DECAYS) - 1)
    for number, kernel in enumerate(KERNELS):
        belief = softmax(-(GRID**2) / 2)
        for fit in fits[scale == number].swapaxes(0, 1):
            belief = belief * fit + 1e-30
            mass = belief.sum(1, keepdims=True)
            total[scale == number] += np.log(mass[:, 0])
            belief = belief / mass @ kernel
    return total


def evidence(family: str, counts: np.ndarray, centre: float, rng: np.random.Generator) -> float:
    """Tempering, with steps that halve the effective sample, and random walks shaped like the particles."""
    draws = rng.standard_normal((PARTICLES, 12 + 2 * len(counts)))
    fits = log_likelihood(family, draws, counts, centre)
    heat = total = 0.0
    while heat < 1:
        steps = (1 - heat) * 0.7 ** np.arange(80)
        step = next(step for step in steps if np.square(softmax(step * fits)).sum() < 2 / PARTICLES)
        total += logsumexp(step * fits) - np.log(PARTICLES)
        heat = 1.0 if step == steps[0] else heat + step
        chosen = rng.choice(PARTICLES, PARTICLES, p=softmax(step * fits))
        draws, fits = draws[chosen], fits[chosen]
        for _ in range(8):
            moving = rng.random(draws.shape) < 0.5
            proposal = draws + 0.4 * moving * (rng.permutation(draws) - rng.permutation(draws))
            new = log_likelihood(family, proposal, counts, centre)
            gain = heat * (new - fits) + (np.square(draws) - np.square(proposal)).sum(1) / 2
            accepted = gain > -rng.standard_exponential(PARTICLES)
            draws[accepted], fits[accepted] = proposal[accepted], new[accepted]
    return total


def enumerated(family: str, counts: np.ndarray, centre: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    sets = [rows for size in range(NEURONS) for rows in itertools.combinations(range(NEURONS), size + 1)]
    known = {rows: evidence(family, counts[list(rows)], centre, rng) for rows in sets}
    log_posterior = np.full(NEURONS, -np.inf)
    for labels in itertools.product(range(NEURONS), repeat=NEURONS):
        if all(label <= max(labels[:item], default=-1) + 1 for item, label in enumerate(labels)):
            groups = [tuple(np.flatnonzero(np.equal(labels, label))) for label in range(max(labels) + 1)]
            joint = PRIOR.log_prob(np.bincount(labels)) + sum(known[rows] for rows in groups)
            log_posterior[len(groups) - 1] = np.logaddexp(log_posterior[len(groups) - 1], joint)
    return softmax(log_posterior)


def sampler_of(family: str, recording: tc.Recording) -> PopulationSampler:
    """Without the test of dependence, which has no say on so few bins."""
    options = Options(PRIOR, dynamics=AR1())
    labels = np.zeros(NEURONS, np.int64)
    if family == "MixDPFA":
        engine = finished(tc.MixDPFA(1, 0, 0, "poisson", seed=0).build(recording)[0]._engine)
        state = engine.progress.parts[0].state
        return DPFASampler(engine.full, options, PopulationProposer(engine.full, state, engine.settings), state)
    engine = finished(tc.MixPLDS(1, 1, likelihood=Poisson(), seed=0).build(recording)[0]._engine)
    proposer = GroupProposer(engine.fitter, 1, labels)
    clusters = [proposer.cluster(np.arange(NEURONS))]
    return PLDSSampler(engine.full, options, proposer, engine.progress.state.emission, 1, labels, clusters)


def _posteriors(family: str, sd: float, seed: int, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    paths = lfilter([sd * (1 - 0.9**2) ** 0.5], [1, -0.9], rng.standard_normal((2, BINS + 50)))[:, 50:]
    recording = tc.Recording(rng.poisson(np.exp(0.5 + paths[[0, 0, 1, 1]])), 0.05)
    with torch.inference_mode():
        sampler = sampler_of(family, recording)
        numbers = [sampler(rng, (sweep + 1) ** -0.5 * (sweep < 200))["clusters"] for sweep in range(200 + sweeps)]
    sampled = np.bincount(numbers[200:], minlength=NEURONS + 1)[1:] / sweeps
    return enumerated(family, recording.counts, float(Counts(recording).log_mean.mean())), sampled


def rows(seeds: range, sweeps: int = 1000) -> Rows:
    """The mean number of clusters by each, and the distance between their distributions."""
    for family, sd in itertools.product(("MixDPFA", "MixPLDS"), (0.25, 0.5)):
        found = np.array([_posteriors(family, sd, seed, sweeps) for seed in seeds])
        distances = np.abs(found[:, 0] - found[:, 1]).sum(1) / 2
        yield family, sd, *(found.mean(0) @ np.arange(1, NEURONS + 1)), distances.mean(), distances.max()
