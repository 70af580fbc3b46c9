"""The unit of time that a heading, a name or an attribute states."""

from __future__ import annotations

import re

from torchclust._utils.errors import InputError
from torchclust.data._readers.columns import words

_PER_SECOND = {
    r"ms|msecs?|millisec\w*": 1e3,
    r"[uµμ]s|[uµμ]secs?|microsec\w*": 1e6,
    r"ns|nanosec\w*": 1e9,
    r"mins?|minutes?": 1 / 60,
    r"s|secs?|seconds?": 1.0,
}
_SAMPLES = r"samples?|frames?|frameno|ticks?"


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"(^|_)({pattern})($|_)", words(text)) is not None


def per_second(text: str) -> float | None:
    return next((rate for pattern, rate in _PER_SECOND.items() if _has(pattern, text)), None)


def counts_samples(text: str) -> bool:
    return per_second(text) is None and _has(_SAMPLES, text)


def rate_of(text: str, what: str, given: float | None) -> tuple[float | None, tuple[str, ...]]:
    """The number of such times in a second, None for one; and a note. A rate that the user has ``given`` wins."""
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
