"""Exact kernels: Geweke's joint-distribution test, and partition frequencies against enumeration.

A kernel that leaves the posterior invariant, alternated with fresh data, leaves the prior invariant. Here many
independent replicates start from the prior and take a few such steps, so their end points must still follow it.
"""

from collections import Counter
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from tests.helpers import canonical, partitions
from torchclust import Recording, priors
from torchclust._utils.learned import Learned
from torchclust.data._counts import Counts
from torchclust.likelihoods._counts import NegativeBinomial, Poisson
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc import _partitions as moves
from torchclust.mcmc import _paths as paths
from torchclust.mcmc import _regression as regression
from torchclust.mcmc._diagnostics import mixing, shortest_interval
from torchclust.mcmc._populations import Options
from torchclust.models.mixdpfa._variational import updates
from torchclust.models.mixdpfa.sampler import DPFASampler
from torchclust.models.mixplds.sampler import PLDSSampler

FIRST = np.array([True, False, False, True, False])
TAME = paths.DynamicsPrior(decay=0.5, precision=4.0, scatter=2.0, freedom=10.0)


def assert_same_law(before, after):
    """Paired differences of each statistic have mean zero, and the kernel did move."""
    difference = np.array(after) - np.array(before)
    assert (np.abs(difference.mean(0)) <= 4 * difference.std(0) / len(difference) ** 0.5).all()
    assert (difference.std(0) > 0.3 * np.std(before, axis=0)).all()


def draw_counts(rng, log_rate, dispersion):
    return rng.poisson(
        np.exp(log_rate) * (1 if dispersion is None else rng.gamma(1 / dispersion, dispersion, log_rate.shape))
    ).astype(float)


def emission_of(alpha, neurons):
    if alpha is None:
        return Emission.initial(Poisson(), neurons, "cpu")
    return Emission(NegativeBinomial(), torch.from_numpy(alpha))


def draw_path(rng, transition, noise):
    path = rng.standard_normal((len(FIRST), len(noise)))
    for t in np.flatnonzero(~FIRST):
        path[t] = transition @ path[t - 1] + np.linalg.cholesky(noise) @ path[t]
    return path


def draw_dynamics(rng, size):
    noise = np.atleast_2d(stats.invwishart.rvs(TAME.freedom + size, TAME.scatter * np.eye(size), random_state=rng))
    return TAME.decay * np.eye(size) + np.linalg.cholesky(noise) @ rng.standard_normal(
        (size, size)
    ) / TAME.precision**0.5, noise


@pytest.mark.parametrize("dispersion", [None, 0.6])
@pytest.mark.parametrize("kernel", ["hamiltonian", "metropolis"])
def test_coefficient_kernels(kernel, dispersion):
    rng = np.random.default_rng(0)
    regressors, start = (
        np.column_stack([np.ones(6), rng.normal(0, 0.7, 6)]),
        rng.standard_normal((6000, 2)) + np.array([0.3, 0]),
    )
    now, alpha = start, None if dispersion is None else np.full((6000, 1), dispersion)
    for _ in range(12):
        data = regression.Observations(
            draw_counts(rng, now @ regressors.T, alpha), np.ones(6), np.zeros(1), emission_of(alpha, 6000)
        )
        model = regression.Regression(data, regressors, np.array([0.3, 0]), np.eye(2))
        now = (
            regression.hamiltonian(model, now, 1.0, rng)[0]
            if kernel == "hamiltonian"
            else regression.metropolis(model, now, np.ones(6000), rng)[0]
        )
    assert_same_law(np.hstack([start, start**2]), np.hstack([now, now**2]))


