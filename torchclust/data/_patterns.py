"""Masks that hide part of a recording, without an array of the recording's size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchclust._utils.types import Matrix
from torchclust.data._binning import LazyMatrix


class Pattern(NamedTuple):
    """A (neurons, bins) mask in which many bins are alike."""

    table: np.ndarray  # (neurons, kinds of bins), or one row for all neurons
    columns: np.ndarray  # (bins,): each one's kind

    @classmethod
    def of_neurons(cls, chosen: np.ndarray, bins: int) -> Pattern:
        return cls(chosen[:, None], np.zeros(bins, np.int64))

    @classmethod
    def of_bins(cls, chosen: np.ndarray) -> Pattern:
        return cls(np.array([[False, True]]), chosen.astype(np.int64))

    def __invert__(self) -> Pattern:
        return Pattern(~self.table, self.columns)

    def at(self, bins: slice, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        return (self.table[rows] if len(self.table) > 1 else self.table)[:, self.columns[bins]]


class TrialMask(LazyMatrix):
    """A pattern's part in one trial, within whatever mask that had before."""

    dtype = np.dtype(bool)

    def __init__(self, pattern: Pattern, bins: slice, neurons: int, earlier: Matrix | None) -> None:
        self._pattern = pattern._replace(columns=pattern.columns[bins])
        self._earlier = earlier
        self.shape = neurons, len(self._pattern.columns)

    def __getitem__(self, index: tuple[slice | np.ndarray, slice]) -> np.ndarray:
        rows, bins = index
        mask = self._pattern.at(bins, rows)
        mask = np.broadcast_to(mask, (len(np.arange(self.shape[0])[rows]), mask.shape[1]))
        return mask if self._earlier is None else mask & np.asarray(self._earlier[index], dtype=bool)
