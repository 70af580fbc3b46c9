"""Laplace's approximation for a binomial series over a random walk, compiled and batched."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchclust._utils.jit import compiled, inlined
from torchclust.models.dpnssm.state import Series


class Paths(NamedTuple):
    log_likelihood: np.ndarray  # (cases,)
    mode: np.ndarray  # (cases, steps), or one row of scratch if the paths were not asked for
    variance: np.ndarray


@inlined
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@compiled
def fit_path(
    counts: np.ndarray,
    draws: np.ndarray,
    start: float,
    start_variance: float,
    step_variance: float,
    x: np.ndarray,
    work: np.ndarray,
) -> float:
    """Find the mode in ``x``, from the values there; return the log-likelihood without the binomial coefficients.

    The rows of ``work`` end as the precision and the shift of the evidence from each step onwards, the chance of a
    spike, and the posterior variance. No formula divides by a variance of the prior, which may be as small as 1e-10.
    """
    steps = len(counts)
    precision, shift, chance, variance = (work[0], work[1], work[2], work[3])
    for _ in range(100):
        ahead_precision = 0.0
        ahead_shift = 0.0
        for t in range(steps - 1, -1, -1):
            chance[t] = 1 / (1 + math.exp(-x[t]))
            weight = draws[t] * chance[t] * (1 - chance[t])
            precision[t] = ahead_precision + weight
            shift[t] = ahead_shift + counts[t] - draws[t] * chance[t] + weight * x[t]
            damping = 1 / (1 + precision[t] * step_variance)
            ahead_precision = precision[t] * damping
            ahead_shift = shift[t] * damping
        previous = start
        spread = start_variance
        largest = 0.0
        penalty = 0.0
        for t in range(steps):
            gradient = (shift[t] - precision[t] * previous) / (1 + precision[t] * spread)
            previous = previous + spread * gradient
            penalty = penalty + spread * gradient * gradient
            spread = step_variance
            largest = max(largest, abs(previous - x[t]))
            variance[t] = previous
        for t in range(steps):
            x[t] += (variance[t] - x[t]) * min(1.0, 2 / max(largest, 1e-9))
        if largest < 1e-4:
            break
    # The value at the mode and the determinant, then the next term of the expansion (Shun and McCullagh, 1995).
    total = -penalty / 2
    correction = 0.0
    spread = start_variance
    before = 0.0
    linear = 0.0
    cubic = 0.0
    for t in range(steps):
        gain = 1 / (1 + precision[t] * spread)
        before = variance[t] = gain * gain * before + spread * gain
        total += counts[t] * x[t] - draws[t] * _softplus(x[t]) + math.log(gain) / 2
        weight = draws[t] * chance[t] * (1 - chance[t])
        third = weight * (1 - 2 * chance[t])
        fourth = weight * (1 - 6 * chance[t] * (1 - chance[t]))
        linear = linear * gain
        cubic = cubic * gain**3
        correction += third * (before * linear / 4 + cubic / 6) + 5 / 24 * third**2 * before**3 - fourth * before**2 / 8
        linear = linear + third * before**2
        cubic = cubic + third * before**3
        spread = step_variance
    return total + correction / (1 + variance.max() / 8)  # the expansion fades out where the posterior is very wide


@compiled
def _fit_all(
    series: tuple[np.ndarray, ...],
    rows: np.ndarray,
    jumps: np.ndarray,
    variances: np.ndarray,
    modes: np.ndarray,
    spreads: np.ndarray,
) -> np.ndarray:
    counts = series[0]
    draws = series[1]
    baselines = series[2]
    baseline_variance = series[3]
    result = np.empty(len(rows))
    x = np.empty(counts.shape[1])
    work = np.empty((4, counts.shape[1]))
    for case, row in enumerate(rows):
        if case == 0 or row != rows[case - 1]:  # otherwise the last mode is a good start
            x[:] = baselines[row]
        result[case] = fit_path(
            counts[row], draws[row], baselines[row] + jumps[case], baseline_variance[row], variances[case], x, work
        )
        for t in range(len(x)):
            modes[case % len(modes), t] = x[t]
            spreads[case % len(modes), t] = work[3, t]
    return result


def laplace(
    series: Series, rows: np.ndarray, jumps: np.ndarray, log_variances: np.ndarray, paths: bool = False
) -> Paths:
    """Approximate each case: a row, with a jump (mu) and a log variance (log psi). The arguments broadcast."""
    rows, jumps, log_variances = np.broadcast_arrays(rows, jumps, log_variances)
    modes, variances = np.empty((2, rows.size if paths else 1, series.counts.shape[1]))
    flat = (
        rows.astype(np.int64).ravel(),
        jumps.astype(np.float64).ravel(),
        np.exp(log_variances, dtype=np.float64).ravel(),
    )
    return Paths(
        _fit_all(series[:4], *flat, modes, variances).reshape(rows.shape) + series.log_constant[rows],
        modes,
        variances,
    )


def at_latencies(series: Series, latencies: np.ndarray, jumps: np.ndarray, log_variances: np.ndarray) -> Paths:
    """Each row with its own parameters. The paths count their steps from the onset, and are flat up to the latency."""
    rows = np.arange(len(series.counts))
    delayed, early_fit = series.delayed(rows, latencies)
    found = laplace(delayed, rows, jumps, log_variances, paths=True)
    since = np.arange(series.counts.shape[1]) - latencies[:, None]
    mode, variance = (
        np.where(since < 0, before[:, None], np.take_along_axis(after, since.clip(0), 1))
        for before, after in ((delayed.baselines, found.mode), (delayed.baseline_variance, found.variance))
    )
    return Paths(found.log_likelihood - delayed.log_constant + series.log_constant + early_fit, mode, variance)