@pytest.mark.parametrize("dispersion", [None, 0.5])
def test_polya_gamma_paths(dispersion):
    pytest.importorskip("polyagamma")
    rng, loadings, transition, noise = (
        np.random.default_rng(0),
        np.array([[1.0, 0.5], [1.0, -0.8]]),
        np.array([[0.8, 0.2], [-0.1, 0.6]]),
        np.diag([0.3, 0.5]),
    )
    prior, observed, ends = (
        paths.PathPrior.linear(transition, noise, FIRST),
        np.array([[1.0, 1, 0, 1, 1], [1, 1, 1, 1, 1]]),
        [],
    )
    alpha = None if dispersion is None else np.full((2, 1), dispersion)
    for _ in range(2500):
        path = start = draw_path(rng, transition, noise)
        for _ in range(3):
            data = regression.Observations(
                draw_counts(rng, loadings @ path.T, alpha) * observed, observed, np.zeros(1), emission_of(alpha, 2)
            )
            path = paths.polya_gamma(prior, data, loadings, path, 2.0, rng)[0]
        ends.append(
            [[x[:, 0].mean(), (x**2).mean(), x[1, 1], x[1, 0] * x[2, 0], x[2, 0] * x[3, 0]] for x in (start, path)]
        )
    assert_same_law(*np.swapaxes(ends, 0, 1))


def test_conjugate_dynamics():
    rng, ends = np.random.default_rng(0), []
    for _ in range(4000):
        start = draw_dynamics(rng, 2)
        now = TAME.draw(draw_path(rng, *start), FIRST, [np.arange(2)], True, rng)
        ends.append([[*a.ravel(), a[0, 1] ** 2, *np.log(np.diag(q)), q[0, 1] ** 2] for a, q in (start, now)])
    assert_same_law(*np.swapaxes(ends, 0, 1))


def draw_labels(rng, prior):
    """From the prior, given that both clusters are in use."""
    options = [labels for labels in partitions(4) if max(labels) == 1]
    weights = np.exp([prior.log_prob(np.bincount(labels)) for labels in options])
    return np.array(options[rng.choice(len(options), p=weights / weights.sum())]) ^ rng.integers(2)


def whole_sweeps(sampler, draw_state, statistics, replicates):
    rng, ends = np.random.default_rng(0), []
    sampler.dynamics_prior, sampler.centre = TAME, 0.0
    for _ in range(replicates):
        s = draw_state(rng)
        before = statistics(s)
        for _ in range(3):
            sampler.counts = (
                draw_counts(
                    rng,
                    sampler.log_rates(s),
                    np.exp(s.free_parameters) if hasattr(s, "free_parameters") else None,
                )
                + 0.0
            )
            sampler.sweep(s, rng, 0.0)
        ends.append([before, statistics(s)])
    assert_same_law(*np.swapaxes(ends, 0, 1))


def tiny_data():
    return Counts(Recording([np.ones((4, 3)), np.ones((4, 2))], 1.0))


