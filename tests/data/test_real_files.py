"""Real files read as their known totals."""

import numpy as np
import pytest

from torchclust._cli.main import run
from torchclust._utils.errors import InputError
from torchclust.data._loading import load
from torchclust.data._recording import store


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("files/phy --sample-rate 30000", ["379,321 spikes of 404", "140 good, 260 mua, 4 noise", "units: 140"]),
        ("files/kilosort", ["58,544 spikes of 295"]),
        ("files/human-mtl.nwb", ["214,278 spikes of 35", "25 hippocampus_right", "recognition_table (180)"]),
        ("files/cell-array.mat", ["35,112 spikes of 16"]),
        ("files/aplysia.mat", ["11,864 spikes of 102"]),
        ("files/ragged-trials.mat", ["units: 61", "trials: 112", "1,018 to 1,526", "spikes: 103,478"]),
        ("files/nested-v73.mat", ["849 spikes of 1 unit"]),
        ("responses/turtle.mat --sample-rate 1000", ["347,291 spikes of 109", "onStim_sorted (200)"]),
        ("files/songbird.txt", ["3,336 spikes of 74", "(1, 2, 3,"]),
        ("files/allen-counts.csv", ["units: 63", "bins: 720", "spikes: 181,112"]),
        ("files/suite2p --sample-rate 30", ["20 good, 199 noise", "bins: 2,000", "deconvolved"]),
        ("waveforms/tetrode.ntt", ["3,577 spikes x 32 samples x 4", "66 spikes reach"]),
        ("binned/steinmetz.npz", ["units: 282", "trials: 251", "44 CA1"]),
    ],
)
def test_inspect_shows_the_totals(recordings, capsys, arguments, expected):
    name, *options = arguments.split()
    assert run(["inspect", str(recordings / name), *options]) == 0
    shown = capsys.readouterr().out
    assert [part for part in expected if part not in shown] == []


def test_binning_agrees_with_integer_division(recordings):
    recording = load(recordings / "files/phy", 0.05, 30_000, min_rate=1)
    samples, units = (np.load(recordings / f"files/phy/spike_{name}.npy").ravel() for name in ("times", "clusters"))
    expected = [
        np.bincount(samples[units == unit].astype(int) // 1500, minlength=2396)[:2396] for unit in recording.unit_ids
    ]
    assert recording.n_neurons == 129
    np.testing.assert_array_equal(recording.counts, expected)


def test_events_in_milliseconds_cut_trials_in_their_own_order(recordings):
    path = recordings / "responses/turtle.mat"
    recording = load(path, 0.1, 1000, events="onStim_sorted", window=(-1, 2))
    assert recording.counts.shape == (200, 109, 30) and (np.diff(store(recording).starts) < 0).any()
    with pytest.raises(InputError, match="sample_rate=1000"):
        load(path, 0.1)


def test_an_nwb_interval_table_cuts_trials(recordings):
    recording = load(recordings / "files/human-mtl.nwb", 0.1, events="encoding_table", area="amygdala_right")
    assert (recording.n_neurons, recording.n_trials) == (10, 90)
