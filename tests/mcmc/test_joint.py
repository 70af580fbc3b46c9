"""Geweke's joint-distribution test of whole sweeps, with the partition and the number of latents free.

Replicates start from the prior, and alternate fresh counts with a sweep. Their ends must still follow the prior.
"""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from tests.helpers import partitions
from tests.mcmc.laws import FIRST, TAME, assert_same_law, draw_counts, draw_dynamics, draw_path, emission_of
from torchclust import Recording, priors
from torchclust._utils.learned import Learned
from torchclust.data._counts import Counts
from torchclust.dynamics import AR1, Matern32
from torchclust.likelihoods._counts import NegativeBinomial
from torchclust.mcmc._jumps import Jumps
from torchclust.mcmc._populations import Options
from torchclust.mcmc._proposer import Cluster, Proposer
from torchclust.models.mixdpfa._variational import updates
from torchclust.models.mixdpfa.sampler import DPFASampler
from torchclust.models.mixplds.sampler import PLDSSampler

pytestmark = pytest.mark.long

REPLICATES = 250
PRIOR = priors.DirichletProcess()
DATA = Counts(Recording([np.ones((4, 3)), np.ones((4, 2))], 1.0))
SCALES = {"time scale": Learned(2, 0.5, 8), "standard deviation": Learned(0.5, 0.2, 1)}


class Blind(Proposer):
    """Any proposals must leave the jumps exact, and any bounds: these are wrong by more than the slack."""

    affinity = np.eye(4) / 2 + np.outer([1, 1, 0, 0.5], [1, 1, 0, 0.5]) / 2

    def fit(self, rows):
        cluster = Cluster(np.zeros(len(rows)), np.ones((len(rows), 1)), np.zeros((5, 1)), np.array([[1.0], [-0.5]]))
        return cluster, 9.0 * (len(rows) == 3)


def draw_labels(rng):
    options = list(partitions(4))
    weights = np.exp([PRIOR.log_prob(np.bincount(labels)) for labels in options])
    return np.array(options[rng.choice(len(options), p=weights / weights.sum())])


def draw_stationary(rng, dynamics):
    """One latent's scales and path."""
    scales = np.array([[rng.uniform(np.log(each.low), np.log(each.high))] for each in SCALES.values()])
    transition, noise, initial = (matrices[0] for matrices in dynamics.prior(scales, FIRST)[:3])
    states = rng.standard_normal((len(FIRST), len(noise)))
    for t, first in enumerate(FIRST):
        states[t] = np.linalg.cholesky(initial if first else noise) @ states[t] + ~first * transition @ states[t - 1]
    return scales, states[:, :1]


def assert_sweeps_keep_the_prior(sampler, sizes, draw_state, more):
    def statistics(s):
        return [
            s.labels.max(),
            s.labels[0] == s.labels[1],
            np.bincount(s.labels).max() == 3,
            s.baselines.mean(),
            (s.baselines**2).mean(),
            np.log((s.paths**2).mean()),
            (s.paths[1] * s.paths[2] > 0).mean(),
            *more(s),
        ]

    rng, ends = np.random.default_rng(0), []
    sampler.centre = 0.0
    sampler.jumps = Jumps(sampler, Blind(np.array([0, 0, 1, 1]), sizes), draw_state(rng))
    for _ in range(REPLICATES):
        s = draw_state(rng)
        before = statistics(s)
        for _ in range(3):
            dispersion = np.exp(s.free_parameters) if hasattr(s, "free_parameters") else None
            sampler.counts = draw_counts(rng, sampler.log_rates(s), dispersion)
            sampler.sweep(s, rng, 0.0)
        ends.append([before, statistics(s)])
    assert_same_law(*np.swapaxes(ends, 0, 1))


