"""A row per spike, with further columns, in text, workbooks, frames and structured arrays."""

import bz2
import gzip
import lzma

import numpy as np
import openpyxl
import pandas
import pytest

from torchclust import InputError, load
from torchclust._cli.main import run

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.integers(0, 12_000, 600) + 0.5) / 1000
UNITS = RNG.integers(0, 6, 600)
COUNTS = np.histogram2d(UNITS, TIMES, [np.arange(7), np.arange(13)])[0]


def as_text(table):
    return pandas.DataFrame(table).to_csv(index=False)


@pytest.fixture(params=["text", "workbook", "frame", "fields"])
def stored(request, tmp_path):
    def store(table):
        frame = pandas.DataFrame(table)
        if request.param == "text":
            frame.to_csv(tmp_path / "a.csv", index=False)
        elif request.param == "workbook":
            frame.to_excel(tmp_path / "a.xlsx", index=False)
        elif request.param == "fields":
            np.save(tmp_path / "a.npy", np.rec.fromarrays(list(table.values()), names=list(table)))
        return frame if request.param == "frame" else next(tmp_path.iterdir())

    return store


def test_columns_of_units_become_metadata(stored):
    areas = np.array(["CA1", "CA1", "V1", "V1", "V1", "LP"])
    table = {"amplitude": RNG.random(600), "spike_time": TIMES, "unit_id": UNITS, "brain_area": areas[UNITS]}
    recording = load(stored(table), 1.0, stop=12, area="V1")
    np.testing.assert_array_equal(recording.counts, COUNTS[2:5])


def test_a_clock_per_trial_makes_trials(stored):
    recording = load(stored({"trial": (TIMES // 3).astype(int) + 8, "unit": UNITS, "time": TIMES % 3}), 1.0, stop=3)
    np.testing.assert_array_equal(recording.counts, COUNTS.reshape(6, 4, 3).swapaxes(0, 1))


def test_one_clock_through_all_trials_makes_none(stored):
    recording = load(stored({"trial": (TIMES // 3).astype(int), "unit": UNITS, "time": TIMES}), 1.0, stop=12)
    np.testing.assert_array_equal(recording.counts, COUNTS)


def test_units_are_numbered_within_tetrodes(stored):
    recording = load(stored({"tetrode": UNITS // 2, "unit": UNITS % 2, "time": TIMES}), 1.0, stop=12)
    assert recording.unit_ids.tolist() == ["0_0", "0_1", "1_0", "1_1", "2_0", "2_1"]
    np.testing.assert_array_equal(recording.counts, COUNTS)


def test_a_stated_unit_of_time_is_used(stored):
    np.testing.assert_array_equal(load(stored({"unit": UNITS, "time_ms": TIMES * 1000}), 1.0, stop=12).counts, COUNTS)


def test_sessions_on_their_own_clocks_are_refused(stored):
    with pytest.raises(InputError, match="session"):
        load(stored({"session": (TIMES // 6).astype(int), "unit": UNITS, "time": TIMES % 6}), 1.0)


def test_a_unit_of_time_below_the_headings(tmp_path):
    (tmp_path / "a.csv").write_text(as_text({"unit": UNITS, "time": TIMES * 1000}).replace("time", "time\n-,ms"))
    np.testing.assert_array_equal(load(tmp_path / "a.csv", 1.0, stop=12).counts, COUNTS)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_text(tmp_path, library):
    packed = library.compress(as_text({"unit": UNITS, "time": TIMES}).encode())
    (tmp_path / "a").write_bytes(packed)
    np.testing.assert_array_equal(load(tmp_path / "a", 1.0, stop=12).counts, COUNTS)
    (tmp_path / "a").write_bytes(packed[:-40])
    with pytest.raises(InputError, match="cut short"):
        load(tmp_path / "a", 1.0)


def test_a_row_of_sums_is_left_out(tmp_path):
    (tmp_path / "a.csv").write_text(as_text({"unit": UNITS, "time": TIMES}) + "Total,3600.5\n")
    recording = load(tmp_path / "a.csv", 1.0, stop=12)
    np.testing.assert_array_equal(recording.counts, COUNTS)
    assert any("Total" in note for note in recording.notes)


def test_sheets_are_chosen_by_name(tmp_path):
    with pandas.ExcelWriter(tmp_path / "a.xlsx") as book:
        pandas.DataFrame({"unit": UNITS[:50], "time": TIMES[:50]}).to_excel(book, sheet_name="before", index=False)
        pandas.DataFrame({"unit": UNITS, "time": TIMES}).to_excel(book, sheet_name="after", index=False)
    with pytest.raises(InputError, match=r"before.*after"):
        load(tmp_path / "a.xlsx", 1.0)
    np.testing.assert_array_equal(load(tmp_path / "a.xlsx", 1.0, stop=12, variable="after").counts, COUNTS)


def test_a_formula_without_a_value_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in [("unit", "time"), (1, 0.5), (1, "=B2+1"), (2, 0.7), (2, 0.9)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"Row 3 .*formula"):
        load(tmp_path / "a.xlsx", 1.0)


def test_inspect_lists_what_was_not_used(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(as_text({"unit": UNITS, "time": TIMES, "amplitude": RNG.random(600)}))
    assert run(["inspect", str(tmp_path / "a.csv")]) == 0
    assert any("Not used" in line and "amplitude" in line for line in capsys.readouterr().out.splitlines())
