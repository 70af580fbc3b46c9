"""Latents that are independent AR(1) processes a priori: their posterior, and a better kernel.

The prior's blocks are diagonal, so elimination needs one inverse per bin and no product. With the coupling
``c = decay / noise``, and ``B`` the inverse of a bin's block once the bins before it are eliminated,

    forwards:   B[t]^-1 = potential + prior - c B[t - 1] c,       m[t] = B[t] (shift + c m[t - 1])
    backwards:  mean[t] = m[t] + B[t] c mean[t + 1],              V[t] = B[t] + B[t] c V[t + 1] c B[t].
"""

from __future__ import annotations

import math

import numpy as np

from torchclust._loops.matrices import within
from torchclust._utils.jit import (
    Double1,
    Double2,
    Double3,
    Flags,
    compiled,
    inlined,
    stack_space,
)

LARGEST = 5  # latents in a chain
SUMS = "step_squares", "value_squares", "end_squares", "value_variance", "end_variance", "lagged"
_SQUARE = LARGEST**2
VARIANCE_RANGE = 1e-6, 25.0
LARGEST_CHANGE = 2.5  # of a weight, in one step of the Fellner-Schall rule
_DECAY_RANGE = 0.01, 0.9999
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
def _chain(
    size: int,
    prior: _Array,
    precision: _Array,
    shift: _Array,
    first: _Array,
    mean: _Array,
    covariance: _Array,
    sums: _Array,
) -> tuple[float, float]:
    normalizer = _forwards(size, prior, precision, shift, first, mean, covariance)
    return normalizer, _backwards(size, prior, precision, shift, first, mean, covariance, sums) if len(sums) else 0.0


@compiled
def solve(
    decay: Double2,
    variance: Double2,
    precision: Double2,
    shift: Double2,
    first: Flags,
    mean: Double2,
    covariance: Double2,
    sums: Double2,
    totals: Double2,
) -> None:
    """Fill in the last four; each chain's arrays are flat. Without room for ``sums``, find only the log normaliser.

    ``totals`` holds that, and the divergence from the prior.
    """
    size = decay.shape[1]
    trials = 0
    for t in range(len(first)):
        trials += first[t]
    prior = np.empty(4 * size)
    for c in range(len(decay)):
        constant = 0.0
        for i in range(size):
            noise = variance[c, i] * (1 - decay[c, i] * decay[c, i])
            prior[i] = decay[c, i] / noise
            prior[size + i] = 1 / variance[c, i]
            prior[2 * size + i] = 1 / noise
            prior[3 * size + i] = decay[c, i] * decay[c, i] / noise
            constant -= (trials * math.log(variance[c, i]) + (len(first) - trials) * math.log(noise)) / 2
        arrays = prior, precision[c], shift[c], first, mean[c], covariance[c], sums[c]
        # Each branch is compiled for its own size, so that the loops over the state unroll.
        if size == 1:
            normalizer, expected = _chain(np.int64(1), *arrays)
        elif size == 2:
            normalizer, expected = _chain(np.int64(2), *arrays)
        elif size == 3:
            normalizer, expected = _chain(np.int64(3), *arrays)
        elif size == 4:
            normalizer, expected = _chain(np.int64(4), *arrays)
        else:
            normalizer, expected = _chain(np.int64(LARGEST), *arrays)
        totals[c, 0] = normalizer + constant
        totals[c, 1] = expected - totals[c, 0]


@compiled
def pivots(decay: Double1, variance: Double1, precision: Double2, first: Flags) -> Double2:
    """The module's ``B``, for chains of one latent each."""
    result = np.empty(precision.shape)
    for c in range(len(decay)):
        noise = variance[c] * (1 - decay[c] * decay[c])
        coupling = decay[c] / noise
        pivot = 0.0
        for t in range(len(first)):
            before = 1 / variance[c] if first[t] else 1 / noise - coupling * coupling * pivot
            after = decay[c] * coupling if t + 1 < len(first) and not first[t + 1] else 0.0
            result[c, t] = pivot = 1 / (precision[c, t] + after + before)
    return result


@compiled
def means(decay: Double1, variance: Double1, pivots: Double2, shift: Double2, first: Flags) -> Double2:
    """Those chains' means, for any shift."""
    result = np.empty(shift.shape)
    for c in range(len(decay)):
        coupling = decay[c] / (variance[c] * (1 - decay[c] * decay[c]))
        mean = 0.0
        for t in range(len(first)):
            result[c, t] = mean = pivots[c, t] * shift[c, t] + (0.0 if first[t] else pivots[c, t] * coupling) * mean
        for t in range(len(first) - 2, -1, -1):
            result[c, t] = mean = result[c, t] + (0.0 if first[t + 1] else pivots[c, t] * coupling) * mean
    return result


@inlined
def _fellner_schall(determined: float, penalty: float) -> float:
    return within((determined + 0.1) / (penalty + 0.1), 1 / LARGEST_CHANGE, LARGEST_CHANGE)


@compiled
def improved(decays: Double2, variances: Double2, sums: Double3, bins: int, trials: int) -> Double3:
    """A better decay and variance, stacked, from the (chains, SUMS, latents) sums. ``AR1`` gives the rule."""
    better = np.empty((2, len(decays), decays.shape[1]))
    for c in range(len(decays)):
        for i in range(decays.shape[1]):
            decay = decays[c, i]
            variance = variances[c, i]
            step_squares, value_squares, end_squares = sums[c, 0, i], sums[c, 1, i], sums[c, 2, i]
            value_variance, end_variance, lagged = sums[c, 3, i], sums[c, 4, i], sums[c, 5, i]
            step_variance = 2 * value_variance - end_variance - 2 * lagged

            noise = variance * (1 - decay * decay)
            stiffness = decay / noise
            shrinkage = (1 - decay) * (1 - decay) / noise
            # The term at the ends is shared between the two weights by its derivatives.
            edge = decay * (1 - decay) / noise / (1 + decay)
            end_determined = edge * (2 * trials * variance - end_variance)
            end_penalty = edge * end_squares

            prior_step_variance = (bins - trials) * 2 * variance * (1 - decay)
            determined = stiffness * (prior_step_variance - step_variance) + end_determined
            stiffness *= _fellner_schall(determined, stiffness * step_squares + end_penalty)
            determined = shrinkage * (bins * variance - value_variance) + decay * end_determined
            shrinkage *= _fellner_schall(determined, shrinkage * value_squares + decay * end_penalty)

            ratio = shrinkage / stiffness  # = (1 - a)^2 / a
            decay = within(1 + ratio / 2 - math.sqrt(ratio + ratio * ratio / 4), *_DECAY_RANGE)
            better[0, c, i] = decay
            better[1, c, i] = within((1 - decay) / (1 + decay) / shrinkage, *VARIANCE_RANGE)
    return better
