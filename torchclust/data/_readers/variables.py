"""Finding the recording among the variables of a NumPy, HDF5 or MATLAB file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError, check_positive, listing
from torchclust._utils.types import Unchecked
from torchclust.data._arrays import plain_column
from torchclust.data._readers.common import Binned, Options, looks_like_units, spikes_from_columns
from torchclust.data._readers.containers import CellGrid, Variables
from torchclust.data._readers.imaging import kind_by_name
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms

_COMPANIONS = "observed", "covariates", "unit_ids", "bin_width", "sample_rate", "sessions", "position"
_FEWEST_VALUES = 10


def _numeric(value: Unchecked) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "biuf"


def _is_vector(value: Unchecked) -> bool:
    return _numeric(value) and (sum(size > 1 for size in value.shape) <= 1 or 0 in value.shape)


def _glimpse(value: Unchecked) -> np.ndarray:
    """Enough of an array to tell what it is."""
    return np.asarray(value[:, :256] if len(value.shape) == 2 else value[:32])


class _Search:
    def __init__(self, variables: Variables, options: Options, file: str) -> None:
        self.variables = variables
        self.options = options
        self.file = file

    def rate(self, name: str) -> float | None:
        """The sample rate that was given, or else the one that the file states for this variable."""
        return self.stated(name, "sample_rate") if self.options.sample_rate is None else self.options.sample_rate

    def stated(self, name: str, leaf: str) -> float | None:
        if (value := self.beside(name, leaf)) is None:
            return None
        return check_positive(f"{leaf} in {self.file}", np.ravel(value)[0] if np.size(value) == 1 else value)

    def beside(self, name: str, leaf: str) -> Unchecked:
        """A companion of a variable: its attribute, its sibling, or one at the top of the file."""
        places = f"{name}.{leaf}", f"{name.rpartition('.')[0]}.{leaf}", leaf
        return next((self.variables[place] for place in places if self.variables.get(place) is not None), None)

    def columns(self, name: str, count: int) -> dict[str, np.ndarray]:
        """The variable's siblings that have this many entries."""
        found = {}
        for other, value in self.variables.items():
            if isinstance(value, list) and all(cell.size == 1 for cell in value):
                value = np.concatenate([cell.ravel() for cell in value])
            sibling = other != name and other.rpartition(".")[0] in ("", name.rpartition(".")[0])
            if (
                sibling
                and isinstance(value, np.ndarray)
                and value.size == count > 1
                and count in value.shape
                and value.dtype.kind in "biufUS"
            ):
                found[other.rpartition(".")[2]] = plain_column(np.array(value).ravel())
        return found

    def events(self, source: str, *used: str) -> dict[str, np.ndarray]:
        """Every variable that could hold events, in seconds; they are taken to be on the spikes' clock."""
        arrays = {
            name: value
            for name, value in self.variables.items()
            if name not in (source, *used) and _numeric(value) and 0 < np.prod(value.shape) <= 200_000
        }
        shaped = {
            name: np.ravel(v) if _is_vector(v) else v
            for name, v in arrays.items()
            if _is_vector(v) or v.shape[1:] == (2,)
        }
        return {name: value.astype(np.float64) / (self.rate(source) or 1.0) for name, value in shaped.items()}

    def trains(self, name: str) -> Spikes:
        cells = self.variables[name]
        if isinstance(cells, CellGrid):
            raise InputError(
                f"{name} in {self.file} has cells in rows and in columns, so its units cannot be told from its trials. "
                "Save one cell per unit with times on one clock, or one matrix of counts per trial."
            )
        metadata = self.columns(name, len(cells))
        spikes = Spikes.from_trains(cells, metadata.pop("unit_ids", None), self.rate(name))
        return replace(spikes, metadata=metadata, events=self.events(name))

    def table(self, name: str) -> Spikes:
        value = np.asarray(self.variables[name])
        first, second = value.T if value.shape[1] == 2 else value
        options = replace(self.options, sample_rate=self.rate(name))
        return replace(spikes_from_columns(first, second, options, f"{name} in {self.file}"), events=self.events(name))

    def pair(self, times: str, units: str) -> Spikes:
        spikes = Spikes.collect(np.ravel(self.variables[times]), np.ravel(self.variables[units]), self.rate(times))
        return replace(spikes, events=self.events(times, units))

    def binned(self, name: str) -> Binned:
        counts = self.variables[name]
        neurons = (counts[0] if isinstance(counts, list) else counts).shape[-1 if self.options.transpose else -2]
        metadata = self.columns(name, neurons)
        companions = self.beside(name, "observed"), metadata.pop("unit_ids", None), self.beside(name, "covariates")
        if np.shape(position := self.beside(name, "position")) in ((neurons, 2), (neurons, 3)):
            metadata = dict(zip("xyz", np.array(position).T, strict=False)) | metadata
        return Binned(counts, self.stated(name, "bin_width"), *companions, metadata, events=self.events(name))

    def waveforms(self, name: str) -> Waveforms:
        array = self.variables[name]
        columns = self.columns(name, array.shape[0])
        times = columns.get("times")
        notes: tuple[str, ...] = ()
        if times is not None and times.dtype.kind in "iu" and self.rate(name) is None:
            times = None
            notes = ("Left out the times, which are whole numbers, probably samples. Give sample_rate to use them.",)
        result = Waveforms(
            array[:, :], columns.get("sessions"), None if times is None else times / (self.rate(name) or 1.0)
        )
        result.notes = notes
        return result

    def reading(self, name: str, chosen: bool) -> Callable[[], Any] | None:
        """How a variable would be read. One that the user has not chosen must also look the part."""
        value = self.variables[name]
        if isinstance(value, list) and value and all(map(_numeric, value)):
            if all(map(_is_vector, value)):
                rising = all(
                    (np.diff(np.ravel(cell).astype(np.float64)) >= 0).all()
                    for cell in value
                    if not np.isnan(cell).any()
                )
                plausible = (
                    rising and max(len(np.unique(cell)) for cell in value) >= _FEWEST_VALUES and not _is_grid(value)
                )
                return partial(self.trains, name) if chosen or plausible else None
            alike = all(len(cell.shape) == 2 and cell.shape[0] == value[0].shape[0] for cell in value)
            return partial(self.binned, name) if chosen or (alike and not (_glimpse(value[0]) < 0).any()) else None
        if not _numeric(value) or len(value.shape) not in (2, 3) or 0 in value.shape:
            return None
        if name.rpartition(".")[2] == "counts" or (kind_by_name(name.rpartition(".")[2]) and min(value.shape) > 2):
            return partial(self.binned, name)
        if not chosen and (
            _is_vector(value) or np.prod(value.shape) < _FEWEST_VALUES or name.rpartition(".")[2] in _COMPANIONS
        ):
            return None
        signed = np.mean(_glimpse(value) < 0) > 0.05
        if "waveform" in name.rpartition(".")[2].lower() or (signed and len(value.shape) == 3):
            return partial(self.waveforms, name)
        if len(value.shape) == 2 and value.shape[1] == 2 and not self.options.transpose:
            units = self.options.columns or any(looks_like_units(column) for column in np.asarray(value).T)
            return (
                partial(self.table, name)
                if chosen or (units and not signed and len(np.unique(value)) > _FEWEST_VALUES)
                else None
            )
        if len(value.shape) == 2 and value.shape[0] == 2 and (self.options.columns or _is_spike_rows(value)):
            return partial(self.table, name)
        return (
            partial(self.binned, name)
            if chosen or (not signed and value.shape[-2 if self.options.transpose else -1] > 3)
            else None
        )

    def candidates(self) -> dict[str, Callable[[], Any]]:
        found = {name: reader for name in self.variables if (reader := self.reading(name, False))}
        described = {
            self.variables[name].shape[0]
            for name, reader in found.items()
            if getattr(reader, "func", None) == self.waveforms
        }
        vectors = {
            name: np.ravel(v)
            for name, v in self.variables.items()
            if _is_vector(v) and v.size >= _FEWEST_VALUES and v.size not in described
        }
        timed = [
            name
            for name in vectors
            if any(word in name.rpartition(".")[2].lower() for word in ("time", "sample", "st"))
        ]
        for times, units in ((a, b) for a in timed for b in vectors if a != b and len(vectors[a]) == len(vectors[b])):
            siblings = times.rpartition(".")[0] == units.rpartition(".")[0]
            if siblings and looks_like_units(vectors[units]) and not looks_like_units(vectors[times]):
                found[f"{times},{units}"] = partial(self.pair, times, units)
        return found


