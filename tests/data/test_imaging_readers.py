"""suite2p, CaImAn and NWB ROI series, written as those programs write them."""

from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchclust import InputError, load

RNG = np.random.default_rng(0)
SPKS = (RNG.exponential(50, (5, 60)) * (RNG.random((5, 60)) < 0.3)).astype(np.float32)
F, FNEU = RNG.normal([[[900]], [[400]]], 20, (2, 5, 60)).astype(np.float32)
ISCELL = np.column_stack([[1, 0, 1, 1, 0], RNG.random(5)])
CELLS = [0, 2, 3]
ARRAYS = {"F": F, "Fneu": FNEU, "spks": SPKS, "iscell": ISCELL}


def plane(folder, rows=slice(None), frames=60):
    folder.mkdir(parents=True)
    for name, values in ARRAYS.items():
        np.save(folder / f"{name}.npy", values[rows, :frames])
    np.save(folder / "ops.npy", {"fs": 99.0})
    return folder


def fall(path):
    stat = np.array([{"med": [10 * row, row], "npix": 9} for row in range(5)], object)
    scipy.io.savemat(path, ARRAYS | {"stat": stat, "ops": {"fs": 7.5, "neucoeff": 0.5}})
    return path


def test_fall_mat_has_the_rate_the_positions_and_the_neuropils_share(tmp_path):
    recording = load(fall(tmp_path / "Fall.mat"))
    assert (recording.kind, recording.bin_width, recording.unit_ids.tolist()) == ("deconvolved", 1 / 7.5, CELLS)
    assert (recording.metadata["x"].tolist(), recording.metadata["y"].tolist()) == (CELLS, [0, 20, 30])
    assert recording.notes[0] == "Read spks." and "2 noise" in recording.notes[1]
    traces = load(tmp_path, sample_rate=30, variable="F")
    np.testing.assert_allclose(traces.counts, (F - 0.5 * FNEU)[CELLS])
    assert traces.kind == "raw" and traces.bin_width == 1 / 30 and "states 7.5 Hz" in traces.notes[1]


def test_curation_after_fall_mat_counts(tmp_path):
    folder = plane(tmp_path / "plane0")
    fall(folder / "Fall.mat")
    np.save(folder / "iscell.npy", ISCELL[::-1])
    recording = load(folder)
    assert recording.unit_ids.tolist() == [1, 2, 4] and recording.bin_width == 1 / 7.5


def test_traces_are_read_where_nothing_was_deconvolved(tmp_path):
    folder = plane(tmp_path / "plane0")
    np.save(folder / "spks.npy", 0 * SPKS)
    for path in (folder, folder / "F.npy"):
        np.testing.assert_allclose(load(path, sample_rate=10).counts, (F - 0.7 * FNEU)[CELLS])


def test_planes_are_joined_in_order_and_the_combined_curation_wins(tmp_path):
    plane(tmp_path / "suite2p" / "plane2", slice(0, 2))
    plane(tmp_path / "suite2p" / "plane10", slice(2, 5), frames=59)
    recording = load(tmp_path, sample_rate=10)
    assert recording.unit_ids.tolist() == CELLS and recording.metadata["plane"].tolist() == [2, 10, 10]
    np.testing.assert_array_equal(recording.counts[:, :59], SPKS[CELLS, :59])
    assert recording.observed[:, 59].tolist() == [True, False, False]
    np.save(plane(tmp_path / "suite2p" / "combined") / "iscell.npy", np.ones((5, 2)))
    recording = load(tmp_path / "suite2p", sample_rate=10)
    assert recording.n_neurons == 5 and any("differ on 2" in note for note in recording.notes)
    plane(tmp_path / "suite2p" / "plane11", frames=30)
    with pytest.raises(InputError, match="one plane at a time"):
        load(tmp_path, sample_rate=10)


