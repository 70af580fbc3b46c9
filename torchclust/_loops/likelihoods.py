"""The built-in likelihoods' expectations, each in one vectorised pass over float32 arrays.

The math library's exponential and logarithm take one number at a time, so these loops have their own.
"""

from __future__ import annotations

import math

import numpy as np

from torchclust._loops.matrices import within
from torchclust._utils.jit import (
    Double1,
    Double2,
    Single2,
    compiled,
    inlined,
)

LARGEST_EXPONENT = 40.0
_F = np.float32
_MANTISSA = 23  # bits
_ROOT_HALF = int(_F(math.sqrt(0.5)).view(np.int32))
_LOG_2 = math.log(2)
_RUN = 256  # bins that are summed in float32; a float64 sum within the loop would halve the width of its vectors


@inlined
def _exp(x: np.float32) -> np.float32:
    """``2^n exp(r)`` with ``|r| < log(2) / 2``, for which seven terms of the series do."""
    x = _F(LARGEST_EXPONENT) if x > _F(LARGEST_EXPONENT) else _F(-80) if x < _F(-80) else x
    n = np.floor(x * _F(1 / _LOG_2) + _F(0.5))
    r = x - n * _F(_LOG_2)
    series = _F(1 / 24) + r * (_F(1 / 120) + r * _F(1 / 720))
    series = _F(1) + r * (_F(1) + r * (_F(1 / 2) + r * (_F(1 / 6) + r * series)))
    return series * np.int32((np.int32(n) + 127) << _MANTISSA).view(np.float32)


@inlined
def _log1p(x: np.float32) -> np.float32:
    """With ``1 + x = 2^n m`` and ``m`` near one, ``log m = 2 atanh((m - 1) / (m + 1))``."""
    bits = _F(_F(1) + x).view(np.int32)
    n = np.int32(np.int32(bits - _ROOT_HALF) >> _MANTISSA)
    above_one = x if n == 0 else np.int32(bits - (n << _MANTISSA)).view(np.float32) - _F(1)
    s = above_one / (above_one + _F(2))
    square = s * s
    series = _F(2) + square * (_F(2 / 3) + square * (_F(2 / 5) + square * _F(2 / 7)))
    return _F(n) * _F(_LOG_2) + s * series


@compiled
def negative_binomial(
    counts: Single2,
    observed: Single2,
    mean: Single2,
    variance: Single2,
    alpha: Double2,
    gradient: Single2,
    curvature: Single2,
    sums: Double2,
) -> None:
    """``sums`` holds the value, and then the statistics. A dispersion of zero is the Poisson, which has none."""
    for i in range(len(counts)):
        a = _F(alpha[i, 0])
        shape = _F(1) / a if a > 0 else _F(0)
        seen = i % len(observed)
        for k in range(4):
            sums[i, k] = 0
        for start in range(0, counts.shape[1], _RUN):
            value = log_terms = fitted = saturation = _F(0)
            for t in range(np.uint64(start), np.uint64(min(start + _RUN, counts.shape[1]))):
                y = counts[i, t]
                weight = rate = _exp(mean[i, t] + _F(0.5) * variance[i, t]) * observed[seen, t]
                if a > 0:
                    scaled = a * rate
                    log_term = _log1p(scaled)
                    damping = _F(1) / (_F(1) + scaled)
                    weight = rate * damping * (_F(1) + a * y)
                    value += y * mean[i, t] - (y + shape) * log_term
                    log_terms += log_term
                    fitted += weight
                    saturation += scaled * damping * scaled * damping
                else:
                    value += y * mean[i, t] - rate
                gradient[i, t] = y - weight
                curvature[i, t] = weight
            sums[i, 0] += value
            sums[i, 1] += log_terms
            sums[i, 2] += fitted
            sums[i, 3] += saturation


@compiled
def tweedie(
    values: Single2,
    observed: Single2,
    mean: Single2,
    variance: Single2,
    parameters: Double2,
    gradient: Single2,
    curvature: Single2,
    sums: Double2,
) -> None:
    """``parameters`` holds the dispersion and the power."""
    for i in range(len(values)):
        weight = _F(1 / parameters[i, 0])
        low = _F(1 - parameters[i, 1])
        high = _F(2 - parameters[i, 1])
        seen = i % len(observed)
        sums[i, 0] = 0
        for start in range(0, values.shape[1], _RUN):
            value = _F(0)
            for t in range(np.uint64(start), np.uint64(min(start + _RUN, values.shape[1]))):
                half = _F(0.5) * variance[i, t]
                a = _exp(low * (mean[i, t] + low * half)) * weight * values[i, t]
                b = _exp(high * (mean[i, t] + high * half)) * weight * observed[seen, t]
                gradient[i, t] = a - b
                curvature[i, t] = high * b - low * a
                value += a / low - b / high
            sums[i, 0] += value
        sums[i, 1] = -sums[i, 0] * parameters[i, 0]


@inlined
def _digamma(x: float) -> float:
    """By its recurrence up to ten, and its asymptotic series from there."""
    total = 0.0
    while x < 10:
        total -= 1 / x
        x += 1
    square = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


@compiled
def dispersed_constant(values: Double1, alpha: Double2) -> Double2:
    """The negative binomial's constant, for each neuron and value."""
    result = np.empty((len(alpha), len(values)))
    factorials = np.empty((1, len(values)))
    for k in range(len(values)):
        factorials[0, k] = math.lgamma(values[k] + 1)
    for i in range(len(alpha)):
        shape = 1 / alpha[i, 0]
        start = math.lgamma(shape)
        log_shape = math.log(shape)
        for k in range(len(values)):
            result[i, k] = math.lgamma(values[k] + shape) - factorials[0, k] - start - values[k] * log_shape
    return result


@compiled
def better_dispersion(
    values: Double1, frequency: Double2, alpha: Double2, statistics: Double2, step: float, low: float, high: float
) -> Double2:
    """The twin of ``NegativeBinomial.improve``."""
    result = np.empty(alpha.shape)
    for i in range(len(alpha)):
        old = alpha[i, 0]
        start = _digamma(1 / old)
        slope = statistics[i, 0] / old - statistics[i, 1]
        for k in range(len(values)):
            if frequency[i, k] > 0:
                slope += frequency[i, k] * (values[k] - (_digamma(values[k] + 1 / old) - start) / old)
        new = old + 2 * step * old * slope / (statistics[i, 2] * (1 + old) + 1e-12)
        result[i, 0] = within(within(new, 0.2 * old, 3 * old + 0.1), low, high)
    return result
