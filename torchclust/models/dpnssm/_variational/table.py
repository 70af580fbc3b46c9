"""Each neuron's likelihood over the two cluster parameters, tabulated once and then interpolated.

For each log variance, the nodes in the jump sit at the neuron's own best value and at multiples of its own
uncertainty. Strong responses and many trials therefore fall neither off the table nor between its nodes.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from torchclust.models.dpnssm._laplace import laplace
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE, Grid, Series

_KNOTS = np.linspace(*LOG_VARIANCE_RANGE, 26)
_NODES = np.array([-30.0, -12, -5, -2, 2, 5, 12, 30])  # standard deviations from the best jump
_CELLS = 31, 21
_NEGLIGIBLE = 9.0  # nats below the peak


def _log_prior(jumps: np.ndarray) -> np.ndarray:
    return -((jumps / JUMP_SD) ** 2) / 2 - math.log(JUMP_SD * math.sqrt(2 * math.pi))


class Table:
    """The surface holds the prior on the jump too, which gives a peak even to a neuron without spikes."""

    def __init__(self, series: Series) -> None:
        rows = np.arange(len(series.counts))[:, None, None]

        def surface(jumps: np.ndarray) -> np.ndarray:
            return laplace(series, rows, jumps, _KNOTS[:, None]).log_likelihood + _log_prior(jumps)

        early = slice(max(1, series.counts.shape[1] // 20))
        hits = series.counts[:, early].sum(1) + 0.5
        misses = (series.draws - series.counts)[:, early].sum(1) + 0.5
        best = np.tile((np.log(hits / misses) - series.baselines)[:, None, None], (1, len(_KNOTS), 1))
        sd = np.full_like(best, 0.1)
        for _ in range(12):  # Newton's method, by differences over one standard deviation
            below, here, above = np.split(surface(best + sd * np.array([-1, 0, 1])), 3, axis=2)
            curvature = np.maximum((2 * here - below - above) / sd**2, JUMP_SD**-2)
            change = np.clip((above - below) / (2 * sd) / curvature, -1.5, 1.5)
            best = best + change
            sd = curvature**-0.5
            if (np.abs(change) < 0.1 * sd).all():
                break
        values = surface(best + sd * np.append(0, _NODES))
        # A Gaussian would fall by half the squared distance; what is kept is the factor by which it really falls.
        shape = np.log(np.maximum((values[..., :1] - values[..., 1:]) / _NODES**2, 1e-6))
        self._spline = CubicSpline(_KNOTS, np.concatenate([values[..., :1], best, np.log(sd), shape], 2), axis=1)
        weights = np.exp(values[..., 0] - values[..., 0].max(1, keepdims=True)) * sd[..., 0]
        weights /= weights.sum(1, keepdims=True)
        self.estimates = np.stack([(weights * best[..., 0]).sum(1), weights @ _KNOTS], 1)  # of each neuron by itself

    def log_likelihood(self, rows: np.ndarray, jumps: np.ndarray, log_variances: np.ndarray) -> np.ndarray:
        """Shape (rows, jumps, log variances)."""
        columns = self._spline.construct_fast(self._spline.c[:, :, rows], self._spline.x, axis=1)(log_variances)
        distance = (jumps[:, None] - columns[:, None, :, 1]) * np.exp(-columns[:, None, :, 2])
        place = np.interp(distance, _NODES, np.arange(len(_NODES)))
        node = np.minimum(place.astype(np.int64), len(_NODES) - 2)
        index = node + 3 + columns.shape[2] * np.arange(columns.shape[0] * columns.shape[1]).reshape(len(rows), 1, -1)
        lower = columns.ravel()[index]
        upper = columns.ravel()[index + 1]
        return (
            columns[:, None, :, 0]
            - distance**2 * np.exp(lower + (place - node) * (upper - lower))
            - _log_prior(jumps)[:, None]
        )

    def posterior(self, weights: np.ndarray, near: Grid | None = None) -> tuple[Grid, float]:
        """A cluster's posterior given (neurons,) responsibilities, on a grid that fits it; and its log evidence."""
        rows = np.flatnonzero(weights > 1e-8)
        limits = np.array([[-15.0, 15.0], LOG_VARIANCE_RANGE])
        box = np.array([[self.estimates[rows, 0].min() - 1, self.estimates[rows, 0].max() + 1], limits[1]])
        if near is not None:
            box = np.array([[1.5 * axis[0] - 0.5 * axis[1], 1.5 * axis[-1] - 0.5 * axis[-2]] for axis in near[:2]])
        for _ in range(20):
            width = (box[:, 1] - box[:, 0]) / _CELLS
            jumps, log_variances = (
                low + step * (np.arange(count) + 0.5) for low, step, count in zip(box[:, 0], width, _CELLS, strict=True)
            )
            log_density = (
                np.tensordot(weights[rows], self.log_likelihood(rows, jumps, log_variances), 1)
                + _log_prior(jumps)[:, None]
            )
            new = box.copy()
            for axis, count in enumerate(_CELLS):
                first, last = np.flatnonzero(log_density.max(1 - axis) > log_density.max() - _NEGLIGIBLE)[[0, -1]]
                cut = np.array([first == 0, last == count - 1]) & ~np.isclose(box[axis], limits[axis])
                if cut.any() or last - first < 0.55 * count:
                    new[axis] = np.clip(
                        box[axis, 0]
                        + width[axis] * (np.array([first - 1.5, last + 2.5]) + cut * [-count / 2, count / 2]),
                        *limits[axis],
                    )
            if np.array_equal(new, box):
                break
            box = new
        total = logsumexp(log_density)
        return Grid(jumps, log_variances, np.exp(log_density - total)), float(
            total + np.log(width.prod() / np.ptp(limits[1]))
        )

    def expected(self, rows: np.ndarray, grid: Grid) -> np.ndarray:
        """Some neurons' expected log-likelihoods in a cluster."""
        return np.tensordot(self.log_likelihood(rows, grid.jumps, grid.log_variances), grid.weights, 2)

    def predictive(self, grid: Grid, weights: np.ndarray) -> np.ndarray:
        """Every neuron's log predictive probability in a cluster, its own share of that cluster's evidence removed."""
        values = self.log_likelihood(np.arange(len(weights)), grid.jumps, grid.log_variances)
        without = np.log(grid.weights + 1e-300) - weights[:, None, None] * values
        return logsumexp(without + values, (1, 2)) - logsumexp(without, (1, 2))
