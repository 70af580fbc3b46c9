"""What runs differently on the CPU than on other devices.

There, loops over neurons and bins are compiled, and arithmetic on a few numbers goes through NumPy, whose calls cost a
fraction of torch's. The environment variable ``TORCHCLUST_SOLVER=torch`` runs on the CPU what a GPU would run.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchclust._utils.types import Foreign

Array: TypeAlias = Any  # a tensor, or NumPy's view of one


def is_host(*tensors: Tensor) -> bool:
    """Whether these may leave torch: they are on the CPU, and need no gradient."""
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return tensors[0].is_cpu and not needs_gradient and os.environ.get("TORCHCLUST_SOLVER") != "torch"


def as_array(tensor: Tensor) -> np.ndarray:
    """For a compiled loop."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def either(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that is written in what torch and NumPy have in common. Callers give and get tensors."""

    @functools.wraps(function)
    def dispatched(*arguments: Any) -> Foreign:
        if not is_host(*[each for each in arguments if isinstance(each, Tensor)]):
            return function(*arguments)
        with np.errstate(all="ignore"):  # as in torch, an overflow shows in the result
            result = function(*[each.numpy(force=True) if isinstance(each, Tensor) else each for each in arguments])
        return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)

    return dispatched


def library(array: Array) -> Foreign:
    return np if isinstance(array, np.ndarray) else torch


def single(array: Array) -> Array:
    return array.astype(np.float32, order="C") if isinstance(array, np.ndarray) else array.float()


def double(array: Array) -> Array:
    return array.astype(np.float64, order="C") if isinstance(array, np.ndarray) else array.double()


def identity(size: int, like: Array) -> Array:
    return library(like).eye(size, dtype=like.dtype, device=like.device)


def solve(matrices: Array, right: Array) -> Array:
    """A singular matrix gives values that are not finite, and no error."""
    if isinstance(matrices, Tensor):
        return torch.linalg.solve_ex(matrices, right).result
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return np.full(np.broadcast_shapes(matrices[..., :1].shape, right.shape), np.nan)


def log_gamma(array: Array) -> Array:
    return scipy.special.gammaln(array) if isinstance(array, np.ndarray) else torch.lgamma(array)


def digamma(array: Array) -> Array:
    return scipy.special.digamma(array) if isinstance(array, np.ndarray) else torch.digamma(array)
