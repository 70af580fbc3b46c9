"""How much more the counts vary between trials than independent spikes would.

Bursts, slow fluctuations and responses of varying size all make a sum over trials less certain than its binomial says.
The factor is measured on sums over windows, as the squared residuals over their expectation, with the windows of the
time scale at which it is largest. A gain that holds for a whole trial cancels from the jump, and so does not count.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_WINDOWS = 32, 8  # per trial, at the finer scales; the coarsest has one before the onset and one after it
_FITTING_ROUNDS = 4


class Windows(NamedTuple):
    """Both arrays have the shape (trials, neurons, windows)."""

    counts: np.ndarray
    bins: np.ndarray  # that were observed


def window_starts(onset: int, length: int) -> list[np.ndarray]:
    """The first bins of the windows at each scale, finest first. Every start is one of the finest scale's too."""
    width = max(1, length // _WINDOWS[0])
    widths = (width * _WINDOWS[0] // count for count in _WINDOWS)
    return [np.union1d(0, np.arange(onset % each, length, each)) for each in widths] + [np.union1d(0, onset)]


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.maximum(whole, 1e-12)


def _residuals(counts: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one condition, those of a gain per trial times a rate per window; and their variances under Poisson's law."""
    expected = bins
    for axis in (0, 2) * _FITTING_ROUNDS:
        expected = expected * _share(counts.sum(axis, keepdims=True), expected.sum(axis, keepdims=True))
    free = [1 - _share(expected, expected.sum(axis, keepdims=True)) for axis in (0, 2)]
    total = counts.sum((0, 2), keepdims=True)
    return counts - expected, expected * free[0] * free[1] * total / np.maximum(total - 1, 1)


def _at_scales(windows: Windows, starts: list[np.ndarray], conditions: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    found = []
    for some in starts:
        counts, bins = (np.add.reduceat(part, np.searchsorted(starts[0], some), axis=2) for part in windows)
        parts = [_residuals(counts[conditions == each], bins[conditions == each]) for each in np.unique(conditions)]
        found.append(tuple(np.concatenate(each) for each in zip(*parts, strict=True)))
    return found


def _excess(squares: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Their ratio, but no less than one, and one where there is nothing to go by."""
    return np.maximum((squares + 1) / (expected + 1), 1.0)


def inflation(windows: Windows, starts: list[np.ndarray], conditions: np.ndarray) -> np.ndarray:
    """Each neuron's factor."""
    scales = _at_scales(windows, starts, conditions)
    return np.max([_excess((errors**2).sum((0, 2)), variances.sum((0, 2))) for errors, variances in scales], 0)


def pooled_inflation(windows: Windows, starts: list[np.ndarray], conditions: np.ndarray, weights: np.ndarray) -> float:
    """The factor for a weighted sum over the neurons. It is higher than theirs where they vary together."""
    scales = _at_scales(windows, starts, conditions)
    pooled = ((errors.mT @ weights, variances.mT @ weights**2) for errors, variances in scales)
    return float(max(_excess((errors**2).sum(), variances.sum()) for errors, variances in pooled))


def over_trials(counts: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Each neuron's factor from its (neurons, trials) totals before any change, around their one rate."""
    share = _share(draws, draws.sum(1, keepdims=True))
    expected = counts.sum(1, keepdims=True) * share
    return _excess(((counts - expected) ** 2).sum(1), (expected * (1 - share)).sum(1))
