"""Text files: (unit, time) rows, a count matrix with one neuron per row, or a list of events."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchclust._data.readers import tables
from torchclust._data.readers.common import Binned, Options, spikes_from_columns
from torchclust._data.spikes import Spikes
from torchclust._errors import InputError

_UNIT = re.compile(r"unit|clu|neuron|cell|^id$|_id$")
_TIME = re.compile(r"time|sample|^t$|^sec")
_NOT_SECONDS = re.compile(r"(^|[^a-z])([muµ]s|msec|millisec\w*|samples?)($|[^a-z])")
_MOST_TITLE_LINES = 20


class _Table(NamedTuple):
    header: list[str]  # in lower case; empty if there is none
    cells: np.ndarray
    lines: np.ndarray
    convert: Callable[[np.ndarray], np.ndarray]
    notes: tuple[str, ...]


def _table(path: Path, options: Options) -> _Table:
    """Set titles and the header aside, and check that the rest is rectangular."""
    rows, delimiter = tables.read_rows(path, options.decimal)
    if not rows:
        raise InputError(f"{path} holds no data. Check that it was saved completely.")
    most_words = sorted(
        sum(not tables.is_number(c) and not tables.is_missing(c) for c in row.cells) for row in rows[-51:]
    )
    words, width = most_words[(len(most_words) - 1) // 2], int(np.median([len(row.cells) for row in rows[-51:]]) + 0.5)

    def is_data(cells: list[str]) -> bool:
        numeric = sum(map(tables.is_number, cells))
        lone = width > 2 and len(cells) == 1
        return numeric > 0 and not lone and len(cells) - numeric - sum(map(tables.is_missing, cells)) <= words

    begin = next((index for index, row in enumerate(rows[: _MOST_TITLE_LINES + 1]) if is_data(row.cells)), None)
    if begin is None:
        raise InputError(
            f"{path} does not begin with rows of numbers. Give (unit, time) rows, or one row of counts per neuron."
        )
    body, header = rows[begin:], [cell.lower() for cell in rows[begin - 1].cells] if begin else []
    width = len(body[0].cells)
    for row in body:
        if len(row.cells) < width - (body[0].cells[-1] == "") or any(row.cells[width:]):
            raise InputError(
                f"Line {row.line} of {path} has {len(row.cells)} values, and line {body[0].line} has {width}. "
                "Give every row the same number; the file may be cut short, or use commas both between and within numbers."
            )
    cells, lines = np.array([(row.cells + [""])[:width] for row in body]), np.array([row.line for row in body])
    filled = np.flatnonzero((cells != "").any(0))
    kept = slice(filled[0], filled[-1] + 1)  # spreadsheets add empty columns at either side
    header = (header + [""] * width)[kept] if sum(map(bool, header)) > 1 or width == 1 else []
    notes = (f"Skipped {begin} title or header line{'s' * (begin > 1)}.",) if begin else ()
    return _Table(
        header, cells[:, kept], lines, lambda part: tables.numbers(part, lines, path, delimiter, options.decimal), notes
    )


def _ids_or_numbers(table: _Table, column: int, path: Path) -> np.ndarray:
    cells = table.cells[:, column]
    distinct = np.unique(cells)
    if 2 * np.isin(cells, [cell for cell in distinct if tables.is_number(cell)]).sum() > len(
        cells
    ) and not _UNIT.search(table.header[column] if table.header else ""):
        return table.convert(cells[:, None])[:, 0]
    if all(tables.is_number(cell) or tables.is_missing(cell) for cell in distinct):
        return table.convert(cells[:, None])[:, 0]
    if (bad := (np.strings.find(cells, tables.UNDECODED) >= 0) | (cells == "")).any():
        raise InputError(
            f"Line {table.lines[bad][0]} of {path} has a unit name that is empty, or in an unknown code page. Name it, and save as UTF-8."
        )
    return cells


def read_text(path: Path, options: Options) -> Spikes | Binned:
    table = _table(path, options)
    times = [index for index, name in enumerate(table.header) if _TIME.search(name)]
    units = [index for index, name in enumerate(table.header) if _UNIT.search(name) and index not in times]
    if len(units) == len(times) == 1 and (options.columns is None or table.cells.shape[1] > 2):
        if options.sample_rate is None and _NOT_SECONDS.search(table.header[times[0]]):
            raise InputError(
                f"The column {table.header[times[0]]!r} of {path} is not in seconds. Give sample_rate in Hz; 1000 for milliseconds."
            )
        spikes = Spikes.collect(
            table.convert(table.cells[:, times])[:, 0], _ids_or_numbers(table, units[0], path), options.sample_rate
        )
    elif table.cells.shape[1] == 2:
        spikes = spikes_from_columns(
            _ids_or_numbers(table, 0, path), _ids_or_numbers(table, 1, path), options, str(path)
        )
    elif table.cells.shape[1] == 1 or (table.cells.shape[1] <= 5 and len(table.cells) > 20):
        raise InputError(
            f"{path} has {len(table.cells):,} rows of {table.cells.shape[1]}. For spikes, keep two columns or head two of them "
            "'unit' and 'time'; for counts, give each neuron a row and each bin a column."
        )
    else:
        return _matrix(table, path)
    return replace(spikes, notes=(*table.notes, *spikes.notes))


def _matrix(table: _Table, path: Path) -> Binned:
    first = table.cells[:, 0]
    if (
        first[0] == "" and not table.header and all(first[1:]) and len(set(first)) == len(first) > 2
    ):  # a table with numbered bins
        table = table._replace(
            header=["id"],
            cells=table.cells[1:],
            lines=table.lines[1:],
            notes=(*table.notes, "Skipped the row of bin numbers."),
        )
        first = first[1:]
    named = table.header[:1] == [""] or bool(
        table.header
        and _UNIT.search(table.header[0])
        and not _UNIT.search(table.header[-1][:-1] * (len(table.header) > 1))
    )
    named = named or not any(tables.is_number(cell) or tables.is_missing(cell) for cell in first)
    counts = table.convert(table.cells[:, int(named) :])
    for line, name in ((counts[0], "row"), (counts[:, 0], "column")):
        if len(line) > 8 and (np.diff(line) > 0).all() and np.allclose(np.diff(line), line[1] - line[0]):
            raise InputError(
                f"The first {name} of {path} counts upwards, like an index. Remove it, or head the column of ids 'unit'."
            )
    return Binned(counts, unit_ids=_ids_or_numbers(table, 0, path) if named else None, notes=table.notes)


def read_events(path: Path, options: Options) -> np.ndarray:
    """One time per line, or a start and a stop; a header may name them among other columns."""
    table = _table(path, options)
    starts = [index for index, name in enumerate(table.header) if re.search("start|onset", name)]
    stops = [index for index, name in enumerate(table.header) if re.search("stop|end|offset", name)]
    chosen = (
        starts[:1] + stops[:1] if starts else [index for index, name in enumerate(table.header) if _TIME.search(name)]
    )
    values = table.convert(table.cells[:, chosen] if chosen else table.cells)
    if len(values) == 1 and values.shape[1] > 2:
        return values[0]
    if values.shape[1] > 2 or (
        values.shape[1] == 2 and not starts and (np.diff(values[:, 0]) == 1).all() and len(values) > 2
    ):
        raise InputError(
            f"Cannot tell which columns of {path} hold the events. Keep one, or head them 'start' and 'stop'."
        )
    return values[:, 0] if values.shape[1] == 1 else values
