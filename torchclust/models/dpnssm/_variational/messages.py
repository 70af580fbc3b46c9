"""The likelihood of each row's jump, at every latency and on a grid of the walk's variance, in one pass per variance.

A backward filter carries ``g(x) = log p(counts from step t on | state x at t)``. It holds ``g`` at a point near its
peak: the value, the slope, the curvature ``h``, which is minus the second derivative, and the skew ``r``, which is the
third derivative over the second. From there it continues as

    g(x + d) = value + slope d - h (exp(r d) - 1 - r d) / r^2,

which is exact for Poisson counts at a constant rate. A step of the walk is Laplace's approximation with its next term.
At each latency, the baseline is integrated out in the same way. What is left is a function of the jump ``mu``, kept as

    f(mu) = level + tilt mu - weight log(1 + odds exp(mu)),

which has the right tails where spikes are few: it is exact for Poisson counts with a gamma baseline and no walk.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from torchclust._utils import parallel
from torchclust._utils.jit import compiled, inlined
from torchclust.models.dpnssm.state import Series

_PULL = 0.2  # imagined spikes and misses, so that a silent series has a peak too; fewer than any baseline has
_LONGEST_MOVE = 4.0
_FARTHEST = 25.0  # log odds
_ROWS_AT_ONCE = 64


class Curves(NamedTuple):
    """The coefficients of ``f``, each of shape (rows, latencies, variances)."""

    level: np.ndarray
    tilt: np.ndarray
    weight: np.ndarray
    odds: np.ndarray

    def at(self, jump: np.ndarray) -> np.ndarray:
        return self.level + self.tilt * jump - self.weight * np.log1p(self.odds * np.exp(jump))

    def curvature(self, jump: np.ndarray) -> np.ndarray:
        odds = self.odds * np.exp(jump)
        return self.weight * odds / (1 + odds) / (1 + odds)  # the square could overflow


@inlined
def _skew(curvature: float, third: float) -> float:
    skew = min(max(third / (curvature + 1e-300), -1.0), 1.0)
    return skew if abs(skew) > 1e-4 else 1e-4


@inlined
def _to_peak(x: float, slope: float, curvature: float, third: float) -> float:
    skew = _skew(curvature, third)
    move = math.log(max(1 + skew * (slope - _PULL * min(max(x, -1.0), 1.0)) / (curvature + 1e-300), 0.05)) / skew
    return min(max(move, -_LONGEST_MOVE, -_FARTHEST - x), _LONGEST_MOVE, _FARTHEST - x) if curvature > 0 else 0.0


@inlined
def _moved(
    value: float, slope: float, curvature: float, third: float, move: float
) -> tuple[float, float, float, float]:
    skew = _skew(curvature, third)
    growth = math.expm1(skew * move)
    value += slope * move - curvature * (growth - skew * move) / (skew * skew)
    return value, slope - curvature * growth / skew, curvature * (1 + growth), third * (1 + growth)


@compiled
def _filter(counts: np.ndarray, draws: np.ndarray, variances: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The point, the value, the slope, ``h`` and ``r h``, at the steps that have a slot."""
    result = np.zeros((5, len(counts), slots.max() + 1, len(variances)))
    for row in range(len(counts)):
        for knot, variance in enumerate(variances):
            x = value = slope = curvature = third = 0.0
            for t in range(counts.shape[1] - 1, -1, -1):
                skew = _skew(curvature, third)
                gain = 1 / (1 + variance * curvature)
                spread = variance * gain
                value += (math.log(gain) - variance * slope * slope) / 2
                value += third * spread * spread * (5 / 24 * third * spread - skew / 8)
                x -= variance * slope
                slope -= spread * gain * third / 2
                curvature = gain * (curvature + spread * gain * third * (skew - 2 * spread * third) / 2)
                third *= gain**3 * (1 + spread * skew * skew / 2)
                curvature = max(curvature, -slope * skew)  # a probability cannot rise for ever toward either end
                spikes = counts[row, t]
                size = draws[row, t]
                if size > 0:
                    if curvature <= 0:
                        x = math.log((spikes + _PULL) / (size - spikes + _PULL))
                    chance = 1 / (1 + math.exp(-x))
                    own = size * chance * (1 - chance)
                    move = _to_peak(x, slope + spikes - size * chance, curvature + own, third + own * (1 - 2 * chance))
                    value, slope, curvature, third = _moved(value, slope, curvature, third, move)
                    x += move
                    chance = 1 / (1 + math.exp(-x))
                    own = size * chance * (1 - chance)
                    value += spikes * x + size * math.log1p(-chance)
                    slope += spikes - size * chance
                    curvature += own
                    third += own * (1 - 2 * chance)
                if slots[t] >= 0 or (abs(slope) - _PULL) * variance > 0.01:  # else the walk would carry the point away
                    move = _to_peak(x, slope, curvature, third)
                    value, slope, curvature, third = _moved(value, slope, curvature, third, move)
                    x += move
                if slots[t] >= 0:
                    for field, number in enumerate((x, value, slope, curvature, third)):
                        result[field, row, slots[t], knot] = number
    return result


