"""Binary formats and folders, the choice of units and times, and refusals."""

import pickle
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from torchclust._cli.main import run
from torchclust._utils.errors import DataWarning, InputError
from torchclust.data._loading import load
from torchclust.data._readers import containers, hdf5, neuralynx, tables
from torchclust.data._recording import store

COUNTS = np.random.default_rng(0).poisson(2, (3, 40))
TRAINS = [np.sort(np.random.default_rng(unit).uniform(0, 4, 20 + unit)) for unit in range(3)]
BINNED = [np.histogram(train, np.arange(5))[0].tolist() for train in TRAINS]
TIMES, UNITS = np.concatenate(TRAINS), np.repeat([0, 7, 412], [20, 21, 22])


def cells(items):
    result = np.empty(len(items), object)
    result[:] = items
    return result


@pytest.fixture
def phy(tmp_path):
    np.save(tmp_path / "spike_times.npy", (TIMES * 30_000).astype(np.uint64)[:, None])
    np.save(tmp_path / "spike_clusters.npy", UNITS.astype(np.uint32))
    (tmp_path / "params.py").write_text("sample_rate = 30000.\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n7\tmua\n412\tnoise\n")
    (tmp_path / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tmua\n7\tgood\n412\tgood\n")
    (tmp_path / "stray.tsv").write_bytes(b"\0\1")
    return tmp_path


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ({}, [0]),
        ({"quality": "Good, mua"}, [0, 7]),
        ({"units": {412, 7}}, [7, 412]),
        ({"units": [7.0]}, [7]),
        ({"quality": "all", "min_rate": 5.1}, [7, 412]),
    ],
)
def test_units_are_chosen_and_the_rest_reported(phy, options, ids):
    recording = load(phy, 1.0, stop=4, **options)
    assert recording.unit_ids.tolist() == ids
    assert recording.counts.tolist() == [BINNED[[0, 7, 412].index(unit)] for unit in ids]
    assert f"Left out {3 - len(ids)} unit" in recording.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"units": "8"}, "0, 7, 412"), ({"area": "CA1"}, "does not state"), ({"min_rate": 99}, "No unit is left")],
)
def test_a_choice_that_cannot_be_met_is_refused(phy, options, message):
    with pytest.raises(InputError, match=message):
        load(phy, 1.0, **options)


def test_kilosort_labels_count_only_without_curation(phy):
    (phy / "cluster_group.tsv").write_text("")
    assert load(phy, 1.0).unit_ids.tolist() == [7, 412]


def test_phy_needs_a_rate_and_whole_samples(phy):
    np.save(phy / "spike_times.npy", TIMES)
    with pytest.raises(InputError, match="not whole samples"):
        load(phy, 1.0)
    (phy / "params.py").unlink()
    with pytest.raises(InputError, match="--sample-rate"):
        load(phy, 1.0)


def test_inspect_shows_the_totals_before_any_choice(phy, capsys):
    assert run(["inspect", str(phy)]) == 0
    shown = capsys.readouterr().out
    assert "63 spikes of 3 units" in shown and "1 good, 1 mua, 1 noise" in shown


def test_suite2p(tmp_path):
    np.save(tmp_path / "spks.npy", COUNTS / 3)
    np.save(tmp_path / "iscell.npy", [[1, 0.9], [0, 0.4], [1, 0.2]])
    recording = load(tmp_path, sample_rate=10, start=1, stop=2)
    assert recording.unit_ids.tolist() == [0, 2]
    np.testing.assert_array_equal(recording.counts, COUNTS[[0, 2], 10:20] / 3)
    with pytest.raises(InputError, match="frame rate"):
        load(tmp_path)


@pytest.fixture(scope="module")
def nwb(tmp_path_factory):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("shank", "test", "brain", file.create_device("probe"))
    for number, area in ((50, "CA1"), (20, "VISp, layer 4")):
        file.add_electrode(id=number, group=group, location=area)
    file.add_unit_column("quality", "a score")
    for unit, row, seen in ((412, 1, [[0.0, 10.0]]), (7, 0, [[0.0, 1.0], [1.0, 2.5]])):
        times = np.arange(0.25, seen[-1][1], 0.5)
        file.add_unit(id=unit, spike_times=times, electrodes=[row], obs_intervals=seen, quality=np.float32(unit / 1e3))
    file.add_invalid_time_interval(8.5, 9.0)
    file.add_trial_column("cue_time", "the cue")
    for start, stop, cue in ((0.0, 2.0, 1.0), (4.0, 7.0, np.nan)):
        file.add_trial(start, stop, cue_time=cue)
    path = tmp_path_factory.mktemp("nwb") / "file.nwb"
    with pynwb.NWBHDF5IO(path, "w") as target:
        target.write(file)
    return path


