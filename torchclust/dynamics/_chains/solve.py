"""One interface to the two solvers."""

from __future__ import annotations

import os

import torch
from torch import Tensor

from torchclust.dynamics._chains import compiled, reduction
from torchclust.dynamics._chains.types import Dynamics, Moments, Potentials


def smooth(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> Moments:
    """Return the moments of a batch of chains, all in float64.

    The compiled solver serves on the CPU when no gradient is needed. Setting the environment variable
    ``TORCHCLUST_SOLVER=torch`` runs on the CPU what a GPU would run.
    """
    needs_gradient = torch.is_grad_enabled() and any(part.requires_grad for part in (*dynamics, *potentials))
    if needs_gradient or potentials.shift.device.type != "cpu" or os.environ.get("TORCHCLUST_SOLVER") == "torch":
        return reduction.smooth(dynamics, potentials, first)
    return compiled.smooth(dynamics, potentials, first)


def divergence(potentials: Potentials, moments: Moments) -> Tensor:
    """Return the KL divergence of each chain from its prior."""
    mean = moments.mean
    second = torch.addcmul(moments.covariance, mean[..., None], mean[..., None, :])
    return (
        (potentials.shift * mean).sum((1, 2))
        - second.mul_(potentials.precision).sum((1, 2, 3)) / 2
        - moments.log_normalizer
    )
