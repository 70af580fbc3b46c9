"""Numbering the values that a recording holds, so that they can be tallied.

A whole count is its own number. Fractions are rounded to five binary digits, and numbered by the bits that are left.
"""

from __future__ import annotations

import numpy as np

_DROPPED_BITS = 19  # of a float32's 23


def numbers_of(fractions: np.ndarray) -> np.ndarray:
    bits = np.abs(fractions).astype(np.float32).view(np.int32)
    return (bits + (1 << (_DROPPED_BITS - 1))) >> _DROPPED_BITS


def fractions_of(numbers: np.ndarray) -> np.ndarray:
    return (numbers.astype(np.int32) << _DROPPED_BITS).view(np.float32)


def rounded(fractions: np.ndarray) -> np.ndarray:
    """The nearest values whose tally is exact. They differ by at most 3%."""
    return fractions_of(numbers_of(fractions))


def by_row(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct whole numbers above zero in a table, and how often each row has each."""
    places = np.flatnonzero(numbers > 0)
    found = numbers.take(places).astype(np.int64)
    is_present = np.bincount(found) > 0
    count = int(is_present.sum())
    cells = places // numbers.shape[1] * count + (is_present.cumsum() - 1)[found]
    return np.flatnonzero(is_present), np.bincount(cells, minlength=len(numbers) * count).reshape(len(numbers), count)
