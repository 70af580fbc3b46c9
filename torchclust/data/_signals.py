"""Behaviour and covariates: from whatever form they come in, to one value per bin of a recording."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchclust._utils.errors import DataWarning, InputError, in_unit, listing, outside_package
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign, Unchecked
from torchclust.data._arrays import as_array
from torchclust.data._conditions import file_and_column
from torchclust.data._readers import series as reader
from torchclust.data._readers.series import Series
from torchclust.data._recording import Recording, as_given, with_covariates

_LONGEST_GAP = 3.5  # usual intervals between samples, across which a signal is still interpolated
_SLOWEST_SAMPLING = 5.0  # seconds, beyond which the times are more likely milliseconds or frames
_LONGEST_OVERHANG = 200  # the signal's span over the recording's, beyond which they are too


class Bins(NamedTuple):
    """Where a recording's bins lie on its clock."""

    width: float
    lengths: np.ndarray  # per trial
    starts: np.ndarray

    @classmethod
    def of(cls, recording: Recording) -> Bins:
        return cls(recording.bin_width, as_given(recording).lengths, as_given(recording).starts)

    @property
    def trials(self) -> np.ndarray:
        """Each bin's."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def first(self) -> np.ndarray:
        """Each trial's first bin."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def centres(self) -> np.ndarray:
        within = np.arange(self.lengths.sum()) - self.first[self.trials]
        return self.starts[self.trials] + (within + 0.5) * self.width

    def check_clock(self, what: str, remedy: str) -> None:
        if len(self.starts) > 1 and not self.starts.any():
            raise InputError(f"The recording's trials have no times, so {what} cannot be placed in them. {remedy}")


def _named(text: str, source: Unchecked, decimal: str | None) -> dict[str, Series]:
    """A file, ``file:name``, or a name in the ``source``; or several of those, with commas."""
    if "," in text and not Path(text).expanduser().is_file():
        return _joined([_named(part.strip(), source, decimal) for part in text.split(",") if part.strip()])
    if found := file_and_column(text):
        return reader.read(*found, decimal)
    if isinstance(source, list | tuple | dict) and source:  # of inputs that are joined, the first
        source = next(iter(source.values() if isinstance(source, dict) else source))
    is_file = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_file()
    if is_file and Path(source).suffix.lower() in (".nwb", ".mat", ".npz", ".h5", ".hdf5"):
        return reader.read(Path(source).expanduser(), text, decimal)
    raise InputError(f"There is no file {text!r}. Give a file of signals, or FILE:NAME for one of them.")


def _joined(parts: list[dict[str, Series]]) -> dict[str, Series]:
    names = [name for part in parts for name in part]
    if len(set(names)) < len(names):
        raise InputError(f"Two signals are called {max(names, key=names.count)!r}. Give each once, by its own name.")
    return {name: value for part in parts for name, value in part.items()}


def _from_frame(frame: Foreign) -> dict[str, Series]:
    """Its times are a column, or an index of seconds. A table without either has a row per bin."""
    names = [str(name) for name in frame.columns]
    time = reader.time_among(names, "The table")
    times = None if time is None else frame.iloc[:, time]
    if times is None and (frame.index.dtype.kind in "fm" or reader.time_among([str(frame.index.name)], "") == 0):
        times = frame.index
    if times is not None and times.dtype.kind not in "iufm":
        raise InputError("The table's times are dates or words. Give seconds on the recording's clock.")
    if times is not None:
        is_timedelta = times.dtype.kind == "m"
        times = np.asarray(times) / np.timedelta64(1, "s") if is_timedelta else reader.seconds(str(times.name), times)
    numeric = (k for k, kind in enumerate(frame.dtypes) if k != time and kind.kind in "biuf")
    return _joined([{names[k]: Series(frame.iloc[:, k].to_numpy(np.float64, na_value=np.nan), times)} for k in numeric])


