"""The model's data and prior: per neuron, a binomial series after the onset, and a baseline from before it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from torchclust._utils.errors import InputError
from torchclust.data._binning import bin_indices
from torchclust.data._recording import Recording, store

JUMP_SD = 2.0
LOG_VARIANCE_RANGE = -15.0, 0.0
_UNSEEN_BASELINE_VARIANCE = 4.0
_EXACT_BASELINE_VARIANCE = 1e-10  # psi_0 in the paper


class Series(NamedTuple):
    counts: np.ndarray  # (neurons, steps): y in eq. (4)
    draws: np.ndarray  # (neurons, steps): R times M; zero where nothing was observed
    baselines: np.ndarray  # (neurons,): x_0
    baseline_variance: np.ndarray  # (neurons,): psi_0

    @property
    def log_constant(self) -> np.ndarray:
        """Each neuron's binomial coefficients."""
        return (gammaln(self.draws + 1) - gammaln(self.counts + 1) - gammaln(self.draws - self.counts + 1)).sum(1)

    def take(self, rows: np.ndarray) -> Series:
        return Series(*(part[rows] for part in self))


class Design(NamedTuple):
    """How trials become series."""

    onset_bin: int
    first_trial: int | None  # of the analysis over trials; None over time
    draws_per_bin: int  # M
    exact_baselines: bool

    @classmethod
    def of(
        cls, recording: Recording, onset: float, first_trial: int | None, resolution: float, exact_baselines: bool
    ) -> Design:
        """The onset falls to the bin that holds it."""
        onset_bin = int(bin_indices(np.array([float(onset)]), 0.0, recording.bin_width)[0])
        length = int(store(recording).lengths.max())
        if not (first_trial is None) <= onset_bin < length:
            raise InputError(
                f"onset={onset:g} s is outside the trial, or leaves no bin before it: "
                f"trials last {length * recording.bin_width:g} s "
                f"in bins of {recording.bin_width:g} s. Give the seconds from the start of a trial to the stimulus."
            )
        if first_trial is not None and first_trial >= recording.n_trials:
            raise InputError(
                f"first_trial={first_trial}, but there are only {recording.n_trials} trials, counted from 0. "
                "Give an earlier one."
            )
        return cls(onset_bin, first_trial, max(1, round(recording.bin_width / resolution)), exact_baselines)

    def series(self, recording: Recording) -> Series:
        steps = recording.n_trials if self.first_trial else int(store(recording).lengths.max())
        counts, bins = np.zeros((2, recording.n_neurons, steps))
        for trial, (values, seen) in enumerate(store(recording).by_trial()):
            if values.max() > self.draws_per_bin:
                row, column = np.unravel_index(values.argmax(), values.shape)
                raise InputError(
                    f"Unit {recording.unit_ids[row]} has {values.max():g} spikes in bin {column} of trial "
                    f"{trial}, but the binomial allows "
                    f"{self.draws_per_bin}. Give a finer spike_resolution, such as "
                    f"{recording.bin_width / store(recording).largest:.2g} s."
                )
            for total, part in ((counts, values), (bins, seen)):
                if self.first_trial:
                    total[:, trial] = part[:, self.onset_bin :].sum(1, dtype=np.float64)
                else:
                    total[:, : part.shape[1]] += part
        start = self.first_trial or self.onset_bin
        draws = bins * self.draws_per_bin
        # Half a spike and half a miss keep the logit finite for a neuron that is silent before the onset.
        # A neuron that was never observed before it gets its later rate as a loose guess.
        unseen = draws[:, :start].sum(1) == 0
        used = (np.arange(steps) < start) | unseen[:, None]
        hits = (counts * used).sum(1) + 0.5
        misses = ((draws - counts) * used).sum(1) + 0.5
        variance = np.full(len(hits), _EXACT_BASELINE_VARIANCE) if self.exact_baselines else 1 / hits + 1 / misses
        variance[unseen] = _UNSEEN_BASELINE_VARIANCE
        return Series(counts[:, start:].copy(), draws[:, start:].copy(), np.log(hits / misses), variance)


class Grid(NamedTuple):
    """A distribution over one cluster's parameters that is uniform within each cell."""

    jumps: np.ndarray  # the cells' centres, evenly spaced
    log_variances: np.ndarray
    weights: np.ndarray  # (jumps, log variances)
