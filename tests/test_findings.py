"""Averages, correlations and places, against plain loops and against chance."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import stats
from scipy.signal import lfilter

import torchclust as tc
from tests.base.cases import fitted
from torchclust import findings
from torchclust.base._result import Timeline
from torchclust.findings._behaviour import _sliding
from torchclust.findings._chance import family_wise


def given(values, lengths=None, starts=(10.0,), **more):
    lengths = np.array(lengths or [values.shape[1]])
    line = Timeline(0.1, lengths, "list", np.array(starts), np.zeros(0), np.zeros(0), **more)
    return findings.Courses(np.arange(len(values)), values, line)


def slow(rng, *shape, pole=0.98):
    return lfilter([1], [1, -pole], rng.normal(size=shape))


def test_averages_and_bands_are_those_of_the_windows():
    values = np.random.default_rng(0).normal(size=(2, 300))
    events, conditions = [12.0, 15.04, 20.96, 30.0, 33.3, 99.0], ["b", "a", "b", "a", "a", "a"]
    found = given(values).around(events, (-0.2, 0.3), conditions)
    windows = np.array([values[1, edge - 2 : edge + 3] for edge in (50, 200, 233)])
    assert found.conditions.tolist() == ["a", "b"] and found.n_events.tolist() == [3, 2]
    np.testing.assert_allclose(found.times, [-0.15, -0.05, 0.05, 0.15, 0.25])
    np.testing.assert_allclose(found.mean[1, 0], windows.mean(0))
    np.testing.assert_allclose(
        [found.lower[1, 0], found.upper[1, 0]], stats.ttest_1samp(windows, 0).confidence_interval()
    )


def test_a_window_stays_within_its_trial_and_leaves_out_what_was_not_observed():
    courses = given(np.arange(9.0)[None], [4, 5], [20.0, 10.0], observed=np.arange(9) != 5, conditions=np.array([7, 3]))
    np.testing.assert_array_equal(courses.around([20.2], (-0.3, 0.3)).mean[0, 0], [np.nan, 0, 1, 2, 3, np.nan])
    trials = courses.around(window=(-0.2, 0.3))
    np.testing.assert_array_equal(trials.mean[0], [[4, np.nan, 6, 7, 8], [0, 1, 2, 3, np.nan]])
    assert trials.times[0] == pytest.approx(-0.15) and np.isnan(trials.upper).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "no trials"),
        (([12.0],), "need a window"),
        (([12_000.0], (-1, 1)), "on the recording's clock"),
        (([12.0], (-500, 1500)), "Give it in seconds"),
        (([12.0, 13.0], (-1, 1), ["a"]), "one label for each"),
    ],
)
def test_unusable_events_are_refused(arguments, message):
    with pytest.raises(tc.InputError, match=message):
        given(np.zeros((1, 100))).around(*arguments)


def test_sliding_correlations_are_pearsons_over_what_is_known():
    rng = np.random.default_rng(0)
    courses, signal = 5 + slow(rng, 2, 40), 1e6 + slow(rng, 50)
    courses[:, 7], signal[20:24] = np.nan, np.nan
    expected = [[pd.Series(row).corr(pd.Series(signal[k : k + 40])) for k in range(11)] for row in courses]
    np.testing.assert_allclose(_sliding(courses, signal), expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["slow", "random walks", "drifts"])
@pytest.mark.long
def test_unrelated_signals_seldom_pass_however_well_they_correlate(kind):
    passed, largest = [], []
    for rng in map(np.random.default_rng, range(200)):
        rows = slow(rng, 7, 800, pole=1 if kind == "random walks" else 0.98) + (kind == "drifts") * np.arange(800) / 20
        found = given(rows[:4]).correlate(dict(zip("abc", rows[4:], strict=True)))
        passed.append((found.p_value <= 0.05).any())
        largest.append(np.abs(found.correlation).max())
    assert np.mean(passed) <= 0.08 and np.median(largest) > 0.35


def test_a_followed_signal_passes_and_a_constant_one_is_not_tested():
    rng = np.random.default_rng(0)
    rows = slow(rng, 3, 6000, pole=0.9)
    found = given(rows).correlate({"late": slow(rng, 6000, pole=0.9) - np.roll(rows[1], 2), "flat": np.full(6000, 0.1)})
    assert (found.p_value[:, 0] < 0.05).tolist() == [False, True, False] and found.correlation[1, 0] < -0.4
    assert np.isnan(found.correlation[:, 1]).all() and np.isnan(found.p_value[:, 1]).all()


def test_the_family_wise_p_value_counts_the_rearrangements_whose_best_is_as_good():
    tables = np.random.default_rng(0).normal(size=(2, 3, 50))
    np.testing.assert_allclose(family_wise(tables, 4), (tables.max((0, 1)) >= tables[..., 4:5]).mean(-1))


@pytest.mark.parametrize("name", ["mixdpfa", "mixplds", "mixplds-mcmc"])
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_fits_courses_follow_its_neurons_in_other_data_too(name):
    fit, data, _ = fitted(name)
    courses = findings.courses(fit)
    assert (fit.evidence_ > 3).all() and len(courses.populations) == fit.n_populations_
    rates = np.log(fit.rates_ if data.n_trials == 1 else np.hstack(list(fit.rates_)))
    for label, course in zip(courses.populations, courses.values, strict=True):
        slopes = np.polyfit(course, rates[fit.labels_ == label].T, 1)[0]
        assert np.median(slopes) > -0.1 and 0.5 < np.median(np.abs(slopes)) < 2
    backward = findings.courses(fit, tc.Recording(data.counts[..., ::-1], data.bin_width)).values
    forward = backward.reshape(len(backward), data.n_trials, -1)[..., ::-1].reshape(backward.shape)
    assert np.corrcoef(forward[0], courses.values[0])[0, 1] > 0.8


def test_the_file_of_courses_opens_in_pandas_and_as_matlab_variables(tmp_path):
    courses = given(np.random.default_rng(0).normal(size=(2, 9)), [4, 5], [86_400.0, 10.0], observed=np.arange(9) != 5)
    for name in ("a.csv", "a.mat"):
        courses.save(tmp_path / name)
    for columns in pd.read_csv(tmp_path / "a.csv"), scipy.io.loadmat(tmp_path / "a.mat", squeeze_me=True):
        np.testing.assert_allclose(columns["population_1"], courses.values[1], rtol=1e-4)
        np.testing.assert_allclose(np.asarray(columns["time"])[[0, 4]], [86_400.05, 10.05], rtol=1e-12)
        assert list(columns["trial"]) == [0] * 4 + [1] * 5
    with pytest.raises(tc.InputError, match=r"\.csv, \.mat or"):
        courses.save(tmp_path / "a.txt")


def test_places_tell_a_compact_population_from_a_scattered_one():
    recording, truth = tc.simulate.populations((12, 12), 200, seed=0)
    rng = np.random.default_rng(0)
    x = np.where(truth == 0, rng.normal(100, 3, 24), rng.uniform(0, 200, 24))
    area = np.where(truth == 0, "CA1", rng.choice(["V1", "LP", "DG", "PO"], 24))
    metadata = {"area": area, "depth": np.append(x[:-1], np.nan), "x": x, "y": 2 * x, "blank": np.full(24, np.nan)}
    fit = tc.MixDPFA(seed=0).fit(tc.Recording(recording.counts, 0.05, metadata=metadata), labels=truth)
    first = fit.labels_[truth == 0][0]
    for column in ("area", "depth", "position"):
        assert (findings.places(fit, column).p_value < 0.05).tolist() == [first == 0, first == 1]
    assert findings.places(fit).centre[first] == "CA1"
    assert findings.places(fit, "position").spread[first] == pytest.approx(5**0.5 * x[truth == 0].std())
    with pytest.raises(tc.InputError, match="No neuron has a value"):
        findings.places(fit, "blank")


def test_without_populations_there_is_nothing_to_relate():
    recording = tc.Recording(np.random.default_rng(0).poisson(1, (6, 200)), 0.1, metadata={"depth": np.arange(6)})
    fit = tc.MixDPFA(seed=0).fit(recording)
    courses = findings.courses(fit)
    assert courses.around([5.0], (-1, 1)).mean.shape == (0, 1, 20) and not findings.places(fit, "depth").p_value.size
    assert courses.correlate({"a": np.arange(200)}).p_value.shape == (0, 1)
    with pytest.raises(tc.InputError, match="MixDPFA or MixPLDS"):
        findings.courses(fitted("dpnssm")[0])


def test_events_and_conditions_come_from_the_columns_of_a_file(tmp_path):
    fit = fitted("mixdpfa")[0]
    (path := tmp_path / "trials.csv").write_text(
        "cue_time_ms,reward_time,side\n2000,3,a\n5000,6,b\n8000,9,a\n90000,91,b"
    )
    courses = findings.courses(fit)
    found = courses.around(f"{path}:cue_time_ms", (-1, 1), "side")
    np.testing.assert_equal(vars(found), vars(courses.around([2.0, 5, 8, 90], (-1, 1), list("abab"))))
    for name, message in ((path, "Choose one as trials.csv:HEADING"), (f"{path}:cue", "no column 'cue'")):
        with pytest.raises(tc.InputError, match=message):
            courses.around(name, (-1, 1))
    behaviour = {"speed": (courses.times[:150], courses.values[0, :150])}
    tc.write_report(tmp_path / "a.html", fit, events=f"{path}:reward_time", window=(0, 1), behaviour=behaviour)
    page = (tmp_path / "a.html").read_text()
    assert "1 of 4 events lie outside" in page and "speed is missing in 50% of the bins" in page


def test_a_fit_to_very_few_bins_says_that_it_could_find_little():
    counts = np.random.default_rng(0).poisson(200, (3, 4))
    assert "With only 4 bins of 50 s" in tc.MixDPFA(seed=0).fit(tc.Recording(counts, 50)).summary()
