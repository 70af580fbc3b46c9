"""Moments that touch many units at once and do not recur: a knock on the probe, a pause, the loss of a shank.

Such a coincidence is real, so no test of timing would reject it. It is found first, and left out.
"""

from __future__ import annotations

import numpy as np
from scipy.signal import find_peaks

from torchclust._dependence import constants
from torchclust._dependence.residuals import Activity

_WIDTHS = 1, 2, 4, 8, 16, 32, 64  # bins
_MOST_PEAKS = 10
_FEWEST_BINS = 60  # at a width, among which one can stand out
_LARGEST = 16.0  # of one neuron's squared z-score, so that it takes many


def changes(activity: Activity) -> list[np.ndarray]:
    """At each width, the squared z-scores of the change across each bin, summed over the neurons."""
    found = []
    for _ in _WIDTHS:
        if activity.counts.shape[1] < _FEWEST_BINS:
            break
        residuals = activity.residuals()
        squares = np.square(residuals[:, 2:] - residuals[:, :-2])
        squares /= squares.mean(1, keepdims=True) + 1e-9
        found.append(np.minimum(squares, _LARGEST).sum(0))
        activity = activity.coarser()
    return found


def _outstanding(heights: np.ndarray, chance: float) -> np.ndarray:
    """The indices of the few heights that a gap parts from all the others, and from what chance gives."""
    order = np.argsort(-heights, kind="stable")[:_MOST_PEAKS]
    below = np.append(np.sort(heights)[::-1][1 : _MOST_PEAKS + 1], 0)[: len(order)]
    above_gap = np.flatnonzero(heights[order] > constants.MOMENT * np.maximum(below, chance))
    return order[: above_gap.max(initial=-1) + 1]


def runs(mask: np.ndarray) -> np.ndarray:
    """(runs, 2): the first position of each run of true values, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def jolts(totals: list[np.ndarray], neurons: int, bins: int) -> np.ndarray:
    """A (bins,) mask, from the ``changes`` of so many neurons. Each moment is as narrow as it can be seen."""
    mask = np.zeros(bins, bool)
    for width, total in zip(_WIDTHS, totals, strict=False):
        excess = total - np.median(total)
        peaks = find_peaks(np.pad(excess, 1), distance=3)[0] - 1
        wider = mask.copy()
        for peak in peaks[_outstanding(excess[peaks], 3 * np.sqrt(2 * neurons))]:
            span = slice(peak * width, (peak + 3) * width)
            wider[span] |= not mask[span].any()
        mask = wider if len(runs(wider)) < constants.RECURRING else mask
    return mask


def pauses(spikes: np.ndarray) -> np.ndarray:
    """A (bins,) mask of the few silences of all units that are far longer than the others, from each bin's total."""
    silences = runs(spikes == 0)
    mask = np.zeros(len(spikes), bool)
    for start, stop in silences[_outstanding(np.diff(silences)[:, 0] * spikes.mean(), np.log(len(spikes) + 1))]:
        mask[start:stop] = True
    return mask


def padding(spikes: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A (bins,) mask of the ends of trials in which no unit fires, for longer than ever happens within a trial.

    ``spikes`` holds each bin's total, and ``first`` marks the trials' first bins.
    """
    silent = spikes == 0
    run = np.cumsum(first | ~silent | ~np.roll(silent, 1))
    length = np.bincount(run)[run]
    at_an_end = np.isin(run, run[first | np.roll(first, -1)])
    return silent & at_an_end & (length > length[silent & ~at_an_end].max(initial=0))
