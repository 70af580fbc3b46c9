"""What the readers take and give."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from torchclust._utils.errors import InputError, check_positive
from torchclust._utils.types import Unchecked
from torchclust.data._arrays import as_trials
from torchclust.data._readers.looks import has_fractions, looks_like_units

_GLIMPSE_CELLS = 1 << 20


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
    unused: tuple[str, ...] = ()  # what else the input holds
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # named vectors that could label the trials
    is_timed: bool = False  # the width was measured, from the bins' own times
    is_oriented: bool = False  # the neurons are known to lie in rows

    def kind_of_values(self, options: Options) -> str:
        """As it is given or stated, or else by a glimpse. Negative whole numbers are left to be refused as counts."""
        if stated := options.kind or self.kind:
            return stated
        trial = as_trials(self.counts, "counts")[0][0]
        glimpse = np.asarray(trial[:, : 1 + _GLIMPSE_CELLS // max(trial.shape[0], 1)], np.float64)
        return "auto" if has_fractions(glimpse) else "counts"

    def oriented(self, transpose: bool) -> Binned:
        def turned(value: Unchecked) -> Unchecked:
            if isinstance(value, list):
                return [turned(trial) for trial in value]
            return value if value is None or len(value.shape) < 2 else value.swapaxes(-1, -2)

        if self.is_oriented or not transpose:
            return replace(self, is_oriented=True)
        counts, observed, covariates = map(turned, (self.counts, self.observed, self.covariates))
        return replace(self, counts=counts, observed=observed, covariates=covariates, is_oriented=True)


def two_columns(first: np.ndarray, second: np.ndarray, columns: str | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Of two columns without headings, the units and the times."""
    if columns is not None:
        units_first = columns.strip().lower().startswith("unit")
    else:
        votes = [looks_like_units(first) or has_fractions(second), looks_like_units(second) or has_fractions(first)]
        if votes[0] == votes[1]:
            raise InputError(
                f"Cannot tell which column of {name} holds the units. "
                "Give columns='unit,time' or 'time,unit' (--columns)."
            )
        units_first = votes[0]
    return (first, second) if units_first else (second, first)


def sample_rate(options: Options, stated: float | None, source: str, missing: str) -> tuple[float, tuple[str, ...]]:
    """For times in samples. The user's rate wins over the one that a ``source`` has ``stated``."""
    if options.sample_rate is None and stated is None:
        raise InputError(f"{missing} Give sample_rate in Hz (--sample-rate), such as 30000.")
    rate = check_positive("sample_rate", options.sample_rate or stated, "Hz")
    return rate, () if stated in (None, rate) else (
        f"Used the given sample rate of {rate:g} Hz; {source} states {stated:g} Hz.",
    )
