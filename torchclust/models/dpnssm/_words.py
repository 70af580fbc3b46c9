"""A response in words."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchclust._utils.errors import listing

SMALLEST_RESPONSE = math.log(1.2)
NONE = "unresponsive"
MIXED = "mixed"  # the members respond, but have no course in common
NO_JUMP = "no clear jump, "
_CLEAR = 3.0  # standard deviations
_WAYS = "excited", "inhibited", "excited later", "inhibited later"


def _way(value: float) -> str:
    return "excited" if value > 0 else "inhibited"


def _lasting(path: np.ndarray, peak: float) -> str:
    late = path[-max(1, len(path) // 3) :].mean()
    return "sustained" if np.sign(peak) * late > 0.5 * abs(peak) else "transient"


def of_jump(jump: float, interval: np.ndarray, path: np.ndarray) -> str:
    """For a type that is a jump and a variance, with its members' (steps,) mean log fold change."""
    peak = path[np.abs(path).argmax()]
    if abs(jump) > SMALLEST_RESPONSE and interval.prod() > 0:
        return f"{_way(jump)}, {_lasting(path, np.sign(jump) * max((np.sign(jump) * path).max(), 0))}"
    return NONE if abs(peak) < 2 * SMALLEST_RESPONSE else f"{NO_JUMP}{_way(peak)} later"


class _Phase(NamedTuple):
    steps: slice
    peak: float


def _phases(course: np.ndarray, sd: np.ndarray) -> list[_Phase]:
    """The stretches of one sign that hold a clear change. One ends where the course is back to a fifth of its peak."""
    is_clear = np.abs(course) > np.maximum(_CLEAR * sd, SMALLEST_RESPONSE)
    free = np.ones(len(course), bool)
    found = []
    while (is_clear & free).any():
        top = int(np.argmax(np.abs(course) * (is_clear & free)))
        stretch = np.cumsum(outside := ~free | (course / course[top] < 0.2))
        within = np.flatnonzero((stretch == stretch[top]) & ~outside)
        free[within] = False
        # One that adjoins a larger phase of its own sign is the foot of that.
        beside = np.clip([within[0] - 1, within[-1] + 1], 0, len(course) - 1)
        if not (outside[beside] & (course[beside] / course[top] >= 0.2)).any():
            found.append(_Phase(slice(within[0], within[-1] + 1), float(course[top])))
    return found


def of_course(course: np.ndarray, sd: np.ndarray) -> str:
    """The largest phase of a (steps,) time course comes first, and then those that precede and follow it."""
    if not (phases := _phases(course, sd)):
        return NONE
    main, *others = phases
    alone = np.zeros_like(course)
    alone[main.steps] = course[main.steps]
    # Noise alone would make a plateau's highest window overstate it.
    height = np.quantile(np.abs(course[main.steps]), 0.75) * np.sign(main.peak)
    words = [_way(main.peak), _lasting(alone, height)]
    if before := [each for each in others if each.steps.start < main.steps.start]:
        words.append(f"after being {_way(before[0].peak)}")
    if after := [each for each in others if each.steps.start > main.steps.start]:
        words.append(f"then {_way(after[0].peak)}" + " again" * (after[0].peak * main.peak > 0))
    return ", ".join(words)


def over_conditions(words: np.ndarray, names: np.ndarray) -> str:
    """From the words for each condition."""
    ways = np.array([word.removeprefix(NO_JUMP).split(",")[0] for word in words])
    found = {way: names[ways == way].tolist() for way in _WAYS}
    return "; ".join(f"{way} by {listing(some)}" for way, some in found.items() if some) or str(words[0])