def test_nwb_ids_areas_and_unobserved_time(nwb):
    recording = load(nwb, 1.0, min_rate=1.5)  # both fire at 2 Hz while they are observed
    assert recording.unit_ids.tolist() == [412, 7]
    assert recording.observed.astype(int).tolist() == [[1] * 8 + [0, 1], [1, 1] + [0] * 8]
    assert load(nwb, 1.0, area="VISp, layer 4").unit_ids.tolist() == [412]
    assert load(nwb, 1.0, area="ca1").unit_ids.tolist() == [7]


def test_nwb_trials(nwb):
    assert [trial.shape for trial in load(nwb, 1.0, events="trials").counts] == [(2, 2), (2, 3)]
    cued = load(nwb, 0.5, events="cue_time", window=(-0.5, 0.5))
    assert cued.counts.tolist() == [[[1, 1], [1, 1]]] and "no time" in cued.notes[-1]
    with pytest.raises(InputError, match="trials"):
        load(nwb, 1.0, events="stimuli")


@pytest.mark.parametrize(
    "content",
    [
        {"trains": cells(TRAINS), "unit_ids": [0.0, 7.0, 412.0]},
        {"spikes": np.stack([TIMES, UNITS], 1)},
        {"spikes": np.stack([UNITS, TIMES])},
        {"session": {"times": TIMES * 1000, "clusters": UNITS, "sample_rate": 1000}},
    ],
)
def test_matlab_layouts_of_spike_times(tmp_path, content):
    scipy.io.savemat(tmp_path / "a.mat", content)
    recording = load(tmp_path / "a.mat", 1.0, stop=4)
    assert recording.counts.tolist() == BINNED and recording.unit_ids.astype(str).tolist() == ["0", "7", "412"]


def test_matlab_candidates_are_listed_and_grids_refused(tmp_path):
    grid = cells(TRAINS * 2).reshape(3, 2)
    scipy.io.savemat(tmp_path / "a.mat", {"grid": grid, "thin": scipy.sparse.csc_array(COUNTS.astype(float))})
    with pytest.raises(InputError, match=r"grid; thin.*--variable"):
        load(tmp_path / "a.mat", 1.0)
    with pytest.raises(InputError, match="rows and in columns"):
        load(tmp_path / "a.mat", 1.0, variable="grid")
    assert load(tmp_path / "a.mat", 1.0, variable="thin").counts.tolist() == COUNTS.tolist()


def test_matlab_73_cells_and_reversed_axes(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAPPED_BYTES", 500)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        parts = [file.create_dataset(f"#refs#/{n}", data=train[None]) for n, train in enumerate(TRAINS)]
        parts.append(file.create_dataset("#refs#/empty", data=np.zeros(2, np.uint64)))
        parts[-1].attrs["MATLAB_empty"] = 1
        file.create_dataset("s/times", data=[[part.ref] for part in parts], dtype=h5py.ref_dtype)
        file["binned"] = COUNTS.T
    with (tmp_path / "a.mat").open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    assert load(tmp_path / "a.mat", 1.0, variable="s.times", stop=4).counts.tolist() == [*BINNED, [0] * 4]
    assert load(tmp_path / "a.mat", 1.0, variable="binned").counts.tolist() == COUNTS.tolist()


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5", "chunked.h5"])
def test_large_arrays_stay_on_disk(tmp_path, monkeypatch, name, transpose):
    monkeypatch.setattr(containers, "MAPPED_BYTES", 500)
    path, stored = tmp_path / name, COUNTS.T if transpose else COUNTS
    if name.endswith(".h5"):
        with h5py.File(path, "w") as file:
            file.create_dataset("data", data=stored, compression="gzip" if name == "chunked.h5" else None)
    else:
        (np.save if name == "a.npy" else np.savez)(path, stored)
    recording = load(path, 0.1, transpose=transpose)
    assert isinstance(store(recording).trials[0], np.memmap | hdf5.Chunked)
    assert recording.counts.tolist() == COUNTS.tolist()


def test_companions_follow_a_transposed_matrix(tmp_path):
    path, extra = tmp_path / "a.npz", {"unit_ids": ["a", "A", "b"], "area": ["x", "y", "y"], "bin_width": 0.1}
    np.savez(path, counts=COUNTS.T, observed=COUNTS.T != 1, covariates=np.arange(40.0), **extra)
    recording = load(path, transpose=True, units="A,b")
    assert recording.unit_ids.tolist() == ["A", "b"] and recording.metadata["area"].tolist() == ["y", "y"]
    assert recording.observed.tolist() == (COUNTS[1:] != 1).tolist() and recording.covariates.shape == (1, 40)
    np.save(tmp_path / "b.npy", COUNTS.T)
    with pytest.warns(DataWarning, match="40 rows"):
        load(tmp_path / "b.npy", 0.1)


def test_trials_from_counts(tmp_path):
    np.savez(tmp_path / "a.npz", counts=COUNTS, bin_width=0.1, onsets=[2.0, 0.3, 3.9])
    (tmp_path / "events.csv").write_text("start,stop\n2.0,\n0.3,0.4\n3.9,4\n")
    for events in ("onsets", tmp_path / "events.csv", [2.0, 0.3, 3.9]):
        recording = load(tmp_path / "a.npz", events=events, window=(0, 0.3))
        assert recording.counts.tolist() == [COUNTS[:, 20:23].tolist(), COUNTS[:, 3:6].tolist()]
        assert "Left out 1 trial" in recording.notes[-1]
    with pytest.raises(InputError, match="finite"):
        load(tmp_path / "a.npz", start=np.nan)
    with pytest.raises(InputError, match="already"):
        load(tmp_path / "a.npz", 0.25)


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.9])
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".nwb"])
def test_truncated_files_are_refused(tmp_path, nwb, suffix, share):
    np.save(tmp_path / "a.npy", COUNTS)
    np.savez(tmp_path / "a.npz", counts=COUNTS)
    scipy.io.savemat(tmp_path / "a.mat", {"counts": COUNTS})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["counts"] = COUNTS
    whole = (nwb if suffix == ".nwb" else tmp_path / f"a{suffix}").read_bytes()
    (tmp_path / f"cut{suffix}").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match="again"):
        load(tmp_path / f"cut{suffix}", 0.1)


