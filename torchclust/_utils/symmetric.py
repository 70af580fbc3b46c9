"""Symmetric matrices by their distinct entries: the diagonal, and then the pairs above it."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np


class Packing(NamedTuple):
    """Of symmetric matrices of one size."""

    left: np.ndarray  # (entries,): each one's row
    right: np.ndarray
    entry: np.ndarray  # (size, size): where each element is packed


@cache
def packing(size: int) -> Packing:
    above = np.triu_indices(size, 1)
    left, right = (np.concatenate([np.arange(size), side]) for side in above)
    entry = np.zeros((size, size), np.int64)
    entry[left, right] = entry[right, left] = np.arange(len(left))
    return Packing(left, right, entry)
