"""Behaviour and covariates, from files and objects to a recording's bins."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
import scipy.io

import torchclust as tc
from torchclust.data._signals import Bins, gathered, on_bins

BINS = Bins(0.5, np.array([8]), np.array([2.0]))
TIMES = np.arange(0.05, 8, 0.1)
SPEED = 3 * TIMES  # so that its mean in a bin is its value at the centre


def read(given, bins=BINS):
    return on_bins(gathered(given), bins)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("time,speed\n" + "\n".join(f"{t},{v}" for t, v in zip(TIMES, SPEED, strict=True))),
        lambda path: pd.DataFrame({"speed": SPEED, "Time (ms)": 1000 * TIMES, "mouse": "m1"}).to_csv(path),
        lambda path: pd.DataFrame({"frame": range(80), "t": TIMES, "speed": SPEED}).to_csv(
            path, sep=";", decimal=",", index=False
        ),
        lambda path: pd.DataFrame({"speed": 3 * BINS.centres}).to_csv(path, index=False),
        lambda path: pd.DataFrame({"time": TIMES, "speed": SPEED}).to_excel(path.with_suffix(".xlsx"), index=False),
        lambda path: np.savetxt(path, 3 * BINS.centres),
        lambda path: np.save(path.with_suffix(".npy"), 3 * BINS.centres),
        lambda path: np.savez(path.with_suffix(".npz"), speed=SPEED, timestamps=TIMES),
        lambda path: scipy.io.savemat(
            path.with_suffix(".mat"), {"speed": SPEED, "speed_t": TIMES, "pupil_t": 9 + TIMES}
        ),
    ],
)
def test_files(write, tmp_path):
    write(tmp_path / "speed.csv")
    (path,) = tmp_path.iterdir()
    for name in path, f"{path}:speed":
        found = read(name)
        assert list(found) == ["speed"]
        np.testing.assert_allclose(found["speed"], 3 * BINS.centres)


@pytest.mark.parametrize(
    "given",
    [
        {"speed": (TIMES[::-1], SPEED[::-1])},
        {"speed": nap.Tsd(TIMES, SPEED)},
        nap.TsdFrame(TIMES, SPEED[:, None], columns=["speed"]),
        pd.Series(SPEED, pd.to_timedelta(TIMES, "s"), name="speed"),
        pd.DataFrame({"time": TIMES, "speed": SPEED}),
        pd.DataFrame({"speed": 3 * BINS.centres}),
    ],
)
def test_objects(given):
    np.testing.assert_allclose(read(given)["speed"], 3 * BINS.centres)


def test_a_bin_without_samples_is_interpolated():
    times = np.arange(0.25, 8, 1.5)  # the centre of every third bin
    np.testing.assert_allclose(read({"speed": (times, 3 * times)})["speed"], 3 * BINS.centres)


def test_gaps_and_ends_are_not_filled_in():
    values = np.where((TIMES > 3) & (TIMES < 4), np.nan, SPEED)
    assert np.isnan(read({"a": (TIMES[:50], values[:50])})["a"]).tolist() == [0, 0, 1, 1, 0, 0, 1, 1]


def test_trials_may_overlap_and_take_one_value_each():
    bins = Bins(0.5, np.array([2, 3]), np.array([3.0, 2.5]))
    found = read({"a": (TIMES, SPEED), "reward": [1, 0], "ragged": [[1, 2], [3, 4, 5]]}, bins)
    np.testing.assert_allclose(list(found.values()), [3 * bins.centres, [1, 1, 0, 0, 0], [1, 2, 3, 4, 5]])
    with pytest.raises(tc.InputError, match="trials have no times"):
        read({"a": (TIMES, SPEED)}, bins._replace(starts=np.zeros(2)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": SPEED}, "80 values and no times"),
        ({"a": (TIMES + 100, SPEED)}, "on the recording's clock"),
        ({"a": (TIMES[1:], SPEED)}, "80 values for 79 times"),
        ({"a": (TIMES, np.nan * SPEED)}, "fewer than two"),
        ({"a": (1000 * TIMES - 50, SPEED)}, "name the unit"),
        ({}, "0 signals"),
        ("nowhere.csv", "no file"),
    ],
)
def test_unusable_signals_are_refused(given, message):
    with pytest.raises(tc.InputError, match=message):
        read(given)


def test_very_sparse_times_draw_a_warning():
    with pytest.warns(tc.DataWarning, match="Are its times seconds"):
        read({"a": (np.arange(0, 80, 10), SPEED[:8])})


def test_covariates_come_from_the_series_of_an_nwb_file(tmp_path):
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    file.add_unit(spike_times=np.arange(0.1, 10, 0.3))
    file.add_acquisition(
        pynwb.TimeSeries(name="speed", data=SPEED * 100, unit="m/s", conversion=0.01, starting_time=0.05, rate=10.0)
    )
    head = pynwb.behavior.SpatialSeries(
        name="head", data=np.c_[SPEED, -SPEED], timestamps=TIMES, reference_frame="door"
    )
    file.create_processing_module("behavior", "").add(pynwb.behavior.Position(head))
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as target:
        target.write(file)
    recording = tc.load(path, 0.5, start=2, stop=9, covariates="speed,Position")
    np.testing.assert_allclose(recording.covariates[:, :8], np.outer([3, 3, -3], BINS.centres))
    assert recording.covariates[0, -1] == pytest.approx(15) and "speed, head.x, head.y" in "".join(recording.notes)
    assert "speed is missing in 14.3% of the bins" in "".join(recording.notes)
    with pytest.raises(tc.InputError, match=r"It offers: Position\.head, speed"):
        tc.load(path, 0.5, covariates="pupil")
    with pytest.raises(tc.InputError, match=r"missing in 75\.0%"):
        tc.load(path, 0.5, start=7.5, stop=9.5, covariates="speed")


def test_a_time_range_in_other_units_than_the_spikes_is_noted():
    times = np.random.default_rng(0).uniform(0, 100, 2000)
    units = np.arange(2000) % 4

    def notes(times, stop):
        return " ".join(tc.Recording.from_spike_times(times, units, 0.5, stop=stop).notes)

    assert "sample_rate=1000" in notes(1000 * times, 100) and "Give stop in seconds" in notes(times, 100_000)
    assert "seconds" not in notes(times, 100) + notes(times, 0.9)


def test_a_column_with_thousands_marks_is_not_passed_over(tmp_path):
    (path := tmp_path / "a.csv").write_text("time;speed;pupil\n" + "".join(f"{t};1,5;1.20{t},5\n" for t in range(9)))
    assert list(gathered(path, decimal=",")) == ["speed", "pupil"]
    with pytest.raises(tc.InputError, match="decimal"):
        gathered(path)
