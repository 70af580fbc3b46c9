"""Controlled sequential Monte Carlo (Heng et al., 2017; appendix B of Lin et al.), compiled and batched.

A policy twists each step by ``exp(-a x**2 / 2 + b x)`` in each coordinate of the state. Any policy leaves the
likelihood estimate unbiased; the policy of zeros is the bootstrap filter. Each iteration fits a better one by least
squares on the last run's particles. The normalisers are written so that nothing is divided by a variance of the walk.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
import torch

from torchclust._utils.errors import InputError
from torchclust._utils.jit import compiled, inlined
from torchclust._utils.types import Foreign
from torchclust.models.dpnssm._laplace import fit_path
from torchclust.models.dpnssm.state import Series

Density = Callable[[np.ndarray, float, float, int], float]  # of (state, count, draws, step), on the log scale
_BATCHES = 8  # fixed, so that the result does not depend on the number of threads


@inlined
def _log_normalizer(a: float, b: float, x: float, variance: float) -> float:
    """log F, without its term that is constant in x."""
    return (b * x - a * x * x / 2 + variance * b * b / 2) / (1 + a * variance)


@inlined
def _resample(weights: np.ndarray, total: float, ancestors: np.ndarray, uniform: float) -> None:
    """Systematic resampling."""
    source = 0
    reached = weights[0]
    spacing = total / len(weights)
    for s in range(len(weights)):
        while reached < (s + uniform) * spacing and source < len(weights) - 1:
            source += 1
            reached += weights[source]
        ancestors[s] = source


@compiled
def _refit(policy: np.ndarray, particles: np.ndarray, fits: np.ndarray, variance: float) -> None:
    """The backward recursion: regress each step's log density, plus the twist from the future, on its particles."""
    steps, size, count = particles.shape
    features = np.empty((2 * size, count))
    target = np.empty(count)
    centre = np.empty(size)
    scale = np.empty(size)
    gram = np.empty((2 * size, 2 * size + 1))
    for t in range(steps - 1, -1, -1):
        for j in range(size):
            centre[j] = particles[t, j].mean()
            scale[j] = particles[t, j].std() + 1e-300
            for s in range(count):
                features[2 * j, s] = (particles[t, j, s] - centre[j]) / scale[j]
                features[2 * j + 1, s] = (features[2 * j, s] ** 2 - 1) / 2
        level = fits[t].mean()
        for s in range(count):
            target[s] = fits[t, s] - level
        for i in range(2 * size):
            for k in range(2 * size + 1):
                total = 1e-9 * (i == k)
                for s in range(count):
                    total += features[i, s] * (features[k, s] if k < 2 * size else target[s])
                gram[i, k] = total
        for i in range(2 * size):  # Gauss-Jordan elimination
            for row in range(2 * size):
                factor = gram[row, i] / gram[i, i] * (row != i)
                for k in range(2 * size + 1):
                    gram[row, k] -= factor * gram[i, k]
        for j in range(size):
            a = max(-gram[2 * j + 1, -1] / gram[2 * j + 1, 2 * j + 1] / scale[j] ** 2, 0.0)
            b = gram[2 * j, -1] / gram[2 * j, 2 * j] / scale[j] + a * centre[j]
            if not math.isfinite(a + b):
                a = b = 0.0
            damping = 1 / (1 + policy[0, t + 1, j] * variance)
            policy[0, t, j], policy[1, t, j] = a + policy[0, t + 1, j] * damping, b + policy[1, t + 1, j] * damping


