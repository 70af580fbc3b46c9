"""What a recording holds, as the rest of the package reads it. Trials lie end to end on one time axis."""

from __future__ import annotations

import copy
import hashlib
import warnings
from collections.abc import Iterator

import numpy as np

from torchclust._utils.errors import DataWarning, InputError
from torchclust._utils.types import Shaped, Unchecked
from torchclust.data import _arrays as arrays
from torchclust.data import _mapped as mapped
from torchclust.data._patterns import Pattern, TrialMask
from torchclust.data._repeats import Repeats

_CELLS_PER_READ = 1 << 22
_MOST_NEURONS = 100_000
_LARGEST_COUNT = 1_000_000
_LARGEST_VALUE = 1e100
_Index = tuple[slice | np.ndarray, slice]


class Store:
    """The values, which are checked once and never copied, and their totals over the observed bins."""

    spikes: np.ndarray  # (neurons,)
    exposure: np.ndarray  # (neurons,): the number of observed bins
    timing: np.ndarray  # (neurons,): a weighted sum of the values, which tells apart neurons with equal totals
    any_observed: np.ndarray  # (bins,)
    fractional: bool
    largest: float
    # For the test of dependence: the trials whose mean responses are to be taken out, and the rows to be passed over.
    repeats: Repeats | None = None
    untested: np.ndarray | None = None

    def __init__(
        self, counts: Unchecked, observed: Unchecked, unit_ids: Unchecked, covariates: Unchecked, name: str = "counts"
    ) -> None:
        """Under another ``name`` than counts, any finite values are allowed."""
        self._name = name
        self.trials, self.form, self.whole = arrays.as_trials(counts, name)
        self.lengths = np.array([trial.shape[1] for trial in self.trials], dtype=np.int64)
        self.edges = np.concatenate([[0], self.lengths.cumsum()])
        self.n_neurons = int(self.trials[0].shape[0]) if self.trials else 0
        self.n_bins = int(self.edges[-1])
        self._check_shape()
        self.masks = None if observed is None else arrays.as_masks(observed, self.trials)
        self.unit_ids = arrays.as_ids(unit_ids, self.n_neurons)
        self.starts = np.zeros(len(self.trials))  # seconds on the recording's clock
        self.kept = np.ones(len(self.trials), bool)  # which of the trials that were asked for these are
        self._scan()
        self.covariates = np.zeros((0, self.n_bins))
        if covariates is not None:
            self.covariates = arrays.as_covariates(covariates, self.trials)
            if not np.isfinite(self.covariates[:, self.any_observed]).all():
                raise InputError("covariates holds NaN or infinity in an observed bin. Fill it, or mask that bin.")

    def digest(self, bin_width: float) -> str:
        """Enough to tell this recording from another, even from a shuffle of itself."""
        parts = bin_width, self.lengths, self.spikes, self.exposure, self.timing, self.covariates
        return hashlib.sha256(b"".join(np.asarray(part, np.float64).tobytes() for part in parts)).hexdigest()

    def shaped(self, flat: np.ndarray) -> Shaped:
        return shaped(flat, self.lengths, self.form)

    @property
    def is_complete(self) -> bool:
        return bool(self.exposure.min() == self.n_bins)

    def _places(self, rows: slice | np.ndarray, start: int, stop: int) -> Iterator[tuple[int, _Index]]:
        for trial in range(np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop)):
            yield trial, (rows, slice(max(start - self.edges[trial], 0), stop - self.edges[trial]))

    def stretches(self, rows: slice | np.ndarray, start: int, stop: int) -> Iterator[np.ndarray]:
        """The same values as ``read``, trial by trial and without a mask, where the store ``is_complete``."""
        return (np.asarray(self._fetch(trial, index)) for trial, index in self._places(rows, start, stop))

    def _fetch(self, trial: int, index: _Index) -> np.ndarray:
        return (
            mapped.copied(self.trials[trial], *index)
            if mapped.is_large(self.trials[trial])
            else self.trials[trial][index]
        )

    def read(self, rows: slice | np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a stretch of the trials laid end to end, with zero in unobserved bins, and its mask."""
        values = []
        masks = []
        for trial, index in self._places(rows, start, stop):
            part = self._fetch(trial, index)
            seen = ~np.ma.getmaskarray(part)
            part = np.asarray(np.ma.getdata(part))
            if part.dtype.kind == "f":
                seen &= ~np.isnan(part)
            if self.masks is not None:
                seen &= np.asarray(self.masks[trial][index], dtype=bool)
            values.append(part if seen.all() else np.where(seen, part, part.dtype.type(0)))
            masks.append(seen)
        return (values[0], masks[0]) if len(values) == 1 else (np.hstack(values), np.hstack(masks))

    def pieces(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Walk through all the counts in bounded memory."""
        width = max(1, _CELLS_PER_READ // self.n_neurons)
        for start in range(0, self.n_bins, width):
            stop = min(start + width, self.n_bins)
            yield slice(start, stop), *self.read(slice(None), start, stop)

    def by_trial(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (self.read(slice(None), start, stop) for start, stop in zip(self.edges, self.edges[1:], strict=False))

    def masked(self, visible: Pattern) -> Store:
        """The same values, observed only where ``visible`` is true as well."""
        twin: Store = copy.copy(self)
        earlier = self.masks or [None] * len(self.trials)
        twin.masks = [
            TrialMask(visible, slice(start, stop), self.n_neurons, mask)
            for start, stop, mask in zip(self.edges, self.edges[1:], earlier, strict=False)
        ]
        twin._scan()
        return twin

    def holding(self, values: np.ndarray) -> Store:
        """Other (neurons, bins) values, with the same trials, units and covariates."""
        twin: Store = copy.copy(self)
        twin.whole = None
        twin.trials = np.split(values, self.edges[1:-1], axis=1)
        twin.masks = None
        twin._scan()
        return twin

    def _check_shape(self) -> None:
        if not self.trials or self.n_neurons == 0 or self.lengths.min() == 0:
            raise InputError(
                f"{self._name} is empty, or holds an empty trial. Give at least one neuron and one bin per trial."
            )
        shape = f"{self._name} has {self.n_neurons:,} rows (neurons) and {self.n_bins:,} columns (bins)"
        if self.n_neurons > _MOST_NEURONS:
            raise InputError(
                f"{shape}; the limit is {_MOST_NEURONS:,} neurons. If time runs down the rows, transpose it."
            )
        if self.n_neurons > self.n_bins and isinstance(self.trials[0], np.ndarray):
            warnings.warn(f"{shape}. If time runs down the rows, transpose it.", DataWarning, stacklevel=4)

    def _scan(self) -> None:
        """Check every observed value, and keep the totals that later steps need."""
        self.spikes = np.zeros(self.n_neurons)
        self.exposure = np.zeros(self.n_neurons, np.int64)
        self.any_observed = np.zeros(self.n_bins, bool)
        self.timing = np.zeros(self.n_neurons)
        self.fractional = False
        self.largest = 0.0
        low, high = (0, _LARGEST_COUNT) if self._name == "counts" else (-_LARGEST_VALUE, _LARGEST_VALUE)
        for bins, values, seen in self.pieces():
            self.largest = max(self.largest, float(values.max()))
            if float(values.min()) < low or self.largest > high:
                self._refuse_value(values, bins.start, low, high)
            self.fractional |= values.dtype.kind == "f" and bool((values != np.rint(values)).any())
            self.spikes += values.sum(1, dtype=np.float64)
            self.timing += np.einsum("nt,t->n", values, (bins.start + np.arange(values.shape[1])) % 1009.0)
            self.exposure += np.count_nonzero(seen, axis=1)
            self.any_observed[bins] = seen.any(0)
        if not self.any_observed.any():
            raise InputError("No bin is observed. Make observed true, and counts a number, where there is data.")

    def _refuse_value(self, values: np.ndarray, start: int, low: float, high: float) -> None:
        row, column = np.argwhere((values.astype(np.float64) < low) | (values.astype(np.float64) > high))[0]
        trial = np.searchsorted(self.edges, start + column, "right") - 1
        place = f"row {row} (unit {self.unit_ids[row]}), bin {start + column - self.edges[trial]}"
        trial_name = f"trial {trial}, " if self.form != "matrix" else ""
        limits = f"Counts lie between 0 and {_LARGEST_COUNT:,}, and fluorescence goes into Recording.from_activity"
        raise InputError(
            f"{self._name} holds {values[row, column]} at {trial_name}{place}. "
            f"{limits if low == 0 else 'Give finite numbers'}; mark missing data with NaN or with observed."
        )


def shaped(flat: np.ndarray, lengths: np.ndarray, form: str) -> Shaped:
    """Cut (rows, bins) back into trials, in the form in which the counts came."""
    if form == "matrix":
        return flat
    trials = np.split(flat, np.cumsum(lengths)[:-1], axis=1)
    return np.stack(trials) if form == "stack" else trials
