"""How the trials of a recording become the model's series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust.data._binning import bin_indices
from torchclust.data._recording import Recording, store
from torchclust.models.dpnssm import _variation as variation
from torchclust.models.dpnssm.state import Latencies, Series

_UNSEEN_BASELINE_VARIANCE = 4.0
_EXACT_BASELINE_VARIANCE = 1e-10  # psi_0 in the paper


def onset_bin(recording: Recording, onset: float, first_trial: int | None) -> int:
    """The bin that holds the onset, if the trials leave room for the analysis."""
    index = int(bin_indices(np.array([float(onset)]), 0.0, recording.bin_width)[0])
    length = int(store(recording).lengths.max())
    if not (first_trial is None) <= index < length:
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
    return index


class Design(NamedTuple):
    """The defaults are the paper's model."""

    onset_bin: int
    first_trial: int | None  # of the analysis over trials; None over time
    draws_per_bin: int  # M
    exact_baselines: bool
    longest_latency: int = 0  # in bins
    trial_variation: bool = False
    conditions: np.ndarray | None = None  # their names, sorted

    def latencies(self, series: Series) -> Latencies:
        return Latencies.up_to(self.longest_latency, series.counts.shape[1])

    @property
    def n_conditions(self) -> int:
        return 1 if self.conditions is None else len(self.conditions)

    def condition_numbers(self, recording: Recording) -> np.ndarray:
        """(trials,) positions in ``conditions``."""
        if self.conditions is None:
            return np.zeros(recording.n_trials, np.int64)
        position = {name: number for number, name in enumerate(self.conditions.tolist())}
        given = [None] if recording.conditions is None else recording.conditions.tolist()
        if not set(given) <= set(position):
            raise InputError(f"The fit has the conditions {listing(list(position))}. Give each trial one of those.")
        return np.array([position[name] for name in given])

    def _windows(self, recording: Recording) -> tuple[variation.Windows, list[np.ndarray], np.ndarray]:
        """The arguments of the functions in ``_variation``."""
        starts = variation.window_starts(self.onset_bin, int(store(recording).lengths.max()))
        sums = np.zeros((2, recording.n_trials, recording.n_neurons, len(starts[0])))
        for trial, parts in enumerate(store(recording).by_trial()):
            within = starts[0][starts[0] < parts[0].shape[1]]
            sums[:, trial, :, : len(within)] = [np.add.reduceat(part, within, 1, np.float64) for part in parts]
        return variation.Windows(*sums), starts, self.condition_numbers(recording)

    def _totals(self, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
        """The (neurons, conditions, steps) spikes and draws, those before the onset included."""
        steps = recording.n_trials if self.first_trial else int(store(recording).lengths.max())
        counts, bins = np.zeros((2, recording.n_neurons, self.n_conditions, steps))
        conditions = self.condition_numbers(recording)
        for trial, parts in enumerate(store(recording).by_trial()):
            for total, part in zip((counts, bins), parts, strict=True):
                if self.first_trial:
                    total[:, 0, trial] = part[:, self.onset_bin :].sum(1, dtype=np.float64)
                else:
                    total[:, conditions[trial], : part.shape[1]] += part
        return counts, np.maximum(bins * self.draws_per_bin, counts)  # a burst may hold more spikes than draws

    def _inflation(self, recording: Recording, counts: np.ndarray, draws: np.ndarray) -> np.ndarray:
        if not self.trial_variation:
            return np.ones(recording.n_neurons)
        if self.first_trial:
            return variation.over_trials(counts[:, 0, : self.first_trial], draws[:, 0, : self.first_trial])
        return variation.inflation(*self._windows(recording))

    def shared_inflation(
        self, recording: Recording, series: Series, labels: np.ndarray, latencies: np.ndarray
    ) -> np.ndarray:
        """(clusters,) the factor on the variance of a jump: its neurons' inflation together, over that one by one."""
        factors = np.ones(len(latencies))
        if not self.trial_variation or self.first_trial:
            return factors
        windows, starts, conditions = self._windows(recording)
        for label, latency in enumerate(latencies):
            rows = np.flatnonzero(labels == label)
            own = series.scale[rows * self.n_conditions, 0]
            jump_at = starts[0][np.abs(starts[0] - self.onset_bin - latency).argmin()]
            members = variation.Windows(*(part[:, rows] for part in windows))
            pooled = variation.pooled_inflation(members, [*starts[:-1], np.union1d(0, jump_at)], conditions, 1 / own)
            factors[label] = pooled / np.average(own, weights=(store(recording).spikes[rows] + 0.5) / own**2)
        return factors

    def series(self, recording: Recording) -> Series:
        counts, draws = self._totals(recording)
        inflation = self._inflation(recording, counts, draws)
        counts, draws = (part / inflation[:, None, None] for part in (counts, draws))
        start = self.first_trial or self.onset_bin
        # A neuron that was never observed before the onset gets its later rate as a loose guess.
        unseen = draws[..., :start].sum(2) == 0
        used = (np.arange(counts.shape[2]) < start) | unseen[..., None]
        # Half a spike keeps a silent baseline finite. It comes at the neuron's mean rate, so as not to bias the jump.
        spikes = counts.sum((1, 2))[:, None]
        odds = (spikes + 0.5) / (draws.sum((1, 2))[:, None] - spikes + 0.5)
        hits = counts.sum(2, where=used) + 0.5
        misses = (draws - counts).sum(2, where=used) + 0.5 / (1.0 if self.exact_baselines else np.minimum(odds, 1))
        variance = np.full(hits.shape, _EXACT_BASELINE_VARIANCE) if self.exact_baselines else 1 / hits + 1 / misses
        variance[unseen] = _UNSEEN_BASELINE_VARIANCE
        counts, draws = (part[..., start:].reshape(hits.size, -1).copy() for part in (counts, draws))
        return Series(
            counts,
            draws,
            np.log(hits / misses).ravel(),
            variance.ravel(),
            inflation.repeat(self.n_conditions),
            self.n_conditions,
        )
