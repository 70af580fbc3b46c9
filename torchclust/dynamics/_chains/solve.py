"""One interface to the two solvers."""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust._utils.host import is_host
from torchclust.dynamics._chains import compiled, reduction
from torchclust.dynamics._chains.types import Dynamics, Moments, Potentials


def smooth(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> Moments:
    """Return the moments of a batch of chains, all in float64."""
    solver = compiled if is_host(*potentials, *dynamics) else reduction
    return solver.smooth(dynamics, potentials, first)


def normalizer(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> Tensor:
    """The ``log_normalizer`` of those moments."""
    if is_host(*potentials, *dynamics):
        return compiled.smooth(dynamics, potentials, first).log_normalizer
    return reduction.solved(dynamics, potentials, first)[1]


def divergence(potentials: Potentials, moments: Moments) -> Tensor:
    """Return the KL divergence of each chain from its prior."""
    mean = moments.mean
    second = torch.addcmul(moments.covariance, mean[..., None], mean[..., None, :])
    return (
        (potentials.shift * mean).sum((1, 2))
        - second.mul_(potentials.precision).sum((1, 2, 3)) / 2
        - moments.log_normalizer
    )
