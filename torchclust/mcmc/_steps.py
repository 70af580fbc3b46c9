"""The random choices that all transition kernels make."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def adapted(log_step: ArrayLike, accepted: ArrayLike, target: float, adapt: float) -> np.ndarray:
    """A Robbins-Monro step toward a target acceptance rate."""
    return np.asarray(log_step) + adapt * (np.asarray(accepted, dtype=np.float64) - target)


def accept(log_ratio: ArrayLike, rng: np.random.Generator) -> np.ndarray:
    """The Metropolis rule; NaN is refused."""
    return np.asarray(log_ratio) > -rng.standard_exponential(np.shape(log_ratio))


def categorical(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw along the last axis."""
    return (np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf) + rng.gumbel(size=log_weights.shape)).argmax(-1)
