"""Variational families as plain torch modules.

They hold ordinary parameters, not Pyro's, so that two fits in one process share nothing. ``pyro.module``
makes them visible to ``SVI``.
"""

from __future__ import annotations

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import GaussMarkov, Potentials
from torchclust.dynamics._process import Kernel, state_space


def parameter(value: Tensor) -> nn.Parameter:
    return nn.Parameter(value.detach().double().clone())


class Pair(nn.Module):
    """A Pyro model and its guide, together with their data."""

    counts: Tensor
    observed: Tensor
    first: Tensor

    def hold(self, data: Counts) -> None:
        """Keep a recording's counts, mask and trial starts as buffers."""
        counts, observed = data.read(slice(None), slice(0, data.n_bins))
        self.register_buffer("counts", counts.double())
        self.register_buffer("observed", torch.ones_like(counts) > 0 if observed is None else observed > 0)
        self.register_buffer("first", data.first.clone())


class Positive(nn.Module):
    """A parameter above zero."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.log = parameter(value.log())

    def forward(self) -> Tensor:
        return self.log.exp()


class PositiveDefinite(nn.Module):
    """Matrices, held as their Cholesky factors with the diagonal on the log scale."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        root = torch.linalg.cholesky((value + value.mT) / 2)
        self.free = parameter(root.tril(-1) + torch.diag_embed(root.diagonal(dim1=-2, dim2=-1).log()))

    def root(self) -> Tensor:
        return self.free.tril(-1) + torch.diag_embed(self.free.diagonal(dim1=-2, dim2=-1).exp())

    def forward(self) -> Tensor:
        return self.root() @ self.root().mT


class Gaussian(nn.Module):
    """Independent Gaussians, or Gaussian vectors when the spread has one axis more than the mean."""

    def __init__(self, mean: Tensor, spread: Tensor) -> None:
        super().__init__()
        self.mean = parameter(mean)
        self.spread = Positive(spread) if spread.dim() == mean.dim() else PositiveDefinite(spread)

    def forward(self) -> dist.Distribution:
        if isinstance(self.spread, Positive):
            return dist.Normal(self.mean, self.spread().sqrt()).to_event()
        return dist.MultivariateNormal(self.mean, scale_tril=self.spread.root()).to_event()


class FreePotentials(nn.Module):
    """A Gaussian potential per bin, whose precision stays positive semidefinite."""

    def __init__(self, potentials: Potentials) -> None:
        super().__init__()
        values, vectors = torch.linalg.eigh((potentials.precision + potentials.precision.mT) / 2)
        self.root = parameter(vectors * values.clamp(min=0).sqrt()[..., None, :])
        self.shift = parameter(potentials.shift)

    def forward(self) -> Potentials:
        return Potentials(self.root @ self.root.mT, self.shift)


class Stationary(nn.Module):
    """The learnable prior of a process."""

    def __init__(self, kernel: Kernel, matern: bool) -> None:
        super().__init__()
        self.decay_logit = parameter(kernel.decay.logit())
        self.variance = Positive(kernel.variance)
        self.size = kernel.decay.shape[1]
        self.matern = matern

    def kernel(self) -> Kernel:
        return Kernel(self.decay_logit.sigmoid(), self.variance())

    def forward(self, first: Tensor, potentials: Potentials | None = None) -> dist.Distribution:
        """The prior over paths, or with potentials the structured guide. The values are the first ``size`` states."""
        if potentials is None:
            zeros = self.decay_logit.new_zeros(len(self.decay_logit), len(first), self.size)
            potentials = Potentials(torch.diag_embed(zeros), zeros)
        dynamics, potentials = state_space(self.kernel(), potentials, self.matern)
        return GaussMarkov(dynamics, first, potentials).to_event(1)
