"""Between tensors and the loops that are compiled for the CPU.

The environment variable ``TORCHCLUST_SOLVER=torch`` runs on the CPU what a GPU would run in their place.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.types import Foreign


def has_loops() -> bool:
    return os.environ.get("TORCHCLUST_SOLVER") != "torch"


def is_host(*tensors: Tensor) -> bool:
    """Whether these may leave torch: they are on the CPU, and need no gradient."""
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return tensors[0].is_cpu and not needs_gradient and has_loops()


def as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def as_doubles(tensor: Tensor) -> np.ndarray:
    return np.asarray(tensor.numpy(force=True), np.float64, order="C")


def in_one_copy(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Bring some vectors from any device to the host."""
    ends = np.cumsum([len(each) for each in tensors])
    return np.split(torch.cat(list(tensors)).cpu().numpy(), ends[:-1]) if tensors else []


def call(loop: Callable[..., Any], *arguments: Any) -> Foreign:
    """Give a compiled loop tensors, and get its one or several arrays as tensors."""
    result = loop(*[as_array(each) if isinstance(each, Tensor) else each for each in arguments])
    return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)
