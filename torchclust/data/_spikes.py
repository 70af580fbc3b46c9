"""Spike times of sorted units, on their way from a file to a recording."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from torchclust._utils.errors import InputError, check_positive, in_unit
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign, Unchecked
from torchclust.data import _binning as binning
from torchclust.data import _silence as silence
from torchclust.data._arrays import as_array, as_ids, plain_column, whole_if_possible
from torchclust.data._readers import clock
from torchclust.data._readers.headings import matching

_MOST_TRIAL_CELLS = 1_000_000_000


class Trials(NamedTuple):
    """Spikes in bins."""

    counts: Any
    observed: Any  # None if everything is
    starts: np.ndarray
    kept: np.ndarray  # which of the trials that were asked for these are
    notes: list[str]


@dataclass(frozen=True)
class Spikes:
    """One time and one row number per spike, and what is known about the units."""

    times: np.ndarray  # seconds, or samples when there is a sample rate
    rows: np.ndarray
    unit_ids: np.ndarray
    sample_rate: float | None = None
    metadata: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    intervals: list[np.ndarray] | None = None  # per unit, (intervals, 2) seconds during which it was observed
    span: tuple[float, float] | None = None  # the recording's own start and stop, where it states them
    extent: tuple[float, float] | None = None  # what the spikes covered before any units were left out
    gaps: np.ndarray | None = None  # (gaps, 2) seconds during which no unit was observed
    events: dict[str, np.ndarray] = field(default_factory=dict)  # named times or intervals in the same file
    trials: np.ndarray | None = None  # per spike, from zero, where its time counts from the start of a trial
    ranges: np.ndarray | None = None  # (trials, 2) seconds, where those trials state their starts and stops
    may_mistake_unit: bool = False  # the span is in whatever unit the times have
    unused: tuple[str, ...] = ()  # what else the input holds
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # named vectors that could label the trials

    @classmethod
    def collect(
        cls, times: Unchecked, units: Unchecked, sample_rate: float | None = None, unit_ids: Unchecked = None
    ) -> Spikes:
        """Check one time and one unit id per spike."""
        seconds = in_unit("times", times, "seconds")
        has_unit = seconds is not times and not isinstance(times, list | tuple)
        times = np.asarray(as_array(seconds, "times"))
        if sample_rate is not None and has_unit:
            raise InputError("These times carry their own unit. Leave sample_rate out.")
        units = whole_if_possible(plain_column(units))
        if times.ndim != 1 or times.shape != units.shape:
            raise InputError(
                f"times has shape {times.shape} and units {units.shape}. Give one time and one unit id per spike."
            )
        if times.dtype.kind == "f" and not np.isfinite(times).all():
            bad = np.flatnonzero(~np.isfinite(times))[0]
            raise InputError(f"Unit {units[bad]} has the spike time {times[bad]}. Remove times that are not finite.")
        if units.dtype.kind == "f" and not np.isfinite(units).all():
            bad = np.flatnonzero(~np.isfinite(units))[0]
            name = "NaN" if np.isnan(units[bad]) else "infinity"
            raise InputError(f"Spike {bad} has {name} as its unit. Remove it, or name one.")
        ids, rows = np.unique(units, return_inverse=True)
        if unit_ids is not None:
            wanted = as_ids(unit_ids, len(unit_ids))
            position = {unit: row for row, unit in enumerate(wanted.tolist())}
            ids, rows = wanted, np.array([position.get(unit, -1) for unit in ids.tolist()], dtype=np.int64)[rows]
        notes = (f"Left out {np.sum(rows < 0):,} spikes of units not in unit_ids.",) if (rows < 0).any() else ()
        rate = None if sample_rate is None else check_positive("sample_rate", sample_rate, "Hz")
        return cls(times[rows >= 0], rows[rows >= 0], ids, rate, notes=notes)

    @classmethod
    def from_trains(
        cls, trains: list[np.ndarray], unit_ids: Unchecked = None, sample_rate: float | None = None
    ) -> Spikes:
        """Check one array of times per unit."""
        ids = as_ids(unit_ids, len(trains))
        filled = [np.ravel(train) for train in trains if np.size(train)]
        units = np.repeat(ids, [np.size(train) for train in trains])
        return cls.collect(np.concatenate(filled or [np.zeros(0)]), units, sample_rate, ids)

    @property
    def seconds(self) -> np.ndarray:
        return self.times.astype(np.float64) / (self.sample_rate or 1.0)

    def keep(self, units: np.ndarray) -> Spikes:
        """Keep the units that a boolean mask marks."""
        spikes = units[self.rows]
        return replace(
            self,
            times=self.times[spikes],
            rows=(np.cumsum(units) - 1)[self.rows[spikes]],
            trials=None if self.trials is None else self.trials[spikes],
            unit_ids=self.unit_ids[units],
            metadata={name: column[units] for name, column in self.metadata.items()},
            intervals=self.intervals and [self.intervals[row] for row in np.flatnonzero(units)],
        )

    def time_range(self, start: float | None, stop: float | None) -> tuple[float, float]:
        """Fill in the defaults of a time range."""
        if not len(self.times):
            raise InputError("There are no spikes. Check the file, and the units that were chosen.")
        is_unsure = self.span is None or self.may_mistake_unit
        if stop is None and is_unsure and self.sample_rate is None and self.extent is None:
            binning.check_seconds(self.times, self.rows)
        default = self.span or self.extent or self._covered()
        start = default[0] if start is None else start
        stop = default[1] if stop is None else stop
        if not np.isfinite([start, stop]).all():
            raise InputError(f"start={start} and stop={stop} cannot be used. Give finite times in seconds.")
        return float(start), float(stop)

    def _covered(self) -> tuple[float, float]:
        seconds = self.seconds
        first = min(float(seconds.min()), 0.0) if self.trials is not None else silence.late_start(seconds) or 0.0
        return first, float(seconds.max())

    def rates(self, start: float, stop: float) -> np.ndarray:
        """Each unit's rate in Hz, over the part of a time range in which it was observed."""
        seconds = self.seconds
        count = len(self.unit_ids)
        if self.intervals is None and self.gaps is None:
            totals = np.bincount(self.rows[(seconds >= start) & (seconds <= stop)], minlength=count)
            return totals / max(stop - start, 1e-9) / (1 if self.trials is None else self.trials.max() + 1)
        rates = np.zeros(count)
        gaps = np.zeros((0, 2)) if self.gaps is None else self.gaps
        trains = np.split(seconds[np.argsort(self.rows)], np.bincount(self.rows, minlength=count).cumsum()[:-1])
        for row, train in enumerate(trains):
            own = self.intervals[row] if self.intervals else np.array([[start, stop]])
            edges = np.unique(np.clip(np.concatenate([own, gaps]), start, stop))
            seen = _inside(edges[:-1], own) & ~_inside(edges[:-1], gaps)
            totals = np.diff(np.searchsorted(np.sort(train), edges))
            rates[row] = totals[seen].sum() / max(np.diff(edges)[seen].sum(), 1e-9)
        return rates

    def binned(
        self, bin_width: float, start: float | None, stop: float | None, events: Unchecked, window: Unchecked
    ) -> Trials:
        start, stop, events, window = in_seconds(start, stop, events, window)
        if self.trials is not None:
            return self._own_trials(bin_width, start, stop, events, window)
        if events is not None:
            return self._cut_trials(bin_width, start, stop, events, window)
        if window is not None:
            raise InputError(
                "A window needs events to be cut around. Give events (--events or --align), or use start and stop."
            )
        is_inferred = start is None and self.span is None
        start, stop = self.time_range(start, stop)
        notes = []
        if is_inferred and start:
            start = math.floor(start / bin_width) * bin_width
            notes.append(
                f"The first spike comes only after {start:g} s, so the bins start there. Give start to change that."
            )
        shape = len(self.unit_ids), binning.whole_bins(start, stop, bin_width)
        bins = binning.bin_indices(self.times, start, bin_width, self.sample_rate)
        early = bins < 0
        late = bins >= shape[1]
        past = self.seconds > stop
        reasons = {"before the start": early, "in the partial last bin": late & ~past, "past the end": late & past}
        notes += [f"Left out {lost.sum():,} spikes {reason}." for reason, lost in reasons.items() if lost.any()]
        if self.intervals is None and self.gaps is None:
            notes += silence.pauses(self.seconds, start, stop)
        notes += binning.unit_doubts(self.seconds, self.rows, start, stop)
        counts = binning.BinnedSpikes(self.rows[~early & ~late], bins[~early & ~late], shape)
        observed = self._observed(start, bin_width, shape)
        if (
            observed is not None
            and self.intervals
            and max(np.diff(_joined(part)).max() for part in self.intervals) < bin_width
        ):
            raise InputError(
                f"No bin of {bin_width:g} s lies wholly inside the observation intervals, or time support. "
                "Give a smaller bin_width, or join the intervals."
            )
        return Trials(counts, observed, np.array([start]), np.ones(1, bool), notes)

    def _observed(self, start: float, bin_width: float, shape: tuple[int, int]) -> binning.ObservedIntervals | None:
        """A bin is observed when it lies wholly inside one of its unit's intervals."""
        if self.intervals is None and self.gaps is None:
            return None

        def floor(times: np.ndarray) -> np.ndarray:
            return binning.bin_indices(times, start, bin_width)

        def ceiling(times: np.ndarray) -> np.ndarray:
            return -binning.bin_indices(-times, -start, bin_width)

        intervals = self.intervals or [np.array([[start, start + (shape[1] + 1) * bin_width]])] * shape[0]
        intervals = [_joined(part) for part in intervals]
        rows = np.repeat(np.arange(shape[0]), [len(part) for part in intervals])
        begins, ends = np.concatenate(intervals).T
        gaps = np.zeros((0, 2)) if self.gaps is None else self.gaps
        return binning.ObservedIntervals(
            rows, ceiling(begins), floor(ends), np.stack([floor(gaps[:, 0]), ceiling(gaps[:, 1])], 1), shape
        )

    def _own_trials(
        self, bin_width: float, start: float | None, stop: float | None, events: Unchecked, window: Unchecked
    ) -> Trials:
        """The time range is that within each trial."""
        assert self.trials is not None
        if events is not None:
            raise InputError("This input is cut into trials already. Leave events out; a window applies within each.")
        if window is not None:
            (start,), (stop,) = trial_ranges([0.0], window)
        if self.ranges is not None:
            return self._stated_trials(bin_width, start, stop)
        first, last = self.time_range(start, stop)
        first = math.floor(first / bin_width) * bin_width if start is None else first
        ends = (
            silence.trial_ends(self.seconds, self.trials, first)
            if stop is None
            else np.full(self.trials.max() + 1, last)
        )
        # No end is stated, so the bin of the last spike counts as whole.
        lengths = binning.bin_indices(ends, first, bin_width) + (stop is None)
        binning.whole_bins(first, first + lengths.min() * bin_width, bin_width)
        is_even = lengths.min() == lengths.max()
        ending = f"to {first + lengths[0] * bin_width:g} s" if is_even else "to its last spike, as their lengths differ"
        notes = [f"Each trial runs from {first:g} s {ending}. Give window to change that."] * (stop is None)
        trials = self._within(bin_width, first, lengths)
        return trials._replace(notes=notes + trials.notes)

    def _within(self, bin_width: float, firsts: float | np.ndarray, lengths: np.ndarray) -> Trials:
        assert self.trials is not None
        self._check_size(int(lengths.sum()))
        own = firsts[self.trials] if isinstance(firsts, np.ndarray) else firsts
        bins = binning.bin_indices(self.times, own, bin_width, self.sample_rate)
        kept = (bins >= 0) & (bins < lengths[self.trials])
        bins += (lengths.cumsum() - lengths)[self.trials]
        flat = binning.BinnedSpikes(self.rows[kept], bins[kept], (len(self.unit_ids), int(lengths.sum())))[:, :]
        counts = np.split(flat, lengths.cumsum()[:-1], axis=1)
        notes = [f"Left out {np.sum(~kept):,} spikes outside the trials."] * (not kept.all())
        whole = np.stack(counts) if lengths.min() == lengths.max() else counts
        return Trials(whole, None, firsts + np.zeros(len(counts)), np.ones(len(counts), bool), notes)

    def _stated_trials(self, bin_width: float, start: float | None, stop: float | None) -> Trials:
        """What a time range holds beyond a trial's own is unobserved."""
        assert self.ranges is not None
        firsts, lasts = (
            own if given is None else 0 * own + given for own, given in zip(self.ranges.T, (start, stop), strict=True)
        )
        lengths = np.array([binning.whole_bins(a, b, bin_width) for a, b in zip(firsts, lasts, strict=True)])
        trials = self._within(bin_width, firsts, lengths)
        masks = []
        for own, first, length in zip(self.ranges, firsts, lengths, strict=True):
            begin = -binning.bin_indices(-own[:1], -first, bin_width)
            end = binning.bin_indices(own[1:], first, bin_width)
            masks.append(np.tile((begin <= np.arange(length)) & (np.arange(length) < end), (len(self.unit_ids), 1)))
        return trials._replace(observed=masks if isinstance(trials.counts, list) else np.stack(masks))

    def _check_size(self, bins: int) -> None:
        if bins * len(self.unit_ids) > _MOST_TRIAL_CELLS:
            raise InputError(f"The trials would hold {bins:,} bins per unit. Widen the bins or cut fewer trials.")

    def _cut_trials(
        self, bin_width: float, start: float | None, stop: float | None, events: Unchecked, window: Unchecked
    ) -> Trials:
        begins, ends = trial_ranges(events, window)
        earliest, latest = self.time_range(start, stop)
        # The last spike is no sign that the recording ended there, so by default a trial only has to begin by then.
        # The same holds for the first.
        inside = (begins if stop is None and self.span is None else ends) <= latest
        inside &= (ends > earliest) & (begins >= 0) if start is None and self.span is None else begins >= earliest
        if not inside.any():
            raise InputError(
                f"No trial lies within the recording, {earliest:g} s to {latest:g} s: they begin between "
                f"{begins.min():g} s and {begins.max():g} s. Give the events in seconds, on the spikes' clock."
            )
        notes = [] if inside.all() else [f"Left out {np.sum(~inside):,} trials that reach outside the time range."]
        begins = begins[inside]
        ends = ends[inside]
        lengths = [binning.whole_bins(begin, end, bin_width) for begin, end in zip(begins, ends, strict=True)]
        self._check_size(sum(lengths))
        order = np.argsort(self.times, kind="stable")
        times = self.times[order]
        rows = self.rows[order]
        seconds = self.seconds[order]
        counts = []
        masks = []
        used = np.zeros(len(times), bool)
        for begin, length in zip(begins, lengths, strict=True):
            near = slice(*np.searchsorted(seconds, [begin - bin_width, begin + (length + 1) * bin_width]))
            bins = binning.bin_indices(times[near], begin, bin_width, self.sample_rate)
            kept = (bins >= 0) & (bins < length)
            shape = (len(self.unit_ids), length)
            used[near] |= kept
            counts.append(binning.BinnedSpikes(rows[near][kept], bins[kept], shape)[:, :])
            if mask := self._observed(begin, bin_width, shape):
                masks.append(mask[:, :])
        if not used.all():
            notes.append(f"Left out {np.sum(~used):,} spikes outside the trials.")
        join: Unchecked = np.stack if len(set(lengths)) == 1 else list
        return Trials(join(counts), join(masks) if masks else None, begins, inside, notes)


