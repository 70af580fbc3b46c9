"""A table with a row per spike, wherever it is stored: which columns mean what."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust.data._arrays import plain_column, whole_if_possible
from torchclust.data._readers.headings import matching, words
from torchclust.data._spikes import Spikes

UNIT = r"unit|clu|neuron|cell|^(id|gid|node|sender)s?$|_ids?$"
TIME = r"time|sample|^t$|^sec|^frame(no)?$"
_NUMBERED = r"s?_?(id|ids|index|idx|ind|no|nr|num|number|name)?$"
_PLAIN_UNIT = r"^(spike_)?(unit|cluster|clu|neuron|cell|node|gid|sender)" + _NUMBERED
_PLAIN_TIME = r"^(spike_?)?(time|time_?stamp|t|sample|frame)" + _NUMBERED[:-1] + r"(_(in_)?([muµμ]?s|\w*sec\w*))?$"
_SITE = r"^(tetrode|tt|shank|probe|well|electrode_group)" + _NUMBERED
_CHANNEL = r"^(channel|chan|ch|electrode|elec)" + _NUMBERED
_SESSION = r"^(session|day|recording|file|animal|mouse|subject)" + _NUMBERED
_TRIAL = r"(^|_)(trial|sweep|repeat|repetition|rep|presentation|segment|epoch|block|run)" + _NUMBERED
_CONDITION = r"^(condition|cond|stim|stimulus|odou?r|direction|orientation)" + _NUMBERED
_AMOUNT = r"^(spike_|n_|num_)?(count|spike|rate|firing_rate)s?$"
COUNT = r"^(spike_|n_|num_)?(count|spike)s?$"
PROPERTY = "|".join([_SITE, _CHANNEL, _AMOUNT, r"^(amp|amplitude|depth|snr|area|quality)s?($|_)"])
SUMMARY = re.compile(r"(grand |sub ?)?totals?:?|sum|mean|average", re.IGNORECASE)
_MOST_PER_CHANNEL = 30


class Table(NamedTuple):
    """Each function gives a column by its position."""

    names: Sequence[str]
    cells: Callable[[int], np.ndarray]  # as they are
    numbers: Callable[[int], np.ndarray]
    ids: Callable[[int], np.ndarray]
    where: str

    @classmethod
    def of(cls, columns: dict[str, np.ndarray], where: str) -> Table:
        values = list(columns.values())

        def column(index: int) -> np.ndarray:
            return plain_column(values[index])

        return cls(list(columns), column, values.__getitem__, lambda index: whole_if_possible(column(index)), where)


class Roles(NamedTuple):
    units: tuple[int, ...]  # several, where units are numbered within channels
    time: int
    is_given: bool = False
    value: int | None = None  # where a row is a sample of a trace


def _narrowed(found: list[int], pattern: str, names: Sequence[str]) -> list[int]:
    return [index for index in found if index in matching(pattern, names)] or found if len(found) > 1 else found


def groupings(names: Sequence[str]) -> list[int]:
    return matching("|".join([_SESSION, _TRIAL, _CONDITION]), names)


def by_headings(names: Sequence[str]) -> tuple[list[int], list[int]]:
    """The columns that could hold the units, and the times. Without units, the channels stand for them."""
    times = [index for index in matching(TIME, names) if index not in matching("rate|freq", names)]
    places = matching(f"{_SITE}|{_CHANNEL}", names)
    units = [index for index in matching(UNIT, names) if index not in (*times, *places, *groupings(names))]
    units = _narrowed(units, _PLAIN_UNIT, names) or _narrowed(places, _CHANNEL, names)
    return units, _narrowed(times, _PLAIN_TIME, names)


def is_plain_unit(name: str) -> bool:
    return bool(matching(f"{_PLAIN_UNIT}|{_CHANNEL}|^ids?$", [name]))


def is_order(columns: str | None) -> bool:
    return columns is not None and columns.replace(" ", "").lower() in ("unit,time", "time,unit")


def roles_of(names: Sequence[str], columns: str | None, where: str) -> Roles | None:
    """By the option ``columns``, or else by the headings."""
    if columns is None or is_order(columns):
        units, times = by_headings(names)
        return Roles((units[0],), times[0], columns is not None) if len(units) == len(times) == 1 else None
    positions = {str(index + 1): index for index in range(len(names))} | {words(n): i for i, n in enumerate(names)}
    unit, *others = columns.split(",")
    wanted = [words(name) for name in (*unit.split("+"), *others)]
    if len(others) not in (1, 2) or not all(name and name in positions for name in wanted):
        raise InputError(
            f"columns={columns!r} is not known. Use 'unit,time' or 'time,unit'; or name the units' column and then the "
            f"times', by heading or by number. {where} has: {listing(list(filter(None, names)) or list(positions))}."
        )
    time, *value = (positions[name] for name in wanted[-len(others) :])
    return Roles(tuple(positions[name] for name in wanted[: -len(others)]), time, True, *value)


def codes(*columns: np.ndarray) -> np.ndarray:
    """Number the combinations of values from zero, in sorted order."""
    total = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        total = np.unique(total * len(values) + own, return_inverse=True)[1]
    return total


def per_unit(column: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """A column's value for each unit, if it has only one."""
    first = np.zeros(rows.max() + 1, np.int64)
    first[rows] = np.arange(len(rows))
    return column[first] if np.array_equal(column[first][rows], column, column.dtype.kind == "f") else None


