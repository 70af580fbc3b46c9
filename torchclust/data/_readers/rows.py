"""A table with a unit and a time in each row. It lists spikes, or else the samples of each unit's trace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust.data._readers import clock, columns, frames, looks
from torchclust.data._readers.columns import Roles, Table, codes
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.headings import matching
from torchclust.data._readers.imaging import kind_by_name
from torchclust.data._spikes import Spikes

_FEWEST_FRAMES = 10
_FEWEST_ROWS = 30
_NO_VALUES = rf"{columns.TIME}|^(|index|unnamed.*)$|^amp"
_LARGEST_CELLS = 1 << 30


def _varies_within(values: np.ndarray, groups: np.ndarray) -> bool:
    return columns.per_unit(values, groups) is None


def _value_columns(table: Table, roles: Roles, units: np.ndarray, moments: np.ndarray) -> list[int]:
    """Those that hold a number of its own for each unit and time."""
    taken = {*roles.units, roles.time, *columns.groupings(table.names)}
    named = matching(_NO_VALUES, table.names) if any(table.names) else ()
    others = (index for index in range(len(table.names)) if index not in taken and index not in named)
    return [
        index
        for index in others
        if _varies_within(cells := table.cells(index), units) and (not units.any() or _varies_within(cells, moments))
    ]


def _traces(table: Table, roles: Roles, options: Options) -> Binned | None:
    """If each unit has a row for one frame after another, and a value in it."""
    times, moments = np.unique(table.numbers(roles.time), return_inverse=True)
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        return None
    if roles.value is None and (len(times) < _FEWEST_FRAMES or not looks.is_regular([times])):
        return None
    ids, units = np.unique(columns.ids_of(table, roles.units), return_inverse=True)
    trials = np.zeros(len(units), np.int64)
    if codes(units, moments).max() + 1 < len(units) and (groupings := columns.groupings(table.names)):
        trials = codes(*(columns.in_order(table.cells(index)) for index in groupings))
    steps = np.diff(np.sort(codes(trials, units) * len(times) + moments))
    values = _value_columns(table, roles, units, moments) if roles.value is None else [roles.value]
    may_be_spikes = not values and (roles.is_given or len(ids) == 1 or len(times) < _FEWEST_ROWS)
    if roles.value is None and (np.mean(steps == 1) < 0.8 or may_be_spikes):
        return None
    unit, time = (table.names[index] or str(index + 1) for index in (roles.units[-1], roles.time))
    problem = f"{table.where} does not list spikes: it has a row for every {unit} at every {time}."
    if not values:
        raise InputError(f"{problem} Add a column of values; or, if they are spikes, give columns='{unit},{time}'.")
    name = table.names[values[0]] or str(values[0] + 1)
    if len(values) > 1:
        raise InputError(
            f"{problem} Choose the traces among {listing([table.names[index] or index + 1 for index in values])}, "
            f"as columns='{unit},{time},{name}' (--columns)."
        )
    shape = trials.max() + 1, len(ids), len(times)
    if not steps.all() or np.prod(shape, dtype=float) > _LARGEST_CELLS:
        raise InputError(
            f"The rows of {table.where} are not one for each {unit} and {time}. Keep those of one session."
        )
    traces = np.full(shape, np.nan)
    traces[trials, units, moments] = table.numbers(values[0])
    counts = traces if trials.any() else traces[0]
    is_named = bool(kind_by_name(name) or matching(columns.COUNT, [name]))
    if options.kind is None and (doubt := looks.doubt(counts, name, False, is_named)):
        raise looks.refusal(f"{problem} Its column {name}", doubt)
    note = f"Read the column {name} as traces, with a value for every {unit} at every {time}."
    found = Binned(counts, unit_ids=ids, notes=(note,), kind=kind_by_name(name), is_oriented=True)
    if frames.are_numbers(times, table.names[roles.time]):
        counts, _, notes = frames.on_a_grid(counts, times.astype(np.float64), name)
        return replace(found, counts=counts, notes=(note, *notes))
    return frames.on_clock(found, times, table.names[roles.time], options)


def _check_units(table: Table, roles: Roles) -> None:
    """A column that is not plainly headed as the units' must at least behave like that."""
    unit = table.names[roles.units[0]] or f"column {roles.units[0] + 1}"
    if columns.is_plain_unit(unit):
        return
    cells = table.cells(roles.units[0])
    is_long = len(cells) >= _FEWEST_ROWS
    if looks.names_events(unit):
        problem = "it lists events"
    elif looks.is_other(unit) or (is_long and 2 * len(np.unique(cells)) > len(cells)):
        problem = f"{unit} is a measurement"
    elif is_long and looks.is_regular([table.numbers(roles.time)]):
        problem = "it has a row for each frame"
    else:
        return
    raise InputError(
        f"{table.where} does not seem to list spikes: {problem}. If {unit} does hold units, head it 'unit', or give "
        f"columns='{roles.units[0] + 1},{roles.time + 1}' (--columns)."
    )


def read(
    table: Table, roles: Roles, options: Options, rate: Callable[[], float | None] | None = None
) -> Spikes | Binned:
    """``rate`` gives the times' units in a second, where more than their heading can state that."""
    if (traces := _traces(table, roles, options)) is not None:
        return traces
    if not roles.is_given and options.variable is None:
        _check_units(table, roles)
    if rate is not None:
        return columns.read(table, roles, rate())
    heading = table.names[roles.time]
    stated, notes = clock.rate_of(heading, f"the column {heading!r}", options.sample_rate)
    spikes = columns.read(table, roles, stated)
    return replace(spikes, notes=(*notes, *spikes.notes))