def _is_spike_rows(value: np.ndarray) -> bool:
    """Two rows, of which one never falls and the other repeats: spikes in the order of their times or their units."""
    rows = np.asarray(value[:, :100_000], dtype=np.float64)
    repeating = [looks_like_units(row) for row in rows]
    rising = any(row[-1] > row[0] and (row[1:] >= row[:-1]).all() for row in rows)
    return rows.shape[1] >= _FEWEST_VALUES and rising and repeating[0] != repeating[1]


def _is_grid(cells: list[np.ndarray]) -> bool:
    """Evenly spaced values are a time axis or a list of channels, not spikes."""
    steps = np.concatenate([np.diff(np.ravel(cell).astype(np.float64)) for cell in cells])
    return bool(np.allclose(steps, steps[0]))


def interpret(variables: Variables, options: Options, file: str) -> Spikes | Binned | Waveforms:
    """Read the chosen variable, or the only one that looks like a recording."""
    search = _Search(variables, options, file)
    readable = [name for name, value in variables.items() if value is not None]
    if options.variable is not None:
        names = [name.strip().replace("/", ".").strip(".") for name in options.variable.split(",")]
        if not set(names) <= set(readable) or len(names) > 2:
            raise InputError(
                f"{file} has no variable {options.variable!r}. "
                f"Choose from: {listing(list(search.candidates()) or readable, 30)}."
            )
        reader = partial(search.pair, *names) if len(names) == 2 else search.reading(names[0], True)
        if reader is None:
            raise InputError(
                f"{names[0]} in {file} is neither counts, spike trains nor waveforms. "
                "For two vectors, give variable='times,units'."
            )
        return reader()
    found = search.candidates()
    if len(found) > 1:
        raise InputError(
            f"{file} holds several candidates: {'; '.join(list(found)[:30])}. Choose one with variable (--variable)."
        )
    if not found and len(readable) == 1 and (reader := search.reading(readable[0], True)):
        return reader()
    if not found:
        pickled = " Pickled objects in it are never opened." * (len(readable) < len(variables))
        raise InputError(
            f"Nothing in {file} looks like spike times, counts or waveforms.{pickled} "
            f"Name one of its variables with variable (--variable): {listing(readable, 30) or 'it has none'}."
        )
    return next(iter(found.values()))()