@pytest.mark.parametrize("name", ["a.pkl", "a.npy", "a.npz"])
def test_pickles_are_never_opened(tmp_path, name):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(TRAINS))
    np.save(tmp_path / "a.npy", cells(TRAINS))
    np.savez(tmp_path / "a.npz", cells(TRAINS))
    with pytest.raises(InputError, match=r"(?i)pickle.*opened"):
        load(tmp_path / name, 0.1)


def test_oversized_input_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", (2000, 2000, 2000), "f8", chunks=True)
    monkeypatch.setattr(tables, "_LARGEST_BYTES", 3)
    (tmp_path / "a.csv").write_text("1,0.5\n")
    for name in ("a.h5", "a.csv"):
        with pytest.raises(InputError, match="limit"):
            load(tmp_path / name, 0.1)


def tetrode(folder, body, *lines):
    header = "\r\n".join(["######## Neuralynx Data File Header", *lines]).encode()
    (folder / "a.ntt").write_bytes(header.ljust(neuralynx.HEADER_BYTES, b"\0") + body)
    return folder / "a.ntt"


@given(st.integers(0, 999), st.integers(1, 9), st.sampled_from([2047, 32767]), st.booleans(), st.integers(1, 303))
def test_tetrode_records_in_neos_layout(tmp_path_factory, seed, count, limit, inverted, lost):
    layout = pytest.importorskip("neo.rawio.neuralynxrawio.neuralynxrawio").get_nse_or_ntt_dtype({}, "ntt")
    records, rng, folder = np.zeros(count, layout), np.random.default_rng(seed), tmp_path_factory.getbasetemp()
    records["timestamp"] = rng.integers(0, 2**40, count)
    records["samples"] = np.clip(rng.normal(0, limit / 2, (count, 32, 4)), -limit - 1, limit)
    lines = f"-ADMaxValue {limit}", "-ADBitVolts 1e-6 2e-6\t3e-6 4e-6", f"-InputInverted {inverted}"
    found = load(tetrode(folder, records.tobytes(), *lines))
    steps = records["samples"].astype(float)
    expected = np.where(np.abs(steps) >= limit, np.nan, steps) * [1, 2, 3, 4] * (-1 if inverted else 1)
    np.testing.assert_allclose(found.array, expected, rtol=1e-6)
    np.testing.assert_array_equal(found.times, records["timestamp"] / 1e6)
    with pytest.raises(InputError, match="cut short"):
        load(tetrode(folder, records.tobytes()[:-lost], *lines))


def test_tetrode_headers_that_say_too_little_or_something_else(tmp_path):
    assert "ADBitVolts" in load(tetrode(tmp_path, bytes(304))).notes[0]
    with pytest.raises(InputError, match="112 bytes"):
        load(tetrode(tmp_path, bytes(112 * 19), "-RecordSize 112"))
