import numpy as np
import pytest
import torch
from scipy import optimize, stats

from torchclust import Recording
from torchclust.data._counts import Counts
from torchclust.likelihoods import _counts as likelihoods


def expected(counts, mean, variance, dispersion):
    tally = likelihoods.Tally(*Counts(Recording(counts, 1.0)).tally)
    expectation = likelihoods.expect(counts, None, mean, variance, dispersion)
    return (
        likelihoods.kernel(counts, mean, expectation.rate, dispersion) + likelihoods.normalizer(tally, dispersion),
        expectation,
        tally,
    )


@pytest.mark.parametrize("alpha", [None, 0.01, 0.5, 4.0])
@pytest.mark.parametrize("variance", [0.0, 0.05])
def test_the_expectation_matches_quadrature_from_below(alpha, variance):
    counts, mean = np.array([[0.0, 1, 3, 12]]), np.array([[-2.0, 0.3, 1.0, 2.0]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    rate = np.exp(mean[..., None] + variance**0.5 * nodes)
    law = stats.poisson(rate) if alpha is None else stats.nbinom(1 / alpha, 1 / (1 + alpha * rate))
    exact = (law.logpmf(counts[..., None]) @ weights).sum() / weights.sum()
    dispersion = None if alpha is None else torch.tensor([alpha]).double()
    ours = float(expected(torch.tensor(counts), torch.tensor(mean), torch.tensor(variance + 0 * mean), dispersion)[0])
    # Jensen's gap is at most half the variance times (count + 1 / alpha) * p^2, which is below (count + 1 / alpha) / 2.
    gap = (
        0
        if alpha is None
        else variance / 2 * ((counts + 1 / alpha) * (alpha * np.exp(mean) / (1 + alpha * np.exp(mean))) ** 2).sum()
    )
    assert ours <= exact + 1e-9
    assert exact - ours == pytest.approx(gap, rel=0.15, abs=1e-9)


@pytest.mark.parametrize("alpha", [None, 0.7])
def test_the_weights_are_the_gradients(alpha):
    counts, mean, variance = (
        torch.tensor([row], dtype=torch.float64) for row in ([0, 2, 5], [0.1, -1, 1.5], [0.2, 0.1, 0.4])
    )
    dispersion, step = None if alpha is None else torch.tensor([alpha]).double(), 1e-6 * torch.eye(3).double()
    value, (_, weight), _ = expected(counts, mean, variance, dispersion)
    for t in range(3):
        assert float(expected(counts, mean + step[t], variance, dispersion)[0] - value) / 1e-6 == pytest.approx(
            float((counts - weight)[0, t]), abs=1e-4
        )
        assert float(expected(counts, mean, variance + step[t], dispersion)[0] - value) / 1e-6 == pytest.approx(
            -float(weight[0, t]) / 2, abs=1e-4
        )


@pytest.mark.parametrize("truth", [0.1, 3.0])
def test_fisher_scoring_finds_the_best_dispersion(truth):
    counts = torch.tensor(
        np.random.default_rng(0).negative_binomial(1 / truth, 1 / (1 + 2 * truth), (1, 3000))
    ).double()
    mean, dispersion = torch.full_like(counts, np.log(2)), torch.tensor([0.01]).double()
    for _ in range(25):
        _, expectation, tally = expected(counts, mean, 0 * mean, dispersion)
        dispersion = likelihoods.improve_dispersion(
            tally, likelihoods.dispersion_sums(expectation, dispersion), dispersion, 1.0
        )
    best = optimize.minimize_scalar(
        lambda a: -stats.nbinom(1 / a, 1 / (1 + 2 * a)).logpmf(counts).sum(), bounds=(0.01, 9)
    )
    assert float(dispersion) == pytest.approx(best.x, rel=0.01)
