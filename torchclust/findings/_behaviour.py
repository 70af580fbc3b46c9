"""How closely each population follows a signal, judged against shifts in time.

Two slow signals correlate by chance far more than their number of bins suggests. So the middle of the recording is
compared with the signal at every shift of up to an eighth of its length, and counts only if it fits best near no shift.
The shifts do not wrap around, because two drifts would then always fit best without one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from torchclust.findings._chance import family_wise

_REACH = 8  # the recording's length over the longest shift
_FEWEST_BINS = 10


@dataclass(frozen=True)
class Correlations:
    """Each population's activity against each signal.

    Attributes
    ----------
    populations : array of shape (populations,)
        Their labels.
    names : list of str
        The signals'.
    correlation : array of shape (populations, signals)
        Pearson's, over the bins in which both are known; NaN if either is constant.
    p_value : array of shape (populations, signals)
        The share of shifts in time at which any pair correlates as remarkably. It allows for the number of pairs.
    """

    populations: np.ndarray
    names: list[str]
    correlation: np.ndarray
    p_value: np.ndarray


def _sliding(courses: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The (courses, shifts) correlations with every stretch of the signal that is as long as they are."""

    def summed(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return fftconvolve(theirs[None], ours[:, ::-1], "full", axes=1)[:, ours.shape[1] - 1 : len(theirs)]

    seen, known = (1.0 * np.isfinite(each) for each in (courses[:1], signal))
    x, y = _standard(courses), _standard(signal)
    count = np.maximum(summed(seen, known), 1)
    mean_x, mean_y = summed(x, known) / count, summed(seen, y) / count
    variances = (summed(x**2, known) / count - mean_x**2).clip(0) * (summed(seen, y**2) / count - mean_y**2).clip(0)
    is_defined = (variances > 1e-10) & (count > _FEWEST_BINS - 0.5)
    return np.where(is_defined, summed(x, y) / count - mean_x * mean_y, np.nan) / np.sqrt(variances.clip(1e-10))


def _standard(values: np.ndarray) -> np.ndarray:
    """With zero for NaN, and throughout a row that is constant."""
    known = np.ma.masked_invalid(values)
    spread = known.std(-1, keepdims=True)
    varies = spread > 1e-12 * abs(known).max(-1, keepdims=True)
    return np.ma.filled((known - known.mean(-1, keepdims=True)) / np.ma.masked_where(~varies, spread), 0.0)


def _scores(courses: np.ndarray, signal: np.ndarray, reach: int) -> np.ndarray:
    """Each correlation's size, over its typical size at all shifts."""
    found = np.abs(_sliding(courses[:, reach : courses.shape[1] - reach], signal))
    typical = np.sqrt(np.nansum(found**2, 1) / np.maximum(np.isfinite(found).sum(1), 1))
    return found / np.maximum(typical, 1e-12)[:, None]


def correlations(populations: np.ndarray, courses: np.ndarray, signals: dict[str, np.ndarray]) -> Correlations:
    if not len(populations):
        return Correlations(populations, list(signals), *np.zeros((2, 0, len(signals))))
    reach = courses.shape[1] // _REACH
    plain = np.hstack([_sliding(courses, signal) for signal in signals.values()])
    chance = family_wise((_scores(courses, signal, reach) for signal in signals.values()), reach).T
    # Doubling makes the test conservative, although the shifts do not form a group.
    return Correlations(populations, list(signals), plain, np.minimum(2 * chance, 1))
