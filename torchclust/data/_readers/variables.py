"""Finding the recording among the variables of a NumPy, HDF5 or MATLAB file."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust._utils.types import Unchecked
from torchclust.data._readers import columns, joining, looks, trains
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.containers import Unread, Variables
from torchclust.data._readers.contents import Contents, is_numeric, is_vector, leaf, parent
from torchclust.data._readers.headings import words
from torchclust.data._readers.imaging import kind_by_name
from torchclust.data._readers.trains import FEWEST_VALUES
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms

_COMPANIONS = "observed", "covariates", "unit_ids", "bin_width", "sample_rate", "sessions", "position"
_COUNTS = r"(^|_|spike)(counts|binned|rasters?)($|_)"
_SMALL_TABLE = 3, 2000  # rows or columns, and values: among other variables, such an array describes something
_GLIMPSE_ROWS = 2000

_Reader = Callable[[], Spikes | Binned | Waveforms]


def _glimpse(value: Unchecked) -> np.ndarray:
    """Enough of an array to tell what it is."""
    return np.asarray(value[:, :256] if len(value.shape) == 2 else value[:32])


def _is_spike_rows(value: np.ndarray) -> bool:
    """Two rows, of which one never falls and the other repeats: spikes in the order of their times or their units."""
    rows = np.asarray(value[:, :100_000], dtype=np.float64)
    repeating = [looks.looks_like_units(row) for row in rows]
    rising = any(row[-1] > row[0] and looks.rises(row) for row in rows)
    return rows.shape[1] >= FEWEST_VALUES and rising and repeating[0] != repeating[1] and np.ptp(rows, axis=1).all()


class _Search:
    """``doubts`` holds what the arrays that were turned down look like."""

    def __init__(self, contents: Contents, unread: dict[str, str]) -> None:
        self.unread = unread
        self.contents = contents
        self.variables = contents.variables
        self.options = contents.options
        self.doubts: dict[str, str] = {}

    def _matrix(self, name: str, chosen: bool) -> _Reader | None:
        """Counts or activity, if the user, its name or its values say so."""
        value = self.variables[name]
        is_named = bool(re.search(_COUNTS, words(leaf(name))) or kind_by_name(leaf(name)))
        if self.options.kind is None or not chosen:
            is_vouched_for = is_named or self.options.variable is not None
            doubt = looks.doubt(value, leaf(name), self.contents.is_transposed(name), is_vouched_for)
            if doubt or (not chosen and not is_named and looks.is_few_signals(value)):
                self.doubts[name] = doubt or "coordinates or a few signals"
                return None
        return partial(self.contents.binned, name)

    def _are_events(self, name: str) -> bool:
        """By their name, unless the user has chosen them, or the name is only the file's."""
        is_own_name = not self.contents.file.endswith(".npy") or "." in name
        if self.options.variable is None and is_own_name and (looks.names_events(name) or looks.is_other(leaf(name))):
            self.doubts[name] = "something else than spike times, by its name"
            return True
        return False

    def _of_cells(self, name: str, chosen: bool) -> _Reader | None:
        cells = self.variables[name]
        if all(map(is_vector, cells)):
            is_plausible = chosen or self.contents.trial_numbers(name) or trains.are_plausible(cells)
            return partial(self.contents.cells, name) if is_plausible and not self._are_events(name) else None
        alike = all(len(cell.shape) == 2 and cell.shape[0] == cells[0].shape[0] for cell in cells)
        return self._matrix(name, chosen) if chosen or (alike and not (_glimpse(cells[0]) < 0).any()) else None

    def _of_spikes(self, name: str, chosen: bool, signed: bool) -> _Reader | None:
        """A matrix of spike times: a line per unit, or a row per spike."""
        value = self.variables[name]
        given = self.options.columns
        if given is not None and (2 in value.shape or not columns.is_order(given)):
            return partial(self.contents.table, name)
        if self.options.kind is not None:
            return None
        if (axis := looks.trains_axis(value)) is not None:
            is_ragged = len({len(train) for train in looks.trains_of(value, axis)}) > 1
            if is_ragged or (min(value.shape) > 2 and re.search("spike|spk", name.lower())):
                return partial(self.contents.padded, name, axis)
        if value.shape[1] == 2 and not self.options.transpose:
            has_units = any(looks.looks_like_units(column) for column in np.asarray(value).T)
            is_table = chosen or (has_units and not signed and len(np.unique(value)) > FEWEST_VALUES)
            return partial(self.contents.table, name) if is_table and not looks.is_other(leaf(name)) else None
        return partial(self.contents.table, name) if value.shape[0] == 2 and _is_spike_rows(value) else None

    def reading(self, name: str, chosen: bool) -> _Reader | None:
        """How a variable would be read. One that is not ``chosen`` must also look the part."""
        value = self.variables[name]
        if isinstance(value, list) and value and all(map(is_numeric, value)):
            return self._of_cells(name, chosen)
        if not is_numeric(value) or len(value.shape) not in (2, 3) or 0 in value.shape:
            return None
        if leaf(name) == "counts" or (kind_by_name(leaf(name)) and min(value.shape) > 2):
            return self._matrix(name, chosen)
        if not chosen and (is_vector(value) or np.prod(value.shape) < FEWEST_VALUES or leaf(name) in _COMPANIONS):
            return None
        signed = np.mean(_glimpse(value) < 0) > 0.05
        is_stack = signed and len(value.shape) == 3 and self.options.kind is None
        if "waveform" in leaf(name).lower() or (is_stack and (chosen or not looks.is_other(leaf(name)))):
            return partial(self.contents.waveforms, name)
        if len(value.shape) == 2 and (reader := self._of_spikes(name, chosen, bool(signed))):
            return None if self._are_events(name) else reader
        is_small = min(value.shape[-2:]) <= _SMALL_TABLE[0] and np.prod(value.shape) < _SMALL_TABLE[1]
        is_long = value.shape[-2 if self.options.transpose else -1] > 3
        if not chosen and (signed or not is_long or (is_small and self._has_long_times())):
            return None
        return self._matrix(name, chosen)

    def _vectors(self) -> dict[str, np.ndarray]:
        return {name: np.ravel(value) for name, value in self.variables.items() if is_vector(value)}

    def _has_long_times(self) -> bool:
        long = (vector for vector in self._vectors().values() if len(vector) > 10 * FEWEST_VALUES)
        return any(
            np.mean(np.diff(vector.astype(np.float64)) > 0) > 0.8 and not looks.is_grid([vector]) for vector in long
        )

    def _pairs(self, name: str, times: np.ndarray) -> dict[str, _Reader]:
        """Of a vector of times with each vector that could hold their units."""
        others = {
            o: column for o, column in self.contents.siblings(name, len(times)).items() if parent(o) == parent(name)
        }
        names = [other for other, column in others.items() if looks.looks_like_units(column)]
        leaves = list(map(leaf, names))
        headed = columns.by_headings(leaves)[0]
        if looks.looks_like_units(times) or looks.names_events(name) or looks.is_regular([times]):
            # Such times need more than a vector of whole numbers beside them.
            is_timed = not looks.looks_like_units(times) or columns.by_headings([leaf(name)])[1]
            headed = [k for k in headed if is_timed and columns.is_plain_unit(leaves[k])]
        elif not headed:
            headed = [k for k in range(len(names)) if k not in columns.groupings(leaves)]
        units = (names[k] for k in headed if not looks.names_events(leaves[k]))
        return {f"{name},{unit}": partial(self.contents.pair, name, unit) for unit in units}

    def _with_one_clock(self, found: dict[str, _Reader]) -> dict[str, _Reader]:
        """FieldTrip has each spike twice: in seconds within its trial, and in ticks, which need a sample rate."""
        for name in [name for name in found if isinstance(self.variables.get(name), list)]:
            if (ticks := f"{name}stamp") in found and self.contents.trial_numbers(name):
                del found[ticks if self.options.sample_rate is None else name]
        return found

    def candidates(self) -> dict[str, _Reader]:
        found = {name: reader for name in self.variables if (reader := self.reading(name, False))}
        described = {
            self.variables[name].shape[0]
            for name, reader in found.items()
            if getattr(reader, "func", None) == self.contents.waveforms
        }
        vectors = self._vectors()
        long = {name: v for name, v in vectors.items() if len(v) >= FEWEST_VALUES and len(v) not in described}
        timed = {name: v for name, v in long.items() if re.search("time|sample|st|frame|^t$", leaf(name).lower())}
        for name, times in timed.items():
            found |= self._pairs(name, times)
        for name in (
            name
            for name in long
            if "counts" not in map(leaf, found) and re.search("spike|spk|time", leaf(name).lower())
        ):
            sizes = (other for other in vectors if parent(other) == parent(name))
            cuts = [other for other in sizes if trains.split(long[name], vectors[other]) is not None]
            found |= {f"{name},{other}": partial(self.contents.joined, name, other) for other in cuts[:1]}
        if not found:
            found = {key: partial(self.contents.family, names) for key, names in trains.families(vectors).items()}
        return self._with_one_clock(found)

    def _joined(self, names: list[str]) -> Spikes | Binned:
        return joining.joined({name: self.chosen(name)() for name in names})

    def chosen(self, variable: str) -> _Reader:
        file = self.contents.file
        names = [name.strip().replace("/", ".").strip(".") for name in variable.split(",")]
        wanted = ",".join(names)
        if unread := [name for name in names if name in self.unread]:
            raise InputError(f"{unread[0]} in {file} {self.unread[unread[0]]}.")
        if wanted in self.variables and (reader := self.reading(wanted, True)):
            return reader
        if wanted in self.doubts:
            raise looks.refusal(f"{wanted} in {file}", self.doubts[wanted])
        if wanted in self.variables:
            raise InputError(
                f"{wanted} in {file} is neither counts, spike trains nor waveforms. For two vectors, give "
                "variable='times,units'; for one vector per unit, a pattern such as variable='unit*'."
            )
        are_whole = all(name in self.variables and not is_vector(self.variables[name]) for name in names)
        if are_whole and all(self.reading(name, True) or name in self.doubts for name in names):
            return partial(self._joined, names)
        found = self.candidates()
        if wanted in found:
            return found[wanted]
        times, _, units = wanted.partition(",")
        if {times, *units.split("+")} <= self.variables.keys():
            return partial(self.contents.pair, times, units)
        if names := trains.families(self._vectors()).get(wanted) or fnmatch.filter(self._vectors(), wanted):
            return partial(self.contents.family, names)
        offered = listing(list(found or self.variables), 30)
        raise InputError(f"{file} has no variable {variable!r}. Choose from: {offered}.")

    def only(self) -> tuple[str, _Reader]:
        file = self.contents.file
        names = list(self.variables)
        found = self.candidates()
        if len(found) > 1:
            raise InputError(
                f"{file} holds several candidates: {'; '.join(list(found)[:30])}. "
                "Choose one with variable (--variable); or, to join areas, name them all, with commas."
            )
        if found:
            return next(iter(found.items()))
        if len(names) == 1 and not self.unread and (reader := self.reading(names[0], True)):
            return names[0], reader
        matrices = [name for name, value in self.variables.items() if is_numeric(value) and not is_vector(value)]
        is_alone = len(matrices) == 1 and len(shape := self.variables[matrices[0]].shape) == 2 and min(shape) > 3
        if is_alone and not self.unread and not self._has_long_times() and (reader := self._matrix(matrices[0], False)):
            return matrices[0], reader  # dF/F has negative values, as many other things have
        if len(names) == 1 and self.doubts and not self._are_events(names[0]):
            raise looks.refusal(file, self.doubts[names[0]])
        doubts = "".join(f" {name} looks like {doubt}." for name, doubt in list(self.doubts.items())[:3])
        raise InputError(
            f"Nothing in {file} looks like spike times, counts or waveforms.{_sentences(self.unread)}{doubts} "
            f"Name one of its variables with variable (--variable): {listing(names, 30) or 'it has no others'}."
        )


