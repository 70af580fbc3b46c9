"""Times that carry a unit, a support or a clock of their own."""

import datetime

import neo
import numpy as np
import pynapple as nap
import pytest
import quantities as pq

from torchclust import DPnSSM, InputError, Recording, load

RNG = np.random.default_rng(0)
TRAINS = [np.sort(RNG.uniform(0, 12, 200)) for _ in range(3)]
COUNTS = np.array([np.histogram(train, np.arange(25) / 2)[0] for train in TRAINS])
NEO = [neo.SpikeTrain(train, 12, "s") for train in TRAINS]


@pytest.mark.parametrize("width", [500 * pq.ms, datetime.timedelta(seconds=0.5), np.timedelta64(500, "ms")])
def test_a_bin_width_with_a_unit(width):
    np.testing.assert_array_equal(load(NEO, width, start=2000 * pq.ms).counts, COUNTS[:, 4:])
    assert Recording(COUNTS, width).bin_width == DPnSSM(onset=width).onset == 0.5


def test_another_dimension_is_refused():
    with pytest.raises(InputError, match=r"bin_width.*seconds"):
        load(NEO, 5 * pq.mV)


@pytest.mark.parametrize(
    ("events", "window"),
    [
        (nap.Ts(np.array([2.0, 7.0])), (0, 1)),
        (nap.IntervalSet([2.0, 7.0], [3.0, 8.0]), None),
        (neo.Event([2000, 7000] * pq.ms), (0 * pq.ms, 1000 * pq.ms)),
        (neo.Epoch([2000, 7000] * pq.ms, [1, 1] * pq.s), None),
    ],
)
def test_events_of_other_libraries(events, window):
    np.testing.assert_array_equal(
        load(NEO, 0.5, events=events, window=window).counts, [COUNTS[:, 4:6], COUNTS[:, 14:16]]
    )


def test_a_saved_group_keeps_its_time_support(tmp_path):
    group = nap.TsGroup(dict(enumerate(map(nap.Ts, TRAINS))), time_support=nap.IntervalSet([0, 8], [4, 12]))
    group.save(str(tmp_path / "a.npz"))
    recording = load(tmp_path / "a.npz", 0.5)
    assert np.flatnonzero(~recording.observed[0]).tolist() == list(range(8, 16))
    np.testing.assert_array_equal(recording.counts[:, 16:], COUNTS[:, 16:])


def test_a_late_clock_is_not_taken_for_silence_without_a_word():
    recording = Recording.from_spike_times(np.concatenate(TRAINS) + 500, np.repeat([0, 1, 2], 200), 0.5)
    np.testing.assert_array_equal(recording.counts, COUNTS[:, :-1])
    assert "start" in recording.notes[0]
