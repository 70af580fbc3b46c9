import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests.helpers import canonical, partitions
from torchclust import InputError, priors

PRIORS = [
    priors.MFM(),
    priors.MFM(0.5, 0.7),
    priors.MFM(stats.poisson(2).pmf(range(12))),
    priors.DirichletProcess(1.7),
    priors.FiniteDirichlet(3, 0.5),
]


@pytest.mark.parametrize("prior", PRIORS)
def test_probabilities_of_all_partitions_sum_to_one(prior):
    assert logsumexp([prior.log_prob(np.bincount(labels)) for labels in partitions(6)]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_weights_of_a_gibbs_step_are_ratios_of_probabilities(prior):
    join = prior.log_prob([4, 2]) - prior.log_prob([3, 3])
    assert join == pytest.approx(math.log((3 + prior._join_offset) / (2 + prior._join_offset)))
    opening = prior.log_prob([3, 2, 1]) - prior.log_prob([4, 2])
    assert opening == pytest.approx(prior._log_open(6, 2) - math.log(3 + prior._join_offset))


@pytest.mark.parametrize("prior", PRIORS)
def test_breaking_sticks_gives_the_partition_form(prior):
    rng, draws = np.random.default_rng(0), 6000
    log_weight = prior._sticks(1)[0]
    if isinstance(prior, priors.DirichletProcess):
        sticks = rng.beta(1, prior.concentration, (draws, 60))
    else:
        components = rng.choice(prior._components(1)[0], draws, p=np.exp(log_weight - logsumexp(log_weight)))
        left = (
            prior._sticks(1)[2][0, 0]
            + (components[:, None] - prior._components(1)[0][0] - np.arange(60)) * prior.concentration
        )
        sticks = np.where(left > 1e-9, rng.beta(prior.concentration, np.maximum(left, 1e-9)), 1.0)
    labels = (rng.random((draws, 4, 1)) > 1 - np.cumprod(1 - sticks, 1)[:, None]).sum(2)
    found = [canonical(row) for row in labels]
    for partition in partitions(4):
        expected = math.exp(prior.log_prob(np.bincount(partition)))
        assert abs(found.count(partition) / draws - expected) <= 4.5 * math.sqrt(expected / draws)


@pytest.mark.parametrize("prior", PRIORS)
def test_a_description_gives_the_prior_back(prior):
    assert priors._resolve(priors._describe(prior)) == prior


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.MFM(1.5),
        lambda: priors.MFM([0, 0]),
        lambda: priors.DirichletProcess(0),
        lambda: priors.FiniteDirichlet(0),
        lambda: priors._resolve("finite"),
    ],
)
def test_impossible_priors_are_refused(make):
    with pytest.raises(InputError):
        make()
