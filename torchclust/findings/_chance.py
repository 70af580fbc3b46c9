"""P-values that allow for how many things were tested."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

LEVEL = 0.05


def family_wise(tables: Iterable[np.ndarray], actual: int = 0) -> np.ndarray:
    """Westfall and Young's (1993) maximum statistic, as (tables, tests) p-values.

    A table has a row per test, and a column per rearrangement of the data, the ``actual`` one included. Its scores are
    on one scale, and higher where they are more remarkable. A test that could not be made is NaN.
    """
    observed = []
    highest = np.array(-np.inf)
    for table in tables:
        observed.append(table[:, actual])
        highest = np.fmax(highest, np.fmax.reduce(table, initial=-np.inf))
    scores = np.array(observed)
    beaten = np.searchsorted(np.sort(highest, None), scores - 1e-9)
    return np.where(np.isnan(scores), np.nan, 1 - beaten / highest.size)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjustment. A test that could not be made is NaN."""
    order = np.argsort(p_values)
    tests = np.isfinite(p_values).sum() - np.arange(len(order))
    return np.maximum.accumulate(p_values[order] * tests).clip(max=1)[np.argsort(order)]


def in_words(p_value: float) -> str:
    return "" if np.isnan(p_value) else "p < 0.002" if p_value < 0.002 else f"p = {p_value:.2g}"