def _sentences(unread: dict[str, str]) -> str:
    reasons = list(dict.fromkeys(unread.values()))[:3]
    return "".join(f" {listing([n for n in unread if unread[n] == reason], 5)}: {reason}." for reason in reasons)


def _without_clocks(variables: Variables) -> Variables:
    """A matrix whose first column is evenly spaced seconds, as its other columns and a variable of times."""
    result = dict(variables)
    for name, value in variables.items():
        is_tall = isinstance(value, np.ndarray) and value.ndim == 2 and 4 < value.shape[1] < len(value)
        if is_tall and is_numeric(value) and looks.is_clock(value[:_GLIMPSE_ROWS, 0]):
            result |= {name: value[:, 1:], f"{name}.time": value[:, 0]}
    return result


def interpret(variables: Variables, options: Options, file: str) -> Spikes | Binned | Waveforms:
    """Read the chosen variable, or the only one that looks like a recording."""
    unread = {name: value.reason for name, value in variables.items() if isinstance(value, Unread)}
    readable = {name: value for name, value in variables.items() if name not in unread}
    contents = Contents(readable if options.columns else _without_clocks(readable), options, file)
    search = _Search(contents, unread)
    name, reader = search.only() if options.variable is None else ("", search.chosen(options.variable))
    found = reader()
    notes = [f"Read the variable {name}."] if name and (not file.endswith(".npy") or "." in name) else []
    notes += [f"Could not read{_sentences(unread)}"] * bool(unread)
    if isinstance(found, Waveforms):
        found.notes = (*notes, *found.notes)
        return found
    unused = [name for name in variables if name not in contents.used]
    notes += [*contents.notes, *found.notes]
    return replace(found, notes=tuple(notes), unused=(*found.unused, *unused), columns=contents.trial_columns())
