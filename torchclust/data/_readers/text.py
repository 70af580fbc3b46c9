"""Text files: (unit, time) rows, a count matrix with one neuron per row, or a list of events."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data._readers import tables
from torchclust.data._readers.common import Binned, Options, spikes_from_columns
from torchclust.data._spikes import Spikes

_UNIT = re.compile(r"unit|clu|neuron|cell|^id$|_id$")
_TIME = re.compile(r"time|sample|^t$|^sec")
_NOT_SECONDS = re.compile(
    r"(^|[^a-z])([muµμ]s|[muµμ]secs?|(milli|micro)sec\w*|samples?|frames?|ticks?|min|minutes?)($|[^a-z])"
)
_MEASURE = re.compile(
    r"[(\[]?(|-+|#|id|[muµμ]?s(ecs?)?|\w*seconds|samples|frames|min|units?|[ck]?[gm])[)\]]?", re.IGNORECASE
)
_MOST_TITLE_LINES = 20
_MOST_CHARACTERS = 1 << 30


class _Table(NamedTuple):
    header: list[str]  # in lower case; empty if there is none
    names: list[str]  # the header as it is written
    cells: np.ndarray
    lines: np.ndarray
    convert: Callable[[np.ndarray], np.ndarray]
    notes: tuple[str, ...]


def _counts_upwards(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(np.float64)) if np.isfinite(values).all() else np.zeros(1)
    return len(steps) > 0 and bool((steps > 0).all() and np.allclose(steps, steps[0]))


def _numbers_bins(cells: list[str]) -> bool:
    """A header such as 'unit,0,1,2' or ',0.0,0.5,1.0'."""
    if len(cells) < 4 or not (cells[0] == "" or _UNIT.search(cells[0].lower())) or re.search(r"\d", cells[0]):
        return False
    bins = [cell.replace(",", ".") for cell in cells[1:] if cell]
    return all(map(tables.is_number, bins)) and _counts_upwards(np.array(bins, dtype=np.float64))


def _first_data_row(rows: list[tables.Row], path: Path) -> int:
    def words(cells: list[str]) -> int:
        return sum(not tables.is_number(cell) and not tables.is_missing(cell) for cell in cells)

    last = rows[-51:]
    usual_words = sorted(words(row.cells) for row in last)[(len(last) - 1) // 2]
    usual_width = sorted(sum(map(bool, row.cells)) for row in last)[len(last) // 2]
    for index, (_, cells) in enumerate(rows[: _MOST_TITLE_LINES + 1]):
        numeric = sum(map(tables.is_number, cells))
        filled = sum(map(bool, cells))
        if _numbers_bins(cells) or (usual_width > 2 and len(cells) == 1):
            continue
        # A row with one bad value is data, to be refused by its line number, and not a title to be skipped.
        spoilt = filled == usual_width and (
            2 * numeric >= filled or any(re.search(r"\d[.,]\d+$", c) or tables.is_spreadsheet_error(c) for c in cells)
        )
        if spoilt or (numeric and words(cells) <= usual_words):
            return index
    raise InputError(f"{path} does not begin with rows of numbers. Give (unit, time) rows, counts, or times of events.")


def _table(path: Path, options: Options) -> _Table:
    """Set titles and the header aside, and check that the rest is rectangular."""
    rows, delimiter = tables.read_rows(path, options.decimal)
    if not rows:
        raise InputError(f"{path} holds no data. Check that it was saved completely.")
    begin = _first_data_row(rows, path)
    body = rows[begin:]
    names = rows[begin - 1].cells if begin else []
    if begin > 1 and len(above := rows[begin - 2].cells) == len(names) and all(map(_MEASURE.fullmatch, names)):
        names = [f"{name} {measure}".strip() for name, measure in zip(above, names, strict=True)]
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) < width - (body[0].cells[-1] == "") or any(row.cells[width:]):
            raise InputError(
                f"Line {row.line} of {path} has {len(row.cells)} values, and line {body[0].line} has {width}. "
                "Give every row the same number; "
                "the file may be cut short, or use commas both between and within numbers."
            )
    if max(max(map(len, row.cells)) for row in body) * len(body) * width > _MOST_CHARACTERS:
        raise InputError(f"{path} is too large a table to read as text. Remove long remarks, or save it as .npz.")
    cells = np.array([[*row.cells, ""][:width] for row in body])
    lines = np.array([row.line for row in body])
    filled = np.flatnonzero((cells != "").any(0))
    kept = slice(filled[0], filled[-1] + 1)  # spreadsheets add empty columns at either side
    if len(names) == kept.stop - 1 > 1 and len(np.unique(cells[:, 0])) == len(cells) and all(cells[:, 0]):
        names = ["", *names]  # R gives its row names no heading
    is_header = len(names) >= kept.stop and (sum(map(bool, names)) > 1 or len(filled) == 1)
    names = names[kept] if is_header and (delimiter != " " or len(names) == width) else []
    notes = [f"Skipped {begin} title or header line{'s' * (begin > 1)}."] if begin else []
    if empty := width - int(kept.stop - kept.start):
        notes.append(f"Skipped {empty} empty column{'s' * (empty > 1)} at the sides.")
    # A header with spaces in its names cannot be matched to the columns, but it may still state the unit of time.
    stated = [] if names or not begin else [" ".join(rows[begin - 1].cells).lower()]
    if stated and "time" in stated[0] and re.search(r"[(\[_][muµμ]s\b", stated[0]) and options.sample_rate is None:
        raise InputError(
            f"Line {rows[begin - 1].line} of {path} says that the times are not in seconds. Give sample_rate in Hz; "
            "1000 for milliseconds."
        )
    convert = partial(tables.numbers, lines=lines, path=path, delimiter=delimiter, decimal=options.decimal)
    return _Table([name.lower() for name in names], names, cells[:, kept], lines, convert, tuple(notes))


def _ids(table: _Table, column: int, path: Path) -> np.ndarray:
    """Whole numbers, or else names; 1.1 and 1.10 are two units."""
    cells = table.cells[:, column]
    distinct = np.unique(cells).tolist()
    unusable = [c for c in distinct if tables.UNDECODED in c or tables.is_missing(c) or tables.is_spreadsheet_error(c)]
    if (bad := np.isin(cells, unusable)).any():
        raise InputError(
            f"Line {table.lines[bad][0]} of {path} has {str(cells[bad][0])!r} as its unit, which is missing or in an "
            "unknown code page. "
            "Name the unit, and save as UTF-8."
        )
    if all(map(tables.is_number, distinct)):
        values = table.convert(cells[:, None])[:, 0]
        return values if (values == np.rint(values)).all() else cells
    return cells


def _ids_or_times(table: _Table, column: int, path: Path) -> np.ndarray:
    """A column without a heading holds numbers if most of its cells are numbers."""
    cells = table.cells[:, [column]]
    distinct, repeats = np.unique(cells, return_counts=True)
    numeric = sum(n for cell, n in zip(distinct.tolist(), repeats, strict=True) if tables.is_number(cell))
    return table.convert(cells)[:, 0] if 2 * numeric > len(cells) else _ids(table, column, path)


def _matching(pattern: re.Pattern[str] | str, header: list[str]) -> list[int]:
    return [index for index, name in enumerate(header) if re.search(pattern, name)]


def read_text(path: Path, options: Options) -> Spikes | Binned:
    table = _table(path, options)
    height, width = table.cells.shape
    times = _matching(_TIME, table.header)
    units = [index for index in _matching(_UNIT, table.header) if index not in times]
    if width == 2 and len(times) + len(units) == 1:  # one known heading settles the other column
        times, units = (times, [1 - times[0]]) if times else ([1 - units[0]], units)
    if len(units) == len(times) == 1 and (options.columns is None or width > 2):
        if options.sample_rate is None and _NOT_SECONDS.search(table.header[times[0]]):
            raise InputError(
                f"The column {table.names[times[0]]!r} of {path} is not in seconds. Give sample_rate in Hz; "
                "1000 for milliseconds."
            )
        spikes = Spikes.collect(
            table.convert(table.cells[:, times])[:, 0], _ids(table, units[0], path), options.sample_rate
        )
        if 2 * len(spikes.unit_ids) > height and 2 * len(np.unique(spikes.times)) <= height:
            raise InputError(
                f"The heading {table.names[times[0]]!r} of {path} stands over values that look like units. "
                "Correct it, or give columns='unit,time' or 'time,unit' (--columns)."
            )
    elif width == 2 and not options.transpose:
        spikes = spikes_from_columns(_ids_or_times(table, 0, path), _ids_or_times(table, 1, path), options, str(path))
    elif not options.transpose and (width == 1 or (width <= 5 and height > 20) or (units and 0 < len(times) < 3)):
        raise InputError(
            f"{path} has {height:,} rows of {width}. For spikes, keep two columns or head just two of them "
            "'unit' and 'time'; for counts, give each neuron a row, or give transpose (--transpose)."
        )
    else:
        return _matrix(table, path, options.transpose)
    return replace(spikes, notes=(*table.notes, *spikes.notes))


def _matrix(table: _Table, path: Path, transpose: bool) -> Binned:
    """The first column holds labels if it is text, or if its heading is blank or says so."""
    headed = _matching(_TIME if transpose else _UNIT, table.header)
    labelled = (
        table.header[:1] == [""]
        or (headed[:1] == [0] and table.cells.shape[1] - 1 not in headed)
        or not any(tables.is_number(cell) or tables.is_missing(cell) for cell in table.cells[:, 0])
    )
    if labelled and table.cells.shape[1] == 1:
        raise InputError(f"{path} holds labels, but no counts. Check that it was saved completely.")
    counts = table.convert(table.cells[:, int(labelled) :])
    for line, name in ((counts[0], "row"), (counts[:, 0], "column")):
        if len(line) > 8 and _counts_upwards(line):
            raise InputError(
                f"The first {name} of {path} counts upwards, like an index. "
                "Remove it, or head the column of ids 'unit'."
            )
    if transpose:
        notes = ("Skipped the first column, which labels the bins.",) * labelled
        return Binned(counts, unit_ids=table.names[int(labelled) :] or None, notes=table.notes + notes)
    return Binned(counts, unit_ids=_ids(table, 0, path) if labelled else None, notes=table.notes)


def read_events(path: Path, options: Options) -> np.ndarray:
    """Seconds: one time per line, or a start and a stop. A header may name them among other columns."""
    table = _table(path, options)
    starts, stops = (_matching(words, table.header) for words in ("start|onset|begin", "stop|(?<![a-z])end|offset"))
    onsets = starts or _matching(_TIME, table.header)
    chosen = onsets + stops if starts and len(stops) == 1 else onsets
    if wrong := [table.names[index] for index in chosen if _NOT_SECONDS.search(table.header[index])]:
        raise InputError(f"The column {wrong[0]!r} of {path} is not in seconds. Convert the events to seconds.")
    values = table.convert(table.cells[:, chosen] if chosen else table.cells)
    if len(values) == 1 and values.shape[1] > 2 and not table.header:
        return values[0]
    numbered = len(values) > 2 and np.array_equal(values[:, 0], values[0, 0] + np.arange(len(values)))
    unclear = not chosen and values.shape[1] == 2 and (table.header or numbered or (values[:, 1] <= values[:, 0]).any())
    if len(onsets) > 1 or values.shape[1] > 2 or unclear:
        raise InputError(
            f"Cannot tell which columns of {path} hold the events. Keep one, or head just two 'start' and 'stop'."
        )
    return values[:, 0] if values.shape[1] == 1 else values