def in_seconds(start: Unchecked, stop: Unchecked, events: Unchecked, window: Unchecked) -> list[Unchecked]:
    """These options, without whatever units they carry."""
    if is_instance(events, "DataFrame", "Series"):
        events = _times_of(events if is_instance(events, "DataFrame") else events.to_frame())
    named = {"start": start, "stop": stop, "events": events, "window": window}
    return [in_unit(name, value, "seconds") for name, value in named.items()]


def _times_of(table: Foreign) -> np.ndarray:
    """A table's starts and stops, or its one column of times, in seconds."""
    names = list(map(str, table.columns))
    pairs = ["start_time", "stop_time"], ["start", "stop"], ["start", "end"]
    chosen = next(([names.index(name) for name in pair] for pair in pairs if set(pair) <= set(names)), None)
    starts, stops = matching(clock.STARTS, names), matching(clock.STOPS, names)
    if chosen is None and len(onsets := starts or matching("time", names)) == 1:
        chosen = onsets + stops * (len(stops) == 1 and stops != onsets)
    columns = [table.iloc[:, index] for index in chosen or range(len(names))]
    rates = clock.in_a_second(*("s" if column.dtype.kind == "m" else str(column.name) for column in columns))
    return np.stack([as_array(in_unit("events", column, "seconds"), "events") for column in columns], 1) / rates