def _from_object(name: str, value: Unchecked) -> dict[str, Series]:
    if is_instance(value, "Tsd"):
        return {name: Series(np.asarray(value.values, np.float64), np.asarray(value.t))}
    if is_instance(value, "TsdFrame", "DataFrame"):
        return _from_frame(value.as_dataframe() if is_instance(value, "TsdFrame") else value)
    if hasattr(value, "to_frame"):
        return _joined([{name: each} for each in _from_frame(value.to_frame("signal")).values()])
    if isinstance(value, tuple) and len(value) == 2:
        times = np.asarray(as_array(in_unit(name, value[0], "seconds"), name), np.float64).ravel()
        return reader.by_column(name, np.asarray(as_array(value[1], name)), times)
    is_ragged = isinstance(value, list) and len(value) > 0 and np.ndim(value[0]) == 1
    values = as_array(np.concatenate(value) if is_ragged else value, name)
    return {name: Series(np.asarray(values, np.float64).ravel())}


def gathered(given: Unchecked, source: Unchecked = None, decimal: str | None = None) -> dict[str, Series]:
    """``source`` is the input, in which plain names are looked up."""
    if isinstance(given, str | os.PathLike):
        found = _named(str(given), source, decimal)
    elif isinstance(given, Mapping):
        found = _joined([_from_object(str(name), value) for name, value in given.items()])
    else:
        found = _from_object(str(getattr(given, "name", None) or "signal"), given)
    if not 0 < len(found) <= reader.MOST_SIGNALS:
        raise InputError(f"There are {len(found)} signals. Give from 1 to {reader.MOST_SIGNALS}, as numbers.")
    return found


def _resampled(name: str, times: np.ndarray, values: np.ndarray, bins: Bins) -> np.ndarray:
    """The mean of the samples in each bin. A bin without any is interpolated, unless it lies in a gap."""
    distinct = np.unique(times[np.isfinite(times)])
    known = np.flatnonzero(np.isfinite(times) & np.isfinite(values))
    if len(distinct) < 2 or len(known) < 2:
        raise InputError(f"{name} has fewer than two values with times. Check the file, or leave it out.")
    known = known[np.argsort(times[known], kind="stable")]
    times, values = times[known], values[known]
    centres = bins.centres
    interval = float(np.median(np.diff(distinct)))
    edges = np.searchsorted(times, centres + np.array([[-0.5], [0.5]]) * bins.width - 1e-6 * bins.width)
    sums = np.diff(np.append(0.0, np.cumsum(values - values.mean()))[edges], axis=0)[0]
    counts = edges[1] - edges[0]
    after = np.searchsorted(times, centres).clip(1, len(times) - 1)
    is_near = (
        (times[after] - times[after - 1] < _LONGEST_GAP * interval) & (times[0] <= centres) & (centres <= times[-1])
    )
    between = np.where(is_near, np.interp(centres, times, values), np.nan)
    result = np.where(counts > 0, values.mean() + sums / np.maximum(counts, 1), between)
    spans = (
        f"{name} runs from {times[0]:g} to {times[-1]:g} s, "
        f"and the recording from {centres.min():g} to {centres.max():g} s."
    )
    remedy = "Give seconds on the recording's clock, or name the unit, as in time_ms."
    overhangs = np.ptp(times) > _LONGEST_OVERHANG * np.ptp(centres)
    if np.isnan(result).all() or (overhangs and interval > 2 * bins.width):
        raise InputError(f"{spans} {remedy}")
    if overhangs or interval > max(_SLOWEST_SAMPLING, 2 * bins.width):
        warnings.warn(f"{spans} Are its times seconds? {remedy}", DataWarning, stacklevel=outside_package())
    return result