def common_statistics(s):
    return [
        s.labels[0] == s.labels[1],
        s.labels.sum() == 2,
        s.baselines.mean(),
        (s.baselines**2).mean(),
        np.log((s.loadings**2).sum()),
        np.log((s.paths**2).mean()),
        np.trace(s.transition),
        np.log(np.diag(s.noise)).mean(),
    ]


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_the_whole_exact_sweep_of_mixdpfa(monkeypatch):
    """Paths, dynamics, HMC, dispersions and labels together, with the number of clusters held at two."""
    pytest.importorskip("polyagamma")
    monkeypatch.setattr("torchclust.models.mixdpfa.sampler.LABEL_CHANCE", 1.0)
    monkeypatch.setattr(NegativeBinomial, "parameters", {"dispersion": Learned(0.5, 0.2, 1.0)})
    data, prior = tiny_data(), priors.MFM()
    sampler = DPFASampler(
        data, Options(prior, exact_latents=True), None, updates.constant_rates(data, NegativeBinomial()), np.full(4, -1)
    )
    sampler.baseline_sd = 0.6

    def draw_state(rng):
        s = sampler.empty(draw_labels(rng, prior))
        s.weights, s.log_leap, s.free_parameters, s.log_parameter_step = (
            np.zeros((4, 0)),
            -0.5,
            rng.uniform(np.log(0.2), 0, (4, 1)),
            np.zeros(4),
        )
        s.transition, s.noise = (
            np.diag(np.ravel(part)) for part in zip(*(draw_dynamics(rng, 1) for _ in range(4)), strict=True)
        )
        s.paths, s.owner, s.baselines = (
            draw_path(rng, s.transition, s.noise),
            np.array([0, 0, 1, 1]),
            rng.normal(0, 0.6, 4),
        )
        s.loadings = np.tile(np.column_stack([np.ones(4), rng.standard_normal(4)]), 2) * (s.owner == s.labels[:, None])
        return s

    whole_sweeps(sampler, draw_state, lambda s: [*common_statistics(s), s.free_parameters.mean()], 700)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_the_whole_exact_sweep_of_mixplds():
    pytest.importorskip("polyagamma")
    prior = priors.FiniteDirichlet(2)
    sampler = PLDSSampler(
        tiny_data(),
        Options(prior, exact_latents=True, noise="full"),
        None,
        emission_of(None, 4),
        1,
        np.zeros(4, int),
        [],
    )
    sampler.coefficient_scatter, sampler.coefficient_freedom = 2.0, 8.0

    def draw_state(rng):
        s = sampler.empty(draw_labels(rng, prior))
        (s.transition, s.noise), s.owner, s.log_steps, s.log_shape = (
            draw_dynamics(rng, 2),
            np.arange(2),
            np.zeros(4),
            np.log(20.0),
        )
        s.centres, s.spreads = (
            rng.standard_normal((2, 2)),
            stats.invwishart.rvs(10, 2 * np.eye(2), size=2, random_state=rng),
        )
        drawn = np.array([rng.multivariate_normal(s.centres[k], s.spreads[k]) for k in s.labels])
        s.paths, s.baselines, s.loadings = (
            draw_path(rng, s.transition, s.noise),
            drawn[:, 0].copy(),
            drawn[:, 1:] * (s.owner == s.labels[:, None]),
        )
        return s

    whole_sweeps(
        sampler,
        draw_state,
        lambda s: [*common_statistics(s), (s.centres**2).mean(), np.linalg.slogdet(s.spreads)[1].mean()],
        800,
    )


POINTS = np.array([-1.9, -1.2, 0.2, 1.4, 2.2])


def evidence(rows):
    return stats.multivariate_normal(cov=np.eye(len(rows)) * 0.5 + 2).logpdf(POINTS[rows])


def assert_matches_enumeration(visits, prior, log_evidence=evidence, tolerance=0.08):
    exact = {
        z: prior.log_prob(np.bincount(z)) + sum(log_evidence(np.flatnonzero(np.array(z) == k)) for k in set(z))
        for z in partitions(len(visits[0]))
    }
    total, found = logsumexp(list(exact.values())), Counter(map(canonical, visits))
    assert sum(abs(found[z] / len(visits) - np.exp(value - total)) for z, value in exact.items()) / 2 < tolerance


@pytest.mark.parametrize("prior", [priors.MFM(), priors.DirichletProcess()])
@pytest.mark.parametrize("move", ["__call__", "isolate"])
def test_split_and_merge_visit_partitions_as_enumeration_says(prior, move):
    rng, labels, visits, known = np.random.default_rng(0), np.zeros(5, int), [], {}
    kernel = moves.SplitMerge(
        lambda rows: known.get(tuple(rows)) or known.setdefault(tuple(rows), evidence(rows)),
        prior,
        np.exp(-np.abs(POINTS[:, None] - POINTS) / 8),
    )
    for _ in range(40_000):
        visits.append(labels := getattr(kernel, move)(labels, rng))
    assert_matches_enumeration(visits, prior, tolerance=0.05)


