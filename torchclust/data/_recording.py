"""Binned activity of simultaneously recorded neurons."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchclust._utils.errors import check_positive
from torchclust._utils.types import Shaped, Unchecked
from torchclust.data import _arrays as arrays
from torchclust.data._spikes import Spikes
from torchclust.data._store import Store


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
        counts: Unchecked,
        bin_width: float,
        observed: Unchecked = None,
        unit_ids: Unchecked = None,
        *,
        covariates: Unchecked = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        self.bin_width = check_positive("bin_width", bin_width, "seconds")
        self._store = Store(counts, observed, unit_ids, covariates)
        self.unit_ids = self._store.unit_ids
        self.metadata = arrays.as_metadata(metadata, self.n_neurons)
        self.notes: tuple[str, ...] = ()

    @classmethod
    def from_spike_times(
        cls,
        times: Unchecked,
        units: Unchecked,
        bin_width: float,
        *,
        sample_rate: float | None = None,
        start: float | None = None,
        stop: float | None = None,
        events: Unchecked = None,
        window: tuple[float, float] | None = None,
        unit_ids: Unchecked = None,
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
        return from_spikes(cls, spikes, bin_width, start, stop, events, window)

    @property
    def n_neurons(self) -> int:
        """The number of rows."""
        return self._store.n_neurons

    @property
    def n_trials(self) -> int:
        """The number of trials; a continuous recording has one."""
        return len(self._store.trials)

    @property
    def n_bins(self) -> int:
        """The number of bins, summed over the trials."""
        return self._store.n_bins

    @property
    def counts(self) -> Shaped:
        """The counts in the form they were given. Spike times are binned in full when this is read."""
        if isinstance(self._store.trials[0], np.ndarray):
            return self._store.whole
        return self._store.shaped(np.concatenate([trial[:, :] for trial in self._store.trials], axis=1))

    @property
    def observed(self) -> Shaped:
        """Boolean, shaped like ``counts``, true where there is data."""
        return self._store.shaped(np.concatenate([seen for _, _, seen in self._store.pieces()], axis=1))

    @property
    def covariates(self) -> Shaped:
        """The known regressors, shaped like ``counts``, or None."""
        return self._store.shaped(self._store.covariates) if len(self._store.covariates) else None

    def __repr__(self) -> str:
        trials = f" in {self.n_trials:,} trials" if self.n_trials > 1 else ""
        return f"Recording({self.n_neurons:,} neurons x {self.n_bins:,} bins of {self.bin_width:g} s{trials})"


def store(recording: Recording) -> Store:
    """The interface through which other layers read a recording."""
    return recording._store  # noqa: SLF001


def masked(recording: Recording, visible: np.ndarray) -> Recording:
    """The same recording, observed only where the (neurons, bins) mask ``visible`` is true as well."""
    twin = copy.copy(recording)
    twin._store = store(recording).masked(visible)  # noqa: SLF001
    return twin


def from_spikes(kind: type[Recording], spikes: Spikes, bin_width: float, *cut: Unchecked) -> Recording:
    """``cut`` holds the start, the stop, the events and the window."""
    counts, observed, starts, notes = spikes.binned(check_positive("bin_width", bin_width, "seconds"), *cut)
    recording = kind(counts, bin_width, observed, spikes.unit_ids, metadata=spikes.metadata)
    if observed is not None and (hidden := 1 - store(recording).exposure.mean() / recording.n_bins) > 0:
        notes.append(
            f"{hidden:.1%} of the bins lie outside their unit's observation intervals, and count as unobserved."
        )
    recording.notes = (*spikes.notes, *notes)
    store(recording).starts = starts
    return recording
