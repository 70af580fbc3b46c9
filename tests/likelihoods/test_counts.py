"""The closed forms of the built-in likelihoods, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from torchclust import Recording
from torchclust.data._counts import Counts
from torchclust.likelihoods import NegativeBinomial, Poisson
from torchclust.likelihoods._base import Tally
from torchclust.likelihoods._emission import Emission


def emission_of(alpha):
    if alpha is None:
        return Emission.initial(Poisson(), 1, "cpu")
    return Emission(NegativeBinomial(), torch.tensor([[alpha]], dtype=torch.float64))


def tally_of(counts):
    return Tally(*Counts(Recording(counts, 1.0)).tally)


def expected(emission, counts, mean, variance):
    return float(emission.expect(counts, None, mean, variance).value + emission.constant(tally_of(counts)))


@pytest.mark.parametrize("alpha", [None, 0.01, 0.5, 4.0])
@pytest.mark.parametrize("variance", [0.0, 0.05])
def test_the_expectation_matches_quadrature_from_below(alpha, variance):
    counts, mean = np.array([[0.0, 1, 3, 12]]), np.array([[-2.0, 0.3, 1.0, 2.0]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    rate = np.exp(mean[..., None] + variance**0.5 * nodes)
    law = stats.poisson(rate) if alpha is None else stats.nbinom(1 / alpha, 1 / (1 + alpha * rate))
    exact = (law.logpmf(counts[..., None]) @ weights).sum() / weights.sum()
    ours = expected(emission_of(alpha), torch.tensor(counts), torch.tensor(mean), torch.tensor(variance + 0 * mean))
    # Jensen's gap is about half the variance times (count + 1 / alpha) * p^2.
    gap = 0 if alpha is None else variance / 2 * ((counts + 1 / alpha) / (1 + np.exp(-mean) / alpha) ** 2).sum()
    assert ours <= exact + 1e-9
    assert exact - ours == pytest.approx(gap, rel=0.15, abs=1e-9)


@pytest.mark.parametrize("alpha", [None, 0.7])
def test_the_gradient_and_the_curvature_are_the_derivatives(alpha):
    counts, mean, variance = torch.tensor([[[0, 2, 5]], [[0.1, -1, 1.5]], [[0.2, 0.1, 0.4]]], dtype=torch.float64)
    emission = emission_of(alpha)
    found, value = emission.expect(counts, None, mean, variance), expected(emission, counts, mean, variance)
    point = emission.expect(counts, None, mean, None)
    for t, step in enumerate(1e-6 * torch.eye(3).double()):
        in_mean = (expected(emission, counts, mean + step, variance) - value) / 1e-6
        in_variance = (expected(emission, counts, mean, variance + step) - value) / 1e-6
        second = (emission.expect(counts, None, mean + step, None).gradient - point.gradient)[0, t] / 1e-6
        assert in_mean == pytest.approx(float(found.gradient[0, t]), abs=1e-4)
        assert -2 * in_variance == pytest.approx(float(found.curvature[0, t]), abs=1e-4)
        assert -float(second) == pytest.approx(float(point.curvature[0, t]), abs=1e-4)


@pytest.mark.parametrize("truth", [0.1, 3.0])
def test_fisher_scoring_finds_the_best_dispersion(truth):
    counts = torch.tensor(
        np.random.default_rng(0).negative_binomial(1 / truth, 1 / (1 + 2 * truth), (1, 3000))
    ).double()
    mean, emission = torch.full_like(counts, np.log(2)), emission_of(0.01)
    for _ in range(25):
        emission = emission.improved(emission.expect(counts, None, mean, 0 * mean).statistics, tally_of(counts), 1.0)
    best = optimize.minimize_scalar(
        lambda a: -stats.nbinom(1 / a, 1 / (1 + 2 * a)).logpmf(counts).sum(), bounds=(0.01, 9)
    )
    assert float(emission.dispersion) == pytest.approx(best.x, rel=0.01)
