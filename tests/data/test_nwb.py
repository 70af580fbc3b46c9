"""NWB's fields, as its specification and its writers have them."""

from datetime import UTC, datetime

import numpy as np
import pytest

from tests.data.made import BINNED, EVENTS, TRACES, TRAINS, told
from torchclust import InputError, load

pynwb = pytest.importorskip("pynwb")
pytestmark = pytest.mark.filterwarnings("ignore:.*experimental")


@pytest.fixture
def file():
    return pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))


@pytest.fixture
def saved(file, tmp_path):
    def save():
        with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
            io.write(file)
        return tmp_path / "a.nwb"

    return save


def rois(file, module="ophys", **columns):
    """A function that adds a series of these eight cells."""
    channel = pynwb.ophys.OpticalChannel(name="green", description="", emission_lambda=500.0)
    details = {"description": "", "excitation_lambda": 900.0, "indicator": "GCaMP", "location": "V1"}
    plane = file.create_imaging_plane(
        name=module, optical_channel=channel, device=file.create_device(module), **details
    )
    place = file.create_processing_module(module, "")
    place.add(masks := pynwb.ophys.ImageSegmentation())
    table = masks.create_plane_segmentation(description="", imaging_plane=plane, name="cells")
    for row in range(8):
        table.add_roi(pixel_mask=[(row, 0, 1.0)])
    for name, values in columns.items():
        table.add_column(name, "", list(values))

    def add(container, name, values, rows=range(8), **options):
        if container not in place.data_interfaces:
            place.add(pynwb.ophys.Fluorescence(name=container))
        timing = {} if "timestamps" in options else {"rate": 10.0}
        region = table.create_roi_table_region("", list(rows))
        place[container].create_roi_response_series(name=name, data=values.T, rois=region, unit="", **timing, **options)

    return add


def test_names_that_repeat_across_modules(file, saved):
    for module, sign in (("deep", 1), ("upper", 2)):
        rois(file, module)("DfOverF", "traces", sign * TRACES)
        file.processing[module].add(pynwb.behavior.BehavioralTimeSeries())
        file.processing[module]["BehavioralTimeSeries"].create_timeseries(
            name="speed", data=sign * np.ones(130), unit="", rate=10.0
        )
    path = saved()
    np.testing.assert_allclose(load(path).counts, np.r_[TRACES, 2 * TRACES], rtol=1e-6)
    upper = load(path, variable="upper", covariates="processing/upper/BehavioralTimeSeries/speed")
    assert upper.counts.tolist() == (2 * TRACES).tolist() and (upper.covariates == 2).all()
    with pytest.raises(InputError, match="several signals"):
        load(path, covariates="speed")


def test_conversion_offset_and_invalid_times(file, saved):
    rois(file)("DfOverF", "a", (TRACES * 1e4 + 500).round().astype(np.int32), conversion=1e-4, offset=-0.05)
    file.add_invalid_time_interval(2.0, 3.05)
    recording = load(saved())
    assert np.flatnonzero(~recording.observed[0]).tolist() == list(range(20, 31))
    np.testing.assert_allclose(recording.counts[:, 31:], TRACES[:, 31:], atol=1e-5)


def test_frames_of_a_changing_rate_stay_at_their_times(file, saved):
    times = np.r_[np.arange(60) / 10, 6 + np.arange(60) / 7]
    rois(file)("Deconvolved", "a", np.tile(times, (8, 1)), timestamps=times)
    recording = load(saved())
    late = recording.counts[0] - np.arange(recording.n_bins) * recording.bin_width
    assert np.nanmax(np.abs(late)) <= recording.bin_width / 2 + 1e-9 and "rate varies" in told(recording)


def test_caimans_export(file, saved):
    """A person has accepted cell 5 and rejected cell 0. The last two rows are the background."""
    row = np.arange(8)
    add = rois(file, keep=row < 3, accepted=row == 5, rejected=row == 0)
    add("Fluorescence", "RoiResponseSeries", TRACES[:6], range(6))
    add("Fluorescence", "Background_Fluorescence_Response", TRACES[6:], (6, 7))
    add("Deconvolved", "zeros", 0 * EVENTS)
    path = saved()
    assert load(path).counts.tolist() == TRACES[[1, 2, 5]].tolist() and load(path, quality="all").n_neurons == 6


@pytest.mark.parametrize("has_waveforms", [True, False])
def test_a_unit_with_its_whole_probe_lies_at_its_peak(file, saved, has_waveforms):
    group = file.create_electrode_group("probe", description="", location="brain", device=file.create_device("probe"))
    for row, area in enumerate(["LP", "LP", "CA1", "V1"]):
        file.add_electrode(group=group, location=area, rel_y=900.0 * row)
    for row, train in enumerate(TRAINS):
        mean = {"waveform_mean": -np.outer(np.hanning(9), 1 + (np.arange(4) == 3 - row))} if has_waveforms else {}
        file.add_unit(spike_times=train, electrodes=[0, 1, 2, 3], electrode_group=group, **mean)
    recording = load(saved(), 1.0)
    expected = {"area": ["V1", "CA1", "LP", "LP"], "depth": [2700, 1800, 900, 0]} if has_waveforms else {}
    assert {name: column.tolist() for name, column in recording.metadata.items()} == expected
    assert ("no area" in told(recording)) != has_waveforms


def test_enumerations_intervals_and_events_anywhere(file, saved):
    file.add_unit_column("quality", "", enum=True)
    for train, label in zip(TRAINS, ["noise", "good", "mua", "good"], strict=True):
        file.add_unit(spike_times=train, quality=label)
    file.add_stimulus(pynwb.misc.IntervalSeries(name="light", data=[1, -1, 2], timestamps=[2.0, 4.5, 18.0]))
    file.create_processing_module("behavior", "").add(states := pynwb.epoch.TimeIntervals(name="states"))
    states.add_interval(3.0, 6.0)
    expected = {"states": 3, "light": 2}
    if hasattr(file, "add_events_table"):
        file.add_events_table(licks := pynwb.event.EventsTable(name="licks", description=""))
        licks.add_row(timestamp=9.0)
        expected["licks"] = 9
    path = saved()
    recording = load(path, 1.0, stop=20, covariates="light")
    assert recording.unit_ids.tolist() == [1, 3]
    assert recording.covariates[0].tolist() == [0, 0, 1, 1, 0.5] + [0] * 13 + [1, 1]
    for name, second in expected.items():
        assert load(path, 1.0, events=name, window=(0, 2)).counts[0, 0].tolist() == BINNED[1][second : second + 2]


def test_milliseconds_with_observation_intervals(file, saved):
    for train in TRAINS * 2:
        file.add_unit(spike_times=train * 1000, obs_intervals=[[0.0, 20_000.0]])
    path = saved()
    with pytest.raises(InputError, match="sample_rate"):
        load(path, 1.0)
    assert load(path, 1.0, 1000).counts.tolist() == BINNED * 2
