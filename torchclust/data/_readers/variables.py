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
from torchclust.data._readers import columns, looks, trains
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.containers import Variables
from torchclust.data._readers.contents import Contents, is_numeric, is_vector, leaf, parent
from torchclust.data._readers.imaging import kind_by_name
from torchclust.data._readers.trains import FEWEST_VALUES
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms

_COMPANIONS = "observed", "covariates", "unit_ids", "bin_width", "sample_rate", "sessions", "position"
_COUNTS = r"(^|_|spike)(counts|binned|rasters?)($|_)"
_SMALL_TABLE = 3, 2000  # rows or columns, and values: among other variables, such an array describes something

_Reader = Callable[[], Spikes | Binned | Waveforms]


def _glimpse(value: Unchecked) -> np.ndarray:
    """Enough of an array to tell what it is."""
    return np.asarray(value[:, :256] if len(value.shape) == 2 else value[:32])


def _is_spike_rows(value: np.ndarray) -> bool:
    """Two rows, of which one never falls and the other repeats: spikes in the order of their times or their units."""
    rows = np.asarray(value[:, :100_000], dtype=np.float64)
    repeating = [looks.looks_like_units(row) for row in rows]
    rising = any(row[-1] > row[0] and looks.rises(row) for row in rows)
    return rows.shape[1] >= FEWEST_VALUES and rising and repeating[0] != repeating[1]


class _Search:
    """``doubts`` holds what the arrays that were turned down look like."""

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.variables = contents.variables
        self.options = contents.options
        self.doubts: dict[str, str] = {}

    def _matrix(self, name: str, chosen: bool) -> _Reader | None:
        """Counts or activity, if the user, its name or its values say so."""
        is_named = bool(re.search(_COUNTS, columns.words(leaf(name))) or kind_by_name(leaf(name)))
        if self.options.kind is None or not chosen:
            is_vouched_for = is_named or self.options.variable is not None
            if doubt := looks.doubt(self.variables[name], leaf(name), self.options.transpose, is_vouched_for):
                self.doubts[name] = doubt
                return None
        return partial(self.contents.binned, name)

    def _of_cells(self, name: str, chosen: bool) -> _Reader | None:
        cells = self.variables[name]
        if all(map(is_vector, cells)):
            return partial(self.contents.cells, name) if chosen or trains.are_plausible(cells) else None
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
        if "waveform" in leaf(name).lower() or (signed and len(value.shape) == 3 and self.options.kind is None):
            return partial(self.contents.waveforms, name)
        if len(value.shape) == 2 and (reader := self._of_spikes(name, chosen, bool(signed))):
            return reader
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
        headed = columns.by_headings(leaves)[0] or [k for k in range(len(names)) if k not in columns.groupings(leaves)]
        return {f"{name},{names[k]}": partial(self.contents.pair, name, names[k]) for k in headed}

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
            if not looks.looks_like_units(times):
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
        return found

    def chosen(self, variable: str) -> _Reader:
        file = self.contents.file
        wanted = ",".join(name.strip().replace("/", ".").strip(".") for name in variable.split(","))
        readable = [name for name, value in self.variables.items() if value is not None]
        if wanted in readable and (reader := self.reading(wanted, True)):
            return reader
        if wanted in self.doubts:
            raise looks.refusal(f"{wanted} in {file}", self.doubts[wanted])
        if wanted in readable:
            raise InputError(
                f"{wanted} in {file} is neither counts, spike trains nor waveforms. For two vectors, give "
                "variable='times,units'; for one vector per unit, a pattern such as variable='unit*'."
            )
        found = self.candidates()
        if wanted in found:
            return found[wanted]
        times, _, units = wanted.partition(",")
        if {times, *units.split("+")} <= set(readable):
            return partial(self.contents.pair, times, units)
        if names := trains.families(self._vectors()).get(wanted) or fnmatch.filter(self._vectors(), wanted):
            return partial(self.contents.family, names)
        raise InputError(f"{file} has no variable {variable!r}. Choose from: {listing(list(found) or readable, 30)}.")

    def only(self) -> _Reader:
        file = self.contents.file
        readable = [name for name, value in self.variables.items() if value is not None]
        found = self.candidates()
        if len(found) > 1:
            raise InputError(
                f"{file} holds several candidates: {'; '.join(list(found)[:30])}. "
                "Choose one with variable (--variable)."
            )
        if found:
            return next(iter(found.values()))
        if len(readable) == 1 and (reader := self.reading(readable[0], True)):
            return reader
        if len(readable) == 1 and self.doubts:
            raise looks.refusal(file, self.doubts[readable[0]])
        pickled = " Pickled objects in it are never opened." * (len(readable) < len(self.variables))
        doubts = "".join(f" {name} looks like {doubt}." for name, doubt in list(self.doubts.items())[:3])
        raise InputError(
            f"Nothing in {file} looks like spike times, counts or waveforms.{pickled}{doubts} "
            f"Name one of its variables with variable (--variable): {listing(readable, 30) or 'it has none'}."
        )


def interpret(variables: Variables, options: Options, file: str) -> Spikes | Binned | Waveforms:
    """Read the chosen variable, or the only one that looks like a recording."""
    contents = Contents(variables, options, file)
    search = _Search(contents)
    found = (search.only() if options.variable is None else search.chosen(options.variable))()
    if isinstance(found, Waveforms):
        return found
    unused = [name for name in variables if name not in contents.used]
    notes = (*contents.notes, *found.notes)
    return replace(found, notes=notes, unused=(*found.unused, *unused), columns=contents.trial_columns())
