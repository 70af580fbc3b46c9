"""Optical activity of any kind and unit, turned into events that are on the scale of spike counts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchclust._utils import memory
from torchclust.data._store import Store
from torchclust.data._tally import rounded

KINDS = {"dff": "dF/F", "raw": "raw fluorescence", "deconvolved": "deconvolved activity"}
_GLIMPSE_CELLS, _GLIMPSE_FRAMES = 32, 4_000
_CELLS_PER_READ = 1 << 21
_AT_FLOOR = 0.05  # the least share of a deconvolved cell's frames that lie at its lowest value
_TRACE_LIKE = 0.7  # a correlation between neighbouring frames that events do not reach
_TREND_STRETCHES = 24
_TREND_SD = 0.5  # of the prior on each coefficient of a log trend
_LARGEST_TREND = math.log(3)
_NEGLIGIBLE = 1 / 16  # of a typical event


class Events(NamedTuple):
    store: Store
    scale: np.ndarray  # (neurons,): a typical event, in the unit of the given values
    decay_time: float | None = None  # in seconds, where traces were deconvolved


def _read(given: Store, rows: np.ndarray, frames: int) -> np.ndarray:
    """The first frames of some cells, with NaN where they are unobserved."""
    values, seen = given.read(rows, 0, min(frames, given.n_bins))
    return np.where(seen, values.astype(np.float64), np.nan)


def _glimpse(given: Store) -> np.ndarray:
    rows = np.flatnonzero(given.exposure)
    frames = int(np.flatnonzero(given.any_observed)[:_GLIMPSE_FRAMES][-1]) + 1
    return _read(given, rows[:: math.ceil(len(rows) / _GLIMPSE_CELLS)], frames)


def _floors(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's lowest value, and whether it rests there often."""
    seen = ~np.isnan(values)
    low = values.min(1, keepdims=True, where=seen, initial=np.inf)
    high = values.max(1, keepdims=True, where=seen, initial=-np.inf)
    low, high = np.where(seen.any(1, keepdims=True), [low, high], 0.0)
    resting = (values <= low + 1e-6 * (high - low)).sum(1, keepdims=True)
    return low, resting > np.maximum(_AT_FLOOR * seen.sum(1, keepdims=True), 1)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over each cell's observed frames; zero if it has none."""
    return np.nansum(values, axis=1, keepdims=True) / np.maximum((~np.isnan(values)).sum(1, keepdims=True), 1)


def guessed_kind(given: Store) -> str:
    """Events rest at a floor and jump from it. Traces do not; and raw ones stay above zero."""
    values = _glimpse(given)
    low, rests = _floors(values)
    variance = _mean((values - _mean(values)) ** 2)
    jumps = _mean(np.diff(values) ** 2) / 2 >= (1 - _TRACE_LIKE) * variance
    varies = variance > 0
    if not varies.any() or (rests & jumps)[varies].mean() >= 0.5:
        return "deconvolved"
    return "raw" if (low > 0)[varies].mean() > 0.5 else "dff"


def typical_sizes(events: np.ndarray) -> np.ndarray:
    """The (cells, 1) unit in which the fast fluctuations of the events are as large as a Poisson count's."""
    mean = _mean(events)
    sizes = _mean(np.diff(events) ** 2) / 2 / np.where(mean > 0, mean, 1.0)
    return np.where(sizes > 0, sizes, np.where(mean > 0, mean, 1.0))


def _trends(events: np.ndarray) -> np.ndarray:
    """Each cell's slowest change, as a (cells, frames) factor: a Poisson regression on a parabola in time.

    Bleaching shrinks the events of all cells together, which would otherwise make them one population.
    """
    frames = events.shape[1]
    edges = np.unique(np.linspace(0, frames, _TREND_STRETCHES + 1).astype(np.int64))
    totals = np.add.reduceat(np.nan_to_num(events), edges[:-1], axis=1)
    expected = np.add.reduceat(~np.isnan(events), edges[:-1], axis=1, dtype=np.float64) * _mean(events)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, frames), 2)
    coarse = basis[(edges[:-1] + edges[1:]) // 2]
    weights = np.zeros((len(events), 3))
    for _ in range(6):
        rates = expected * np.exp(weights @ coarse.T)
        information = np.einsum("ns,si,sj->nij", rates, coarse, coarse) + np.eye(3) / _TREND_SD**2
        gradient = (totals - rates) @ coarse - weights / _TREND_SD**2
        weights += np.linalg.solve(information, gradient[..., None])[..., 0].clip(-1, 1)
    return np.exp((weights @ basis.T).clip(-_LARGEST_TREND, _LARGEST_TREND))


def events_of(given: Store, kind: str, frame_seconds: float) -> Events:
    from torchclust.data import _deconvolution as deconvolution  # its compiler is slow to import

    memory.check(
        4 * given.n_neurons * given.n_bins,
        f"Finding the events of {given.n_neurons:,} cells in {given.n_bins:,} frames",
        "Take fewer cells or a shorter stretch.",
    )
    first = np.isin(np.arange(given.n_bins), given.edges)
    decay = None
    if kind != "deconvolved":
        sample = deconvolution.standardized(_glimpse(given), frame_seconds)[0]
        decay = deconvolution.best_decay(sample, first[: sample.shape[1]])
    result = np.empty((given.n_neurons, given.n_bins), np.float32)
    scale = np.empty(given.n_neurons)
    for rows in np.array_split(np.arange(given.n_neurons), min(given.n_neurons, 1 + result.size // _CELLS_PER_READ)):
        values = _read(given, rows, given.n_bins)
        if decay is None:
            low, rests = _floors(values)
            events, unit = np.maximum(values - low * rests, 0), np.ones_like(low)
        else:
            traces, unit = deconvolution.standardized(values, frame_seconds)
            events = deconvolution.deconvolved(traces, first, decay)[0]
        sizes = typical_sizes(events)
        events = events / sizes / _trends(events / sizes)
        result[rows] = np.where(np.isnan(events), np.nan, rounded(np.where(events > _NEGLIGIBLE, events, 0)))
        scale[rows] = (unit * sizes)[:, 0]
    return Events(given.holding(result), scale, decay and -frame_seconds / math.log(decay))
