"""The guide over a cluster's parameters, from its neurons' tabulated likelihoods.

In each condition the guide is a distribution over cells, each a latency and a narrow range of the log variance, with a
normal jump in each cell. The jump is found by Newton's method at a few knots of the log variance. Splines carry the
results from there to the cells, so a large cluster's log variance is not held to the knots.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, ndtr

from torchclust._utils import memory
from torchclust._utils.jit import compiled
from torchclust.models.dpnssm._variational.messages import Curves, curves
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE, Latencies, Series

KNOTS = np.linspace(*LOG_VARIANCE_RANGE, 21)
CELL_WIDTH = 0.1
CELLS = np.arange(LOG_VARIANCE_RANGE[0] + CELL_WIDTH / 2, LOG_VARIANCE_RANGE[1], CELL_WIDTH)  # their centres
_SPLINE = CubicSpline(KNOTS, np.eye(len(KNOTS)))(CELLS).T  # (knots, cells)
_NEAREST = np.maximum(1 - np.abs(KNOTS[:, None] - CELLS) / (KNOTS[1] - KNOTS[0]), 0)  # linear, so never negative
_NEGLIGIBLE = 1e-5  # a probability
_NODES = 5  # of the quadrature over a jump
_STRATA = (np.arange(512) + 0.5) / 512  # the cells at these quantiles stand for all in an interval
_QUIET = 0.0, LOG_VARIANCE_RANGE[0]  # the jump and the log variance of no response
_HOPELESS = 50.0  # nats below the best latency


@compiled
def _pooled(table: tuple[np.ndarray, ...], rows: np.ndarray, shares: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """At the ``tried`` latencies, the jump's mode and variance, and the log evidence; each (latencies, knots)."""
    level, tilt, weight, odds = table
    knots = level.shape[2]
    result = np.zeros((3, len(tried), knots))
    result[1] = JUMP_SD**2
    result[2] = -1e30
    pull, slope, curvature, growth = np.empty(knots), np.empty(knots), np.empty(knots), np.empty(knots)
    jump = np.zeros(knots)  # each latency starts from the last one's
    for latency in np.flatnonzero(tried):
        pull[:] = 0
        for i, row in enumerate(rows):
            for k in range(knots):
                pull[k] += shares[i] * tilt[row, latency, k]
        for iteration in range(60):
            for k in range(knots):
                growth[k] = math.exp(jump[k])
                slope[k] = pull[k] - jump[k] / JUMP_SD**2
                curvature[k] = 1 / JUMP_SD**2
            for i, row in enumerate(rows):
                for k in range(knots):
                    rest = 1 / (1 + odds[row, latency, k] * growth[k])
                    taken = shares[i] * weight[row, latency, k] * odds[row, latency, k] * growth[k] * rest
                    slope[k] -= taken
                    curvature[k] += taken * rest
            largest = 0.0
            for k in range(knots):
                largest = max(largest, slope[k] * slope[k] / curvature[k])
            if largest < 0.01:
                break
            longest = 0.9**iteration  # shrinks, so that steps across a narrow peak cannot go on for ever
            for k in range(knots):
                jump[k] += min(max(slope[k] / curvature[k], -longest), longest)
        for k in range(knots):
            step = min(max(slope[k] / curvature[k], -1.0), 1.0)  # longer only where the mode is out of all reason
            total = pull[k] * jump[k] - (jump[k] / JUMP_SD) ** 2 / 2 + step * (slope[k] - curvature[k] * step / 2)
            for i, row in enumerate(rows):
                softplus = math.log1p(odds[row, latency, k] * growth[k])
                total += shares[i] * (level[row, latency, k] - weight[row, latency, k] * softplus)
            result[0, latency, k] = jump[k] + step
            result[1, latency, k] = 1 / curvature[k]
            result[2, latency, k] = total - math.log(curvature[k] * JUMP_SD**2) / 2
    return result


