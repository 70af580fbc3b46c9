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

REACH = 8  # the recording's length over the longest shift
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
        Pearson's, over the bins in which both are known; NaN if either is constant. With an angle, it is the
        correlation with the cosine around the ``preferred`` angle that fits best, and so never negative.
    p_value : array of shape (populations, signals)
        The share of shifts in time at which any pair correlates as remarkably. It allows for the number of pairs.
    preferred : array of shape (populations, signals)
        The angle at which the activity is highest, from 0 to 2 pi; NaN for a signal that is no angle.
    """

    populations: np.ndarray
    names: list[str]
    correlation: np.ndarray
    p_value: np.ndarray
    preferred: np.ndarray | None = None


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


def _axes(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two uncorrelated signals of unit variance that span the cosine and the sine; and the map from those."""
    both = np.stack([np.cos(angle), np.sin(angle)])
    variances, axes = np.linalg.eigh(np.cov(both[:, np.isfinite(angle)]))
    mapping = axes.T * np.where(variances > 1e-12, variances.clip(1e-12) ** -0.5, 0)[:, None]
    return mapping @ both, mapping


def _scores(courses: np.ndarray, axes: np.ndarray, reach: int) -> np.ndarray:
    """Each correlation's size, over its typical size at all shifts."""
    squares = np.square([_sliding(courses[:, reach : courses.shape[1] - reach], signal) for signal in axes])
    found = np.sqrt(np.where(np.isnan(squares).all(0), np.nan, np.nansum(squares, 0)))
    typical = np.sqrt(np.nansum(found**2, 1) / np.maximum(np.isfinite(found).sum(1), 1))
    return found / np.maximum(typical, 1e-12)[:, None]


def correlations(
    populations: np.ndarray, courses: np.ndarray, signals: dict[str, np.ndarray], angles: list[str]
) -> Correlations:
    plain, preferred = np.full((2, len(populations), len(signals)), np.nan)
    if not len(populations):
        return Correlations(populations, list(signals), plain, plain, preferred)
    reach = courses.shape[1] // REACH
    tables = []
    for column, (name, signal) in enumerate(signals.items()):
        axes = signal[None]
        if name in angles:
            axes, mapping = _axes(np.where(np.isfinite(courses[0]), signal, np.nan))
            along = np.nan_to_num(np.hstack([_sliding(courses, axis) for axis in axes]))
            plain[:, column] = np.linalg.norm(along, axis=1)
            preferred[:, column] = np.angle(along @ mapping @ [1, 1j]) % (2 * np.pi)
        else:
            plain[:, column] = _sliding(courses, signal)[:, 0]
        tables.append(_scores(courses, axes, reach))
    # Doubling makes the test conservative, although the shifts do not form a group.
    return Correlations(populations, list(signals), plain, np.minimum(2 * family_wise(tables, reach).T, 1), preferred)
