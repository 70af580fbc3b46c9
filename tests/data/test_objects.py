"""Objects of pynapple, Neo and SpikeInterface."""

import numpy as np
import pytest

from torchclust._utils.errors import InputError
from torchclust.data._loading import load


def test_pynapple_keeps_keys_metadata_and_gaps():
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet([10, 13], [12, 14])
    trains = {412: nap.Ts(np.array([10.5, 13.0])), 7: nap.Ts(np.array([11.0, 11.5]))}
    group = nap.TsGroup(trains, time_support=support, metadata={"location": ["CA1", "LP"]})
    recording = load(group, 1.0)
    assert recording.unit_ids.tolist() == [7, 412]
    assert recording.counts.tolist() == [[0, 2, 0, 0], [1, 0, 0, 1]]
    assert recording.observed[0].tolist() == [True, True, False, True]
    assert load(group, 1.0, area="CA1").unit_ids.tolist() == [412]


def test_neo_converts_units_and_keeps_silent_trains():
    neo = pytest.importorskip("neo")
    segment = neo.Segment()
    segment.spiketrains.append(neo.SpikeTrain([100, 300], units="ms", t_stop=400, name="b", area="CA1"))
    segment.spiketrains.append(neo.SpikeTrain([], units="s", t_stop=0.2, name="a", area="LP"))
    for source in (segment, segment.spiketrains, list(segment.spiketrains)):
        recording = load(source, 0.1)
        assert recording.unit_ids.tolist() == ["b", "a"] and recording.metadata["area"].tolist() == ["CA1", "LP"]
        assert recording.counts.tolist() == [[0, 1, 0, 1], [0, 0, 0, 0]]
        assert recording.observed[1].tolist() == [True, True, False, False]


@pytest.fixture
def core():
    return pytest.importorskip("spikeinterface.core")


def test_spikeinterface_sortings_and_analyzers(core):
    trains = {"x": np.array([300, 600, 1499]), "y": np.array([900])}
    sorting = core.NumpySorting.from_unit_dict(trains, 30_000.0)
    sorting.set_property("KSLabel", ["good", "mua"])
    assert load(sorting, 0.01, stop=0.05).counts.tolist() == [[0, 1, 1, 0, 1]]
    traces = core.generate_recording(num_channels=4, durations=[0.1], seed=0)
    sorting.register_recording(traces)
    assert load(sorting, 0.01).n_bins == 10
    analyzer = core.create_sorting_analyzer(sorting, traces, sparse=False)
    assert load(analyzer, 0.01, quality="all").counts.shape == (2, 10)
    with pytest.raises(InputError, match="compute"):
        load(analyzer)
    analyzer.compute(["random_spikes", "waveforms"], progress_bar=False)
    waveforms = load(analyzer)
    np.testing.assert_allclose(waveforms.times * 30_000, [300, 600, 900, 1499])
    np.testing.assert_array_equal(
        waveforms.array[2], analyzer.get_extension("waveforms").get_waveforms_one_unit("y")[0]
    )


def test_several_segments_are_refused(core):
    with pytest.raises(InputError, match="2 segments"):
        load(core.NumpySorting.from_unit_dict([{1: np.array([5])}] * 2, 30_000.0), 0.01)


def test_arrays_are_sent_to_recording():
    with pytest.raises(InputError, match="use Recording"):
        load(np.ones((3, 9)), 0.1)