def _estimate(
    series: tuple[np.ndarray, ...],
    rows: np.ndarray,
    parameters: np.ndarray,
    count: int,
    iterations: int,
    laplace: bool,
    rng: np.random.Generator,
    density: Foreign,
) -> np.ndarray:
    counts = series[0]
    draws = series[1]
    baselines = series[2]
    baseline_variance = series[3]
    steps = counts.shape[1]
    size = parameters.shape[1] - 1
    result = np.empty(len(rows))
    particles = np.empty((steps, size, count))
    fits = np.empty((steps, count))
    weights = np.empty(count)
    ancestors = np.zeros(count, np.int64)
    start = np.empty(size)
    state = np.empty(size)
    mode = np.empty(steps)
    work = np.empty((4, steps))
    for case, row in enumerate(rows):
        variance = math.exp(parameters[case, size])
        policy = np.zeros((2, steps + 1, size))
        for j in range(size):
            start[j] = parameters[case, j] + baselines[row] * (j == 0)
        if laplace:
            mode.fill(baselines[row])
            fit_path(counts[row], draws[row], start[0], baseline_variance[row], variance, mode, work)
            for t in range(steps):
                policy[0, t, 0] = work[0, t]
                policy[1, t, 0] = work[1, t]
        for iteration in range(iterations + 1):
            if iteration:
                _refit(policy, particles, fits, variance)
            total = 0.0
            for t in range(steps):
                spread = variance if t else baseline_variance[row]
                weights.fill(0.0)
                for j in range(size):
                    a = policy[0, t, j]
                    b = policy[1, t, j]
                    next_a = policy[0, t + 1, j]
                    next_b = policy[1, t + 1, j]
                    gain = 1 / (1 + a * spread)
                    total += math.log(gain) / 2 + (0.0 if t else _log_normalizer(a, b, start[j], spread))
                    sd = math.sqrt(gain * spread)
                    for s in range(count):
                        x = (
                            gain * ((particles[t - 1, j, ancestors[s]] if t else start[j]) + spread * b)
                            + sd * rng.standard_normal()
                        )
                        particles[t, j, s] = x
                        weights[s] += _log_normalizer(next_a, next_b, x, variance) + x * (a * x / 2 - b)
                for s in range(count):
                    if density is None:
                        x = particles[t, 0, s]
                        fits[t, s] = counts[row, t] * x - draws[row, t] * (x if x > 30 else math.log(1 + math.exp(x)))
                    else:
                        for j in range(size):
                            state[j] = particles[t, j, s]
                        fits[t, s] = density(state, counts[row, t], draws[row, t], t)
                    weights[s] += fits[t, s]
                top = max(weights.max(), -1e300)
                mass = 0.0
                for s in range(count):
                    weights[s] = math.exp(weights[s] - top)
                    mass += weights[s]
                total += top + math.log(mass / count)
                _resample(weights, mass, ancestors, rng.random())
            result[case] = total
    return result


_estimate_binomial = compiled(_estimate)


@cache
def _compiled(density: Density) -> tuple[Any, Any]:
    """A user's density cannot go into the cache on disk, so its filter is compiled in each process."""
    try:
        function = numba.njit("float64(float64[::1], float64, float64, int64)")(getattr(density, "py_func", density))
    except (numba.core.errors.NumbaError, TypeError) as error:
        raise InputError(
            "density must be a function of (state, count, draws, step) that numba can compile. "
            "Use only math and NumPy in it."
        ) from error
    return numba.njit(nogil=True, error_model="numpy")(_estimate), function


class Filter(NamedTuple):
    """With ``laplace`` the first policy comes from Laplace's approximation; else from a bootstrap run."""

    particles: int
    iterations: int
    laplace: bool
    density: Density | None = None

    def __call__(
        self, series: Series, rows: np.ndarray, parameters: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Logs of unbiased estimates, for (cases,) neurons and (cases, state + 1) jumps and log variances."""
        estimate, density = (_estimate_binomial, None) if self.density is None else _compiled(self.density)

        def run(cases: np.ndarray, seed: int) -> np.ndarray:
            return estimate(series[:4], rows[cases], parameters[cases], *self[:3], np.random.default_rng(seed), density)

        batches = np.array_split(np.arange(len(rows)), max(1, min(_BATCHES, len(rows) * series.counts.shape[1] // 500)))
        seeds = rng.integers(2**63, size=len(batches))
        if len(batches) == 1:
            return np.nan_to_num(run(batches[0], seeds[0]), nan=-np.inf, neginf=-np.inf)
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            return np.nan_to_num(np.concatenate(list(pool.map(run, batches, seeds))), nan=-np.inf, neginf=-np.inf)
