"""Stretches in which no unit fires for so long that nothing can have been recorded."""

from __future__ import annotations

import numpy as np

_FEWEST_SPIKES = 50
_SHORTEST = 10.0  # seconds
_LONGER = 10  # times the longest of the usual gaps
_MISSING_SPIKES = 20


def late_start(seconds: np.ndarray) -> float | None:
    """The first spike, if the clock has run long before it."""
    first = float(seconds.min())
    if len(seconds) < _FEWEST_SPIKES or first < max(_SHORTEST, 0.01 * float(seconds.max())):
        return None
    return first if first > _LONGER * np.quantile(np.diff(np.sort(seconds)), 0.999) else None


def pauses(seconds: np.ndarray, start: float, stop: float) -> list[str]:
    """A note on the longest such stretch within a time range."""
    times = np.sort(seconds[(seconds >= start) & (seconds <= stop)])
    if len(times) < 4 * _FEWEST_SPIKES:
        return []
    edges = np.concatenate([[start], times, [stop]])
    gaps = np.diff(edges)
    longest = int(gaps.argmax())
    if gaps[longest] < max(_SHORTEST, 10 * _LONGER * np.quantile(gaps, 0.99)):
        return []
    return [
        f"No unit fires from {edges[longest]:g} s to {edges[longest + 1]:g} s, which is fitted as silence. "
        "If nothing was recorded then, give start and stop, or the recorded intervals as events."
    ]


def trial_ends(seconds: np.ndarray, trials: np.ndarray, start: float) -> np.ndarray:
    """The last spike of all for each trial; or each one's own, if some have clearly ended before that."""
    ends = np.full(trials.max() + 1, start)
    np.maximum.at(ends, trials, seconds)
    later = len(seconds) - np.searchsorted(np.sort(seconds), ends, "right")
    longer = len(ends) - np.searchsorted(np.sort(ends), ends, "right")
    return ends if (later > _MISSING_SPIKES * np.maximum(longer, 1)).any() else np.full(len(ends), ends.max())
