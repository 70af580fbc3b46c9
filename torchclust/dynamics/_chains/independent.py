"""The CPU solver for latents that are independent AR(1) processes a priori: the twin of ``smooth`` and its summaries.

The prior's blocks are diagonal, so elimination needs one inverse per bin and no product. With the coupling
``c = decay / noise``, and ``B`` the inverse of a bin's block once the bins before it are eliminated,

    forwards:   B[t]^-1 = potential + prior - c B[t - 1] c,       m[t] = B[t] (shift + c m[t - 1])
    backwards:  mean[t] = m[t] + B[t] c mean[t + 1],              V[t] = B[t] + B[t] c V[t + 1] c B[t].
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import parallel
from torchclust._utils.host import as_array
from torchclust._utils.jit import compiled, inlined, stack_space
from torchclust.dynamics._chains.types import Potentials

LARGEST = 5  # latents in a chain
SUMS = "step_squares", "value_squares", "end_squares", "value_variance", "end_variance", "lagged"
_SQUARE = LARGEST**2
_CELLS_PER_PIECE = 1 << 16
_Array = np.ndarray


@inlined
def _forwards(
    size: int, prior: _Array, precision: _Array, shift: _Array, first: _Array, mean: _Array, covariance: _Array
) -> float:
    """Return the log normaliser, but for the prior's constant. The arrays are flat."""
    block = stack_space()
    centre = stack_space()
    information = stack_space()
    total = 0.0
    determinant = 1.0
    bins = len(first)
    for t in range(bins):
        carried = 0.0 if first[t] else 1.0
        goes_on = 1.0 if t + 1 < bins and not first[t + 1] else 0.0
        for i in range(size):
            coupling = carried * prior[i]
            information[i] = shift[t * size + i] + (coupling * centre[i] if t else 0.0)
            for j in range(size):
                passed = coupling * prior[j] * block[i * size + j] if t else 0.0
                block[i * size + j] = precision[(t * size + i) * size + j] - passed
            before = prior[size + i] if first[t] else prior[2 * size + i]
            block[i * size + i] += before + goes_on * prior[3 * size + i]
        for k in range(size):  # Gauss-Jordan
            pivot = block[k * size + k]
            determinant *= pivot if pivot > 0 else math.nan
            block[k * size + k] = 1.0
            scale = 1.0 / pivot
            for j in range(size):
                block[k * size + j] *= scale
            for i in range(size):
                if i != k:
                    factor = block[i * size + k]
                    block[i * size + k] = 0.0
                    for j in range(size):
                        block[i * size + j] -= factor * block[k * size + j]
        if not 1e-100 < determinant < 1e100:  # a logarithm in every bin would take most of the time
            total -= math.log(determinant)
            determinant = 1.0
        for i in range(size):
            value = 0.0
            for j in range(size):
                value += block[i * size + j] * information[j]
                covariance[(t * size + i) * size + j] = block[i * size + j]
            centre[i] = value
            mean[t * size + i] = value
            total += value * information[i]
    return (total - math.log(determinant)) / 2


@inlined
def _backwards(
    size: int,
    prior: _Array,
    precision: _Array,
    shift: _Array,
    first: _Array,
    mean: _Array,
    covariance: _Array,
    sums: _Array,
) -> float:
    """Complete the moments, add up the ``SUMS`` of each latent, and return the potentials' expected log."""
    later = stack_space()  # V[t + 1], and then the lagged covariance
    gain = stack_space()
    centre = stack_space()  # mean[t + 1], and then mean[t]
    total = 0.0
    bins = len(first)
    for i in range(size):
        centre[i] = 0.0
        for j in range(size):
            later[i * size + j] = 0.0
    for t in range(bins - 1, -1, -1):
        goes_on = 1.0 if t + 1 < bins and not first[t + 1] else 0.0
        ends = 1.0 - goes_on + first[t]
        for i in range(size):
            value = mean[t * size + i]
            for j in range(size):
                gain[i * size + j] = goes_on * prior[j] * covariance[(t * size + i) * size + j]
                value += gain[i * size + j] * centre[j]
            centre[size + i] = value
            for j in range(size):
                value = 0.0
                for k in range(size):
                    value += gain[i * size + k] * later[k * size + j]
                later[_SQUARE + i * size + j] = value
        for i in range(size):
            for j in range(size):
                value = covariance[(t * size + i) * size + j]
                for k in range(size):
                    value += later[_SQUARE + i * size + k] * gain[j * size + k]
                later[i * size + j] = value
                covariance[(t * size + i) * size + j] = value
                total -= precision[(t * size + i) * size + j] * (value + centre[size + i] * centre[size + j]) / 2
            value = centre[size + i]
            total += shift[t * size + i] * value
            sums[i] += goes_on * (centre[i] - value) * (centre[i] - value)
            sums[size + i] += value * value
            sums[2 * size + i] += ends * value * value
            sums[3 * size + i] += later[i * size + i]
            sums[4 * size + i] += ends * later[i * size + i]
            sums[5 * size + i] += later[_SQUARE + i * size + i]
            centre[i] = value
            mean[t * size + i] = value
    return total


