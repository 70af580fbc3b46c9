"""What a likelihood gets from its distribution alone, against closed forms and known truths."""

from functools import cache
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchclust as tc
from tests.helpers import ari, pyro_elbo
from tests.models.mixdpfa import cases
from tests.parts import Gated, PlainPoisson
from torchclust.likelihoods import Poisson
from torchclust.likelihoods._base import Tally
from torchclust.likelihoods._emission import Emission

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("variance", [None, 0.0, 1e-4, 0.05, 0.5])
def test_quadrature_gives_the_poissons_closed_forms(dtype, variance):
    rng = np.random.default_rng(0)
    mean, observed = torch.tensor(rng.uniform(-4, 3, (3, 200)), dtype=dtype), torch.tensor(rng.random((3, 200)) > 0.2)
    counts = torch.tensor(rng.poisson(mean.exp()), dtype=dtype) * observed
    arguments = counts, observed.to(dtype), mean, None if variance is None else torch.full_like(mean, variance)
    closed, plain = (Emission.initial(kind(), 3, "cpu") for kind in (Poisson, PlainPoisson))
    exact, found = closed.expect(*arguments), plain.expect(*arguments)
    total = exact.value + closed.constant(Tally(counts.double(), observed))
    torch.testing.assert_close(found.value, total, rtol=1e-4, atol=0)
    for name in "gradient", "curvature", "fitted":
        torch.testing.assert_close(getattr(found, name), getattr(exact, name), rtol=5e-3, atol=0.03)


def test_a_subclass_with_another_distribution_loses_its_parents_closed_forms():
    class Doubled(Poisson):
        def distribution(self, predictor):
            return dist.Poisson(2 * predictor.exp())

    zeros = torch.zeros(1, 1, dtype=torch.float64)
    assert float(Emission.initial(Doubled(), 1, "cpu").expect(zeros, None, zeros, None).value) == pytest.approx(-2)


@pytest.mark.parametrize("family", [tc.MixDPFA, tc.MixPLDS])
def test_a_fit_by_quadrature_is_the_closed_form_fit(family):
    recording = tc.Recording(cases.separate(0, (6, 5), 400, 0.0, smoothness=(2, 5))[0], 0.05)
    closed, plain = (family(2, 1, likelihood=kind(), seed=0).fit(recording) for kind in (Poisson, PlainPoisson))
    np.testing.assert_array_equal(plain.labels_, closed.labels_)
    assert plain.bound_ == pytest.approx(closed.bound_, abs=3)
    np.testing.assert_allclose(plain.rates_, closed.rates_, rtol=0.15)


@cache
def gated():
    counts, truth = cases.separate(0, (6, 6), 500, 1.2, smoothness=(2, 5))
    gates = np.tile([0.1, 0.5], 6)
    return tc.Recording(counts * (np.random.default_rng(0).random(counts.shape) > gates[:, None]), 0.05), truth, gates


SHORT = {"inference": "mcmc", "n_samples": 12, "mcmc": {"warm_up": 3, "chains": 1}}


@pytest.mark.parametrize(
    "estimator",
    [
        tc.MixDPFA(),
        tc.MixDPFA(inference="amortized"),
        tc.MixDPFA(**SHORT),
        tc.MixPLDS(2, 1),
        tc.MixPLDS(2, 1, **SHORT),
    ],
    ids=repr,
)
@pytest.mark.long
def test_one_likelihood_serves_every_engine_and_the_pyro_model(estimator, tmp_path):
    recording, truth, gates = gated()
    estimator.set_params(likelihood=Gated(), seed=0).fit(recording).save(tmp_path / "fit.npz")
    fit = tc.load_fit(tmp_path / "fit.npz")
    assert ari(truth, fit.labels_) == 1
    np.testing.assert_allclose(fit.likelihood_parameters_["gate"], gates, atol=0.08)
    np.testing.assert_allclose(fit.rates_.mean(1), recording.counts.mean(1), rtol=0.2)
    if fit.bound_ is not None:
        elbo, error = pyro_elbo(fit.to_pyro(recording))
        assert abs(elbo - fit.bound_) < 4 * error + 1


def test_a_continuous_likelihood_takes_fractional_values():
    class Gamma(tc.likelihoods.Likelihood):
        def distribution(self, predictor):
            return dist.Gamma(2.0, 2.0 / predictor.exp())

    rng, truth = np.random.default_rng(0), np.arange(10) // 5
    recording = tc.Recording(rng.gamma(2, np.exp(0.6 * cases.paths(rng, 2, 400, (2, 4))[truth]) / 2), 0.05)
    assert ari(truth, tc.MixDPFA(likelihood=Gamma(), seed=0).fit(recording).labels_) == 1
    with pytest.raises(tc.InputError, match="whole counts"):
        tc.MixDPFA(likelihood=Gated()).fit(recording)


def test_a_parameter_is_learned_from_far_beyond_its_optimum():
    @tc.register
    class WideGamma(tc.likelihoods.Likelihood):
        parameters: ClassVar = {"shape": tc.Learned(2, 0.1, 100)}

        def distribution(self, predictor, shape):
            return pyro.distributions.Gamma(shape, shape / predictor.exp())

    tc.testing.check_likelihood(WideGamma())
