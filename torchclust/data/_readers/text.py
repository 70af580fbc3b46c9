"""Text files and sheets: a row per spike, a line of times per unit, a matrix, or a list of events."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust.data._readers import clock, columns, layout, looks, tables
from torchclust.data._readers.columns import matching
from torchclust.data._readers.common import Binned, Options, two_columns
from torchclust.data._readers.layout import Layout
from torchclust.data._spikes import Spikes


def _ids(table: Layout, column: int, path: Path) -> np.ndarray:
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


def _ids_or_times(table: Layout, column: int, path: Path) -> np.ndarray:
    """A column without a heading holds numbers if most of its cells are numbers."""
    cells = table.cells[:, [column]]
    distinct, repeats = np.unique(cells, return_counts=True)
    numeric = sum(n for cell, n in zip(distinct.tolist(), repeats, strict=True) if tables.is_number(cell))
    return table.convert(cells)[:, 0] if 2 * numeric > len(cells) else _ids(table, column, path)


def _roles(table: Layout, options: Options, path: Path) -> columns.Roles | None:
    """Between two columns, one known heading settles the other."""
    width = table.cells.shape[1]
    if width == 2 and columns.is_order(options.columns):
        return None
    roles = columns.roles_of(table.names or [""] * width, options.columns, str(path))
    units, times = columns.by_headings(table.names)
    if roles is not None or width != 2 or len(units) + len(times) != 1:
        return roles
    if other := columns.groupings(table.names) or (columns.matching(columns.PROPERTY, table.names) if units else []):
        missing = "unit" if times else "time"
        raise InputError(
            f"{path} has a column {table.names[other[0]]!r}, but no {missing}s. Add one headed {missing!r}."
        )
    return columns.Roles((1 - times[0],), times[0]) if times else columns.Roles((units[0],), 1 - units[0])


def _headed_spikes(table: Layout, roles: columns.Roles, options: Options, path: Path) -> Spikes:
    names = table.names or [""] * table.cells.shape[1]
    heading = names[roles.time]
    rate, notes = clock.rate_of(heading, f"the column {heading!r}", options.sample_rate)
    rows = columns.Table(
        names,
        lambda index: table.cells[:, index],
        lambda index: table.convert(table.cells[:, [index]])[:, 0],
        partial(_ids, table, path=path),
        str(path),
    )
    spikes = columns.read(rows, roles, rate)
    height = len(table.cells)
    if 2 * len(spikes.unit_ids) > height and 2 * len(np.unique(spikes.times)) <= height and not roles.is_given:
        raise InputError(
            f"The heading {heading!r} of {path} stands over values that look like units. "
            "Correct it, or give columns='unit,time' or 'time,unit' (--columns)."
        )
    return replace(spikes, notes=(*notes, *spikes.notes))


def _is_text(cells: np.ndarray) -> bool:
    return not any(tables.is_number(cell) or tables.is_missing(cell) for cell in cells)


def _trains(table: Layout, options: Options, path: Path) -> Spikes | None:
    """A row or a column of rising times for each unit."""
    if options.kind is not None or options.columns is not None or min(table.cells.shape) < 2:
        return None
    labelled = _is_text(table.cells[:, 0])
    if not all(tables.is_number(cell) or tables.is_missing(cell) for cell in table.cells[:50, int(labelled) : 50].flat):
        return None
    values = table.convert(table.cells[:, int(labelled) :])
    if (axis := looks.trains_axis(values)) is None:
        return None
    trains = looks.trains_of(values, axis)
    if len({len(train) for train in trains}) == 1 or any(looks.is_grid([train]) for train in trains if len(train) > 8):
        return None
    if axis == 1 and (named := [name for name in table.names if matching("trial|sweep|stim|event", [name])]):
        raise InputError(f"The column {named[0]!r} of {path} is no unit's. Keep one column of spike times per unit.")
    ids = (table.names[int(labelled) :] or None) if axis else _ids(table, 0, path) if labelled else None
    if axis == 0 and not labelled and not looks.has_fractions(values[:, 0]) and looks.has_fractions(values[:, 1]):
        ids, trains = values[:, 0], [train[1:] for train in trains]
    rate, notes = clock.rate_of(table.names[-1] if table.names else "", "the header", options.sample_rate)
    note = f"Read one {('row', 'column')[axis]} of spike times per unit."
    return replace(Spikes.from_trains(trains, ids, rate), notes=(note, *notes))


def _interpreted(table: Layout, options: Options, path: Path) -> Spikes | Binned:
    height, width = table.cells.shape
    if (roles := _roles(table, options, path)) is not None:
        return _headed_spikes(table, roles, options, path)
    if (trains := _trains(table, options, path)) is not None:
        return trains
    if width == 2 and not options.transpose:
        first, second = (_ids_or_times(table, index, path) for index in range(2))
        ids, values = two_columns(first, second, options.columns, str(path))
        heading = "".join(table.names[index] for index in matching(columns.TIME, table.names))
        rate, notes = clock.rate_of(heading, f"the column {heading!r}", options.sample_rate)
        return replace(Spikes.collect(values, ids, rate), notes=notes)
    units, times = columns.by_headings(table.names)
    is_narrow = width == 1 or (width <= 5 and height > 20) or (units and 0 < len(times) < 3)
    if is_narrow and not options.transpose:
        raise InputError(
            f"{path} has {height:,} rows of {width}. For spikes, head just two columns 'unit' and 'time', or name them "
            "by heading or number, as columns='2,3' (--columns); for counts, give each neuron a row, or give "
            "transpose (--transpose)."
        )
    return _matrix(table, path, options)


def read_text(path: Path, options: Options) -> Spikes | Binned:
    table = layout.read(path, options)
    found = _interpreted(table, options, path)
    return replace(found, notes=(*table.notes, *found.notes), unused=(*table.unused, *found.unused))


def _matrix(table: Layout, path: Path, options: Options) -> Binned:
    """The first column holds labels if it is text, or if its heading is blank or says so."""
    transpose = options.transpose
    names = table.names
    headed = matching(columns.TIME if transpose else columns.UNIT, names)
    width = table.cells.shape[1]
    labelled = names[:1] == [""] or (headed[:1] == [0] and width - 1 not in headed) or _is_text(table.cells[:, 0])
    if labelled and width == 1:
        raise InputError(f"{path} holds labels, but no counts. Check that it was saved completely.")
    sums = [index for index, name in enumerate(names) if columns.SUMMARY.fullmatch(name)]
    kept = [index for index in range(int(labelled), width) if index not in sums]
    notes = tuple(f"Left out the column {names[index]!r}." for index in sums)
    if other := [index for index in columns.groupings(names) if index in kept]:
        raise InputError(
            f"{path} has a column {names[other[0]]!r} beside its counts. "
            "Save trials as a (trials, neurons, bins) array."
        )
    counts = table.convert(table.cells[:, kept])
    if options.kind is None and (doubt := looks.doubt(counts, "", transpose, is_vouched_for=transpose)):
        raise looks.refusal(str(path), doubt)
    if transpose:
        notes += ("Skipped the first column, which labels the bins.",) * labelled
        return Binned(counts, unit_ids=[names[index] for index in kept] if names else None, notes=notes)
    return Binned(counts, unit_ids=_ids(table, 0, path) if labelled else None, notes=notes)


def read_events(path: Path, options: Options, column: str | None = None) -> np.ndarray:
    """Seconds: one time per line, or a start and a stop. A header may name them among other columns."""
    table = layout.read(path, options)
    starts, stops = (matching(words, table.names) for words in ("start|onset|begin", "stop|(?<![a-z])end|offset"))
    onsets = starts or matching(columns.TIME, table.names)
    chosen = onsets + stops if starts and len(stops) == 1 else onsets
    if column is not None:
        chosen = onsets = [k for k, name in enumerate(table.names) if columns.words(name) == columns.words(column)]
        if not chosen:
            raise InputError(
                f"{path} has no column {column!r}. It has: {listing(list(table.names), 30) or 'no header'}."
            )
    if wrong := [table.names[index] for index in chosen if clock.counts_samples(table.names[index])]:
        raise InputError(f"The column {wrong[0]!r} of {path} is not in seconds. Convert the events to seconds.")
    values = table.convert(table.cells[:, chosen] if chosen else table.cells)
    if table.names:
        values = values / [clock.per_second(table.names[index]) or 1.0 for index in chosen or range(len(table.names))]
    if len(values) == 1 and values.shape[1] > 2 and not table.names:
        return values[0]
    numbered = len(values) > 2 and np.array_equal(values[:, 0], values[0, 0] + np.arange(len(values)))
    unclear = not chosen and values.shape[1] == 2 and (table.names or numbered or (values[:, 1] <= values[:, 0]).any())
    if len(onsets) > 1 or values.shape[1] > 2 or unclear:
        raise InputError(
            f"Cannot tell which columns of {path} hold the events. Choose one as {path.name}:HEADING, "
            "or head just two 'start' and 'stop'."
        )
    return values[:, 0] if values.shape[1] == 1 else values
