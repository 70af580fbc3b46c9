"""A label per trial stays with its trial."""

import numpy as np
import pytest

import torchclust as tc
from torchclust._cli.main import run

ONSETS = [1.0, np.nan, 3.0, 99.0, 5.0]
ODOURS = ["anise", "lemon oil", "pine", "rose", "anise"]
KEPT = ["anise", "pine", "anise"]


@pytest.fixture
def folder(tmp_path):
    times = np.linspace(0.01, 8, 400)
    spikes = {"spike_times": times, "spike_clusters": np.arange(400) % 4}
    np.savez(tmp_path / "spikes.npz", **spikes, onsets=ONSETS, odour=ODOURS, angle=[0.0, 45, 90, 135, 180])
    np.savez(tmp_path / "binned.npz", counts=np.random.default_rng(0).poisson(1, (4, 80)), onsets=ONSETS, odour=ODOURS)
    (tmp_path / "odours.txt").write_text("\n".join(["odour", *ODOURS]))
    (tmp_path / "trials.csv").write_text(
        "onset,smell\n" + "\n".join(f"{t},{o}" for t, o in zip(ONSETS, ODOURS, strict=True))
    )
    return tmp_path


@pytest.mark.parametrize("name", ["spikes.npz", "binned.npz"])
def test_conditions_follow_the_trials_that_are_kept(folder, name):
    sources = [
        ("onsets", "odour"),
        ("onsets", ODOURS),
        ("onsets", folder / "odours.txt"),
        (folder / "trials.csv", "smell"),
    ]
    for events, conditions in sources:
        recording = tc.load(folder / name, 0.1, events=events, window=(-0.5, 1), conditions=conditions, units=[0, 2])
        assert recording.conditions.tolist() == KEPT and recording.n_trials == 3


def test_numbers_are_not_taken_for_times(folder):
    recording = tc.load(folder / "spikes.npz", 0.05, 2, events="onsets", window=(0, 0.5), conditions="angle")
    assert recording.conditions.tolist() == [0, 90, 180]


def test_a_table_of_events_holds_its_conditions(folder):
    table = pytest.importorskip("pandas").DataFrame(
        {"start": [1.0, 3.0], "stop": [2.0, 4.0], "side": ["left", "right"]}
    )
    assert tc.load(folder / "spikes.npz", 0.1, events=table, conditions="side").conditions.tolist() == ["left", "right"]


@pytest.mark.parametrize(
    ("conditions", "message"),
    [("smell", "variables: .*odour"), (["a", "b"], "each of 5 events"), ([1, 1, np.nan, 2, 2], "Trial 1 has no")],
)
def test_unusable_conditions_are_refused(folder, conditions, message):
    with pytest.raises(tc.InputError, match=message):
        tc.load(folder / "spikes.npz", 0.1, events="onsets", window=(0, 1), conditions=conditions)


def test_inspect_counts_the_conditions(folder, capsys):
    options = ["--events", "onsets", "--window", "0", "1", "--conditions", "odour"]
    assert run(["inspect", str(folder / "spikes.npz"), *options]) == 0
    assert "conditions: 2 anise, 1 pine" in capsys.readouterr().out


def test_conditions_beside_the_events_of_a_european_spreadsheet(tmp_path):
    (path := tmp_path / "cues.csv").write_text(
        "Mouse 3\n\nCue Time;Reward Time;dose\n1,5;2;0,25\n3,5;4;0,5\n5,5;6;0,25"
    )
    np.save(tmp_path / "counts.npy", np.ones((3, 20), int))
    recording = tc.load(tmp_path / "counts.npy", 0.5, events=f"{path}:cue_time", window=(0, 1), conditions="dose")
    assert recording.conditions.tolist() == [0.25, 0.5, 0.25]
