"""Numbers and small matrices, for the other loops."""

from __future__ import annotations

import math

from torchclust._utils.jit import (
    Double2,
    inlined,
)


@inlined
def within(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@inlined
def invert(matrix: Double2, size: int) -> float:
    """Invert a positive definite matrix in place by Gauss-Jordan sweeps; return its log determinant."""
    determinant = 1.0
    log_determinant = 0.0
    for k in range(size):
        pivot = matrix[k, k]
        determinant *= pivot if pivot > 0 else math.nan
        if k % 8 == 7:  # a longer product could overflow
            log_determinant += math.log(determinant)
            determinant = 1.0
        matrix[k, k] = 1.0
        scale = 1.0 / pivot
        for j in range(size):
            matrix[k, j] *= scale
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant + math.log(determinant)
