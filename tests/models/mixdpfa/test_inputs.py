"""Signal and noise correlations, and sequences."""

import csv

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import torchclust as tc
from tests.helpers import ari
from torchclust._dependence.screen import Screen
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._input.preparation import prepared

TUNING, NOISE = np.arange(24) % 2, np.arange(24) // 8 - 1
NAMES = np.array(["left, fast", "=right", "up"])


def smooth(rng, *shape, width=2.5):
    paths = gaussian_filter1d(rng.normal(size=shape), width)
    return paths / paths.std()


def task(rng, trials=75, tuned=1.0, noisy=1.0):
    """Each neuron's gain drifts, and multiplies its response."""
    conditions = rng.permutation(trials) % 3
    drive = tuned * smooth(rng, 3, 2, 24)[conditions][:, TUNING] * rng.uniform(0.5, 1, (24, 1))
    drive += noisy * 0.7 * smooth(rng, trials, 2, 24)[:, NOISE] * (NOISE >= 0)[:, None]
    rates = 0.6 * np.exp(drive + 0.6 * rng.normal(size=(trials, 24, 1)).cumsum(0) / trials**0.5)
    return tc.Recording(rng.poisson(rates), 0.05, conditions=NAMES[conditions]), rates


def shows_any(recording, correlations="total", max_lag=0):
    alpha = 0.025 if max_lag else 0.05
    data = prepared(recording, correlations, max_lag, alpha)[0]
    return Screen(Counts(data)).finding(alpha).dependence.group.max() >= 0


@pytest.mark.parametrize("trials", [6, 12, 60])
@pytest.mark.parametrize("correlations", ["noise", "signal"])
def test_the_other_kind_of_correlation_shows_no_population(correlations, trials):
    options = {"noisy" if correlations == "noise" else "tuned": 0.0}
    draws = (task(rng, trials, **options)[0] for rng in map(np.random.default_rng, range(30)))
    assert sum(shows_any(recording, correlations) for recording in draws) <= 4


@pytest.mark.parametrize(("correlations", "truth"), [("noise", NOISE), ("signal", TUNING)])
def test_each_kind_gives_its_own_groups_and_rates(correlations, truth, tmp_path):
    recording, rates = task(np.random.default_rng(0))
    tc.MixDPFA(seed=0, correlations=correlations).fit(recording).save(tmp_path / "fit.npz")
    fit = tc.load_fit(tmp_path / "fit.npz")
    assert ari(truth, fit.labels_) > 0.9 and fit.covariate_weights_.shape == (24, 0)
    assert np.corrcoef(np.log(fit.rates_).ravel(), np.log(rates).ravel())[0, 1] > (
        0.85 if correlations == "noise" else 0.65
    )
    assert fit.rates_.mean() == pytest.approx(rates.mean(), rel=0.05) and fit.score(recording) > 0
    first, second = np.flatnonzero(recording.conditions == "up")[:2]
    assert np.allclose(fit.activity_[first], fit.activity_[second]) == (correlations == "signal")
    assert np.corrcoef(fit.transform(recording, "activity").ravel(), fit.activity_.ravel())[0, 1] > 0.95
    tc.findings.courses(fit).save(tmp_path / "activity.csv")
    rows = list(csv.DictReader((tmp_path / "activity.csv").open()))
    assert [row["condition"].lstrip("'") for row in rows[::24]] == recording.conditions.tolist()


def test_trials_without_repeats_are_refused():
    counts = task(np.random.default_rng(0), 6)[0].counts
    with pytest.raises(tc.InputError, match="only one of their condition"):
        tc.MixDPFA(correlations="noise").fit(tc.Recording(counts, 0.05, conditions=np.arange(6)))
    with pytest.raises(tc.InputError, match="no trials"):
        tc.MixDPFA(correlations="signal").fit(tc.Recording(np.hstack(counts), 0.05))


def sequences(rng, lags, labels, bins=4000):
    events = (rng.random((labels.max() + 1, bins)) < 0.02)[labels] * (labels >= 0)[:, None]
    rates = 0.1 + 1.5 * np.array([np.roll(row, lag) for row, lag in zip(events, lags, strict=True)])
    return tc.Recording(rng.poisson(rates), 0.05), rates


def test_sequences_are_whole_with_their_lags_and_rates_on_the_recordings_clock(tmp_path):
    rng = np.random.default_rng(0)
    labels, lags = np.repeat([0, 1, -1], 9), np.tile(rng.permutation(9), 3)
    recording, rates = sequences(rng, lags, labels)
    tc.MixDPFA(seed=0, max_lag=0.5).fit(recording).save(tmp_path / "fit.npz")
    fit = tc.load_fit(tmp_path / "fit.npz")
    assert ari(labels, fit.labels_) == 1 and "span 0.4 s" in fit.summary()
    np.testing.assert_allclose(fit.lags_, np.where(labels < 0, np.nan, 0.05 * lags))
    assert lags[fit.order_][:18].tolist() == [*range(9)] * 2 and "lag" in fit.to_pandas()
    assert min(np.corrcoef(fit.rates_[row], rates[row])[0, 1] for row in range(18)) > 0.7
    assert (tc.findings.reactivation(fit, sequences(rng, lags, labels)[0]).p_value < 0.01).all()
    with pytest.raises(tc.InputError, match="half of a trial"):
        tc.MixDPFA(max_lag=500).fit(recording)


def test_without_lags_the_summary_points_to_them():
    recording = sequences(np.random.default_rng(0), np.repeat([0, 4], 7), np.zeros(14, int))[0]
    assert "by 0.2 s" in (summary := tc.MixDPFA(seed=0).fit(recording).summary()) and "max_lag=" in summary


def test_the_test_pays_for_the_lags():
    """Rhythms of nearly one period, bursts and drift, which some lag would always bring into line."""
    alarms = 0
    for rng in map(np.random.default_rng, range(30)):
        phases = rng.normal(0.5, 0.05, (8, 1500)).cumsum(1)
        drive = np.vstack([np.sin(phases), 3 * (smooth(rng, 8, 1500) > 2), smooth(rng, 8, 1500, width=40)])
        alarms += shows_any(tc.Recording(rng.poisson(0.4 * np.exp(drive)), 0.05), max_lag=0.75)
    assert alarms <= 4
