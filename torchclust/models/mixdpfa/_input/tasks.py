"""Signal and noise: what repeats with the condition, and what varies from trial to trial."""

from __future__ import annotations

import zlib

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from torchclust._utils.errors import InputError
from torchclust.data._recording import Recording, store
from torchclust.data._repeats import Repeats

_MOST_COURSES = 24
_RELIABLE = 1.2  # a singular value of the mean responses, over that of the difference between two halves of the trials


def trials_by_condition(data: Recording) -> list[np.ndarray]:
    """In the order of the sorted conditions."""
    conditions = np.zeros(data.n_trials) if data.conditions is None else data.conditions
    return [np.flatnonzero(conditions == each) for each in np.unique(conditions)]


def check_repeats(data: Recording, correlations: str) -> None:
    repeated = sum(len(trials) for trials in trials_by_condition(data) if len(trials) > 1)
    if 2 * repeated <= data.n_trials:
        problem = (
            "this recording has no trials. Cut it with events and a window"
            if data.n_trials == 1
            else f"{data.n_trials - repeated:,} of these {data.n_trials:,} trials are the only one of their condition. "
            "Join similar conditions, or give a continuous one as a covariate"
        )
        raise InputError(f"correlations={correlations!r} needs repeated trials of each condition, and {problem}.")


def response_courses(data: Recording, counts: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(courses, conditions, bins): the principal components of the neurons' mean log rates that come back in both
    halves of the trials. As covariates, they give each neuron its response to each condition.
    """
    repeats = Repeats.of(store(data).lengths, data.conditions)
    groups = trials_by_condition(data)
    shape = len(counts), len(groups), int(store(data).lengths.max())
    is_odd = np.isin(repeats.trials, np.concatenate([trials[::2] for trials in groups]))
    mean = ((counts.sum(1) + 0.5) / seen.sum(1).clip(1))[:, None, None]
    halves = []
    for half in is_odd, ~is_odd:
        sums = np.zeros((2, shape[0], shape[1] * shape[2]))
        sums[..., : repeats.cells.max() + 1] = [repeats.means(part * half) for part in (counts, seen)]
        spikes, exposure = gaussian_filter1d(sums.reshape(2, *shape), 0.7, mode="nearest")
        logs = (np.log((spikes / mean + 0.1) / (exposure + 0.1)) * np.sqrt(mean)).reshape(len(counts), -1)
        halves.append(logs - logs.mean(1, keepdims=True))
    _, values, courses = np.linalg.svd(halves[0] + halves[1], full_matrices=False)
    by_chance = np.linalg.svd(halves[0] - halves[1], compute_uv=False)
    count = int(np.clip(np.cumprod(values > _RELIABLE * by_chance).sum(), 1, _MOST_COURSES))
    return courses[:count].reshape(count, *shape[1:])


def _stacked(row: np.ndarray, repeats: Repeats, longest: int, fill: float) -> np.ndarray:
    """From (bins,) to (trials, longest)."""
    stack = np.full((repeats.trials[-1] + 1, longest), fill, np.float32)
    stack[repeats.trials, repeats.cells % longest] = row
    return stack


def shuffled(data: Recording, counts: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each neuron's trials in an order of its own within each condition, with NaN where unobserved.

    That order follows from the neuron's values, and so not from its row. A trial without a repeat is left out.
    """
    repeats = Repeats.of(store(data).lengths, data.conditions)
    longest = int(store(data).lengths.max())
    groups = trials_by_condition(data)
    result = np.where(seen, counts, np.nan).astype(np.float32)
    for row in result:
        rng = np.random.default_rng(zlib.crc32(np.isfinite(row) & (row > 0)))
        stack = _stacked(row, repeats, longest, np.nan)
        for trials in groups:
            stack[trials] = stack[rng.permutation(trials)] if len(trials) > 1 else np.nan
        row[:] = stack[repeats.trials, repeats.cells % longest]
    return result


def repeating(data: Recording, counts: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(neurons,) p-values of the products between different trials of one condition, under random signs of the trials.

    That sum is a quadratic form in the signs, so its first three moments are known, and a gamma law has those.
    """
    repeats = Repeats.of(store(data).lengths, data.conditions)
    longest = int(store(data).lengths.max())
    groups = trials_by_condition(data)
    roots = np.sqrt(counts)
    level = seen * (roots.sum(1) / seen.sum(1).clip(1))[:, None]
    level = level * repeats.gains(roots, level)
    residuals = roots - level * (roots.sum(1) / level.sum(1).clip(1e-12))[:, None]
    moments = np.zeros((len(counts), 3))
    for total, row in zip(moments, residuals, strict=True):
        stack = gaussian_filter1d(_stacked(row, repeats, longest, 0.0), 1.0, mode="nearest").astype(np.float64)
        for trials in groups:
            products = stack[trials] @ stack[trials].T
            np.fill_diagonal(products, 0)
            total += products.sum(), 2 * np.square(products).sum(), 8 * (products @ products * products).sum()
    sd = np.sqrt(moments[:, 1]) + 1e-12
    return stats.pearson3.sf(moments[:, 0] / sd, (moments[:, 2] / sd**3).clip(0))
