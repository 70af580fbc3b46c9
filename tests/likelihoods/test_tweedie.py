import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchclust as tc
from torchclust.likelihoods._base import Tally
from torchclust.likelihoods._emission import Emission


def law(power, mean, dispersion):
    return tc.likelihoods.Tweedie(power).distribution(*torch.tensor([np.log(mean), dispersion]))


@pytest.mark.parametrize("power", [1.1, 1.35, 1.9])
@pytest.mark.parametrize(("mean", "dispersion"), [(0.05, 6.0), (1.0, 1.0), (30.0, 0.03)])
def test_the_density_is_that_of_a_poisson_sum_of_gammas(power, mean, dispersion):
    number = stats.poisson(mean ** (2 - power) / (2 - power) / dispersion)
    jumps, shape = np.arange(1, 3000)[:, None], (2 - power) / (power - 1)
    values = mean * np.array([0.7, 1.0, 1.2])
    scale = dispersion * (power - 1) * mean ** (power - 1)
    expected = np.log((number.pmf(jumps) * stats.gamma.pdf(values, jumps * shape, scale=scale)).sum(0))
    found = law(power, mean, dispersion).log_prob(torch.tensor([0.0, *values]))
    np.testing.assert_allclose(found, [number.logpmf(0), *expected], atol=2e-3)


def test_its_mass_and_variance():
    def moment(order):
        return integrate.quad(lambda y: y**order * law(1.35, 0.8, 1.5).log_prob(torch.tensor(y).double()).exp(), 0, 60)

    assert moment(0)[0] + law(1.35, 0.8, 1.5).log_prob(torch.zeros(())).exp() == pytest.approx(1, abs=1e-4)
    assert moment(2)[0] - 0.8**2 == pytest.approx(1.5 * 0.8**1.35, rel=1e-3)


def test_learning_stops_at_the_most_likely_dispersion():
    torch.manual_seed(0)
    likelihood, mean = tc.likelihoods.Tweedie(), torch.tensor([[-3.0], [0.0], [3.0]]).double().expand(3, 2000)
    values = likelihood.distribution(mean, torch.tensor([[5.0], [1.0], [0.1]]).double()).sample()
    emission = Emission.initial(likelihood, 3, "cpu")
    for _ in range(25):
        statistics = emission.expect(values, None, mean, None).statistics
        emission = emission.improved(statistics, Tally(values, torch.ones_like(values)), 1.0)
    fits = [likelihood.distribution(mean, emission.parameters * f).log_prob(values).sum(1) for f in (0.99, 1, 1.01)]
    assert torch.stack(fits).argmax(0).tolist() == [1, 1, 1]
