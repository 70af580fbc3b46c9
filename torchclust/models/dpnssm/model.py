"""The definition of DPnSSM: its Pyro model and its guide."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, GaussMarkov, Potentials
from torchclust.inference._guides import Pair, parameter
from torchclust.inference._partition import partition_guide, partition_model
from torchclust.models.dpnssm._laplace import laplace
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE, Series
from torchclust.priors import _Prior


class Grid(NamedTuple):
    """A distribution over one cluster's parameters that is uniform within each cell."""

    jumps: np.ndarray  # the cells' centres, evenly spaced
    log_variances: np.ndarray
    weights: np.ndarray  # (jumps, log variances)


class _Cells(dist.TorchDistribution):
    """Points in the plane, from a batch of histograms."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.independent(dist.constraints.real, 1)

    def __init__(self, logits: Tensor, low: Tensor, width: Tensor) -> None:
        self.cell = dist.Categorical(logits=logits.flatten(1))
        self.columns = logits.shape[2]
        self.low = low
        self.width = width
        super().__init__(logits.shape[:1], torch.Size([2]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        cell = self.cell.sample(sample_shape)
        corner = torch.stack([cell // self.columns, cell % self.columns], -1)
        return self.low + self.width * (corner + torch.rand(corner.shape, dtype=self.low.dtype).clamp(1e-9, 1 - 1e-9))

    def log_prob(self, value: Tensor) -> Tensor:
        row, column = ((value - self.low) / self.width).long().unbind(-1)
        return self.cell.log_prob(row * self.columns + column) - self.width.log().sum(-1)


class _Base(dist.TorchDistribution):
    """G: a normal jump and a uniform log variance."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = _Cells.support

    def __init__(self, clusters: int) -> None:
        zeros = torch.zeros(clusters, dtype=torch.float64)
        self.parts = dist.Normal(zeros, JUMP_SD), dist.Uniform(zeros + LOG_VARIANCE_RANGE[0], LOG_VARIANCE_RANGE[1])
        super().__init__(zeros.shape, torch.Size([2]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.stack([part.sample(sample_shape) for part in self.parts], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.parts[0].log_prob(value[..., 0]) + self.parts[1].log_prob(value[..., 1])


class DPnSSMPair(Pair):
    """The site ``parameters`` holds each cluster's jump and log variance, and ``counts`` has shape (neurons, steps).

    Given the parameters and the labels, the guide's states are Laplace's approximation.
    """

    def __init__(self, series: Series, grids: tuple[Grid, ...], responsibilities: np.ndarray, prior: _Prior) -> None:
        super().__init__()
        self.series = series
        self.prior = prior
        self.sizes = responsibilities.sum(0)
        self.counts = torch.tensor(series.counts)
        self.draws = torch.tensor(series.draws)
        self.first = torch.arange(series.counts.shape[1]) == 0
        self.label_logits = parameter(torch.tensor(responsibilities).clamp(min=1e-100).log())
        self.cell_logits = parameter(torch.tensor(np.stack([grid.weights for grid in grids])).clamp(min=1e-100).log())
        self.width = torch.tensor([[axis[1] - axis[0] for axis in grid[:2]] for grid in grids], dtype=torch.float64)
        self.low = (
            torch.tensor([[axis[0] for axis in grid[:2]] for grid in grids], dtype=torch.float64) - self.width / 2
        )

    def _walk(self, own: Tensor) -> Dynamics:
        noise = own[:, 1].exp()[:, None, None]
        initial = torch.tensor(self.series.baseline_variance)[:, None, None]
        return Dynamics(
            torch.ones_like(noise), noise, initial, (torch.tensor(self.series.baselines) + own[:, 0])[:, None]
        )

    def model(self, observe: bool = True) -> Tensor:
        """Return the counts; with ``observe=False`` they are drawn, as ``Predictive`` needs."""
        log_weights = partition_model(self.prior, self.sizes, self.first.device)
        labels = pyro.sample("labels", dist.Categorical(logits=log_weights).expand([len(self.counts)]).to_event())
        own = pyro.sample("parameters", _Base(len(self.sizes)).to_event())[labels]
        states = pyro.sample("states", GaussMarkov(self._walk(own), self.first).to_event(1))[..., 0]
        return pyro.sample(
            "counts", dist.Binomial(self.draws, logits=states).to_event(), obs=self.counts if observe else None
        )

    def guide(self, observe: bool = True) -> None:
        partition_guide(self.prior, self.sizes, self.first.device)
        labels = pyro.sample("labels", dist.Categorical(logits=self.label_logits).to_event())
        own = pyro.sample("parameters", _Cells(self.cell_logits, self.low, self.width).to_event())[labels]
        mode = torch.from_numpy(
            laplace(self.series, np.arange(len(own)), own[:, 0].numpy(), own[:, 1].numpy(), paths=True).mode
        )
        weight = self.draws * mode.sigmoid() * (-mode).sigmoid()
        potentials = Potentials(
            weight[..., None, None], (self.counts - self.draws * mode.sigmoid() + weight * mode)[..., None]
        )
        pyro.sample("states", GaussMarkov(self._walk(own), self.first, potentials).to_event(1))