def _inside(times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    begun, ended = (np.searchsorted(np.sort(edges), times, "right") for edges in intervals.T)
    return begun > ended


def _joined(intervals: np.ndarray) -> np.ndarray:
    """Join intervals that touch, so that a bin across their border stays observed."""
    intervals = intervals[np.argsort(intervals[:, 0])]
    reach = np.maximum.accumulate(intervals[:, 1])
    opens = np.concatenate([[True], intervals[1:, 0] > reach[:-1]])
    return np.stack([intervals[opens, 0], reach[np.roll(opens, -1)]], 1)


def trial_ranges(events: Unchecked, window: Unchecked) -> tuple[np.ndarray, np.ndarray]:
    events = np.atleast_1d(np.asarray(as_array(events, "events"), dtype=np.float64))
    if events.ndim == 2 and events.shape[1] == 1:
        events = events[:, 0]
    if not events.size or not np.isfinite(events).all() or events.shape[1:] not in ((), (2,)):
        raise InputError("events must be finite times of shape (trials,), or starts and stops of shape (trials, 2).")
    if window is None:
        if events.ndim == 1:
            raise InputError(
                "Events need a window, such as (-0.5, 1.5), or --window -0.5 1.5: the seconds to keep around each."
            )
        return events[:, 0], events[:, 1]
    if np.shape(window) != (2,) or not np.isfinite(window).all() or window[0] >= window[1]:
        raise InputError(f"window={window} cannot be used. Give (from, to) in seconds after the event, as (-0.5, 1.5).")
    onsets = events if events.ndim == 1 else events[:, 0]
    return onsets + window[0], onsets + window[1]
