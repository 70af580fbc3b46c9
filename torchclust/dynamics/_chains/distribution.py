"""Gauss-Markov chains as a Pyro distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from torchclust.dynamics._chains import reduction
from torchclust.dynamics._chains.types import Dynamics, Potentials

_LOG_TWO_PI = math.log(2 * math.pi)


class GaussMarkov(TorchDistribution):
    """Linear Gaussian dynamics, times an optional Gaussian potential per bin.

    Without potentials it is a model's prior over paths; with them it is a structured guide. The batch
    shape is (chains,) and the event shape (bins, state).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, dynamics: Dynamics, first: Tensor, potentials: Potentials | None = None) -> None:
        chains, size = dynamics.initial_mean.shape
        if potentials is None:
            zeros = dynamics.initial_mean.new_zeros
            potentials = Potentials(zeros(chains, len(first), size, size), zeros(chains, len(first), size))
        self._system, _ = reduction.assemble(dynamics, potentials, first)
        self._reduction = reduction.reduce(self._system)
        super().__init__(torch.Size([chains]), torch.Size([len(first), size]), validate_args=False)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return reduction.moments(self._reduction)

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1].diagonal(dim1=-2, dim2=-1)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return reduction.sample(self._reduction, torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        diagonal, upper, _ = self._system
        error = (value - self.mean)[..., None]
        quadratic = (error.mT @ (diagonal @ error + 2 * upper @ error.roll(-1, -3))).sum((-3, -2, -1))
        return (self._reduction.log_determinant - quadratic - self.event_shape.numel() * _LOG_TWO_PI) / 2

    def entropy(self) -> Tensor:
        return (self.event_shape.numel() * (1 + _LOG_TWO_PI) - self._reduction.log_determinant) / 2
