"""From a recording to the one that is fitted, and from that one's results back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchclust._dependence.residuals import Activity
from torchclust._dependence.screen import Screen, canonical_order
from torchclust._utils import memory
from torchclust._utils.errors import InputError, listing
from torchclust.base._result import Timeline
from torchclust.data._counts import Counts
from torchclust.data._recording import Recording, holding, store
from torchclust.data._repeats import Repeats
from torchclust.models.mixdpfa._input import lags as lagging
from torchclust.models.mixdpfa._input import tasks


class Preparation(NamedTuple):
    """What was done to the input. The field names are part of the saved format."""

    correlations: str = "total"
    lags: np.ndarray | None = None  # (neurons,) in bins
    courses: np.ndarray | None = None  # (courses, conditions, bins): the covariates that stand for the mean responses
    conditions: np.ndarray | None = None  # their names

    @property
    def n_courses(self) -> int:
        return 0 if self.courses is None else len(self.courses)

    def _covariates(self, data: Recording) -> np.ndarray:
        """A recording without trials, such as sleep, has no response."""
        if self.courses is None or data.n_trials == 1:
            return np.zeros((self.n_courses, data.n_bins))
        known = [None] if self.conditions is None else self.conditions.tolist()
        given = [None] * data.n_trials if data.conditions is None else data.conditions.tolist()
        if not set(given) <= set(known) or store(data).lengths.max() > self.courses.shape[2]:
            raise InputError(
                f"The fit knows the responses to the conditions {listing(known)}, in trials of up to "
                f"{self.courses.shape[2]} bins. Give such trials, or a recording without any."
            )
        trials = zip(given, store(data).lengths, strict=True)
        return np.hstack([self.courses[:, known.index(name), :length] for name, length in trials])

    def applied(self, data: Recording) -> Recording:
        if self.correlations == "total" and self.lags is None:
            return data
        counts, seen = _read(data)
        lengths = store(data).lengths
        is_signal = self.correlations == "signal" and data.n_trials > 1
        values = tasks.shuffled(data, counts, seen) if is_signal else np.where(seen, counts, np.nan)
        if self.lags is not None:
            values = lagging.trailing(values, self.lags, lengths, np.nan)
        result = holding(data, values, np.vstack([store(data).covariates, self._covariates(data)]))
        if self.correlations == "noise" and data.n_trials > 1:
            store(result).repeats = Repeats.of(lengths, data.conditions)
        return result

    def sources(self, columns: np.ndarray, line: Timeline) -> np.ndarray:
        """(neurons, columns) the fitted bins that stand for some recorded ones. A trial's first serves for earlier."""
        assert self.lags is not None
        starts = np.repeat(np.cumsum(line.lengths) - line.lengths, line.lengths)
        return np.maximum(columns - self.lags[:, None], starts[columns])

    def averaged(self, values: np.ndarray, line: Timeline) -> np.ndarray:
        """Of a fit to shuffled trials, only the (rows, bins) values' means over each condition say anything."""
        if self.correlations != "signal":
            return values
        repeats = Repeats.of(line.lengths, line.conditions)
        return repeats.means(values)[:, repeats.cells]


def _read(data: Recording) -> tuple[np.ndarray, np.ndarray]:
    remedy = "Widen the bins, or take fewer neurons or a shorter stretch."
    memory.check(40 * data.n_neurons * data.n_bins, f"With correlations or max_lag, {data!r}", remedy)
    return store(data).read(slice(None), 0, data.n_bins)


def _lags(data: Recording, how: Preparation, reach: int, alpha: float) -> np.ndarray:
    counts = Counts(how.applied(data), np.arange(data.n_bins))
    order = canonical_order(counts)
    lags = np.zeros(data.n_neurons, np.int64)
    lags[order] = lagging.proposed(Activity.read(counts, order, None), reach)
    aligned = Counts(how._replace(lags=lags).applied(data))
    return lags if alpha >= 1 else lags * (Screen(aligned).finding(alpha, 2 * reach + 1).dependence.group >= 0)


def prepared(data: Recording, correlations: str, max_lag: float, alpha: float) -> tuple[Recording, Preparation]:
    """``alpha`` is the level at which lags are accepted, and at which any neuron is taken to respond."""
    how = Preparation(correlations)
    if correlations != "total":
        tasks.check_repeats(data, correlations)
    if correlations == "noise":
        names = None if data.conditions is None else np.unique(data.conditions)
        how = how._replace(courses=tasks.response_courses(data, *_read(data)), conditions=names)
    if max_lag:
        reach = round(max_lag / data.bin_width)
        longest = int(np.median(store(data).lengths)) // 2
        if not 1 <= reach <= longest:
            raise InputError(
                f"max_lag={max_lag:g} s is {max_lag / data.bin_width:.3g} bins. Give from {data.bin_width:g} to "
                f"{longest * data.bin_width:g} s: one bin, to half of a trial or of the recording."
            )
        how = how._replace(lags=_lags(data, how, reach, alpha))
    result = how.applied(data)
    if correlations == "signal":
        p_values = tasks.repeating(data, *_read(data))
        store(result).untested = (p_values > alpha) | (p_values.min() > alpha / len(p_values))
    return result, how
