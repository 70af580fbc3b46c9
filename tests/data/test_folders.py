"""Sorters' folders, written by the format's own library where there is one, and the labels that choose units."""

import numpy as np
import pandas
import pytest
import spikeinterface.core as si
import zarr

from torchclust import InputError, load
from torchclust.base._export import write_phy_column

pytestmark = pytest.mark.filterwarnings("ignore:::spikeinterface", "ignore:::zarr")

RNG = np.random.default_rng(0)
SAMPLES = np.sort(RNG.integers(0, 120_000, 400))
UNITS = RNG.integers(0, 4, 400)
COUNTS = np.histogram2d(UNITS, SAMPLES, [np.arange(5), 20_000 * np.arange(7)])[0]


def assert_holds(source, rows, **options):
    recording = load(source, 1.0, stop=6, **options)
    np.testing.assert_array_equal(recording.counts, COUNTS[rows])
    return recording


def test_alf(tmp_path):
    probe = tmp_path / "alf" / "probe00"
    probe.mkdir(parents=True)
    np.save(probe / "spikes.times.0a1b-2c.npy", SAMPLES / 20_000)
    np.save(probe / "spikes.clusters.npy", (2 * UNITS).astype(np.uint32))
    np.save(probe / "clusters.depths.npy", 100.0 * np.arange(7))
    np.save(probe.parent / "_ibl_trials.stimOn_times.npy", [1.0, np.nan, 4.0])
    metrics = {"cluster_id": np.arange(7)[::-1], "label": [1, 1, 2 / 3, 1, 1, 1, 0]}
    pandas.DataFrame(metrics).to_parquet(probe / "clusters.metrics.pqt")
    assert assert_holds(probe, [1, 3]).metadata["depth"].tolist() == [200, 600]
    trials = load(probe, 1.0, quality="all", events="stimOn_times", window=(0, 1))
    np.testing.assert_array_equal(trials.counts[:, :, 0], COUNTS[:, [1, 4]].T)
    with pytest.raises(InputError, match="probe00"):
        load(tmp_path, 1.0)


def test_neuroscope(tmp_path):
    for group in (1, 2):
        own = group - 1 == UNITS // 2
        np.savetxt(tmp_path / f"rat.res.{group}", [5, 6, *SAMPLES[own]], "%d")
        np.savetxt(tmp_path / f"rat.clu.{group}", [4, 0, 1, *(2 + UNITS[own] % 2)], "%d")
    with pytest.raises(InputError, match="sample_rate"):
        load(tmp_path, 1.0)
    rate = "<acquisitionSystem><samplingRate>20000</samplingRate></acquisitionSystem>"
    (tmp_path / "rat.xml").write_text(f"<parameters>{rate}</parameters>")
    assert assert_holds(tmp_path, [0, 1, 2, 3]).unit_ids.tolist() == ["1_2", "1_3", "2_2", "2_3"]
    assert assert_holds(tmp_path / "rat.clu.2", [2, 3]).unit_ids.tolist() == [2, 3]


@pytest.fixture
def sorting():
    result = si.NumpySorting.from_samples_and_labels([SAMPLES], [np.array(list("abcd"))[UNITS]], 20_000.0)
    result.set_property("KSLabel", np.array(["good", "mua", "good", "good"]))
    return result


@pytest.mark.parametrize("form", ["numpy_folder", "npz_folder", "zarr"])
def test_saved_sortings(tmp_path, sorting, form):
    sorting.save(format=form, folder=tmp_path / "saved")
    assert assert_holds(next(tmp_path.iterdir()), [0, 2, 3]).unit_ids.tolist() == ["a", "c", "d"]


@pytest.mark.parametrize("form", ["binary_folder", "zarr"])
def test_saved_analyzers(tmp_path, sorting, form):
    raw = si.generate_recording(num_channels=2, durations=[8.0], sampling_frequency=20_000.0)
    si.create_sorting_analyzer(sorting, raw, format=form, folder=tmp_path / "saved", sparse=False)
    assert_holds(next(tmp_path.iterdir()), [0, 2, 3])
    assert load(next(tmp_path.iterdir()), 1.0).n_bins == 8


def test_nwb_in_zarr(tmp_path):
    pytest.importorskip("zarr", "3")  # to write it
    root = zarr.open_group(tmp_path / "a.nwb.zarr", mode="w", zarr_format=2, attributes={"nwb_version": "2.7.0"})
    units = root.create_group("units", attributes={"colnames": ["spike_times", "quality"]})
    units["id"] = np.array([5, 6, 7, 8])
    units["spike_times"] = SAMPLES[np.argsort(UNITS, kind="stable")] / 20_000
    units["spike_times_index"] = np.bincount(UNITS).cumsum()
    units.create_array("quality", shape=(4,), dtype=str)[:] = np.array(["good", "noise", "good", "mua"])
    assert assert_holds(tmp_path / "a.nwb.zarr", [0, 2]).unit_ids.tolist() == [5, 7]


@pytest.fixture
def phy(tmp_path):
    np.save(tmp_path / "spike_times.npy", SAMPLES)
    np.save(tmp_path / "spike_clusters.npy", UNITS)
    (tmp_path / "params.py").write_text("sample_rate = 20000.\n")
    write_labels(tmp_path / "cluster_KSLabel.tsv", "KSLabel", "good good mua mua")
    return tmp_path


def write_labels(path, column, labels):
    pandas.DataFrame({column: labels.split()}).to_csv(path, sep="\t", index_label="cluster_id")


@pytest.mark.parametrize(
    ("tables", "rows"),
    [
        ({"group": ("group", "unsorted unsorted unsorted unsorted")}, [0, 1]),
        ({"group": ("group", "noise unsorted good unsorted")}, [2]),
        ({"bc_unitType": ("bc_unitType", "NOISE GOOD NON-SOMA GOOD")}, [1, 3]),
        ({"bc_unitType": ("bc_unitType", "GOOD GOOD GOOD GOOD"), "group": ("group", "good mua mua mua")}, [0]),
        ({"info": ("group", "noise noise good good good good")}, [0, 1]),
    ],
)
def test_which_of_phys_tables_counts(phy, tables, rows):
    for name, table in tables.items():
        write_labels(phy / f"cluster_{name}.tsv", *table)
    assert_holds(phy, rows)


def test_curation_counts_before_the_sorter_in_objects_too(sorting):
    sorting.set_property("group", np.array(["noise", "good", "mua", "mua"]))
    assert_holds(sorting, [1])


def test_spikeinterface_keeps_the_units_that_were_not_fitted(phy):
    from spikeinterface.extractors import read_phy

    write_phy_column(phy, "population", np.array([0, 1]), np.array([1, 0]), False)
    found = read_phy(phy)
    assert found.unit_ids.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(found.get_property("population").astype(float), [1, 0, np.nan, np.nan])
