"""Sequences: the lag by which each neuron trails the others of its group.

Groups are grown greedily from the best pairs, each neuron at its best lag against the sum of the others. That only
proposes lags. Those are kept that the test accepts, when it pays for every lag that could have been chosen.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from torchclust._dependence.bands import whitened
from torchclust._dependence.residuals import Activity
from torchclust._utils import pace

# Effort, and what is worth proposing.
_BANDS = 1, 4, 16  # each keeps the slowest such part of the spectrum
_MOST_CELLS = 1 << 22
_PROMISING = 3.5  # a normal score
_ONE_BY_ONE = 10  # members; further ones join together
_SETTLING = 2


def trailing(values: np.ndarray, lags: np.ndarray, lengths: np.ndarray, fill: float) -> np.ndarray:
    """Each of the (neurons, bins) rows moved earlier by its lag, within each trial."""
    bins = np.arange(values.shape[1])
    ends = np.repeat(np.cumsum(lengths), lengths)
    result = values.astype(np.float32)
    for lag in np.unique(lags[lags > 0]):
        result[lags == lag] = np.where(bins + lag < ends, np.roll(result[lags == lag], -lag, 1), fill)
    return result


def _scores(signals: np.ndarray, template: np.ndarray, reach: int) -> np.ndarray:
    """(signals, 2 reach + 1) normal scores that each trails the template by -reach to reach bins."""
    moved = sliding_window_view(np.pad(template, reach), len(template))[::-1].T
    return signals @ moved / np.sqrt(np.square(signals) @ np.square(moved) + 1e-12)


def _pairs(signals: np.ndarray, reach: int) -> np.ndarray:
    """(signals, signals) the highest score at any lag."""
    squares = np.square(signals)
    best = np.zeros((len(signals),) * 2, np.float32)
    for lag in pace.counted(range(reach + 1), "lags"):
        end = signals.shape[1] - lag
        spread = np.sqrt(squares[:, lag:] @ squares[:, :end].T + 1e-12)
        best = np.maximum(best, signals[:, lag:] @ signals[:, :end].T / spread)
    np.fill_diagonal(best, 0)
    return np.maximum(best, best.T)


def _grown(signals: np.ndarray, first: int, free: np.ndarray, reach: int, least: float) -> dict[int, int]:
    """The members that follow one neuron, with their lags behind it. No two differ by more than the reach."""
    members = {first: 0}
    choices = np.arange(-reach, reach + 1)

    def scores(rows: np.ndarray, others: dict[int, int], total: np.ndarray) -> np.ndarray:
        is_possible = (choices >= max(others.values()) - reach) & (choices <= min(others.values()) + reach)
        return np.where(is_possible, _scores(signals[rows], total, reach), -np.inf)

    total = signals[first].copy()
    while len(rows := np.setdiff1d(np.flatnonzero(free), list(members))):
        found = scores(rows, members, total)
        best = found.max(1)
        joining = np.argsort(-best)[: 1 if len(members) < _ONE_BY_ONE else None]
        if not len(joining := joining[best[joining] > least]):
            break
        for position in joining:
            lag = choices[found[position].argmax()]
            members[rows[position]] = np.clip(lag, max(members.values()) - reach, min(members.values()) + reach)
            total += np.roll(signals[rows[position]], -members[rows[position]])
    for row in list(members) * _SETTLING * (len(members) > 2):
        total -= np.roll(signals[row], -members.pop(row))
        members[row] = choices[scores(np.array([row]), members, total).argmax()]
        total += np.roll(signals[row], -members[row])
    return members


def proposed(activity: Activity, reach: int) -> np.ndarray:
    """(neurons,) lags from 0 to the reach, in bins. A long recording gives its middle."""
    neurons, bins = activity.counts.shape
    kept = min(bins, max(_MOST_CELLS // neurons, 100 * reach, 5000))
    spectrum = whitened(activity.during(np.arange(kept) + (bins - kept) // 2).residuals(), np.zeros(0, np.int64))
    bands = [fft.idct(np.pad(spectrum[:, : kept // part], ((0, 0), (1, 0))), n=kept, norm="ortho") for part in _BANDS]
    # Where a band is narrow, neighbouring bins say the same, and the score counts them too often.
    pairs = np.stack([_pairs(signals, reach) / np.sqrt(part) for signals, part in zip(bands, _BANDS, strict=True)])
    lags = np.zeros(neurons, np.int64)
    free = np.ones(neurons, bool)
    while free.sum() > 1:
        rows = np.flatnonzero(free)
        partners = np.sort(pairs[:, rows][:, :, rows], 2)[..., -3:]
        band, first = np.unravel_index(partners.sum(2).argmax(), partners.shape[:2])
        if partners[band, first, -1] < _PROMISING:
            break
        members = _grown(bands[band], int(rows[first]), free, reach, _PROMISING * np.sqrt(_BANDS[band]))
        lags[list(members)] = np.array(list(members.values())) - min(members.values())
        free[list(members)] = False
    return lags
