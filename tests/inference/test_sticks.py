"""Stick-breaking in Pyro, against the priors' partition form."""

import math
from collections import Counter

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

import torchclust as tc
from tests.base.cases import CASES
from tests.helpers import ari, canonical, partitions, pyro_elbo
from tests.parts import Discounted
from tests.test_priors import PRIORS
from torchclust.inference._sticks import StickBreaking, truncation


class WrongSticks(tc.priors.DirichletProcess):
    def sticks(self, count):
        return tc.priors.Sticks(np.ones(count), np.full(count, 30 * self.concentration))


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.long
def test_labels_drawn_through_the_sticks_give_the_partition_form(prior):
    sticks, draws = StickBreaking(prior, np.zeros(truncation(prior, 40))), 3000
    pyro.set_rng_seed(0)
    found = Counter(canonical(dist.Categorical(logits=sticks.model()).sample((4,))) for _ in range(draws))
    for partition in partitions(4):
        expected = math.exp(prior.log_prob(np.bincount(partition)))
        assert abs(found[partition] / draws - expected) <= 4.5 * math.sqrt(expected / draws)


def bounds(prior, labels):
    sticks = StickBreaking(prior, np.bincount(labels).astype(float))

    def model():
        pyro.sample("labels", dist.Categorical(logits=sticks.model()).expand([len(labels)]).to_event(), obs=labels)

    return np.array([-Trace_ELBO().loss(model, sticks.guide) for _ in range(5)])


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("labels", [[0], [0, 0, 0], [1, 0, 1, 1, 2, 1, 2]])
def test_every_draw_of_the_guide_gives_the_partitions_probability(prior, labels):
    np.testing.assert_allclose(bounds(prior, torch.tensor(labels)), prior.log_prob(np.bincount(labels)), atol=1e-8)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_expected_log_weights_are_the_mean_of_the_guides_draws(prior):
    sticks = StickBreaking(prior, np.array([2.0, 7.5, 3.5]))
    pyro.set_rng_seed(0)
    with torch.no_grad():
        guides = (pyro.poutine.trace(sticks.guide).get_trace() for _ in range(1500))
        drawn = torch.stack([pyro.poutine.replay(sticks.model, trace=trace)()[:3] for trace in guides])
        assert ((drawn.mean(0) - sticks.expected_log_weights()).abs() < 4 * drawn.std(0) / 1500**0.5).all()


@pytest.mark.parametrize("name", ["mixdpfa", "mixplds", "dpnssm"])
@pytest.mark.long
def test_a_familys_elbo_depends_on_the_sticks(name):
    """Both priors have one partition form, so the fits are equal, and so are their guides' other draws."""
    data = CASES[name].simulation()[0]
    fits = [CASES[name].estimator().set_params(prior=prior).fit(data) for prior in ("dp", tc.register(WrongSticks)())]
    assert fits[0].bound_ == fits[1].bound_
    (right, error), (wrong, _) = (pyro_elbo(fit.to_pyro(data), 100) for fit in fits)
    sizes = np.bincount(fits[0].labels_)
    expected = tc.priors.DirichletProcess(30.0).log_prob(sizes) - tc.priors.DirichletProcess().log_prob(sizes)
    assert expected < -1.5
    assert wrong - right == pytest.approx(expected, abs=5 * error)
    assert right - wrong > 1


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("name", [name for name in CASES if "focused" not in name])
def test_every_engine_takes_a_prior_with_a_negative_offset(name):
    data, truth = CASES[name].simulation()
    assert ari(truth, CASES[name].estimator().set_params(prior=Discounted()).fit(data).labels_) > 0.95
