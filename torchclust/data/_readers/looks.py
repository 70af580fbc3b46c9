"""What an array of numbers is. It passes for a recording only if it looks like one."""

from __future__ import annotations

import re

import numpy as np

from torchclust._utils.errors import InputError
from torchclust._utils.types import Matrix
from torchclust.data._readers.headings import has_word, words

_GLIMPSE = 256, 2048  # lines, and values in each
_FEWEST_RISING = 8
_WIDEST_TABLE = 12
_FEWEST_FRAMES = 30
_LARGEST_USUAL_COUNT = 10_000
_BUSIEST_COUNT = 50  # as the median of all bins
_OTHER_THINGS = (
    r"e?pos|positions?|xy|coords?|coordinates|locations?|geom\w*|chan_?map|templates?|amplitudes?|speeds?|velocity|"
    r"borders?|boundar(y|ies)|outlines?|contours?|polygons?|footprints?|centroids?|lfps?|eeg|v_?m|mv|voltages?"
)
_EVENTS = r"events?|evts?|stim[a-z]*|onsets?|trials?|licks?|rewards?|ttls?|triggers?|markers?|sync|cues?|frame_?times?"
_SPIKES = r"spike|spk|unit|neuron|cell|clu"
_TIMES = r"(^|_|spike)(times|timestamps)($|_)"


def looks_like_units(column: np.ndarray) -> bool:
    """Text, or whole numbers that mostly repeat."""
    return column.dtype.kind in "US" or (not has_fractions(column) and 2 * len(np.unique(column)) <= len(column))


def is_other(name: str) -> bool:
    """Whether a name is that of something else than activity."""
    return has_word(_OTHER_THINGS, name)


def names_events(name: str) -> bool:
    """Whether a name, with those that it lies within, is that of other times than spikes'."""
    return has_word(_EVENTS, name) and not re.search(_SPIKES, name.rpartition(".")[2].lower())


