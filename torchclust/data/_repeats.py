"""Trials that repeat a condition."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

_DRIFT = 3.0  # trials: the standard deviation of the window within which a neuron's gain holds
_ROUNDS = 2


def _sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """From (rows, bins) to (rows, groups)."""
    size = groups.max() + 1
    return np.array([np.bincount(groups, row, size) for row in values]).reshape(len(values), size)


class Repeats(NamedTuple):
    """For each bin of the trials laid end to end. A *cell* is one bin of all the trials of one condition."""

    trials: np.ndarray
    cells: np.ndarray  # the condition's number times the longest trial's length, plus the bin within the trial

    @classmethod
    def of(cls, lengths: np.ndarray, conditions: np.ndarray | None) -> Repeats:
        kinds = 0 * lengths if conditions is None else np.unique(conditions, return_inverse=True)[1]
        trials = np.repeat(np.arange(len(lengths)), lengths)
        within = np.arange(len(trials)) - (np.cumsum(lengths) - lengths)[trials]
        return cls(trials, kinds[trials] * lengths.max() + within)

    def during(self, bins: np.ndarray) -> Repeats:
        return Repeats(self.trials[bins], self.cells[bins])

    @property
    def freedom(self) -> float:
        """The share of the degrees of freedom that the cells' means leave."""
        sizes = np.bincount(self.cells)
        return float((sizes[sizes > 1] - 1).sum() / max(sizes[sizes > 1].sum(), 1))

    def means(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """(rows, cells): the sum of the values over that of the weights, which are one by default."""
        totals = np.bincount(self.cells) if weights is None else _sums(weights, self.cells)
        return _sums(values, self.cells) / np.maximum(totals, 1e-12)

    def gains(self, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """(rows, bins) the slowly changing factor between the two."""
        found, due = (
            gaussian_filter1d(_sums(each, self.trials), _DRIFT, mode="nearest") for each in (counts, expected)
        )
        return ((found + 0.1) / (due + 0.1))[:, self.trials]

    def expected(self, counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Some first (rows, bins) ``rates``, times a drifting gain and a mean response that fit the counts."""
        rates = rates * self.means(counts, rates)[:, self.cells]
        for _ in range(_ROUNDS):
            rates = rates * self.gains(counts, rates)
            rates = rates * self.means(counts, rates)[:, self.cells]
        return rates.astype(np.float32)
