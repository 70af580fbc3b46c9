"""What a fitted DPnSSM says of its response types."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from torchclust.base._result import Timeline
from torchclust.base._spiking import SpikingEstimator
from torchclust.models.dpnssm import _words as wording
from torchclust.models.dpnssm._design import Design
from torchclust.models.dpnssm._readout import Responses, TimeCourses
from torchclust.models.dpnssm._variational.engine import Tabulated
from torchclust.models.dpnssm.state import Series

_VARIED = wording.SMALLEST_RESPONSE / 2  # a standard deviation of the members, which then respond by themselves
_DOUBT = 0.05  # the probability of no response, above which none is reported


class Details(NamedTuple):
    """A response is a cluster's in one condition. Those of one cluster lie together, as a neuron's series do."""

    timeline: Timeline
    design: Design
    series: Series
    values: np.ndarray  # (responses, state + 1): the jumps, then the log variance
    interval: np.ndarray  # (responses, 2): 95% of the first jump
    responsibilities: np.ndarray
    chances: np.ndarray  # (rows of the series, steps): of a spike in one draw
    overlays: np.ndarray  # (clusters, trials, columns): summed counts
    prior: dict[str, Any]
    latencies: np.ndarray | None = None  # (responses,) in steps; None stands for zeros
    trial_conditions: np.ndarray | None = None  # (trials,) positions among the design's conditions
    unresponsive: np.ndarray | None = None  # (responses,) its probability; the other fields are given a response
    courses: TimeCourses | None = None  # None where a type is a jump and a variance
    resting: np.ndarray | None = None  # (rows of the series,) the chances before the onset; None: the baselines'
    neurons: Responses | None = None  # with a response for each row of the series

    @property
    def latency_steps(self) -> np.ndarray:
        """The whole series, where a type without a time course more likely has no response."""
        if self.latencies is None or self.unresponsive is None:
            return np.zeros(len(self.values), np.int64)
        if self.courses is not None:
            return self.latencies
        return np.where(self.unresponsive > 0.5, self.series.counts.shape[1], self.latencies)

    @property
    def condition_numbers(self) -> np.ndarray:
        return np.zeros_like(self.timeline.lengths) if self.trial_conditions is None else self.trial_conditions


class DPnSSMResults(SpikingEstimator[Details, Tabulated]):
    """The results, apart from how they are fitted. With conditions, each array has those as its second axis."""

    def _by_condition(self, values: np.ndarray) -> np.ndarray:
        names = self.conditions_
        return values if names is None else values.reshape(-1, len(names), *values.shape[1:])

    @property
    def conditions_(self) -> np.ndarray | None:
        """The recording's conditions, sorted; None if it has none."""
        return self._own.design.conditions

    @property
    def jump_(self) -> np.ndarray:
        """(clusters,) mu, the jump in log odds at the latency; with a last axis for a larger state."""
        values = self._own.values
        return self._by_condition(values[:, 0] if values.shape[1] == 2 else values[:, :-1])

    @property
    def latency_(self) -> np.ndarray:
        """(clusters,) the posterior median of the seconds from the onset to the jump; NaN without a response."""
        seconds = self._own.latency_steps * self._timeline.bin_width
        return self._by_condition(np.where(self._responds(), seconds, np.nan))

    @property
    def log_variance_(self) -> np.ndarray:
        """(clusters,) log psi, the log variance of the walk per bin, or per trial.

        The higher, the less a response holds.
        """
        return self._by_condition(self._own.values[:, -1])

    @property
    def fold_change_(self) -> np.ndarray:
        """(clusters,) the factor by which the odds of firing jump, which at usual rates is the rate's factor too."""
        return self._by_condition(np.exp(self._own.values[:, 0]))

    @property
    def fold_change_interval_(self) -> np.ndarray:
        """(clusters, 2) its 95% credible interval."""
        return self._by_condition(np.exp(self._own.interval))

    @property
    def baselines_(self) -> np.ndarray:
        """(neurons,) the log odds of a spike within one ``spike_resolution``, before the onset."""
        return self._by_condition(self._own.series.baselines)

    @property
    def time_courses_(self) -> np.ndarray:
        """(clusters, steps from the onset) the log fold change; without ``time_courses``, the members' mean."""
        return self._by_condition(self._mean_responses())

    def _mean_responses(self) -> np.ndarray:
        """(responses, steps) log fold changes."""
        own = self._own
        if own.courses is not None:
            return own.courses.mean
        change = np.log(own.chances / expit(own.series.baselines)[:, None])
        change = change.reshape(len(self.labels_), -1, change.shape[1])
        return np.concatenate([change[self.labels_ == k].mean(0) for k in range(self.n_clusters_)])

    def _words(self) -> list[str]:
        """For each response."""
        own = self._own
        if own.courses is None:
            words = list(map(wording.of_jump, own.values[:, 0], own.interval, self._mean_responses()))
            return np.where(
                (0 if own.unresponsive is None else own.unresponsive) > _DOUBT, wording.NONE, words
            ).tolist()
        is_varied = own.courses.spreads.repeat(own.series.n_conditions) > _VARIED
        found = np.array(list(map(wording.of_course, own.courses.mean, own.courses.sd)))
        return np.where(is_varied & (found == wording.NONE), wording.MIXED, found).tolist()

    def _responds(self) -> np.ndarray:
        return ~np.isin(self._words(), (wording.NONE, wording.MIXED))

    @property
    def response_types_(self) -> list[str]:
        """Per cluster: excited or inhibited, sustained or transient, and any further phase; or mixed, or unresponsive.

        With conditions, it names those that excite and those that inhibit.
        """
        if (names := self.conditions_) is None:
            return self._words()
        return [wording.over_conditions(words, names) for words in self._by_condition(np.array(self._words()))]

    def _strongest(self) -> np.ndarray:
        """Per cluster, the response whose interval lies farthest from no change, of those that are reported."""
        low, high = self._own.interval.T
        if (courses := self._own.courses) is not None:
            low, high = (courses.mean - 2 * courses.sd).max(1), (courses.mean + 2 * courses.sd).min(1)
        responses = self._own.series.rows_of(np.arange(self.n_clusters_))
        strength = np.maximum(low, -high) - 1e3 * ~self._responds()
        return responses[np.arange(len(responses)), strength[responses].argmax(1)]

    def _cluster_columns(self) -> dict[str, Any]:
        own = self._own
        shown = self._strongest()
        paths = self._mean_responses()[shown]
        columns: dict[str, Any] = {"response": self.response_types_}
        if (names := self.conditions_) is not None:
            columns["strongest condition"] = names[shown % len(names)]
        return columns | {
            "latency (s)": self.latency_.ravel()[shown],
            "fold change": np.exp(own.values[shown, 0]),
            "95% interval": [f"{low:.2f} to {high:.2f}" for low, high in np.exp(own.interval[shown])],
            "peak": np.exp(paths[np.arange(len(paths)), np.abs(paths).argmax(1)]),
            "log variance": own.values[shown, -1],
        }

    def _last_columns(self) -> dict[str, np.ndarray]:
        own = self._own
        columns = {} if own.courses is None else {"own_gain": own.courses.gains}
        if own.neurons is None:
            return columns
        values, interval, steps, unresponsive = own.neurons
        latency = np.where(unresponsive > _DOUBT, np.nan, steps * own.timeline.bin_width)
        found = {"latency": latency, "jump": values[:, 0], "jump_low": interval[:, 0], "jump_high": interval[:, 1]}
        suffixes = [""] if self.conditions_ is None else [f"_{name}" for name in self.conditions_]
        return columns | {
            f"own_{name}{suffix}": column[position :: len(suffixes)]
            for position, suffix in enumerate(suffixes)
            for name, column in found.items()
        }

    def _findings(self) -> list[str]:
        columns = self._cluster_columns()
        shown = self._strongest()
        words = np.array(self._words())[shown]
        lines = []
        for k, latency in enumerate(columns["latency (s)"]):
            when = f" after {latency:.3g} s" if self._own.design.longest_latency and np.isfinite(latency) else ""
            where = "" if self.conditions_ is None else f" in condition {columns['strongest condition'][k]}"
            fold = f"{columns['fold change'][k]:.2f} ({columns['95% interval'][k]})"
            peak = columns["peak"][k]
            is_beyond = np.isfinite(latency) and abs(np.log(peak / columns["fold change"][k])) > np.log(1.5)
            later = f", which then reaches {peak:.2f}" * bool(is_beyond or words[k].startswith(wording.NO_JUMP))
            lines.append(f"Type {k}: {columns['response'][k]}; fold change {fold}{when}{where}{later}.")
            if (courses := self._own.courses) is not None and courses.spreads[k] > _VARIED:
                lines[-1] += (
                    f" Its members' own courses differ from it by a factor of {np.exp(courses.spreads[k]):.1f}."
                )
        if wording.MIXED in words:
            lines.append("The neurons of a mixed type respond, each in its own way; to_pandas() has their responses.")
        return lines + self._late_peak() + self._caveats()

    def _late_peak(self) -> list[str]:
        """Say so when the strongest response comes after the longest latency, and far exceeds its jump."""
        own = self._own
        size = np.abs(self._mean_responses())
        response, step = np.unravel_index(size.argmax(), size.shape)
        is_beyond = size.max() > 2 * max(abs(own.values[response, 0]), wording.SMALLEST_RESPONSE)
        if own.design.first_trial or step <= own.design.longest_latency or not is_beyond:
            return []
        return [
            f"Type {response // own.series.n_conditions} peaks {step * self._timeline.bin_width:.2g} s after the "
            "onset, far beyond its jump. If the responses begin that late, raise max_latency."
        ]


class ResponseView(NamedTuple):
    """What the plots show of a fit beyond its public results."""

    details: Details
    mean_responses: np.ndarray  # (responses, steps): the fitted log fold change

    @classmethod
    def of(cls, fit: DPnSSMResults) -> ResponseView:
        return cls(fit._own, fit._mean_responses())  # noqa: SLF001
