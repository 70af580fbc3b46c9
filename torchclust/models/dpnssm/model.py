"""The definition of DPnSSM (Lin et al., 2019): its Pyro model and its guide.

label[i]               ~ drawn through the sticks
mu[k], log psi[k]      ~ G: a normal jump and a uniform log variance
x[i, 0]                ~ N(baseline[i] + mu[k], psi_0),    x[i, t] ~ N(x[i, t - 1], psi[k])
count[i, t]            ~ Binomial(draws, sigmoid(x[i, t]))
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, GaussMarkov, Potentials
from torchclust.inference._guides import Pair, parameter
from torchclust.inference._sticks import StickBreaking
from torchclust.models.dpnssm._laplace import laplace
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE, Grid, Series
from torchclust.priors import PartitionPrior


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

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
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

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return torch.stack([part.sample(sample_shape) for part in self.parts], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.parts[0].log_prob(value[..., 0]) + self.parts[1].log_prob(value[..., 1])


class DPnSSMPair(Pair):
    """The site ``parameters`` holds each cluster's jump and log variance, and ``counts`` has shape (neurons, steps).

    Given the parameters and the labels, the guide's states are Laplace's approximation.
    """

    def __init__(
        self, series: Series, grids: tuple[Grid, ...], responsibilities: np.ndarray, prior: PartitionPrior, fitted: bool
    ) -> None:
        super().__init__()
        self.series = series
        self.sticks = StickBreaking(prior, responsibilities.sum(0) * fitted)
        self.counts = torch.tensor(series.counts)
        self.draws = torch.tensor(series.draws)
        self.first = torch.arange(series.counts.shape[1]) == 0
        self.label_logits = parameter(torch.tensor(responsibilities).clamp(min=1e-100).log())
        self.cell_logits = parameter(torch.tensor(np.stack([grid.weights for grid in grids])).clamp(min=1e-100).log())
        corners = torch.tensor(np.array([[grid.jumps[:2], grid.log_variances[:2]] for grid in grids]))
        self.width = corners[..., 1] - corners[..., 0]
        self.low = corners[..., 0] - self.width / 2

    def _walk(self, own: Tensor) -> Dynamics:
        noise = own[:, 1].exp()[:, None, None]
        initial = torch.tensor(self.series.baseline_variance)[:, None, None]
        return Dynamics(
            torch.ones_like(noise), noise, initial, (torch.tensor(self.series.baselines) + own[:, 0])[:, None]
        )

    def model(self, observe: bool = True) -> Tensor:
        log_weights = self.sticks.model()
        with pyro.plate("clusters", self.sticks.n_clusters, dim=-1):
            parameters = pyro.sample("parameters", _Base(self.sticks.n_clusters))
        with pyro.plate("neurons", len(self.counts), dim=-1):
            cluster = self.sticks.cluster_of(pyro.sample("labels", dist.Categorical(logits=log_weights)))
            states = pyro.sample("states", GaussMarkov(self._walk(parameters[cluster]), self.first))[..., 0]
            law = dist.Binomial(self.draws, logits=states).to_event(1)
            return pyro.sample("counts", law, obs=self.counts if observe else None)

    def _expansion(self, own: Tensor) -> Potentials:
        """The binomial's parabola around each neuron's most probable path."""
        jumps, log_variances = own.numpy().T
        mode = torch.from_numpy(laplace(self.series, np.arange(len(own)), jumps, log_variances, paths=True).mode)
        curvature = self.draws * mode.sigmoid() * (-mode).sigmoid()
        gradient = self.counts - self.draws * mode.sigmoid()
        return Potentials(curvature[..., None, None], (gradient + curvature * mode)[..., None])

    def guide(self, observe: bool = True) -> None:
        self.sticks.guide()
        with pyro.plate("clusters", self.sticks.n_clusters, dim=-1):
            parameters = pyro.sample("parameters", _Cells(self.cell_logits, self.low, self.width))
        with pyro.plate("neurons", len(self.counts), dim=-1):
            own = parameters[pyro.sample("labels", dist.Categorical(logits=self.sticks.over_labels(self.label_logits)))]
            pyro.sample("states", GaussMarkov(self._walk(own), self.first, self._expansion(own)))


def prior_grid() -> Grid:
    """Nearly the prior, as a guide's start."""
    jumps = np.linspace(-4 * JUMP_SD, 4 * JUMP_SD, 41)
    edges = np.linspace(*LOG_VARIANCE_RANGE, 16)
    weights = np.exp(-((jumps / JUMP_SD) ** 2) / 2)[:, None].repeat(len(edges) - 1, 1)
    return Grid(jumps, (edges[1:] + edges[:-1]) / 2, weights / weights.sum())
