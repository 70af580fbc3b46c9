"""DPnSSM on responses as they come: late, varying between trials, in bursts, and to several stimuli."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.base import clone

import torchclust as tc
from tests.helpers import ari, pyro_elbo

LATENCIES, JUMPS = np.array([4, 20, 12, 0]), np.array([1.0, 1.0, -1.0, 0.0])
TUNING = np.array([[1.2, 0, 0], [0, 1.2, -1.2], [0, 0, 0]])


def rates(rng, labels, trials):
    responding = np.arange(100) >= 40 + LATENCIES[labels, None]
    rate = rng.uniform(0.1, 0.3, (len(labels), 1)) * np.exp(JUMPS[labels, None] * responding)
    return rate * np.ones((trials, 1, 1)), responding


@pytest.mark.parametrize("options", [{}, {"inference": "mcmc", "n_samples": 40, "mcmc": {"warm_up": 10}}])
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_latencies_are_found_and_the_jump_is_measured_there(options):
    rng, truth = np.random.default_rng(0), np.arange(16) % 4
    counts = rng.poisson(rates(rng, truth, 80)[0] * rng.gamma(5, 0.2, (80, 16, 1)))
    fit = tc.DPnSSM(0.4, seed=0, **options).fit(tc.Recording(counts, 0.01))
    assert ari(truth, fit.labels_) == 1
    np.testing.assert_allclose(fit.latency_[fit.labels_[:4]], [0.04, 0.2, 0.12, np.nan], atol=0.011)
    np.testing.assert_allclose(fit.jump_[fit.labels_[:3]], JUMPS[:3], atol=0.15)
    before, after = fit.rates_[0, 1, [55, 65]]
    assert after / before == pytest.approx(np.e, rel=0.2)


@pytest.mark.parametrize("kind", ["bursts", "shared size"])
@pytest.mark.long
def test_intervals_cover_only_if_the_variation_between_trials_is_allowed_for(kind):
    labels, covered = np.zeros(6, int), []
    for rng in map(np.random.default_rng, range(30)):
        rate, responding = rates(rng, labels, 30)
        if kind == "bursts":
            counts = 12 * rng.poisson(rate / 12)  # more spikes in a bin than the binomial has draws
        else:
            counts = rng.poisson(rate * np.where(responding, rng.gamma(1.5, 1 / 1.5, (30, 1, 1)), 1))
        fits = (tc.DPnSSM(0.4, spike_resolution=1e-4, trial_variation=allow) for allow in (True, False))
        ends = [fit.fit(tc.Recording(counts, 0.01), labels=labels).fold_change_interval_[0] for fit in fits]
        covered.append([low < np.e < high for low, high in ends])
    allowed, ignored = np.mean(covered, 0)
    assert allowed >= 0.8 and (ignored < 0.75 or kind == "bursts")  # the walk takes up bursts, as a transient


def test_bursts_need_no_option_and_make_no_types():
    counts = 14 * np.random.default_rng(0).poisson(np.geomspace(0.002, 0.05, 20)[:, None], (40, 20, 100))
    assert tc.DPnSSM(0.4).fit(tc.Recording(counts, 0.01)).response_types_ == ["unresponsive"]


def test_pooling_many_sparse_neurons_does_not_bias_the_jump():
    rate = 0.01 * np.exp(0.7 * (np.arange(60) >= 30))  # six spikes before the onset
    counts = np.random.default_rng(0).poisson(rate, (20, 400, 60))
    fit = tc.DPnSSM(0.3).fit(tc.Recording(counts, 0.01))
    assert fit.n_clusters_ == 1 and fit.jump_[0] == pytest.approx(0.7, abs=0.09)


@pytest.fixture(scope="module")
def tuned():
    rng, truth, odour = np.random.default_rng(0), np.arange(12) % 3, np.arange(90) % 3
    rate = 0.4 * np.exp(TUNING[truth][:, odour].T[..., None] * (np.arange(40) >= 18))
    recording = tc.Recording(rng.poisson(rate), 0.02, conditions=np.array(["anise", "lemon", "pine"])[odour])
    return tc.DPnSSM(0.3).fit(recording), recording, truth


def test_neurons_are_grouped_by_their_responses_to_several_conditions(tuned, tmp_path):
    fit, recording, truth = tuned
    assert ari(truth, fit.labels_) == 1 and fit.conditions_.tolist() == ["anise", "lemon", "pine"]
    order = fit.labels_[:3]
    assert [fit.response_types_[k] for k in order] == [
        "excited by anise",
        "excited by lemon; inhibited by pine",
        "unresponsive",
    ]
    np.testing.assert_allclose(fit.jump_[order], TUNING, atol=0.2)
    np.testing.assert_allclose(fit.latency_[order], np.where(TUNING, 0.06, np.nan))
    assert fit.fold_change_interval_.shape == (3, 3, 2) and fit.baselines_.shape == (12, 3)
    np.testing.assert_allclose(fit.rates_[:3, :3, -1].T, 0.4 * np.exp(TUNING), rtol=0.3)
    fit.save(tmp_path / "fit.npz")
    assert tc.load_fit(tmp_path / "fit.npz").summary() == fit.summary()
    figure = fit.plot()
    assert all(ax.has_data() for ax in figure.axes[:4])
    plt.close(figure)
    assert tc.evaluation.stability(fit, recording, 1).halves[0] == 1


def test_a_response_that_builds_up_is_not_described_by_its_jump_alone():
    rates = np.full((40, 6, 100), 0.3)
    rates[::2, :, 40:] *= np.geomspace(1, 3, 60)
    recording = tc.Recording(np.random.default_rng(0).poisson(rates), 0.02, conditions=["slow", "none"] * 20)
    fit = tc.DPnSSM(0.5, max_latency=0).fit(recording)
    assert fit.response_types_ == ["excited later by slow"]
    assert 2.4 < float(re.search(r"which then reaches (\d+\.\d+)", fit.summary())[1]) < 3.6


def test_pyros_elbo_matches_the_bound_with_conditions_and_latencies(tuned):
    elbo, error = pyro_elbo(tuned[0].to_pyro(tuned[1]), 40)
    assert abs(elbo - tuned[0].bound_) < 4 * error + 1


def test_the_score_needs_the_fits_conditions(tuned):
    fit, recording, _ = tuned
    swapped = tc.Recording(recording.counts, 0.02, conditions=np.roll(recording.conditions, 1))
    some = tc.Recording(recording.counts[::3], 0.02, conditions=recording.conditions[::3])
    assert fit.score(some) > 0 and fit.score(recording) > fit.score(swapped)
    with pytest.raises(tc.InputError, match="anise, lemon, pine"):
        fit.score(tc.Recording(recording.counts, 0.02))
    with pytest.raises(tc.InputError, match="without conditions"):
        clone(fit).set_params(over="trials", first_trial=9).fit(recording)
