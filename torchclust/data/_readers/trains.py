"""Spike trains that a file spreads over several variables."""

from __future__ import annotations

import itertools
import re

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data._readers import looks
from torchclust.data._readers.headings import words

FEWEST_VALUES = 10
_INDEX = re.compile(r"\d+([a-z](?![a-z]))?(\.\d+(?![^.]))*", re.IGNORECASE)
_NOT_UNITS = r"trial|sweep|event|evt|stim|onset|epoch|session|day"


def are_plausible(trains: list[np.ndarray]) -> bool:
    """Rising times. Trial numbers rise too, but repeat; and the times of frames are evenly spaced."""
    if not all(looks.rises(train) for train in trains if not np.isnan(train).any()):
        return False
    distinct = [len(np.unique(train[~np.isnan(train)])) for train in trains]
    repeat = 2 * sum(distinct) < sum(np.count_nonzero(train[~np.isnan(train)]) for train in trains)
    return max(distinct) >= FEWEST_VALUES and not repeat and not looks.is_regular(trains)


def families(vectors: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """Names that differ only in their numbers, by a pattern with ``#`` for those, where each holds rising times."""
    found: dict[str, list[str]] = {}
    for name in vectors:
        found.setdefault(_INDEX.sub("#", name), []).append(name)
    return {
        pattern: sorted(names, key=lambda name: ([int(n) for n in re.findall(r"\d+", name)], name))
        for pattern, names in found.items()
        if len(names) > 1
        and not re.search(_NOT_UNITS, words(pattern))
        and not looks.names_events(pattern)
        and are_plausible([vectors[name] for name in names])
    }


def _shared_parts(paths: list[list[str]]) -> int:
    """How many parts all of them begin with."""
    return len(list(itertools.takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))


def ids_of(names: list[str]) -> np.ndarray:
    """Without the parts of their paths that all have in common."""
    paths = [name.split(".") for name in names]
    head, tail = _shared_parts(paths), _shared_parts([path[::-1] for path in paths])
    ids = [".".join(path[head : len(path) - tail]) for path in paths] if len(names) > 1 else names
    return np.array([int(each) for each in ids] if all(each.isdecimal() for each in ids) else ids)


def check_simultaneous(names: list[str], trains: list[np.ndarray], file: str) -> None:
    """Nested cells may hold days and epochs as well as tetrodes and units."""
    ids = [str(each).split(".") for each in ids_of(names)]
    if max(map(len, ids)) < 2:
        return
    outer = np.array([each[0] for each, train in zip(ids, trains, strict=True) if len(train)])
    ranges = np.array([[train.min(), train.max()] for train in trains if len(train)])
    spans = np.array([[ranges[outer == key, 0].min(), ranges[outer == key, 1].max()] for key in np.unique(outer)])
    if max(map(len, ids)) > 2 or spans[:, 0].max() >= spans[:, 1].min():
        example = names[0].replace(".".join(ids[0]), f"{ids[0][0]}.*", 1)
        raise InputError(
            f"The cells from {names[0]} to {names[-1]} in {file} may be of several days or epochs. Choose the units of "
            f"one with a pattern, such as variable={example!r} (--variable)."
        )


def split(times: np.ndarray, sizes: np.ndarray) -> list[np.ndarray] | None:
    """Trains that lie end to end, if the other vector holds each one's number of spikes, or where each ends."""
    if not 1 < len(sizes) < len(times) / 2 or looks.has_fractions(sizes) or not (sizes >= 0).all():
        return None
    ends = sizes.astype(np.int64).cumsum() if sizes.sum() == len(times) else sizes.astype(np.int64)
    if ends[-1] != len(times) or not looks.rises(ends) or looks.rises(times):
        return None
    trains = np.split(times, ends[:-1] if ends[0] or sizes.sum() == len(times) else ends[1:-1])
    return trains if are_plausible(trains) else None