def _with_places(table: Table, roles: Roles) -> tuple[int, ...]:
    """The columns that tell units apart. A number that recurs on several channels may be one unit, or several."""
    units = roles.units
    for index in (*matching(_SITE, table.names), *matching(_CHANNEL, table.names)) if not roles.is_given else ():
        rows = codes(*map(table.cells, units))
        places = codes(table.cells(index))
        if index in units or per_unit(places, rows) is not None:
            continue
        numbers = codes(table.cells(roles.units[0]))
        shares = np.bincount(places[numbers == np.bincount(numbers)[:2].argmax()], minlength=places.max() + 1)
        is_everywhere = np.mean(shares > 0) > 0.7 and len(shares) > 2 and shares.max() < 0.6 * shares.sum()
        if is_everywhere or index in matching(_SITE, table.names):
            units = (*units[:-1], index, units[-1])
        elif numbers.max() < _MOST_PER_CHANNEL or np.mean(shares > 0) > 0.5:
            channel, unit, time = (table.names[each] for each in (index, roles.units[0], roles.time))
            raise InputError(
                f"In {table.where}, one {unit} occurs on several values of {channel}. If units are numbered within "
                f"each channel, give columns='{channel}+{unit},{time}' (--columns); if not, columns='{unit},{time}'."
            )
    return units


def in_order(cells: np.ndarray) -> np.ndarray:
    """Text that holds numbers sorts as those."""
    try:
        return cells.astype(np.float64)
    except ValueError:
        return cells


def _trials(table: Table, others: list[int], spikes: Spikes) -> tuple[np.ndarray | None, list[int]]:
    """Each spike's trial, if the clock starts again in each; and the columns that say so."""
    chosen = []
    for index in (index for index in groupings(table.names) if index in others):
        groups = codes(table.cells(index))
        switches = np.count_nonzero(np.diff(groups[np.argsort(spikes.times, kind="stable")]))
        if switches <= max(2 * groups.max(), len(groups) / 10):  # one clock runs through all
            continue
        if per_unit(groups, spikes.rows) is None:
            chosen.append(index)
        elif index not in matching(_CONDITION, table.names):
            raise InputError(
                f"The units of {table.where} differ in their {table.names[index]}, so they were not recorded together. "
                "Keep the rows of one."
            )
    if sessions := [index for index in chosen if index in matching(_SESSION, table.names)]:
        raise InputError(
            f"{table.where} holds several values of {table.names[sessions[0]]}, each on a clock of its own. Keep the "
            "rows of one; or, if the units are the same in all, head that column 'trial'."
        )
    return codes(*(in_order(table.cells(index)) for index in chosen)) if chosen else None, chosen


def ids_of(table: Table, units: Sequence[int]) -> np.ndarray:
    ids = table.ids(units[0])
    for index in units[1:]:
        ids = np.strings.add(np.strings.add(ids.astype(str), "_"), table.ids(index).astype(str))
    return ids


def read(table: Table, roles: Roles, sample_rate: float | None) -> Spikes:
    """Other columns make trials, become metadata, or are listed as unused."""
    units = _with_places(table, roles)
    ids = ids_of(table, units)
    spikes = Spikes.collect(table.numbers(roles.time), ids, sample_rate)
    if not len(ids):
        return spikes
    telling = " and ".join(table.names[index] or f"column {index + 1}" for index in units)
    notes = [f"Units are told apart by {telling}."] * (len(units) > 1)
    others = [index for index in range(len(table.names)) if index not in (roles.time, units[-1])]
    trials, cutting = _trials(table, others, spikes)
    if trials is not None:
        names = " and ".join(table.names[index] for index in cutting)
        notes.append(f"Made {trials.max() + 1:,} trials by {names}. A trial without any spike is not among them.")
    metadata = {}
    unused = []
    for index in (index for index in others if index not in cutting):
        name = table.names[index]
        if (column := per_unit(table.cells(index), spikes.rows)) is not None and name and len(ids) > len(column):
            metadata[name] = whole_if_possible(in_order(column))
        elif index in matching(_AMOUNT, table.names):
            raise InputError(
                f"The column {name!r} of {table.where} says that a row is not one spike. Give one row per spike, or a "
                "matrix of counts with a row per neuron."
            )
        else:
            unused.append(f"the column {name or index + 1}")
    return replace(spikes, metadata=metadata, notes=tuple(notes), trials=trials, unused=tuple(unused))
