"""Binned activity of simultaneously recorded neurons."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchclust._utils.errors import DataWarning, InputError, check_positive
from torchclust.data import _arrays as arrays
from torchclust.data._spikes import Spikes

_CELLS_PER_READ = 1 << 21
_MOST_NEURONS = 100_000
_LARGEST_COUNT = 1_000_000


class Recording:
    """Spike counts, with their bin width, trials, unobserved bins and unit ids.

    The counts are checked once and never copied, so a memory map stays on disk.

    Parameters
    ----------
    counts
        (neurons, bins), (trials, neurons, bins), or a list of (neurons, bins) of unequal length: arrays,
        memory maps or tensors. NaN and masked entries are unobserved.
    bin_width
        In seconds.
    observed
        Boolean, shaped like ``counts``, true where there is data.
    unit_ids
        (neurons,) distinct numbers or strings; row numbers by default.
    covariates
        Known regressors, shaped like ``counts`` with covariates in place of neurons. One
        (covariates, bins) array serves for every trial.
    metadata
        Columns with one value per neuron, such as brain area. They reach the outputs, never the fit.

    Attributes
    ----------
    notes : tuple of str
        What was left out while reading or binning, and why.

    Examples
    --------
    >>> recording = Recording([[0, 2, 1], [1, 0, float("nan")]], bin_width=0.05, unit_ids=[7, 412])
    >>> recording.observed.tolist()
    [[True, True, True], [True, True, False]]
    """

    def __init__(
        self,
        counts: Any,
        bin_width: float,
        observed: Any = None,
        unit_ids: Any = None,
        *,
        covariates: Any = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        self.bin_width = check_positive("bin_width", bin_width, "seconds")
        self._trials, self._form, self._whole = arrays.as_trials(counts, "counts")
        self._lengths = np.array([trial.shape[1] for trial in self._trials], dtype=np.int64)
        self._edges = np.concatenate([[0], self._lengths.cumsum()])
        self._check_shape()
        self._masks = None if observed is None else arrays.as_masks(observed, self._trials)
        self.unit_ids = arrays.as_ids(unit_ids, self.n_neurons)
        self.metadata = arrays.as_metadata(metadata, self.n_neurons)
        self.notes: tuple[str, ...] = ()
        self._starts = np.zeros(self.n_trials)  # seconds on the recording's clock
        self._scan()
        self._covariates = np.zeros((0, self.n_bins))
        if covariates is not None:
            self._covariates = arrays.as_covariates(covariates, self._trials)
            if not np.isfinite(self._covariates[:, self._any_observed]).all():
                raise InputError("covariates holds NaN or infinity in an observed bin. Fill it, or mask that bin.")

    @classmethod
    def from_spike_times(
        cls,
        times: Any,
        units: Any,
        bin_width: float,
        *,
        sample_rate: float | None = None,
        start: float | None = None,
        stop: float | None = None,
        events: Any = None,
        window: tuple[float, float] | None = None,
        unit_ids: Any = None,
    ) -> Recording:
        """Bin spikes exactly; bins are closed on the left, and a partial last bin is left out.

        Parameters
        ----------
        times, units
            (spikes,) one time and one unit id per spike, in any order.
        bin_width
            In seconds.
        sample_rate
            In Hz, when ``times`` are samples; 1000 for milliseconds. All other times stay in seconds.
        start, stop
            The time range: from zero to the last spike by default.
        events, window
            Cut one trial per event, from ``window[0]`` to ``window[1]`` seconds after it. Events of shape
            (trials, 2) are the trials' own starts and stops, and need no window.
        unit_ids
            The units to keep, in order, silent ones included. By default all that fire, sorted.

        Examples
        --------
        >>> Recording.from_spike_times([0.0, 0.1, 0.25], ["a", "b", "a"], 0.1, stop=0.3).counts.tolist()
        [[1, 0, 1], [0, 1, 0]]
        """
        spikes = Spikes.collect(times, units, sample_rate, unit_ids)
        return cls._from_spikes(spikes, bin_width, start, stop, events, window)

    @classmethod
    def _from_spikes(cls, spikes: Spikes, bin_width: float, *cut: Any) -> Recording:
        counts, observed, starts, notes = spikes.binned(check_positive("bin_width", bin_width, "seconds"), *cut)
        recording = cls(counts, bin_width, observed, spikes.unit_ids, metadata=spikes.metadata)
        if observed is not None and (hidden := 1 - recording._exposure.mean() / recording.n_bins) > 0:
            notes.append(
                f"{hidden:.1%} of the bins lie outside their unit's observation intervals, and count as unobserved."
            )
        recording.notes = (*spikes.notes, *notes)
        recording._starts = starts
        return recording

    @property
    def n_neurons(self) -> int:
        """The number of rows."""
        return int(self._trials[0].shape[0])

    @property
    def n_trials(self) -> int:
        """The number of trials; a continuous recording has one."""
        return len(self._trials)

    @property
    def n_bins(self) -> int:
        """The number of bins, summed over the trials."""
        return int(self._edges[-1])

    @property
    def counts(self) -> Any:
        """The counts in the form they were given. Spike times are binned in full when this is read."""
        if isinstance(self._trials[0], np.ndarray):
            return self._whole
        return self._shaped(np.concatenate([trial[:, :] for trial in self._trials], axis=1))

    @property
    def observed(self) -> Any:
        """Boolean, shaped like ``counts``, true where there is data."""
        return self._shaped(np.concatenate([seen for _, _, seen in self._pieces()], axis=1))

    @property
    def covariates(self) -> Any:
        """The known regressors, shaped like ``counts``, or None."""
        return self._shaped(self._covariates) if len(self._covariates) else None

    def __repr__(self) -> str:
        trials = f" in {self.n_trials:,} trials" if self.n_trials > 1 else ""
        return f"Recording({self.n_neurons:,} neurons x {self.n_bins:,} bins of {self.bin_width:g} s{trials})"

    def _digest(self) -> str:
        """Enough to tell this recording from another, even from a shuffle of itself."""
        parts = self.bin_width, self._lengths, self._spikes, self._exposure, self._timing, self._covariates
        return hashlib.sha256(b"".join(np.asarray(part, np.float64).tobytes() for part in parts)).hexdigest()

    def _shaped(self, flat: np.ndarray) -> Any:
        return shaped(flat, self._lengths, self._form)

    def _read(self, rows: slice | np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a stretch of the trials laid end to end, with zero in unobserved bins, and its mask."""
        values = []
        masks = []
        for trial in range(np.searchsorted(self._edges, start, "right") - 1, np.searchsorted(self._edges, stop)):
            index = rows, slice(max(start - self._edges[trial], 0), stop - self._edges[trial])
            part = self._trials[trial][index]
            seen = ~np.ma.getmaskarray(part)
            part = np.asarray(np.ma.getdata(part))
            if part.dtype.kind == "f":
                seen &= ~np.isnan(part)
            if self._masks is not None:
                seen &= np.asarray(self._masks[trial][index], dtype=bool)
            values.append(part if seen.all() else np.where(seen, part, part.dtype.type(0)))
            masks.append(seen)
        return (values[0], masks[0]) if len(values) == 1 else (np.hstack(values), np.hstack(masks))

    def _pieces(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Walk through all the counts in bounded memory."""
        width = max(1, _CELLS_PER_READ // self.n_neurons)
        for start in range(0, self.n_bins, width):
            stop = min(start + width, self.n_bins)
            yield slice(start, stop), *self._read(slice(None), start, stop)

    def _masked(self, visible: Any) -> Recording:
        """The same recording, observed only where the (neurons, bins) mask ``visible`` is true as well."""
        seen = np.concatenate([seen for _, _, seen in self._pieces()], axis=1) & visible
        twin = object.__new__(Recording)
        twin.__dict__.update(self.__dict__, _masks=np.split(seen, self._edges[1:-1], axis=1))
        twin._scan()
        return twin

    def _check_shape(self) -> None:
        if not self._trials or self.n_neurons == 0 or self._lengths.min() == 0:
            raise InputError(
                "counts is empty, or holds an empty trial. Give at least one neuron and one bin per trial."
            )
        shape = f"counts has {self.n_neurons:,} rows (neurons) and {self.n_bins:,} columns (bins)"
        if self.n_neurons > _MOST_NEURONS:
            raise InputError(
                f"{shape}; the limit is {_MOST_NEURONS:,} neurons. If time runs down the rows, transpose it."
            )
        if self.n_neurons > self.n_bins and isinstance(self._trials[0], np.ndarray):
            warnings.warn(f"{shape}. If time runs down the rows, transpose it.", DataWarning, stacklevel=3)

    def _scan(self) -> None:
        """Check every observed value, and keep the totals that later steps need."""
        self._spikes = np.zeros(self.n_neurons)
        self._exposure = np.zeros(self.n_neurons, np.int64)
        self._any_observed = np.zeros(self.n_bins, bool)
        self._timing = np.zeros(self.n_neurons)
        self._fractional = False
        self._largest = 0.0
        for bins, values, seen in self._pieces():
            self._largest = max(self._largest, float(values.max()))
            if values.min() < 0 or self._largest > _LARGEST_COUNT:
                self._refuse_value(values, bins.start)
            self._fractional |= values.dtype.kind == "f" and bool((values != np.rint(values)).any())
            self._spikes += values.sum(1, dtype=np.float64)
            self._timing += np.einsum("nt,t->n", values, (bins.start + np.arange(values.shape[1])) % 1009.0)
            self._exposure += np.count_nonzero(seen, axis=1)
            self._any_observed[bins] = seen.any(0)
        if not self._any_observed.any():
            raise InputError("No bin is observed. Make observed true, and counts a number, where there is data.")

    def _refuse_value(self, values: np.ndarray, start: int) -> None:
        row, column = np.argwhere((values < 0) | (values.astype(np.float64) > _LARGEST_COUNT))[0]
        trial = np.searchsorted(self._edges, start + column, "right") - 1
        place = f"row {row} (unit {self.unit_ids[row]}), bin {start + column - self._edges[trial]}"
        raise InputError(
            f"counts holds {values[row, column]} at {f'trial {trial}, ' if self._form != 'matrix' else ''}{place}. "
            f"Counts lie between 0 and {_LARGEST_COUNT:,}; mark missing data with NaN or with observed."
        )


def shaped(flat: np.ndarray, lengths: np.ndarray, form: str) -> Any:
    """Cut (rows, bins) back into trials, in the form in which the counts came."""
    if form == "matrix":
        return flat
    trials = np.split(flat, np.cumsum(lengths)[:-1], axis=1)
    return np.stack(trials) if form == "stack" else trials