def _held(times: np.ndarray, values: np.ndarray, bins: Bins) -> np.ndarray:
    """Each bin's mean of a signal that is zero at first, and keeps each value until the next."""
    edges = bins.centres + np.array([[-0.5], [0.5]]) * bins.width
    knots = np.append(times, np.inf).clip(edges.min(), edges.max())
    areas = np.interp(edges, knots, np.append(0.0, np.cumsum(values * np.diff(knots))))
    return ((areas[1] - areas[0]) / bins.width).round(6)


def angles_among(angles: Unchecked, signals: Mapping[str, Unchecked]) -> list[str]:
    """From names in a sequence, or in one text with commas."""
    names = [name.strip() for name in angles.split(",")] if isinstance(angles, str) else list(map(str, angles or ()))
    if unknown := [name for name in names if name not in signals]:
        raise InputError(
            f"There is no signal {unknown[0]!r} to take for an angle. There are: {listing(list(signals))}."
        )
    return names


def _angle_on_bins(name: str, series: Series, bins: Bins) -> np.ndarray:
    """Through its cosine and sine, since the mean of 0.1 and 6.2 is no 3.15."""
    known = series.values[np.isfinite(series.values)]
    if len(known) > 1 and np.abs(np.diff(known)).max() > 4 * np.pi:
        raise InputError(f"The angle {name} runs from {known.min():g} to {known.max():g}. Give it in radians.")
    values = np.where(np.isfinite(series.values), series.values, np.nan)
    cosine, sine = (on_bins({name: Series(part(values), series.times)}, bins)[name] for part in (np.cos, np.sin))
    return np.arctan2(sine, cosine) % (2 * np.pi)


def on_bins(signals: dict[str, Series], bins: Bins, angles: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Each as (bins,) values, with the trials end to end, and NaN where it is not known."""
    result = {}
    for name, (values, times, is_stepped) in signals.items():
        if name in angles:
            result[name] = _angle_on_bins(name, signals[name], bins)
        elif times is not None:
            bins.check_clock(name, "Give one value per bin, without times.")
            result[name] = _held(times, values, bins) if is_stepped else _resampled(name, times, values, bins)
        elif len(values) in (bins.lengths.sum(), len(bins.lengths)):
            values = values if len(values) == bins.lengths.sum() else values[bins.trials]
            result[name] = np.where(np.isfinite(values), values, np.nan)
        else:
            raise InputError(
                f"{name} has {len(values):,} values and no times, and the recording has {bins.lengths.sum():,} bins. "
                "Give one value per bin or per trial, or add times in seconds: in a file, as a column 'time'."
            )
    return result


def gap_notes(signals: dict[str, np.ndarray]) -> list[str]:
    """On behaviour that does not cover the recording. The last few bins often lack a sample, and go unmentioned."""
    shares = {name: np.isnan(values).mean() for name, values in signals.items()}
    return [
        f"{name} is missing in {share:.0%} of the bins, which are left out of its correlations."
        for name, share in shares.items()
        if share >= 0.01
    ]


def as_covariates(recording: Recording, given: dict[str, Series]) -> Recording:
    """The recording with these signals as covariates, each with its mean in its gaps."""
    signals = on_bins(given, Bins.of(recording))
    observed = as_given(recording).any_observed
    notes = [f"Added the covariates {', '.join(signals)}."]
    for name, values in signals.items():
        missing = np.isnan(values[observed]).mean()
        known = Bins.of(recording).centres[np.isfinite(values)]
        covered = f"; it is known from {known.min():g} to {known.max():g} s" if len(known) else ""
        problem = f"The covariate {name} is missing in {missing:.1%} of the bins{covered}."
        if missing > 0.5:
            raise InputError(f"{problem} Choose that stretch with start and stop, or leave the covariate out.")
        if missing:
            notes.append(f"{problem} Those bins get its mean, so there it can still make neurons fire together.")
    filled = [np.where(np.isnan(each), np.nanmean(each[observed]), each) for each in signals.values()]
    result = with_covariates(recording, np.array(filled))
    result.notes += tuple(notes)
    return result
