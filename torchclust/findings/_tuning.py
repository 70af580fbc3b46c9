"""Each population's mean activity over a line, an angle or a plane."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchclust._utils.errors import InputError, check_integer, listing
from torchclust.findings._behaviour import REACH
from torchclust.findings._chance import family_wise

_SHIFTS = 200  # to either side
_FEWEST_VISITS = 5  # time bins, for a place to be shown


@dataclass(frozen=True)
class Tuning:
    """Tuning curves over one signal, or maps over two.

    Attributes
    ----------
    populations : array of shape (populations,)
        Their labels.
    names : list of str
        The signals'.
    centres : list of arrays
        For each signal, the centres of its bins. An angle's run from 0 to 2 pi.
    mean : array of shape (populations, bins), or (populations, bins, bins)
        The activity there. NaN where it rests on fewer than five time bins.
    occupancy : array of shape (bins,), or (bins, bins)
        In seconds.
    explained : array of shape (populations,)
        The share of the activity's variance that the curve accounts for.
    p_value : array of shape (populations,)
        From the shifts in time at which any population is as remarkably tuned.
    """

    populations: np.ndarray
    names: list[str]
    centres: list[np.ndarray]
    mean: np.ndarray
    occupancy: np.ndarray
    explained: np.ndarray
    p_value: np.ndarray


def _places(values: np.ndarray, is_angle: bool, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Each time bin's place, with -1 where it is unknown; and the places' centres."""
    known = np.isfinite(values)
    edges = np.histogram_bin_edges(values[known], bins, (0, 2 * np.pi) if is_angle else None)
    return np.where(known, np.digitize(values, edges[1:-1]), -1), (edges[:-1] + edges[1:]) / 2


def _sums(courses: np.ndarray, places: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The visits to each place, the courses' sums there, and the share of their variance that this explains."""
    known = (places >= 0) & np.isfinite(courses[0])
    values, places = courses[:, known], places[known]
    visits = np.bincount(places, minlength=size)
    sums = np.array([np.bincount(places, row, size) for row in values])
    level = sums.sum(1) ** 2 / max(len(places), 1)
    between = (sums**2 / visits.clip(1)).sum(1) - level
    return visits, sums, between / np.maximum(np.square(values).sum(1) - level, 1e-12)


def curves(
    populations: np.ndarray,
    courses: np.ndarray,
    signals: dict[str, np.ndarray],
    angles: list[str],
    bins: int,
    width: float,
) -> Tuning:
    check_integer("bins", bins, 2)
    if len(signals) > 2:
        raise InputError(f"A tuning curve is over one signal or two, and these are {listing(list(signals))}. Choose.")
    places, centres = zip(*(_places(values, name in angles, bins) for name, values in signals.items()), strict=True)
    shape = (bins,) * len(signals)
    place = np.where(np.min(places, 0) >= 0, np.ravel_multi_index(places, shape, "clip"), -1)
    rows = courses if len(courses) else np.zeros((1, len(place)))
    visits, sums, explained = _sums(rows, place, bins ** len(signals))
    reach = len(place) // REACH
    middle = np.arange(reach, len(place) - reach)
    shifts = np.unique(np.linspace(-reach, reach, 2 * _SHIFTS + 1).round().astype(int))
    table = np.column_stack([_sums(rows[:, middle], place[middle + shift], len(visits))[2] for shift in shifts])
    chance = family_wise([table / (table.mean(1, keepdims=True) + 1e-12)], len(shifts) // 2)[0]
    mean = (sums / np.where(visits >= _FEWEST_VISITS, visits, np.nan)).reshape(-1, *shape)
    found = (each[: len(courses)] for each in (mean, explained, np.minimum(2 * chance, 1)))
    return Tuning(populations, list(signals), list(centres), next(found), visits.reshape(shape) * width, *found)