def has_fractions(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((np.abs(np.modf(values)[0]) > 0).any())


def is_grid(trains: list[np.ndarray]) -> bool:
    """Evenly spaced values are a time axis or a list of channels, not spikes."""
    steps = np.concatenate([np.diff(np.ravel(train).astype(np.float64)) for train in trains])
    return bool(len(steps) and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def is_regular(trains: list[np.ndarray]) -> bool:
    """Like the times of frames, which may jitter, be rounded or have gaps."""
    steps = np.concatenate([np.diff(np.ravel(train).astype(np.float64)) for train in trains])
    return len(steps) >= _FEWEST_RISING and bool(
        np.mean(np.abs(steps - np.median(steps)) < 0.4 * np.median(steps)) > 0.9
    )


def is_clock(values: np.ndarray) -> bool:
    """Where no name says so."""
    return has_fractions(values) and rises(values) and is_regular([values])


def rises(train: np.ndarray) -> bool:
    return bool((np.diff(np.ravel(train).astype(np.float64)) >= 0).all())


def _unpadded(line: np.ndarray) -> np.ndarray:
    filled = np.flatnonzero(np.isfinite(line) & (line != 0) & (line != -1))
    return line[: filled[-1] + 1 if len(filled) else 0]


def _are_trains(lines: np.ndarray) -> bool:
    trains = [_unpadded(line) for line in lines.astype(np.float64)]
    long = [train for train in trains if len(train) >= _FEWEST_RISING]
    return (
        bool(long)
        and all(map(rises, trains))
        and all((np.diff(t) > 0).mean() > 0.8 for t in long)
        and not is_grid(long)
    )


def _glimpses(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Of its rows, and of its columns."""
    lines, length = _GLIMPSE
    return np.asarray(matrix[:lines, :length], np.float64), np.asarray(matrix[:length, :lines], np.float64).T


def trains_axis(matrix: Matrix) -> int | None:
    """The axis along which units lie, if each has a line of rising times, padded with NaN, zero or minus one."""
    return next((axis for axis, lines in enumerate(_glimpses(matrix)) if _are_trains(lines)), None)


def trains_of(matrix: Matrix, axis: int) -> list[np.ndarray]:
    return [_unpadded(line) for line in np.moveaxis(np.asarray(matrix[:, :]), axis, 0)]


def _is_spike_table(lines: np.ndarray) -> bool:
    """A few lines, of which one repeats its values, and one has its own in nearly every place."""
    if not 2 <= len(lines) <= _WIDEST_TABLE or lines.shape[1] < 4 * len(lines):
        return False
    repeating = [looks_like_units(line) for line in lines]
    varied = [2 * len(np.unique(line[np.isfinite(line)])) > len(line) for line in lines]
    timed = [
        has_fractions(line) or np.mean(np.diff(line) > 0) > 0.7 or np.nanmedian(line) > _LARGEST_USUAL_COUNT
        for line in lines[varied]
    ]
    return any(timed) and any(repeating) and bool(np.ptp(np.nan_to_num(lines[repeating]), axis=1).max() > 0)


def _contrary(matrix: Matrix) -> str | None:
    """What speaks against a recording, whatever its name."""
    rows, columns = _glimpses(matrix)
    if trains_axis(matrix) is not None:
        return "spike times, rising along each unit's line"
    for lines, word in ((rows, "row"), (columns, "column")):
        ends = lines[[0, -1]]
        if any(len(line) > _FEWEST_RISING and line[1] > line[0] and is_grid([line]) for line in ends):
            return f"a table whose first or last {word} counts upwards, like an index or a clock"
        if _is_spike_table(lines):
            return (
                f"a table of spikes, with a {word} of times. Name the units' {word} and the times' by number, "
                "such as columns='2,3' or '1+2,3' (--columns)"
            )
    return None


def _unlike_counts(rows: np.ndarray) -> str | None:
    values = np.unique(rows[np.isfinite(rows)])
    if len(values) > 1 and np.abs(values).max() < 2**53 and (step := np.gcd.reduce(values.astype(np.int64))) > 1:
        return f"rates or positions, as all values are multiples of {step}"
    typical = values[values <= np.nanquantile(rows, 0.9)] if len(values) else values
    if len(typical) <= 3 or (rows.shape[1] >= _FEWEST_FRAMES and typical.max() < _LARGEST_USUAL_COUNT):
        return None
    is_sparse = np.median(np.diff(typical)) > 2 + 10 * np.sqrt(np.abs(typical).max()) / rows.size
    return "times, positions or ids, as the values lie far apart" if is_sparse else None


def _unlike_activity(rows: np.ndarray) -> str | None:
    """Activity rests at zero, or jumps upwards; raw fluorescence is at least positive and smooth."""
    if rows.shape[1] < _FEWEST_FRAMES:
        return "a table of properties, with too few columns for frames"
    if np.mean([np.mean(_unpadded(row) == 0) for row in rows if len(_unpadded(row))]) > 0.1:
        return None
    traces = [row[np.isfinite(row)] for row in rows]
    traces = [trace for trace in traces if len(trace) > 2 and trace.std() > 1e-9 * np.abs(trace).max()]
    if traces and np.median([np.mean((t - t.mean()) ** 3) / t.std() ** 3 for t in traces]) > 0.2:
        return None
    is_raw = (
        bool(traces)
        and all(t.min() > 0 for t in traces)
        and np.median([np.diff(t).std() / t.std() for t in traces]) < 1.25
    )
    return None if is_raw else "neither counts nor calcium activity, but perhaps voltages, rates or features"


def doubt(values: Matrix | list[Matrix], name: str, transpose: bool, is_vouched_for: bool) -> str | None:
    """What these values look like, if not like a recording. Those that are vouched for only must not contradict it."""
    first = values[0] if isinstance(values, list) or len(values.shape) == 3 else values
    if len(first.shape) != 2 or 0 in first.shape:
        return None
    if (found := _contrary(first)) is not None or is_vouched_for:
        return found
    if re.search(_TIMES, words(name)):
        return "spike times, by its name, but its lines do not rise"
    if is_other(name):
        return "something else than activity, by its name"
    if first is not values:  # a single trial may be short
        first = np.concatenate([np.asarray(trial[:, :]) for trial in values[:16]], 0 if transpose else 1)
    rows = _glimpses(first)[transpose]
    if rows.shape[0] == rows.shape[1] > 3 and np.allclose(rows, rows.T, atol=0, equal_nan=True) and np.ptp(rows):
        return "a matrix of pairs, being symmetric"
    if not has_fractions(rows):
        return _unlike_counts(rows)
    # Frames that run down the rows draw the warning about transposing instead.
    return _unlike_activity(_glimpses(first)[not transpose]) and _unlike_activity(rows)


def is_few_signals(values: Matrix | list[Matrix]) -> bool:
    """Two or three lines that never rest near zero are coordinates, or behaviour."""
    first = values[0] if isinstance(values, list) or len(values.shape) == 3 else values
    if min(first.shape) > 3 or 0 in first.shape:
        return False
    glimpse = np.abs(np.nan_to_num(_glimpses(first)[0]))
    return bool(np.mean(glimpse == 0) < 0.05 and (has_fractions(glimpse) or np.median(glimpse) > _BUSIEST_COUNT))


def refusal(what: str, looks: str) -> InputError:
    return InputError(
        f"{what} looks like {looks}. If it is a recording all the same, say which with kind (--kind): "
        "counts, dff, raw or deconvolved."
    )