def test_caiman(tmp_path):
    masks = np.zeros((5, 6, 8))
    masks[range(5), range(5), 7] = 2.0
    footprints = scipy.sparse.csc_array(np.stack([mask.ravel(order="F") for mask in masks], 1))
    estimates = {
        "C": F,
        "YrA": FNEU,
        "S": SPKS,
        "F_dff": "NoneType",
        "idx_components": CELLS,
        "idx_components_bad": [1, 4],
    }
    with h5py.File(path := tmp_path / "results.hdf5", "w") as file:
        file.update({f"estimates/{name}": value for name, value in estimates.items()})
        file.update(
            {f"estimates/A/{name}": getattr(footprints, name) for name in ("data", "indices", "indptr", "shape")}
        )
        file.update({"dims": (6, 8), "params/data/fr": 20})
    recording = load(path)
    np.testing.assert_allclose(recording.counts, (F + FNEU)[CELLS])
    assert recording.bin_width == 0.05 and recording.kind == "raw"
    assert (recording.metadata["x"].tolist(), recording.metadata["y"].tolist()) == ([7, 7, 7], CELLS)
    assert load(path, variable="estimates.S").kind == "deconvolved"
    with pytest.raises(InputError, match=r"C\+YrA, C, S"):
        load(path, variable="F_dff")


def nwb(path, containers, **timing):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    channel = pynwb.ophys.OpticalChannel(name="green", description="", emission_lambda=500.0)
    details = {"description": "", "excitation_lambda": 900.0, "indicator": "GCaMP", "location": "V1"}
    imaged = file.create_imaging_plane(name="p", optical_channel=channel, device=file.create_device("d"), **details)
    module = file.create_processing_module("ophys", "")
    module.add(segmentation := pynwb.ophys.ImageSegmentation())
    table = segmentation.create_plane_segmentation(description="", imaging_plane=imaged, name="cells")
    for row in range(5):
        table.add_roi(pixel_mask=[(row, 0, 1.0), (row, 4, 3.0)], id=100 + row)
    table.add_column("iscell", "", ISCELL)
    for name, values in containers.items():
        module.add(container := pynwb.ophys.Fluorescence(name=name))
        for number, rows in enumerate(([0, 1], [2, 3, 4])):
            rois = table.create_roi_table_region("", rows)
            container.create_roi_response_series(
                name=f"plane{number}", data=values[rows].T, rois=rois, unit="", **timing
            )
    file.add_trial(102.0, 103.0)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def test_nwb_as_suite2p_exports_it(tmp_path):
    containers = {"Fluorescence": F, "Neuropil": FNEU, "Deconvolved": SPKS}
    path = nwb(tmp_path / "a.nwb", containers, rate=10.0, starting_time=100.0)
    recording = load(path)
    np.testing.assert_array_equal(recording.counts, SPKS[CELLS])
    assert recording.unit_ids.tolist() == [100, 102, 103] and recording.kind == "deconvolved"
    assert (recording.metadata["x"].tolist(), recording.metadata["y"].tolist()) == (CELLS, [3, 3, 3])
    np.testing.assert_allclose(load(path, variable="Fluorescence").counts, (F - 0.7 * FNEU)[CELLS])
    np.testing.assert_array_equal(load(path, events="trials").counts[0], SPKS[CELLS, 20:30])
    with pytest.raises(InputError, match="several ROI series"):
        load(path, variable="plane0")


def test_frames_that_are_missing_between_timestamps_are_unobserved(tmp_path):
    frames = np.delete(np.arange(63), [10, 11, 40])
    times = 5 + 0.1 * frames + RNG.uniform(-0.002, 0.002, 60)
    recording = load(nwb(tmp_path / "a.nwb", {"DfOverF": F / 900 - 1}, timestamps=times))
    assert recording.kind == "dff" and recording.bin_width == pytest.approx(0.1, rel=1e-3)
    np.testing.assert_array_equal(np.flatnonzero(recording.observed[0]), frames)


def test_the_kind_of_a_plain_matrix(tmp_path):
    np.save(tmp_path / "a.npy", F / 900 - 1 + SPKS / 100)
    np.save(tmp_path / "b.npy", F.astype(np.uint16))
    assert load(tmp_path / "a.npy", 0.1).kind == "dff"
    assert load(tmp_path / "b.npy", sample_rate=10, kind="raw").kind == "raw"
