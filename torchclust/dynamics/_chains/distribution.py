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
    shape is (..., chains) and the event shape (bins, state).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, dynamics: Dynamics, first: Tensor, potentials: Potentials | None = None) -> None:
        *batch, size = dynamics.initial_mean.shape
        self._dynamics = dynamics
        self._first = first
        self._potentials = potentials
        super().__init__(torch.Size(batch), torch.Size([len(first), size]), validate_args=False)

    @cached_property
    def _system(self) -> reduction.System:
        zeros = self._dynamics.initial_mean.new_zeros(self.shape())
        potentials = self._potentials or Potentials(torch.diag_embed(zeros), zeros)
        last = len(self.batch_shape) - 1
        dynamics = Dynamics(*(part.flatten(0, last) for part in self._dynamics))
        return reduction.assemble(dynamics, Potentials(*(part.flatten(0, last) for part in potentials)), self._first)[0]

    @cached_property
    def _reduction(self) -> reduction.Reduction:
        return reduction.reduce(self._system)

    @property
    def mean(self) -> Tensor:
        return reduction.moments(self._reduction)[0].reshape(self.shape())

    @property
    def variance(self) -> Tensor:
        return reduction.moments(self._reduction)[1].diagonal(dim1=-2, dim2=-1).reshape(self.shape())

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return reduction.sample(self._reduction, torch.Size(sample_shape)).reshape(self.shape(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        """``shift' x - x' precision x / 2`` plus its constant, which for a prior needs no solve."""
        if self._potentials is None:
            return self._prior_log_prob(value)
        diagonal, upper, shift = self._system
        shape = torch.broadcast_shapes(value.shape, self.shape())
        path = value.expand(shape).flatten(-2 - len(self.batch_shape), -3)[..., None]
        exponent = (path * (2 * shift - diagonal @ path - 2 * upper @ path.roll(-1, -3))).sum((-3, -2, -1))
        solved = self._reduction
        total = exponent - solved.quadratic + solved.log_determinant - self.event_shape.numel() * _LOG_TWO_PI
        return total.reshape(shape[:-2]) / 2

    def _prior_log_prob(self, value: Tensor) -> Tensor:
        transition, noise, initial, initial_mean = self._dynamics
        starts = value[..., self._first, :] - initial_mean[..., None, :]
        steps = (value - value.roll(1, -2) @ transition.mT)[..., ~self._first, :]
        total = value.new_tensor(-self.event_shape.numel() * _LOG_TWO_PI)
        for errors, covariance in (starts, initial), (steps, noise):
            total = total - (errors @ torch.linalg.inv(covariance) * errors).sum((-2, -1))
            total = total - errors.shape[-2] * torch.logdet(covariance)
        return total / 2

    def entropy(self) -> Tensor:
        log_determinant = self._reduction.log_determinant.reshape(self.batch_shape)
        return (self.event_shape.numel() * (1 + _LOG_TWO_PI) - log_determinant) / 2
