"""Variational families as plain torch modules.

They hold ordinary parameters, not Pyro's, so that two fits in one process share nothing. ``pyro.module``
makes them visible to ``SVI``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust._utils.learned import Learned, Ranges
from torchclust.data._counts import Counts
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import GaussMarkov, Potentials
from torchclust.dynamics._process import as_chain
from torchclust.likelihoods._emission import Emission


def parameter(value: Tensor) -> nn.Parameter:
    return nn.Parameter(value.detach().double().clone())


def picked(values: Tensor, index: Tensor, event_dims: int) -> Tensor:
    """``values[index]`` for each particle: from (..., clusters, *event) and (..., items) to (..., items, *event)."""
    event = values.shape[values.dim() - event_dims :]
    flat = values.reshape(*values.shape[: values.dim() - event_dims], event.numel())
    particles = torch.broadcast_shapes(flat.shape[:-2], index.shape[:-1])
    found = flat.expand(*particles, -1, -1).gather(-2, index[..., None].expand(*particles, -1, event.numel()))
    return found.reshape(*found.shape[:-1], *event)


class Pair(nn.Module, ABC):
    """A Pyro model and its guide, together with their data and all their parameters.

    All plates lie on the last batch axis, and the statements broadcast over any axes of particles before it.
    """

    @abstractmethod
    def model(self, observe: bool = True) -> Tensor:
        """Return the data; with ``observe=False`` they are drawn, as ``Predictive`` needs."""

    @abstractmethod
    def guide(self, observe: bool = True) -> None:
        """The approximate posterior."""


class CountsPair(Pair):
    """The site ``counts`` has the shape (neurons, bins), with the trials end to end."""

    counts: Tensor
    observed: Tensor
    first: Tensor

    def __init__(self, data: Counts) -> None:
        super().__init__()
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
    """Independent Gaussians."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        super().__init__()
        self.mean = parameter(mean)
        self.variance = Positive(variance)

    def forward(self) -> dist.Distribution:
        return dist.Normal(self.mean, self.variance().sqrt())


class Bounded(nn.Module):
    """The parameters that a part declares, along the last axis."""

    def __init__(self, declared: Mapping[str, Learned], values: Tensor) -> None:
        super().__init__()
        self.declared = dict(declared)
        free = Ranges(declared, values.device).free(values)
        self.free = parameter(free).requires_grad_(bool(declared))

    def forward(self) -> Tensor:
        return Ranges(self.declared, self.free.device).natural(self.free) if self.declared else self.free.detach()


class FreeEmission(nn.Module):
    """A likelihood whose parameters can be learned."""

    def __init__(self, emission: Emission) -> None:
        super().__init__()
        self.likelihood = emission.likelihood
        self.values = Bounded(emission.likelihood.parameters, emission.parameters)

    def forward(self) -> Emission:
        return Emission(self.likelihood, self.values())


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

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.decay_logit = parameter(kernel.decay.logit())
        self.variance = Positive(kernel.variance)
        self.shape = Bounded(kernel.dynamics.parameters, kernel.shape)
        self.dynamics = kernel.dynamics
        self.size = kernel.decay.shape[1]

    def kernel(self) -> Kernel:
        return Kernel(self.decay_logit.sigmoid(), self.variance(), self.shape(), self.dynamics)

    def forward(self, first: Tensor, potentials: Potentials | None = None) -> GaussMarkov:
        """The prior over paths, or with potentials the structured guide. The values are the first ``size`` states."""
        if potentials is None:
            return GaussMarkov(self.kernel().chain(), first)
        dynamics, potentials = as_chain(self.kernel(), potentials)
        return GaussMarkov(dynamics, first, potentials)
