"""The unit of time that a heading, a name or an attribute states."""

from __future__ import annotations

import re

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data._readers.headings import words

TIME_UNITS = "time_unit", "time_units", "unit", "units"
SAMPLE_RATES = "sample_rate", "sampling_rate", "sampling_frequency", "samplerate", "samplingrate", "srate", "fs", "sr"
FRAME_RATES = "frame_rate", "framerate", "fps", "fr", "fsample", "imaging_rate"
STARTS, STOPS = "start|onset|begin", "stop|(?<![a-z])end|offset"
_GLUED = r"([a-z]*(times?|onsets?|stamps?))?"  # as in spiketimesms
_PER_SECOND = {
    _GLUED + r"(ms|msecs?|milli_?sec\w*)": 1e3,
    r"[uµμ]s|[uµμ]secs?|micro_?sec\w*": 1e6,
    r"ns|nsecs?|nano_?sec\w*": 1e9,
    r"mins?|minutes?": 1 / 60,
    r"hours?": 1 / 3600,
    r"s|secs?|seconds?": 1.0,
}
_SAMPLES = r"samples?|frames?|frameno|ticks?"


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"(^|_)({pattern})($|_)", words(text)) is not None


def per_second(text: str) -> float | None:
    return next((rate for pattern, rate in _PER_SECOND.items() if _has(pattern, text)), None)


def counts_samples(text: str) -> bool:
    return per_second(text) is None and _has(_SAMPLES, text)


def in_a_second(*headings: str) -> np.ndarray:
    """For times without a sample rate, such as events. A unit that only one heading states holds for the others."""
    if wrong := [heading for heading in headings if counts_samples(heading)]:
        raise InputError(f"The times in {wrong[0]!r} are not in seconds, but in samples or frames. Convert them.")
    rates = [rate_of(heading, repr(heading), None)[0] or per_second(heading) for heading in headings]
    return np.array([rate or next(filter(None, rates), 1.0) for rate in rates])


def rate_of(text: str, what: str, given: float | None) -> tuple[float | None, tuple[str, ...]]:
    """The number of such times in a second, None for one; and a note. A rate that the user has ``given`` wins."""
    if given is None and re.search(r"\ufffd+s", text):
        raise InputError(f"The unit of {what} is in an unknown encoding. Save the file as UTF-8, or write µs as us.")
    stated = per_second(text)
    if given is not None:
        differs = stated not in (None, given)
        return given, (f"Used the given sample_rate of {given:g} Hz, although {what} states another unit.",) * differs
    if counts_samples(text):
        raise InputError(
            f"The times of {what} are not in seconds, but in samples. Give sample_rate in Hz (--sample-rate)."
        )
    return (
        (None, ()) if stated in (None, 1.0) else (stated, (f"Converted {what} to seconds, at {stated:g} per second.",))
    )
