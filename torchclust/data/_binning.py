"""Exact binning of spike times. Bins are closed on the left."""

from __future__ import annotations

from abc import ABC, abstractmethod
from fractions import Fraction
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError

MOST_BINS = 200_000_000
_LONGEST_SECONDS = 30 * 86_400
_MISMATCH = 100  # the ratio of two spans, beyond which one of them may be in milliseconds


def bin_indices(
    times: np.ndarray, start: float | np.ndarray, bin_width: float, rate: float | None = None
) -> np.ndarray:
    """Return the bin of each time, counted from ``start`` seconds.

    With a sample ``rate`` the times are sample numbers, and whole numbers are binned in exact
    arithmetic. Otherwise a time within rounding error of an edge counts as lying on it: 0.3 / 0.1 is
    2.9999999999999996 in floating point, and 0.3 s belongs to the fourth bin all the same.
    """
    if rate is not None and times.dtype.kind in "iu" and np.ndim(start) == 0 and len(times):
        width, origin = (_rational(float(value)) * _rational(rate) for value in (bin_width, start))
        scale = width.denominator * origin.denominator
        if (max(int(times.max()), -int(times.min())) + abs(origin) + width) * scale < 2**62:
            return (times.astype(np.int64) * scale - int(origin * scale)) // int(width * scale)
    seconds = times.astype(np.float64) / (rate or 1.0)
    slack = 4 * np.finfo(np.float64).eps * (np.abs(seconds) + np.abs(start))
    if times.dtype.kind == "f" and times.dtype.itemsize < 8:
        slack += np.spacing(np.abs(times)) / 2 / (rate or 1.0)
    return np.floor(np.clip((seconds - start + slack) / bin_width, -(2.0**62), 2.0**62)).astype(np.int64)


def _rational(value: float) -> Fraction:
    """The simple fraction that a float stands for, such as 1/30 for 0.0333...; else its decimal digits."""
    simple = Fraction(value).limit_denominator(1_000_000)
    return simple if float(simple) == value else Fraction(repr(value))


def whole_bins(start: float, stop: float, bin_width: float) -> int:
    """Count the complete bins between two times, and refuse none or an absurd number."""
    bins = int(bin_indices(np.array([float(stop)]), start, bin_width)[0])
    if bins < 1:
        raise InputError(
            f"From {start:g} s to {stop:g} s there is no complete bin of {bin_width:g} s. "
            "Give a smaller bin_width (it is in seconds) or a longer time range."
        )
    if bins > MOST_BINS:
        raise InputError(
            f"{stop - start:g} s in bins of {bin_width:g} s makes {bins:,} bins; the limit is {MOST_BINS:,}. "
            "If the times are samples or milliseconds, give sample_rate; else widen the bins or set start and stop."
        )
    return bins


def _is_unlike_seconds(times: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the times look like samples or milliseconds: a long span in which no unit ever fires quickly."""
    span = float(times.max())
    if span > _LONGEST_SECONDS or span <= 3600 or len(times) < 200:
        return span > _LONGEST_SECONDS
    order = np.lexsort((times, rows))
    gaps = np.diff(times[order].astype(np.float64))[np.diff(rows[order]) == 0]
    return len(gaps) >= 100 and bool(
        np.mean(gaps < 0.5) < 0.002 or (np.mean(gaps < 0.5) < 0.05 and np.median(gaps) > 10 and gaps.mean() > 50)
    )


def _unit_advice(times: np.ndarray) -> str:
    return (
        f"The spike times reach {float(times.max()):,.0f}, which does not look like seconds. For samples give "
        "sample_rate in Hz (--sample-rate), and for milliseconds sample_rate=1000."
    )


def check_seconds(times: np.ndarray, rows: np.ndarray) -> None:
    if _is_unlike_seconds(times, rows):
        raise InputError(f"{_unit_advice(times)} If they really are seconds, give start and stop.")


def unit_doubts(seconds: np.ndarray, rows: np.ndarray, start: float, stop: float) -> list[str]:
    """Whether a time range and the spikes seem to be in different units."""
    last = float(seconds.max(initial=start))
    if last - start > _MISMATCH * (stop - start) and _is_unlike_seconds(seconds, rows):
        return [_unit_advice(seconds)]
    if len(seconds) >= 200 and stop - start > _MISMATCH * (last - start) > 0:
        return [f"The time range ends at {stop:g} s, and the last spike is at {last:g} s. Give stop in seconds."]
    return []


class LazyMatrix(ABC):
    """A (neurons, bins) matrix that makes or fetches a stretch of bins when it is asked for."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]

    @abstractmethod
    def __getitem__(self, index: tuple[slice | np.ndarray, slice]) -> np.ndarray: ...


class BinnedSpikes(LazyMatrix):
    """Counts, stored as their spikes."""

    dtype = np.dtype(np.int32)

    def __init__(self, rows: np.ndarray, bins: np.ndarray, shape: tuple[int, int]) -> None:
        self._cells = np.sort(
            rows.astype(np.int64) * shape[1] + bins
        )  # so that a few rows are read as fast as a few bins
        self.shape = shape

    def __getitem__(self, index: tuple[slice | np.ndarray, slice]) -> np.ndarray:
        start, stop, _ = index[1].indices(self.shape[1])
        width = stop - start
        first_cells = np.arange(self.shape[0])[index[0]] * self.shape[1] + start
        begins, ends = np.searchsorted(self._cells, [first_cells, first_cells + width])
        spikes = ends - begins
        positions = np.arange(spikes.sum()) + np.repeat(ends - spikes.cumsum(), spikes)
        cells = self._cells[positions] - np.repeat(first_cells - width * np.arange(len(spikes)), spikes)
        return np.bincount(cells, minlength=len(spikes) * width).reshape(len(spikes), width).astype(self.dtype)


class ObservedIntervals(LazyMatrix):
    """A mask, stored as ranges of bins: each neuron's observed ones, and gaps common to all."""

    dtype = np.dtype(bool)

    def __init__(
        self, rows: np.ndarray, begins: np.ndarray, ends: np.ndarray, gaps: np.ndarray, shape: tuple[int, int]
    ) -> None:
        self._gaps = gaps
        self._rows = rows
        self._begins = begins
        self._ends = np.maximum(begins, ends)
        self.shape = shape

    def __getitem__(self, index: tuple[slice | np.ndarray, slice]) -> np.ndarray:
        start, stop, _ = index[1].indices(self.shape[1])
        edges = np.zeros((self.shape[0], stop - start + 1), np.int32)
        np.add.at(edges, (self._rows, np.clip(self._begins, start, stop) - start), 1)
        np.add.at(edges, (self._rows, np.clip(self._ends, start, stop) - start), -1)
        lost = np.zeros(stop - start + 1, np.int32)
        np.add.at(lost, np.clip(self._gaps, start, stop) - start, np.broadcast_to([1, -1], self._gaps.shape))
        return (edges[index[0], :-1].cumsum(1, dtype=np.int32) > 0) & (lost[:-1].cumsum() == 0)
