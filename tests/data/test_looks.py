"""An array is read as what it looks like, and refused if it looks like no recording."""

import h5py
import numpy as np
import pytest
import scipy.io

from torchclust import InputError, load

RNG = np.random.default_rng(0)
TRAINS = [np.sort(RNG.uniform(0, 12, 40 + 7 * unit)) for unit in range(5)]
COUNTS = np.array([np.histogram(train, np.arange(13))[0] for train in TRAINS])
TIMES, UNITS = np.concatenate(TRAINS), np.repeat(np.arange(5), list(map(len, TRAINS)))


def padded(filler):
    return np.array([np.pad(train, (0, 68 - len(train)), constant_values=filler) for train in TRAINS])


def counts(path, **options):
    return load(path, 1.0, stop=12, **options).counts


@pytest.mark.parametrize("filler", [np.nan, 0, -1])
@pytest.mark.parametrize("axes", [(0, 1), (1, 0)])
def test_padded_spike_times(tmp_path, filler, axes):
    np.save(tmp_path / "a.npy", padded(filler).transpose(axes))
    np.testing.assert_array_equal(counts(tmp_path / "a.npy"), COUNTS)


def test_a_line_or_a_column_of_text_per_unit(tmp_path):
    (tmp_path / "rows.txt").write_text("\n".join(" ".join(map(str, train)) for train in TRAINS))
    rows = [",".join(map(str, row)).replace("nan", "") for row in padded(np.nan).T]
    (tmp_path / "columns.csv").write_text("\n".join(["a,b,c,d,e", *rows]))
    np.testing.assert_array_equal(counts(tmp_path / "rows.txt"), COUNTS)
    np.testing.assert_array_equal(counts(tmp_path / "columns.csv"), COUNTS)


def test_a_variable_per_unit(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {f"sig{8 + unit}a": train for unit, train in enumerate(TRAINS)})
    np.testing.assert_array_equal(counts(tmp_path / "a.mat"), COUNTS)


@pytest.mark.parametrize("sizes", [np.bincount(UNITS), np.bincount(UNITS).cumsum()])
def test_trains_end_to_end_beside_positions(tmp_path, sizes):
    np.savez(tmp_path / "a.npz", spikes=TIMES, n=sizes, epos=50.0 * RNG.integers(0, 8, (2, 5)))
    np.testing.assert_array_equal(counts(tmp_path / "a.npz"), COUNTS)


def test_a_table_without_headings_needs_its_columns(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack([UNITS // 2, UNITS % 2, TIMES]))
    with pytest.raises(InputError, match=r"table of spikes.*columns"):
        counts(tmp_path / "a.npy")
    np.testing.assert_array_equal(counts(tmp_path / "a.npy", columns="1+2,3"), COUNTS)


def test_a_unit_of_time_in_an_attribute(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["node_ids"], file["timestamps"] = UNITS, TIMES * 1000
        file["timestamps"].attrs["units"] = "ms"
    np.testing.assert_array_equal(counts(tmp_path / "a.h5"), COUNTS)


@pytest.mark.parametrize(
    ("values", "looks"),
    [
        (20 * RNG.poisson(1, (8, 200)), "multiples of 20"),
        (RNG.normal(0, 50, (8, 2000)), "voltages"),
        (np.vstack([np.arange(200), RNG.poisson(1, (8, 200))]), "index or a clock"),
        (np.corrcoef(RNG.random((40, 50))), "symmetric"),
    ],
)
def test_other_things_are_named(tmp_path, values, looks):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=f"{looks}.*kind"):
        load(tmp_path / "a.npy", 0.1)
    assert load(tmp_path / "a.npy", 0.1, kind="dff").n_neurons == len(values)


@pytest.mark.filterwarnings("ignore::torchclust.DataWarning")
@pytest.mark.parametrize("shape", [(1, 50), (3, 40), (4, 3000), (12, 60), (60, 60), (300, 20)])
@pytest.mark.parametrize("rate", [0.02, 1, 30, 400])
def test_counts_of_any_size_and_rate_pass(tmp_path, shape, rate):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        values = rng.poisson(rate * rng.lognormal(0, 0.7, (shape[0], 1)) * rng.lognormal(0, 0.3, shape[1]))
        values[0, 7] += 1
        np.save(tmp_path / f"{seed}.npy", values)
        np.testing.assert_array_equal(load(tmp_path / f"{seed}.npy", 0.1).counts, values)