@pytest.mark.parametrize(
    "options",
    [{"dynamics": AR1()}, {"dynamics": Matern32()}, {"noise": "full", "polya_gamma": True}],
    ids=["default", "matern", "linear"],
)
def test_mixdpfa(monkeypatch, options):
    pytest.importorskip("polyagamma")
    monkeypatch.setattr("torchclust.models.mixdpfa.sampler.LABEL_CHANCE", 1.0)
    monkeypatch.setattr("torchclust.mcmc._dynamics._SCALES", SCALES)
    monkeypatch.setattr(NegativeBinomial, "parameters", {"dispersion": Learned(0.5, 0.2, 1.0)})
    monkeypatch.setattr(DPFASampler, "linear", TAME)
    state = updates.constant_rates(DATA, NegativeBinomial())
    sampler = DPFASampler(DATA, Options(PRIOR, **options), None, state, np.full(4, -1))
    sampler.baseline_sd = 0.6

    def draw_state(rng):
        s = sampler.empty(draw_labels(rng))
        s.weights, s.log_leap, s.log_parameter_step = np.zeros((4, 0)), -0.5, np.zeros(4)
        s.free_parameters, s.baselines = rng.uniform(np.log(0.2), 0, (4, 1)), rng.normal(0, 0.6, 4)
        sizes = rng.choice([1, 2, 3], s.labels.max() + 1, p=np.array([4, 2, 1]) / 7)
        s.owner = np.repeat(np.arange(len(sizes)), sizes)
        is_factor = np.diff(s.owner, prepend=-1) == 0
        s.loadings = np.where(is_factor, rng.standard_normal((4, len(s.owner))), 1) * (s.owner == s.labels[:, None])
        if "dynamics" in options:
            s.transition, s.noise = np.eye(len(s.owner)), np.eye(len(s.owner))
            drawn = [draw_stationary(rng, sampler.dynamics) for _ in s.owner]
            s.log_scales, s.paths = map(np.hstack, zip(*drawn, strict=True))
        else:
            drawn = [draw_dynamics(rng, block) for size in sizes for block in (1, size - 1) if block]
            s.transition, s.noise = (block_diag(*part) for part in zip(*drawn, strict=True))
            s.log_scales, s.paths = np.zeros((2, len(s.owner))), draw_path(rng, s.transition, s.noise)
        return s

    def more(s):
        dynamics = s.log_scales if "dynamics" in options else np.stack([s.transition.diagonal(), s.noise.diagonal()])
        return len(s.owner), np.log((s.loadings**2).sum()), s.free_parameters.mean(), *dynamics.mean(1)

    assert_sweeps_keep_the_prior(sampler, range(1, 4), draw_state, more)


def test_mixplds(monkeypatch):
    monkeypatch.setattr(PLDSSampler, "linear", TAME)
    sampler = PLDSSampler(DATA, Options(PRIOR, noise="block"), None, emission_of(None, 4), 1, np.zeros(4, int), [])
    sampler.coefficient_scatter, sampler.coefficient_freedom, sampler.centre_weight = 2.0, 8.0, 0.7

    def draw_state(rng):
        s = sampler.empty(draw_labels(rng))
        count = s.labels.max() + 1
        s.owner, s.log_steps, s.log_scales = np.arange(count), np.zeros(4), np.zeros((2, count))
        s.noise = np.diag(TAME.scatter / rng.chisquare(TAME.freedom + 1, count))
        spread = np.sqrt(s.noise / TAME.precision) @ rng.standard_normal((count, count))
        s.transition = TAME.decay * np.eye(count) + spread
        s.spreads = stats.invwishart.rvs(10, 2 * np.eye(2), size=count, random_state=rng).reshape(-1, 2, 2)
        s.centres = np.array([rng.multivariate_normal([0, 0], each / 0.7) for each in s.spreads])
        drawn = np.array([rng.multivariate_normal(s.centres[k], s.spreads[k]) for k in s.labels])
        s.baselines, s.loadings = drawn[:, 0].copy(), drawn[:, 1:] * (s.owner == s.labels[:, None])
        s.paths = draw_path(rng, s.transition, s.noise)
        return s

    def more(s):
        hyperparameters = np.log((s.centres**2).mean()), np.linalg.slogdet(s.spreads)[1].mean()
        return np.log((s.loadings**2).sum()), s.transition.mean(), np.log(s.noise.diagonal()).mean(), *hyperparameters

    assert_sweeps_keep_the_prior(sampler, range(1, 2), draw_state, more)
