"""The evidence of a few neurons under the samplers' priors, by code that shares nothing with the samplers.

Parameters are integrated by sequential Monte Carlo. For each particle, the paths and baselines are integrated by
importance sampling from their Laplace approximation, which is unbiased.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import logsumexp, softmax

DRAWS = 4  # of the paths, per particle


class Systems(NamedTuple):
    """One Poisson linear dynamical system per particle."""

    transition: np.ndarray  # (particles, latents, latents)
    noise: np.ndarray  # (particles, latents) variances
    initial: np.ndarray
    loadings: np.ndarray  # (particles, neurons, latents)
    baseline_mean: np.ndarray  # (particles, neurons)
    baseline_precision: np.ndarray  # (particles, neurons, neurons)


@numba.njit(fastmath=True)
def _solve_transposed(root: np.ndarray, start: np.ndarray, vector: np.ndarray) -> np.ndarray:
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= root[i, i]
        for j in range(start[i], i):
            vector[j] -= root[i, j] * vector[i]
    return vector


@numba.njit(fastmath=True)
def _factor_and_solve(matrix: np.ndarray, start: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Cholesky in place, where row i is zero before ``start[i]``; then the solution for this vector."""
    for i in range(len(vector)):
        for j in range(start[i], i + 1):
            value = matrix[i, j]
            for k in range(max(start[i], start[j]), j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = value / matrix[j, j] if j < i else math.sqrt(max(value, 1e-12))
        for j in range(start[i], i):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]
    return _solve_transposed(matrix, start, vector)


@numba.njit(fastmath=True)
def _log_joint(
    point: np.ndarray, counts: np.ndarray, system: tuple, gradient: np.ndarray, hessian: np.ndarray, derivatives: bool
) -> float:
    """At the paths and then the baselines, without powers of 2 pi. Adds the derivatives to zeros, if asked."""
    transition, noise, initial, loadings, mean, precision = system
    (neurons, bins), size = counts.shape, len(noise)
    end = bins * size
    total = -(np.log(initial).sum() + (bins - 1) * np.log(noise).sum()) / 2
    for i in range(neurons):
        for j in range(neurons):
            total -= (point[end + i] - mean[i]) * precision[i, j] * (point[end + j] - mean[j]) / 2
            if derivatives:
                gradient[end + i] -= precision[i, j] * (point[end + j] - mean[j])
                hessian[end + i, end + j] += precision[i, j]
    for t in range(bins):
        now, before = t * size, (t - 1) * size
        for k in range(size):
            step, weight = point[now + k], 1 / (noise[k] if t else initial[k])
            for j in range(size if t else 0):
                step -= transition[k, j] * point[before + j]
            total -= step * step * weight / 2
            if derivatives:
                gradient[now + k] -= step * weight
                hessian[now + k, now + k] += weight
                for j in range(size if t else 0):
                    gradient[before + j] += transition[k, j] * step * weight
                    hessian[now + k, before + j] -= transition[k, j] * weight
                    for m in range(j + 1):
                        hessian[before + j, before + m] += transition[k, j] * transition[k, m] * weight
        for i in range(neurons):
            log_rate = point[end + i]
            for k in range(size):
                log_rate += loadings[i, k] * point[now + k]
            rate = math.exp(min(log_rate, 30.0))
            total += counts[i, t] * log_rate - rate
            if derivatives:
                gradient[end + i] += counts[i, t] - rate
                hessian[end + i, end + i] += rate
                for k in range(size):
                    gradient[now + k] += (counts[i, t] - rate) * loadings[i, k]
                    hessian[end + i, now + k] += rate * loadings[i, k]
                    for m in range(k + 1):
                        hessian[now + k, now + m] += rate * loadings[i, k] * loadings[i, m]
    return total


@numba.njit
def _log_likelihood(counts: np.ndarray, system: tuple, hessian: np.ndarray, rng: np.random.Generator) -> float:
    (neurons, bins), size = counts.shape, len(system[1])
    point = np.concatenate((np.zeros(bins * size), np.log((counts.sum(1) + 0.5) / bins)))
    start = np.maximum(np.arange(len(point)) // size - 1, 0) * size
    start[-neurons:] = 0
    for _ in range(12):
        gradient = np.zeros(len(point))
        for i in range(len(point)):
            hessian[i, start[i] : max(i + 1, len(point) * (i >= bins * size))] = 0
        here = _log_joint(point, counts, system, gradient, hessian, True)
        change = _factor_and_solve(hessian, start, gradient.copy())
        while not _log_joint(point + change, counts, system, gradient, hessian, False) > here - 1e-6:
            change /= 2
            if np.abs(change).max() < 1e-9 or not np.isfinite(change).all():
                return -1e9
        point += change
        if (change * gradient).sum() < 0.3:
            break
    weights = np.empty(DRAWS)
    for k in range(0, DRAWS, 2):
        white = rng.standard_normal(len(point))
        away = _solve_transposed(hessian, start, white.copy())
        for m in range(2):
            value = _log_joint(point + (1 - 2 * m) * away, counts, system, gradient, hessian, False)
            weights[k + m] = value + (white**2).sum() / 2
    volume = np.linalg.slogdet(system[5])[1] / 2 - np.log(np.diag(hessian)[: len(point)]).sum()
    return weights.max() + np.log(np.exp(weights - weights.max()).mean()) + volume


@numba.njit
def log_likelihoods(counts: np.ndarray, systems: Systems, rng: np.random.Generator) -> np.ndarray:
    """Unbiased estimates of the likelihoods, but for the counts' factorials."""
    most = counts.shape[1] * systems.noise.shape[1] + len(counts)
    hessian = np.zeros((most, most))
    found = np.empty(len(systems.noise))
    for p in range(len(found)):
        system = (
            systems.transition[p].copy(),
            systems.noise[p].copy(),
            systems.initial[p].copy(),
            systems.loadings[p].copy(),
            systems.baseline_mean[p].copy(),
            systems.baseline_precision[p].copy(),
        )
        found[p] = _log_likelihood(counts, system, hessian, rng)
    return found


def evidence(
    counts: np.ndarray, prior: Callable[[np.ndarray], Systems], size: int, particles: int, rng: np.random.Generator
) -> float:
    """``prior`` makes systems of ``size`` standard normal draws each.

    Tempering, with steps that halve the effective sample, and random walks shaped like the particles.
    """
    counts = counts.astype(np.float64)
    draws = rng.standard_normal((particles, size))
    fits = log_likelihoods(counts, prior(draws), rng)
    heat = total = 0.0
    while True:
        steps = (1 - heat) * 0.8 ** np.arange(120)
        step = next(step for step in steps if np.square(softmax(step * fits)).sum() < 2 / particles)
        total += logsumexp(step * fits) - np.log(particles)
        if step == steps[0]:
            return total
        heat += step
        chosen = rng.choice(particles, particles, p=softmax(step * fits))
        draws, fits = draws[chosen], fits[chosen]
        for _ in range(8):
            moving = rng.random(draws.shape) < 0.4
            proposal = draws + 0.5 * moving * (rng.permutation(draws) - rng.permutation(draws))
            new = log_likelihoods(counts, prior(proposal), rng)
            gain = heat * (new - fits) + (np.square(draws) - np.square(proposal)).sum(1) / 2
            accepted = gain > -rng.standard_exponential(particles)
            draws[accepted], fits[accepted] = proposal[accepted], new[accepted]
