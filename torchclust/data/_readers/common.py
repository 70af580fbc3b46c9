"""What the readers take and give."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from torchclust._utils.errors import InputError
from torchclust._utils.types import Unchecked
from torchclust.data._spikes import Spikes


@dataclass(frozen=True)
class Options:
    """The arguments of ``load`` that say how to read a file."""

    bin_width: float | None = None
    sample_rate: float | None = None
    variable: str | None = None
    columns: str | None = None
    decimal: str | None = None
    transpose: bool = False
    kind: str | None = None


@dataclass(frozen=True)
class Binned:
    """Counts or optical activity, as a file holds them."""

    counts: Unchecked
    bin_width: float | None = None
    observed: Unchecked = None
    unit_ids: Unchecked = None
    covariates: Unchecked = None
    metadata: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    events: dict[str, np.ndarray] = field(default_factory=dict)
    kind: str | None = None  # as in ``Recording``, or "auto" for any activity; None leaves it to the values
    start: float = 0.0  # seconds on the clock of the events


def looks_like_units(column: np.ndarray) -> bool:
    """Text, or whole numbers that mostly repeat."""
    if column.dtype.kind in "US":
        return True
    return not (np.abs(np.modf(column)[0]) > 0).any() and 2 * len(np.unique(column)) <= len(column)


def spikes_from_columns(first: np.ndarray, second: np.ndarray, options: Options, name: str) -> Spikes:
    """Read two columns, of which one holds the units and the other the times."""
    if options.columns is not None:
        order = options.columns.replace(" ", "").lower()
        if order not in ("unit,time", "time,unit"):
            raise InputError(f"columns={options.columns!r} is not known. Use 'unit,time' or 'time,unit'.")
        units_first = order == "unit,time"
    else:
        timelike = [
            column.dtype.kind == "f" and bool((np.abs(np.modf(column)[0]) > 0).any()) for column in (first, second)
        ]
        votes = [looks_like_units(first) or timelike[1], looks_like_units(second) or timelike[0]]
        if votes[0] == votes[1]:
            raise InputError(
                f"Cannot tell which column of {name} holds the units. "
                "Give columns='unit,time' or 'time,unit' (--columns)."
            )
        units_first = votes[0]
    units, times = (first, second) if units_first else (second, first)
    return Spikes.collect(times, units, options.sample_rate)