@inlined
def _chains(
    size: int,
    prior: _Array,
    precision: _Array,
    shift: _Array,
    first: _Array,
    mean: _Array,
    covariance: _Array,
    sums: _Array,
    totals: _Array,
) -> None:
    for c in range(len(prior)):
        totals[c, 0] = _forwards(size, prior[c], precision[c], shift[c], first, mean[c], covariance[c])
        if sums.shape[1]:
            totals[c, 1] = _backwards(size, prior[c], precision[c], shift[c], first, mean[c], covariance[c], sums[c])


@compiled
def _solve(
    size: int,
    prior: _Array,
    precision: _Array,
    shift: _Array,
    first: _Array,
    mean: _Array,
    covariance: _Array,
    sums: _Array,
    totals: _Array,
) -> None:
    """Each branch is compiled for its own size, so that the loops over the state unroll."""
    if size == 1:
        _chains(np.int64(1), prior, precision, shift, first, mean, covariance, sums, totals)
    elif size == 2:
        _chains(np.int64(2), prior, precision, shift, first, mean, covariance, sums, totals)
    elif size == 3:
        _chains(np.int64(3), prior, precision, shift, first, mean, covariance, sums, totals)
    elif size == 4:
        _chains(np.int64(4), prior, precision, shift, first, mean, covariance, sums, totals)
    else:
        _chains(np.int64(LARGEST), prior, precision, shift, first, mean, covariance, sums, totals)


class Solved(NamedTuple):
    log_normalizer: _Array  # (chains,)
    # The rest means nothing unless the moments were asked for.
    mean: Tensor
    covariance: Tensor
    divergence: _Array
    sums: _Array  # (SUMS, chains, latents)


def solve(decay: _Array, variance: _Array, potentials: Potentials, first: Tensor, moments: bool = True) -> Solved:
    chains, bins, size = potentials.shift.shape
    starts = as_array(first)
    noise = variance * (1 - decay**2)
    prior = np.concatenate([decay / noise, 1 / variance, 1 / noise, decay**2 / noise], 1)
    precision = as_array(potentials.precision).reshape(chains, bins * size * size)
    shift = as_array(potentials.shift).reshape(chains, bins * size)
    mean = np.empty_like(shift)
    covariance = np.empty_like(precision)
    sums = np.zeros((chains, len(SUMS) * size * moments))
    totals = np.zeros((chains, 2))

    def some(start: int) -> None:
        own = slice(start, start + count)
        _solve(size, prior[own], precision[own], shift[own], starts, mean[own], covariance[own], sums[own], totals[own])

    count = 1 + _CELLS_PER_PIECE // (bins * size)
    list(parallel.mapped(some, range(0, chains, count)))
    trials = np.count_nonzero(starts)
    log_normalizer = totals[:, 0] - (trials * np.log(variance) + (bins - trials) * np.log(noise)).sum(1) / 2
    return Solved(
        log_normalizer,
        torch.from_numpy(mean.reshape(chains, bins, size)),
        torch.from_numpy(covariance.reshape(chains, bins, size, size)),
        totals[:, 1] - log_normalizer,
        sums.reshape(chains, len(SUMS) * moments, size).swapaxes(0, 1),
    )
