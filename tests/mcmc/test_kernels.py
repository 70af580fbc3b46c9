"""Exact kernels: Geweke's joint-distribution test, and partition frequencies against enumeration.

A kernel that leaves the posterior invariant, alternated with fresh data, leaves the prior invariant. Here many
independent replicates start from the prior and take a few such steps, so their end points must still follow it.
"""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

from tests.helpers import canonical, partitions
from tests.mcmc.laws import FIRST, TAME, assert_same_law, draw_counts, draw_dynamics, draw_path, emission_of
from torchclust import priors
from torchclust.mcmc import _partitions as moves
from torchclust.mcmc import _paths as paths
from torchclust.mcmc import _regression as regression
from torchclust.mcmc._diagnostics import mixing, shortest_interval
from torchclust.mcmc._gaussians import Baselines, Gaussian, PathPrior, Posterior
from torchclust.mcmc._steps import accept

pytestmark = pytest.mark.long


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


@pytest.mark.parametrize(("kernel", "dispersion"), [("polya-gamma", None), ("polya-gamma", 0.5), ("laplace", None)])
def test_path_kernels(kernel, dispersion):
    pytest.importorskip("polyagamma")
    rng, loadings, transition, noise = (
        np.random.default_rng(0),
        np.array([[1.0, 0.5], [1.0, -0.8]]),
        np.array([[0.8, 0.2], [-0.1, 0.6]]),
        np.diag([0.3, 0.5]),
    )
    prior, observed, ends = (
        PathPrior.linear(transition, noise, FIRST),
        np.array([[1.0, 1, 0, 1, 1], [1, 1, 1, 1, 1]]),
        [],
    )
    alpha = None if dispersion is None else np.full((2, 1), dispersion)
    for _ in range(1200):
        path = start = draw_path(rng, transition, noise)
        for _ in range(3):
            data = regression.Observations(
                draw_counts(rng, loadings @ path.T, alpha) * observed, observed, np.zeros(1), emission_of(alpha, 2)
            )
            posterior = Posterior(prior, data, loadings[None])
            if kernel == "laplace":
                walk = paths.Walk(posterior, path, rng)
                walk.turn()
            path = walk.path if kernel == "laplace" else paths.polya_gamma(posterior, path, 2.0, rng)[0]
        ends.append(
            [[x[:, 0].mean(), (x**2).mean(), x[1, 1], x[1, 0] * x[2, 0], x[2, 0] * x[3, 0]] for x in (start, path)]
        )
    assert_same_law(*np.swapaxes(ends, 0, 1))


def test_the_banded_gaussian_is_the_dense_one():
    rng, bins = np.random.default_rng(0), len(FIRST)
    transition, noise = (np.array(part) for part in zip(*(draw_dynamics(rng, 3) for _ in range(2)), strict=True))
    prior, loadings = PathPrior.linear(transition, noise, FIRST), rng.standard_normal((2, 4, 2))
    weights, working = rng.uniform(0.2, 2, (2, 2, 4, bins))
    found = Gaussian(prior.band(), weights, working, loadings, Baselines(0.3, 2.0))
    white = found.noise(rng)
    np.testing.assert_allclose(found.whitened(found.at(white)), white, atol=1e-9)
    for k in range(2):
        steps = np.eye(3 * bins) - np.kron(np.eye(bins, k=-1) * ~FIRST[:, None], transition[k])
        of_path = steps.T @ np.linalg.inv(block_diag(*(np.eye(3) if first else noise[k] for first in FIRST))) @ steps
        design = np.hstack(
            [np.kron(np.eye(bins), np.pad(loadings[k], ((0, 0), (0, 1)))), np.tile(np.eye(4), (bins, 1))]
        )
        precision = block_diag(of_path, np.eye(4) / 4) + design.T * weights[k].T.ravel() @ design
        shift = design.T @ working[k].T.ravel() + np.append(np.zeros(3 * bins), np.full(4, 0.3 / 4))
        point = found.at(white)
        gap = np.append(point.states[k], point.baselines[k]) - np.linalg.solve(precision, shift)
        np.testing.assert_allclose(np.linalg.cholesky(precision).T @ gap, white[k], atol=1e-8)
        assert found.log_peak[k] == pytest.approx(np.linalg.slogdet(precision)[1] / 2)
        dense = stats.multivariate_normal(cov=np.linalg.inv(of_path)).logpdf(point.states[k].ravel())
        assert prior.log_density(point.states)[k] == pytest.approx(dense + 1.5 * bins * np.log(2 * np.pi))


@pytest.mark.parametrize("coupled", [False, True])
def test_the_evidence_of_a_path_is_its_mean_density_under_the_prior(coupled):
    rng, blocks = np.random.default_rng(0), [np.array([0, 1]), np.array([2])]
    path = 0.4 * rng.standard_normal((len(FIRST), 3))
    drawn = [TAME.draw(path[:1], FIRST[:1], blocks, coupled, rng) for _ in range(6000)]
    prior = PathPrior.linear(*zip(*drawn, strict=True), FIRST)
    densities = prior.log_density(np.tile(path, (6000, 1, 1))) + (path[FIRST] ** 2).sum() / 2 - 4.5 * np.log(2 * np.pi)
    assert TAME.log_evidence(path, FIRST, blocks, coupled) == pytest.approx(logsumexp(densities, b=1 / 6000), abs=0.1)


def test_conjugate_dynamics():
    rng, ends = np.random.default_rng(0), []
    for _ in range(4000):
        start = draw_dynamics(rng, 2)
        now = TAME.draw(draw_path(rng, *start), FIRST, [np.arange(2)], True, rng)
        ends.append([[*a.ravel(), a[0, 1] ** 2, *np.log(np.diag(q)), q[0, 1] ** 2] for a, q in (start, now)])
    assert_same_law(*np.swapaxes(ends, 0, 1))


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
    rng, labels, visits = np.random.default_rng(0), np.zeros(5, int), []
    known = cache(lambda *rows: evidence(list(rows)))
    kernel = moves.SplitMerge(prior, np.exp(-np.abs(POINTS[:, None] - POINTS) / 8))
    for _ in range(40_000):
        if proposed := getattr(kernel, move)(labels, rng):
            new, old = (sum(known(*rows) for rows in proposed.clusters(each)) for each in (proposed.labels, labels))
            labels = proposed.labels if accept(proposed.log_ratio + new - old, rng) else labels
        visits.append(labels)
    assert_matches_enumeration(visits, prior, tolerance=0.05)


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
