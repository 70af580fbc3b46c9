"""Whether one group drives another, beside stimuli, covariates and drift."""

import numpy as np
import pytest
import torch

import torchclust as tc
from tests.helpers import ari, pyro_elbo
from tests.models.mixplds import cases
from torchclust.base._spiking import timeline
from torchclust.data._counts import first_bins
from torchclust.dynamics._chains import Potentials, autoregression, smooth
from torchclust.models.mixplds._variational.residuals import Design


def fitted(recording, **options):
    return tc.MixPLDS(latent_dim=1, seed=0, **options).fit(recording, labels=cases.LABELS)


def test_the_mean_response_is_that_of_generalised_least_squares():
    rng, first = np.random.default_rng(0), first_bins(np.full(4, 6))
    design = Design.of(timeline(tc.Recording(np.ones((4, 1, 6), int), 0.1)), torch.zeros(24, 0), first)
    precision, observed = rng.uniform(0.5, 3, 24), rng.normal(size=24)
    potentials = Potentials(
        torch.tensor(precision).view(1, 24, 1, 1), torch.tensor(precision * observed).view(1, 24, 1)
    )
    dynamics = autoregression(torch.tensor([[0.8]]).double(), torch.ones(1, 1).double())
    for _ in range(60):
        potentials = design.removed(potentials, smooth(dynamics, potentials, first).mean[0])
    apart, cells = np.abs(np.subtract.outer(np.arange(6), np.arange(6))), np.tile(np.eye(6), (4, 1))
    weights = np.linalg.inv(np.kron(np.eye(4), 0.8**apart) + np.diag(1 / precision))
    mean = cells @ np.linalg.solve(cells.T @ weights @ cells, cells.T @ weights @ observed)
    np.testing.assert_allclose(potentials.shift.ravel().numpy() / precision, observed - mean, atol=1e-4)


@pytest.mark.long
def test_uncoupled_groups_seldom_show_an_influence():
    """At the nominal 5%, more than three of these sixteen would do so once in 140 times."""
    draws = (make(np.random.default_rng(seed)) for make in cases.UNCOUPLED.values() for seed in range(2))
    assert sum(fitted(recording).influence_sign_.any() for recording in draws) <= 3


@pytest.mark.parametrize("name", cases.COUPLED)
def test_an_influence_has_a_sign_and_a_lag(name):
    fit = fitted(cases.COUPLED[name](np.random.default_rng(0)))
    assert fit.influence_sign_[1, 0] == (-1 if "inhibits" in name else 1)
    assert fit.influence_lag_[1, 0] == pytest.approx(cases.LAG * cases.BIN_WIDTH, abs=0.021)
    assert "common input" in fit.summary() and ("trials" in fit.summary().split("common input")[1]) == (
        "excites" in name
    )


def test_a_driver_and_its_target_are_two_groups_and_given_areas_stay():
    rng = np.random.default_rng(0)
    recording = cases.recorded(rng, *cases.pair(rng, 2000, coupling=0.8))
    fit = tc.MixPLDS(seed=0).fit(recording)
    assert ari(cases.LABELS, fit.labels_) == 1 and fit.latent_dims_.tolist() == [1, 1]
    areas = np.where(np.arange(20) < 7, "V1", "V2")
    given = tc.MixPLDS(seed=0).fit(recording, labels=areas)
    assert ari(areas, given.labels_) == 1 and given.bound_ < fit.bound_


def test_weak_members_are_placed():
    recording, truth = tc.simulate.interacting(seed=1)
    assert ari(truth, tc.MixPLDS(seed=0).fit(recording).labels_) > 0.8


def test_covariates_enter_the_rates_and_make_no_group(tmp_path):
    rng = np.random.default_rng(0)
    speed, weights = 5 + 2 * cases.wander(rng, 1, 1500), rng.uniform(0.1, 0.4, (26, 1))
    signals = np.vstack([np.stack(cases.pair(rng, 1500))[cases.LABELS], np.zeros((6, 1500))])
    rates = np.exp(0.6 * signals + weights * (speed - 5))
    recording = tc.Recording(rng.poisson(rates), 0.02, covariates=speed)
    tc.MixPLDS(seed=0).fit(recording).save(tmp_path / "fit.npz")
    fit = tc.load_fit(tmp_path / "fit.npz")
    assert ari(np.append(cases.LABELS, [2] * 6), fit.labels_) == 1 and fit.independent_[20:].all()
    np.testing.assert_allclose(fit.covariate_weights_, weights, atol=0.1)
    np.testing.assert_allclose(fit.rates_[20:], rates[20:], rtol=0.25)
    assert np.corrcoef(fit.transform(recording)[0].ravel(), fit.latents_[0].ravel())[0, 1] > 0.999
    elbo, error = pyro_elbo(fit.to_pyro(recording), 10)
    assert fit.bound_ - 4 * error - 0.1 < elbo < fit.bound_ + 4 * error + 0.002 * rates.size
    with pytest.raises(tc.InputError, match="1 covariates"):
        fit.score(tc.Recording(recording.counts, 0.02))
    with pytest.raises(tc.InputError, match="variational"):
        tc.MixPLDS(inference="mcmc").fit(recording)


def test_poisson_noise_is_called_poisson():
    fit = tc.MixPLDS(seed=0).fit(tc.Recording(np.random.default_rng(0).poisson(1, (12, 1000)), 0.05))
    assert "Counts are Poisson." in fit.summary()