def test_the_slice_sampler_visits_partitions_as_enumeration_says():
    rng, labels, visits = np.random.default_rng(0), np.zeros(5, int), []
    for _ in range(25_000):
        log_weights = moves.slice_weights(labels, 1.0, rng)
        precision = 0.5 + np.bincount(labels, minlength=log_weights.shape[1]) / 0.5
        centres = (
            np.bincount(labels, POINTS, log_weights.shape[1]) / 0.5 / precision
            + rng.standard_normal(len(precision)) / precision**0.5
        )
        scores = log_weights - (POINTS[:, None] - centres) ** 2
        visits.append(
            labels := moves.compact(moves.reassign(labels, scores, (np.zeros(5), np.zeros(scores.shape)), None, rng)[0])
        )
    assert_matches_enumeration(visits, priors.DirichletProcess(), tolerance=0.05)


def test_laplaces_evidence_for_a_neuron_matches_quadrature():
    rng = np.random.default_rng(0)
    regressors = np.column_stack([np.ones(80), rng.normal(0, 0.6, 80)])
    counts, axis = draw_counts(rng, (regressors @ [0.2, 0.9])[None], None), np.linspace(-2, 3, 161)
    model = regression.Regression(
        regression.Observations(counts, np.ones(80), np.zeros(1), emission_of(None, 1)),
        regressors,
        np.zeros(2),
        np.eye(2),
    )
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    joint = (counts * (grid @ regressors.T) - np.exp(grid @ regressors.T)).sum(1) + stats.norm.logpdf(grid).sum(1)
    assert regression.Laplace(model).log_evidence[0] == pytest.approx(
        logsumexp(joint) + 2 * np.log(axis[1] - axis[0]), abs=0.03
    )


def test_the_poisson_gamma_formula_is_the_papers_negative_binomial():
    counts, factors = np.array([[0.0, 2, 5]]), np.array([[0.3, 0.1], [0.5, -0.5], [1, 0.2]])
    data, spread = (
        regression.Observations(counts, np.ones(3), np.array([0.1, 0.0, 0.4]), emission_of(None, 1)),
        (factors**2).sum(1),
    )
    expected = stats.nbinom.logpmf(counts, 1 / spread, 1 / (1 + spread * np.exp(0.3 + data.offset))).sum()
    assert regression.poisson_gamma_evidence(data, np.array([0.3]), factors)[0] == pytest.approx(expected)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_walk_on_the_noise_keeps_its_prior_where_there_are_no_data(coupled):
    rng, prior, blocks = np.random.default_rng(0), paths.DynamicsPrior(0.5, 2.0, 0.3), [np.array([0, 1]), np.array([2])]
    log_prior, first = partial(prior.log_density, blocks=blocks, coupled=coupled), np.ones(2, bool)
    nothing, before, after = (np.zeros((1, 2)), np.zeros((1, 2)), np.zeros((1, 3))), [], []
    for _ in range(500):
        transition, noise = prior.draw(np.zeros((2, 3)), first, blocks, coupled, rng)
        before.append(np.log(np.diag(noise)))
        for _ in range(6):
            noise = paths.walk_noise(transition, noise, log_prior, first, nothing, 0.5, rng)[0]
        after.append(np.log(np.diag(noise)))
    change = np.array(after) - before
    assert (np.abs(change.mean(0)) < 4 * change.std(0) / 500**0.5).all() and change.std(0).min() > 0.3


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_diagnostics_match_arviz(shift):
    arviz, rng = pytest.importorskip("arviz"), np.random.default_rng(0)
    trace = np.array(
        [np.convolve(rng.standard_normal(1000), np.ones(8), "valid") + 3 * shift * chain for chain in range(3)]
    )[:, :992]
    r_hat, ess = mixing(trace)
    assert r_hat == pytest.approx(float(arviz.rhat(trace, method="z_scale")), rel=1e-6)
    assert ess == pytest.approx(float(arviz.ess(trace)), rel=0.05)
    np.testing.assert_allclose(
        shortest_interval(np.exp(trace[0] / 3), 0.9), arviz.hdi(np.exp(trace[0] / 3), 0.9), rtol=0.05
    )
