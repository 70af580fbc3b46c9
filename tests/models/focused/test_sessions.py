"""The focused mixture on sessions as they come: with other gains and noise, dead channels, and late spikes."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import ari, pyro_elbo
from torchclust import FocusedMixture, InputError, Waveforms, evaluation, load_fit
from torchclust.inference._engine import finished
from torchclust.models.focused._variational import updates
from torchclust.models.focused.state import Batch, Dictionary, Gaussians, Scores

TIME, WIDTHS = np.arange(20), np.array([[1.3], [1.8], [1.5], [1.6]])
SHAPES = 0.3 * np.exp(-0.5 * ((TIME - 12) / (1.5 * WIDTHS)) ** 2) - np.exp(-0.5 * ((TIME - 7) / WIDTHS) ** 2)
TEMPLATES = SHAPES[:, :, None] * np.array([[13, 6, 3], [3, 12, 8], [4, 5, 13], [11, 2, 11]])[:, None]
GAINS = np.array([[1, 1, 1], [0.8, 0.7, 0.8], [0.6, 0, 0.65]])
NOISE = np.array([[1, 1, 1], [1, 1, 2], [1, 1, 1]])


def spoiled(rng, count, gains=GAINS, noise=NOISE):
    truth, day, late = rng.integers(3, size=count), rng.integers(len(gains), size=count), rng.random(count) < 0.3
    sizes = rng.normal(1, 0.05, (count, 1, 1))
    clean = np.where(late[:, None, None], np.roll(TEMPLATES, 1, 1)[truth], TEMPLATES[truth]) * sizes
    return clean * gains[day, None] + rng.normal(size=clean.shape) * noise[day, None], truth, day, late


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    array, truth, day, late = spoiled(np.random.default_rng(0), 1200)
    waveforms, path = Waveforms(array, day), tmp_path_factory.mktemp("fit") / "fit.npz"
    FocusedMixture().fit(waveforms).save(path)
    return load_fit(path), waveforms, truth, late


def test_noise_levels_are_weights_as_dense_algebra_says():
    rng = np.random.default_rng(0)
    elements, noise, mean = rng.normal(size=(6, 2)), rng.uniform(0.5, 2, 6), rng.normal(size=(1, 2, 2))
    factors, levels = rng.uniform(0.3, 3, (2, 2, 6)) * (rng.random((2, 2, 6)) > 0.2), np.arange(8) % 2
    present = rng.random((8, 2, 6)) > 0.1
    values = rng.normal(size=present.shape) * present
    batch = Batch(*map(torch.tensor, (values, present, 0 * levels, levels, factors)))
    prior = Gaussians(torch.tensor(mean), torch.eye(2).double().expand(1, 2, 2, 2), torch.zeros(1, 2).double())
    scores, shares = Scores(batch, Dictionary(*map(torch.tensor, (elements, noise))), prior), torch.ones(8, 1).double()
    fits, crossed, second = np.zeros(8), np.zeros((6, 2)), np.zeros((6, 2, 2))
    for spike, channel in np.ndindex(8, 2):
        weights = factors[levels[spike], channel] * present[spike, channel]
        seen, row = weights > 0, values[spike, channel]
        covariance = elements[seen] @ elements[seen].T + np.diag(noise[seen] / weights[seen])
        fits[spike] += stats.multivariate_normal(elements[seen] @ mean[0, channel], covariance).logpdf(row[seen])
        gain = np.linalg.solve(covariance, elements[seen]).T
        score = mean[0, channel] + gain @ (row - elements @ mean[0, channel])[seen]
        crossed += np.outer(weights * row, score)
        second += weights[:, None, None] * (np.outer(score, score) + np.eye(2) - gain @ elements[seen])
    sums = updates.summarize_samples(batch, scores, shares, updates.summarize(batch, scores, shares, 1))
    for found, expected in ((scores.log_likelihood[:, 0], fits), (sums.crossed, crossed), (sums.second, second)):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_units_keep_their_identity_and_the_sessions_faults_are_measured(sessions):
    fit, _, truth, late = sessions
    assert ari(truth, fit.labels_) > 0.97 and (fit.presence_ == 1).all()
    np.testing.assert_allclose(fit.session_gains_, GAINS, atol=0.06)
    assert 1.5 < fit.session_noise_[1, 2] / fit.session_noise_[0, 2] < 2.6
    assert np.mean(fit.to_pandas()["shift"] == late) > 0.97
    assert fit.to_pandas()["amplitude"].mean() == pytest.approx(1, abs=0.02)
    assert "Dead channels: 1 in session 2" in fit.summary()


def test_pyros_elbo_matches_the_bound_with_noise_levels(sessions):
    elbo, error = pyro_elbo(sessions[0].to_pyro(sessions[1]), 30)
    assert abs(elbo - sessions[0].bound_) < 4 * error + 0.5


def test_a_new_session_gets_gains_of_its_own_and_missing_samples_its_scale(sessions):
    array, truth, _, _ = spoiled(np.random.default_rng(1), 400, np.array([[0.5, 0.55, 0.45]]), NOISE[:1])
    fit, clipped = sessions[0], array.copy()
    clipped[:40, 7] = np.nan
    later = Waveforms(clipped, np.full(400, 7))
    assert np.mean(fit.predict(later) == [fit.labels_[sessions[2] == unit][0] for unit in truth]) > 0.97
    assert (fit.impute(later)[0] - array)[:40, 7].std() < 1.4


def test_a_fit_resumes_after_its_review(sessions):
    first, second = (FocusedMixture().build(sessions[1])[0]._engine for _ in range(2))
    while first.progress.calibration is None:
        first.step()
    second.restore(first.dump())
    assert finished(second).progress.bound == pytest.approx(sessions[0].bound_)


def test_other_units_on_other_days_are_not_explained_by_gains():
    rng, day = np.random.default_rng(0), np.arange(600) % 4
    fit = FocusedMixture().fit(Waveforms(TEMPLATES[day] + rng.normal(size=(600, 20, 3)), day))
    assert ari(day, fit.labels_) == 1 and (fit.session_gains_ == 1).all()


def test_a_huge_waveform_is_an_outlier_and_a_huge_unit_is_a_unit():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2, 3], [200, 200, 30, 1])
    array = TEMPLATES[truth] * np.array([1, 1, 6, 40])[truth, None, None] + rng.normal(size=(len(truth), 20, 3))
    fit = FocusedMixture().fit(Waveforms(array))
    assert ari(truth, fit.labels_) == 1 and fit.artifacts_.tolist() == [False, False, False, True]


def test_rare_units_that_the_searchs_sample_misses_are_found(monkeypatch):
    monkeypatch.setattr("torchclust.models.focused._variational.engine._SEARCH_SPIKES", 500)
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2, 3], [6000, 4000, 60, 30])
    fit = FocusedMixture().fit(Waveforms(TEMPLATES[truth] + rng.normal(size=(len(truth), 20, 3))))
    assert ari(truth, fit.labels_) == 1


def test_the_shrinking_spikes_of_a_burst_are_proposed_for_merging(tmp_path):
    rng, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [300, 200, 250])
    starts = np.sort(rng.choice(6000, 300, replace=False)) / 50
    times = np.concatenate([starts, starts[:200] + 0.005, rng.choice(6000, 250, replace=False) / 50 + 0.01])
    clean = np.stack([TEMPLATES[0], 0.6 * TEMPLATES[0], TEMPLATES[1]])
    waveforms = Waveforms(clean[truth] + rng.normal(size=(750, 20, 3)), times=times)
    fit = FocusedMixture().fit(waveforms)
    assert fit.merge_candidates_ == [(0, 2)] and "as in a burst" in fit.summary()
    assert fit.isolation_[0] == pytest.approx(np.linalg.norm(0.4 * TEMPLATES[0]), rel=0.15)
    fit.merge((0, 2)).save(tmp_path / "merged.npz")
    merged = load_fit(tmp_path / "merged.npz")
    assert ari(truth == 2, merged.labels_) == ari(truth == 2, merged.predict(waveforms)) == 1
    assert merged.templates_.shape == (2, 20, 3) and not merged.merge_candidates_ and fit.n_clusters_ == 3
    with pytest.raises(InputError, match="0 to 2"):
        fit.merge((0, 5))
    with pytest.raises(InputError, match="isolation_"):
        evaluation.stability(fit, waveforms)


def test_copies_of_one_spike_are_refused():
    with pytest.raises(InputError, match="copies of 1"):
        FocusedMixture().fit(Waveforms(TEMPLATES[np.zeros(50, int)]))
