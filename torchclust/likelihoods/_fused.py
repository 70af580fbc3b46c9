"""The built-in likelihoods' expectations on the CPU, each in one vectorised pass over float32 arrays.

Their twins for other devices and types stand beside the likelihoods. The math library's exponential and logarithm
take one number at a time, so these loops have their own.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.host import as_array, is_host
from torchclust._utils.jit import compiled, inlined
from torchclust.likelihoods._base import Expectation

LARGEST_EXPONENT = 40.0
_Array = np.ndarray
_F = np.float32
_MANTISSA = 23  # bits
_ROOT_HALF = int(_F(math.sqrt(0.5)).view(np.int32))
_LOG_2 = math.log(2)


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
    counts: _Array,
    observed: _Array,
    mean: _Array,
    variance: _Array,
    alpha: _Array,
    gradient: _Array,
    curvature: _Array,
    sums: _Array,
) -> None:
    """A dispersion of zero is the Poisson. ``sums`` holds the value, and then the statistics."""
    for i in range(len(counts)):
        a = _F(alpha[i, 0])
        shape = _F(1) / a if a > 0 else _F(0)
        seen = i % len(observed)
        value = 0.0
        log_terms = fitted = saturation = _F(0)
        for t in range(counts.shape[1]):
            y = counts[i, t]
            rate = _exp(mean[i, t] + _F(0.5) * variance[i, t]) * observed[seen, t]
            scaled = a * rate
            log_term = _log1p(scaled)
            damping = _F(1) / (_F(1) + scaled)
            weight = rate * damping * (_F(1) + a * y)
            gradient[i, t] = y - weight
            curvature[i, t] = weight
            value += y * mean[i, t] - ((y + shape) * log_term if a > 0 else rate)
            log_terms += log_term
            fitted += weight
            saturation += scaled * damping * scaled * damping
        sums[i, 0] = value
        sums[i, 1] = log_terms
        sums[i, 2] = fitted
        sums[i, 3] = saturation


@compiled
def tweedie(
    values: _Array,
    observed: _Array,
    mean: _Array,
    variance: _Array,
    parameters: _Array,
    gradient: _Array,
    curvature: _Array,
    sums: _Array,
) -> None:
    """``parameters`` holds the dispersion and the power."""
    for i in range(len(values)):
        weight = _F(1 / parameters[i, 0])
        low = _F(1 - parameters[i, 1])
        high = _F(2 - parameters[i, 1])
        seen = i % len(observed)
        first = second = 0.0
        for t in range(values.shape[1]):
            half = _F(0.5) * variance[i, t]
            a = _exp(low * (mean[i, t] + low * half)) * weight * values[i, t]
            b = _exp(high * (mean[i, t] + high * half)) * weight * observed[seen, t]
            gradient[i, t] = a - b
            curvature[i, t] = high * b - low * a
            first += a
            second += b
        sums[i, 0] = first / low - second / high
        sums[i, 1] = -sums[i, 0] * parameters[i, 0]


def applies(values: Tensor, mean: Tensor, variance: Tensor | None, parameters: Tensor) -> bool:
    if variance is None or not values.dtype == mean.dtype == variance.dtype == torch.float32:
        return False
    return values.shape == mean.shape == variance.shape and mean.dim() == 2 and is_host(mean, variance, parameters)


class Fused(Expectation):
    """``fitted`` makes that result where it is not the curvature."""

    def __init__(
        self,
        loop: Callable[..., None],
        arrays: tuple[Tensor, Tensor | None, Tensor, Tensor | None],
        parameters: _Array,
        n_statistics: int,
        fitted: Callable[[], Tensor] | None = None,
    ) -> None:
        rows, bins = arrays[0].shape
        given = [np.ones((1, bins), np.float32) if array is None else as_array(array) for array in arrays]
        self._gradient = np.empty((rows, bins), np.float32)
        self._curvature = np.empty((rows, bins), np.float32)
        self._sums = np.empty((rows, 4))
        self._n_statistics = n_statistics
        self._fitted = fitted
        loop(*given, parameters, self._gradient, self._curvature, self._sums)

    @property
    def value(self) -> Tensor:
        return torch.from_numpy(self._sums[:, 0])

    @property
    def gradient(self) -> Tensor:
        return torch.from_numpy(self._gradient)

    @property
    def curvature(self) -> Tensor:
        return torch.from_numpy(self._curvature)

    @property
    def fitted(self) -> Tensor:
        return self.curvature if self._fitted is None else self._fitted()

    @property
    def statistics(self) -> Tensor:
        return torch.from_numpy(self._sums[:, 1 : 1 + self._n_statistics])
