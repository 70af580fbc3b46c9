import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests.helpers import partitions
from tests.parts import Discounted
from torchclust import InputError, priors
from torchclust._utils.parts import describe
from torchclust.inference._partition import log_open, resolved_prior

PRIORS = [
    priors.MFM(),
    priors.MFM(0.5, 0.7),
    priors.MFM(stats.poisson(2).pmf(range(12))),
    priors.DirichletProcess(1.7),
    priors.FiniteDirichlet(3, 0.5),
    Discounted(),
]


@pytest.mark.parametrize("prior", PRIORS)
def test_probabilities_of_all_partitions_sum_to_one(prior):
    assert logsumexp([prior.log_prob(np.bincount(labels)) for labels in partitions(6)]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_weights_of_a_gibbs_step_are_ratios_of_probabilities(prior):
    join = prior.log_prob([4, 2]) - prior.log_prob([3, 3])
    assert join == pytest.approx(math.log((3 + prior.join_offset) / (2 + prior.join_offset)))
    opening = prior.log_prob([3, 2, 1]) - prior.log_prob([4, 2])
    assert opening == pytest.approx(log_open(prior, 6, 2) - math.log(3 + prior.join_offset))


@pytest.mark.parametrize("prior", PRIORS)
def test_a_description_gives_the_prior_back(prior):
    assert resolved_prior(describe(prior)) == prior


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.MFM(1.5),
        lambda: priors.MFM([0, 0]),
        lambda: priors.DirichletProcess(0),
        lambda: priors.FiniteDirichlet(0),
        lambda: resolved_prior("finite"),
    ],
)
def test_impossible_priors_are_refused(make):
    with pytest.raises(InputError):
        make()
