"""The CPU solver: block elimination forwards, substitution backwards, compiled by numba.

Small states are compiled once per size, so that the loops over the state unroll. The size reaches
the compiler as the length of the tuple ``tag``; an empty tuple selects the version for any size,
which multiplies through BLAS.
"""

from __future__ import annotations

import numba
import numpy as np
import torch
from torch import Tensor

from torchclust._loops.matrices import invert
from torchclust._utils.host import as_array
from torchclust._utils.jit import INLINED, compiled, stack_space
from torchclust._utils.types import Foreign
from torchclust.dynamics._chains.types import Dynamics, Moments, Potentials

_LARGEST_UNROLLED = 5
_SCRATCH = 10
_Array = np.ndarray
_Tag = tuple[int, ...]


@numba.njit(inline="always")  # a stack allocation must be made in the caller's own frame
def _scratch(size: int, tag: _Tag) -> _Array:
    """Square work arrays. On the stack, the compiler can keep small ones in registers."""
    if len(tag):
        return numba.carray(stack_space(), (_SCRATCH, size, size))
    return np.empty((_SCRATCH, size, size))


def _multiply(left: _Array, right: _Array, out: _Array, tag: _Tag) -> None:
    for i in range(len(tag)):
        for j in range(len(tag)):
            total = 0.0
            for k in range(len(tag)):
                total += left[i, k] * right[k, j]
            out[i, j] = total


def _multiply_large(left: _Array, right: _Array, out: _Array, tag: _Tag) -> None:
    np.dot(left, right, out)


@numba.extending.overload(_multiply, jit_options=INLINED, strict=False)
def _choose_multiply(left: Foreign, right: Foreign, out: Foreign, tag: Foreign) -> Foreign:
    """Choosing by type keeps the BLAS call, which is slow to compile, out of the small versions."""
    return _multiply if len(tag) else _multiply_large


@compiled
def _smooth(
    blocks: _Array,
    start_shift: _Array,
    precision: _Array,
    shift: _Array,
    first: _Array,
    mean: _Array,
    covariance: _Array,
    lagged: _Array,
    log_normalizer: _Array,
    tag: _Tag,
) -> None:
    chains, bins = shift.shape[:2]
    size = len(tag) if len(tag) else shift.shape[2]
    work = _scratch(size, tag)
    block = work[0]
    gain = work[1]
    product = work[2]
    transposed = work[3]
    message = work[4, 0]
    information = work[5, 0]
    start = work[6]
    arrival = work[7]
    departure = work[8]
    coupling = work[9]
    for c in range(chains):
        for i in range(size):
            for j in range(size):
                start[i, j] = blocks[0, c, i, j]
                arrival[i, j] = blocks[1, c, i, j]
                departure[i, j] = blocks[2, c, i, j]
                coupling[i, j] = transposed[j, i] = blocks[3, c, i, j]
        total = 0.0
        # Forwards: the moments of each bin given the next, with the gain parked in `lagged`.
        for t in range(bins):
            goes_on = 1.0 if t + 1 < bins and not first[t + 1] else 0.0
            for i in range(size):
                information[i] = shift[c, t, i] + (start_shift[c, i] if first[t] else message[i])
                for j in range(size):
                    before = start[i, j] if first[t] else arrival[i, j] - product[i, j]
                    block[i, j] = precision[c, t, i, j] + before + goes_on * departure[i, j]
            total -= invert(block, size)
            _multiply(block, transposed, gain, tag)
            _multiply(coupling, gain, product, tag)
            for i in range(size):
                centre = 0.0
                passed = 0.0
                for j in range(size):
                    centre += block[i, j] * information[j]
                    passed += gain[j, i] * information[j]
                    covariance[c, t, i, j] = block[i, j]
                    lagged[c, t, i, j] = goes_on * gain[i, j]
                mean[c, t, i] = centre
                message[i] = passed
                total += centre * information[i]
        log_normalizer[c] = total / 2
        for t in range(bins - 2, -1, -1):
            if first[t + 1]:
                continue
            for i in range(size):
                for j in range(size):
                    gain[i, j] = transposed[j, i] = lagged[c, t, i, j]
                    block[i, j] = covariance[c, t + 1, i, j]
                    mean[c, t, i] += gain[i, j] * mean[c, t + 1, j]
            _multiply(gain, block, product, tag)
            _multiply(product, transposed, block, tag)
            for i in range(size):
                for j in range(size):
                    lagged[c, t, i, j] = product[i, j]
                    covariance[c, t, i, j] += block[i, j]


@compiled
def _prior_blocks(
    transition: _Array,
    noise: _Array,
    initial: _Array,
    initial_mean: _Array,
    bins: int,
    trials: int,
    blocks: _Array,
    start_shift: _Array,
    log_constant: _Array,
) -> None:
    """The twin of ``types.prior_blocks``, whose many small torch calls cost as much as a whole solve."""
    chains, size = initial_mean.shape
    for c in range(chains):
        for i in range(size):
            for j in range(size):
                blocks[0, c, i, j] = initial[c, i, j]
                blocks[1, c, i, j] = noise[c, i, j]
        for which in range(2):
            log_constant[c] -= (bins - trials if which else trials) * invert(blocks[which, c], size) / 2
        for i in range(size):
            for j in range(size):
                for k in range(size):
                    blocks[3, c, i, j] += blocks[1, c, i, k] * transition[c, k, j]
        for i in range(size):
            for j in range(size):
                start_shift[c, i] += blocks[0, c, i, j] * initial_mean[c, j]
                for k in range(size):
                    blocks[2, c, i, j] += transition[c, k, i] * blocks[3, c, k, j]
            log_constant[c] -= trials * start_shift[c, i] * initial_mean[c, i] / 2


def _tag(size: int) -> _Tag:
    return (0,) * size if size <= _LARGEST_UNROLLED else ()


def smooth(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> Moments:
    """Solve float64 chains on the CPU, without gradients."""
    chains, _, size = potentials.shift.shape
    vectors = potentials.shift.shape
    matrices = potentials.precision.shape
    outputs = [np.empty(shape) for shape in (vectors, matrices, matrices, chains)]
    blocks = np.zeros((4, chains, size, size))
    start_shift = np.zeros((chains, size))
    log_constant = np.zeros(chains)
    _prior_blocks(
        *map(as_array, dynamics), len(first), np.count_nonzero(as_array(first)), blocks, start_shift, log_constant
    )
    _smooth(blocks, start_shift, *map(as_array, (*potentials, first)), *outputs, _tag(size))
    outputs[3] += log_constant
    return Moments(*map(torch.from_numpy, outputs))