class Belief(NamedTuple):
    """A cluster's guide. The arrays have the shape (conditions, latencies, knots), but for the weights."""

    jump: np.ndarray
    variance: np.ndarray
    log_evidence: np.ndarray  # given the latency and the log variance
    weights: np.ndarray  # (conditions, latencies, cells)
    evidence: float  # its log, with all parameters integrated out
    responding: np.ndarray  # the weights, given that there is a response

    @property
    def unresponsive(self) -> np.ndarray:
        """(conditions,) the probability of no response."""
        return (self.weights * (self.responding == 0)).sum((1, 2))

    def jumps_in_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Their means and standard deviations."""
        return self.jump @ _SPLINE, np.exp(np.log(self.variance) @ _SPLINE / 2)

    def means(self) -> np.ndarray:
        """(conditions, 2) of the jump and the log variance. This and the next two are given a response."""
        return np.stack([(self.responding * values).sum((1, 2)) for values in (self.jump @ _SPLINE, CELLS)], 1)

    def latency(self) -> np.ndarray:
        """(conditions,) the position of the median among the latencies."""
        return (self.responding.sum(2).cumsum(1) < 0.5).sum(1)

    def interval(self) -> np.ndarray:
        """(conditions, 2) the central 95% of the jump."""
        ends = []
        for weights, means, sds in zip(self.responding, *self.jumps_in_cells(), strict=True):
            drawn, repeats = np.unique(np.searchsorted(weights.cumsum(), _STRATA), return_counts=True)
            weights, means, sds = repeats / len(_STRATA), means.ravel()[drawn], sds.ravel()[drawn]
            low, high = np.full(2, (means - 3 * sds).min()), np.full(2, (means + 3 * sds).max())
            for _ in range(16):
                middle = (low + high) / 2
                is_below = ndtr((middle[:, None] - means) / sds) @ weights < (0.025, 0.975)
                low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
            ends.append(middle)
        return np.array(ends)


class Table:
    """The paper's types, which share a jump and a variance, and here a latency too."""

    def __init__(self, series: Series, latencies: Latencies) -> None:
        needed = 32 * len(series.counts) * len(latencies.steps) * len(KNOTS)
        memory.check(needed, "DPnSSM's table of likelihoods", "Use wider bins, or a shorter max_latency.")
        self.series = series
        self.latencies = latencies
        self.curves = curves(series, latencies.steps, KNOTS)

    def posterior(self, shares: np.ndarray, near: Belief | None = None) -> Belief:
        """Given (neurons,) responsibilities. Only the latencies that are in question ``near`` another are tried."""
        members = np.flatnonzero(shares > min(_NEGLIGIBLE, shares.max() / 2))
        tried = np.ones((self.series.n_conditions, len(self.latencies.steps)), bool)
        if near is not None:
            best = near.log_evidence.max(2)
            tried = best > best.max(1, keepdims=True) - _HOPELESS
        rows = self.series.rows_of(members).T.copy()
        found = [
            _pooled(tuple(self.curves), *each) for each in zip(rows, [shares[members]] * len(rows), tried, strict=True)
        ]
        jump, variance, log_evidence = np.stack(found, 1)
        log_weights = log_evidence @ _SPLINE + self.latencies.log_prior[:, None] - math.log(len(CELLS))
        peak = log_weights.max((1, 2), keepdims=True)
        weights = np.exp(np.maximum(log_weights - peak, -200))
        total = weights.sum((1, 2), keepdims=True)
        responding = weights * self.latencies.responds[:, None]
        responding /= responding.sum((1, 2), keepdims=True)
        return Belief(jump, variance, log_evidence, weights / total, float((peak + np.log(total)).sum()), responding)

    def _curves(self, neurons: np.ndarray, condition: int, used: np.ndarray) -> Curves:
        """Of shape (neurons, the ``used`` pairs of a latency and a knot)."""
        places = self.series.rows_of(neurons)[:, condition, None] * used.size + np.flatnonzero(used)
        return Curves(*(part.ravel()[places] for part in self.curves))

    def expected(self, neurons: np.ndarray, belief: Belief) -> np.ndarray:
        """Some neurons' expected log-likelihoods in a cluster."""
        total = np.zeros(len(neurons))
        for condition, weights in enumerate(belief.weights):
            shares = weights @ _SPLINE.T
            used = (weights.sum(1, keepdims=True) > 100 * _NEGLIGIBLE) & (np.abs(shares) > _NEGLIGIBLE)
            some = self._curves(neurons, condition, used)
            jump = belief.jump[condition][used]
            values = some.at(jump) - some.curvature(jump) * belief.variance[condition][used] / 2
            total += values @ shares[used] / shares[used].sum()
        return total

    def predictive(self, belief: Belief, shares: np.ndarray) -> np.ndarray:
        """Every neuron's log predictive probability in a cluster, its own share of that cluster's evidence removed."""
        total = np.zeros(len(shares))
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(_NODES)
        for condition, weights in enumerate(belief.weights):
            mass = weights @ _NEAREST.T
            used = mass > _NEGLIGIBLE / 100
            some = self._curves(np.arange(len(shares)), condition, used)
            sd = np.sqrt(belief.variance[condition][used])
            values = np.concatenate([some.at(belief.jump[condition][used] + node * sd) for node in nodes], 1)
            without = np.log(np.outer(node_weights, mass[used]).ravel()) - shares[:, None] * values
            total += logsumexp(without + values, 1) - logsumexp(without, 1)
        return total

    def features(self, alone: list[Belief]) -> list[np.ndarray]:
        """Of the neurons' own responses, for splits to cut across: the jumps, the log variances and the latencies."""
        rows = [np.array([*(each.means() - _QUIET).T, each.latency()]) * (1 - each.unresponsive) for each in alone]
        return list(np.stack(rows, 1))