def _of_jump(message: np.ndarray, hits: np.ndarray, misses: np.ndarray) -> Curves:
    """Integrate over a baseline ``x0`` with the log density ``hits log p + misses log(1 - p)``, at ``x = x0 + mu``."""
    point, value, slope, curvature, third = message
    total = hits + misses
    chance = np.clip((hits + slope) / total, 1e-12, 1 - 1e-12)  # where the two slopes cancel
    baseline = np.log(chance / (1 - chance))
    own = total * chance * (1 - chance)
    own_third = own * (1 - 2 * chance)
    both = curvature + own
    gain = own / both
    fourth = third**2 / (curvature + 1e-300) + own * (1 - 6 * chance * (1 - chance))
    value = value + hits * baseline + total * np.log1p(-chance) + np.log(2 * math.pi / both) / 2
    value += (5 / 24 * (third + own_third) ** 2 / both - fourth / 8) / np.maximum(both, 1) ** 2
    slope = slope - (third * gain - own_third * (1 - gain)) / both / 2
    third = third * gain**3 - own_third * (1 - gain) ** 3
    curvature = curvature * gain
    # Match those four derivatives.
    share = np.clip((1 - third / (curvature + 1e-300)) / 2, 1e-6, 1 - 1e-6)
    weight = curvature / share / (1 - share)
    tilt = slope + weight * share
    jump = np.clip(point - baseline, -4 * _FARTHEST, 4 * _FARTHEST)  # a wide walk can carry the point anywhere
    return Curves(value - tilt * jump - weight * np.log1p(-share), tilt, weight, share / (1 - share) * np.exp(-jump))


def curves(series: Series, latencies: np.ndarray, log_variances: np.ndarray) -> Curves:
    """With all constants, so that ``f`` is the log probability of a row's counts."""
    slots = np.full(series.counts.shape[1] + 1, -1)  # after the last step, the message is flat
    slots[latencies] = np.arange(len(latencies))
    hits, misses = series.baseline_counts()
    constant = series.log_constant - betaln(hits, misses)
    result = Curves(*np.empty((4, len(hits), len(latencies), len(log_variances))))

    def fill(start: int) -> None:
        rows = slice(start, start + _ROWS_AT_ONCE)
        counts = series.counts[rows]
        draws = series.draws[rows]
        spikes, failures = (
            np.pad(part.cumsum(1), ((0, 0), (1, 0)))[:, latencies, None] for part in (counts, draws - counts)
        )
        message = _filter(counts, draws, np.exp(log_variances), slots)
        found = _of_jump(message, hits[rows, None, None] + spikes, misses[rows, None, None] + failures)
        for whole, part in zip(result, found, strict=True):
            whole[rows] = part
        result.level[rows] += constant[rows, None, None]

    parallel.each(fill, range(0, len(hits), _ROWS_AT_ONCE), "groups of series")
    return result
