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
