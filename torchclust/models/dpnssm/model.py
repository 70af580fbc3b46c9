"""The definition of the types of Lin et al. (2019), with a latency: its Pyro model and its guide.

label[i]                             ~ drawn through the sticks
latency[k, c], mu[k, c], log psi[k, c] ~ G: one of the possible steps or never, a normal jump and a uniform log variance
x[i, c, 0]                           ~ N(baseline[i, c] + mu, psi_0),    x[i, c, s] ~ N(x[i, c, s - 1], psi)
log odds at step t                   = x[i, c, 0] - mu before the latency, and x[i, c, t - latency] from there on
count[i, c, t]                       ~ Binomial(draws, those log odds), to the power of 1 / inflation[i]

for neuron ``i`` of cluster ``k`` in condition ``c``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, GaussMarkov, Potentials
from torchclust.inference._guides import Gaussian, Pair, parameter, picked
from torchclust.inference._sticks import StickBreaking
from torchclust.models.dpnssm._laplace import laplace
from torchclust.models.dpnssm._variational.table import CELL_WIDTH, CELLS, Belief
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE, Latencies, Series
from torchclust.priors import PartitionPrior


class _Own(NamedTuple):
    """Each neuron's cluster's parameters, of shape (neurons, conditions)."""

    latency: Tensor  # in steps
    jump: Tensor
    log_variance: Tensor


class _Cells(dist.TorchDistribution):
    """For each condition in turn a jump and a log variance: uniform within a cell, and normal given the cell.

    The arguments have the shape (clusters, conditions, cells).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.independent(dist.constraints.real, 1)

    def __init__(self, logits: Tensor, mean: Tensor, sd: Tensor) -> None:
        self.cell = dist.Categorical(logits=logits)
        self.moments = mean, sd
        super().__init__(logits.shape[:-2], torch.Size([2 * logits.shape[-2]]), validate_args=False)

    def _jump(self, cell: Tensor) -> dist.Distribution:
        return dist.Normal(*(part.expand(*cell.shape, -1).gather(-1, cell[..., None])[..., 0] for part in self.moments))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        cell = self.cell.sample(sample_shape)
        within = torch.rand(cell.shape, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        log_variance = LOG_VARIANCE_RANGE[0] + CELL_WIDTH * (cell + within)
        return torch.stack([self._jump(cell).sample(), log_variance], -1).flatten(-2)

    def log_prob(self, value: Tensor) -> Tensor:
        jump, log_variance = value.unflatten(-1, (-1, 2)).unbind(-1)
        cell = ((log_variance - LOG_VARIANCE_RANGE[0]) / CELL_WIDTH).long()
        return (self.cell.log_prob(cell) - math.log(CELL_WIDTH) + self._jump(cell).log_prob(jump)).sum(-1)


def observed_counts(series: Series, log_odds: Tensor, observe: bool) -> Tensor:
    """The site ``counts``, given (neurons, conditions, steps) log odds."""
    counts, draws = (torch.tensor(part * series.scale).round().reshape(series.n_neurons, -1) for part in series[:2])
    with pyro.poutine.scale(scale=1 / torch.tensor(series.scale[:: series.n_conditions, 0])):
        law = dist.Binomial(draws, logits=log_odds.flatten(-2)).to_event(1)
        return pyro.sample("counts", law, obs=counts if observe else None)


class DPnSSMPair(Pair):
    """Per cluster and condition, the site ``latency`` has a position in ``latencies``, and ``parameters`` a jump and
    a log variance. The site ``counts`` has the shape (neurons, conditions x steps).

    Given those and the labels, the guide's states are Laplace's approximation. Without ``beliefs``, the guide starts as
    the prior.
    """

    def __init__(
        self,
        series: Series,
        latencies: Latencies,
        beliefs: Sequence[Belief] | None,
        responsibilities: np.ndarray,
        prior: PartitionPrior,
    ) -> None:
        super().__init__()
        self.series = series
        self.latencies = torch.tensor(latencies.steps)
        self.latency_prior = torch.tensor(latencies.log_prior)
        self.sticks = StickBreaking(prior, responsibilities.sum(0) * (beliefs is not None))
        self.first = torch.arange(series.counts.shape[1]) == 0
        self.label_logits = parameter(torch.tensor(responsibilities).clamp(min=1e-100).log())
        self.shape = responsibilities.shape[1], series.n_conditions
        if beliefs is None:
            logits = self.latency_prior[:, None].expand(*self.shape, -1, len(CELLS))
            mean, sd = torch.zeros_like(logits), torch.full_like(logits, JUMP_SD)
        else:
            logits = torch.tensor(np.stack([belief.weights for belief in beliefs])).log()
            mean, sd = torch.tensor(np.stack([belief.jumps_in_cells() for belief in beliefs], 1))
        self.cell_logits = parameter(logits)  # (clusters, conditions, latencies, cells)
        self.jumps = Gaussian(mean, sd**2)

    def _by_neuron(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values).unflatten(0, (-1, self.series.n_conditions))

    def _own(self, latency: Tensor, parameters: Tensor, cluster: Tensor) -> _Own:
        pairs = picked(parameters, cluster, 1).unflatten(-1, (-1, 2))
        return _Own(self.latencies[picked(latency, cluster, 1)], *pairs.unbind(-1))

    def _states(self, own: _Own, potentials: Potentials | None = None) -> Tensor:
        """Draw the (neurons, conditions, steps since the latency) walks, at one site per condition."""
        noise = own.log_variance.exp()[..., None, None]
        initial = self._by_neuron(self.series.baseline_variance)[..., None, None].expand_as(noise)
        start = (self._by_neuron(self.series.baselines) + own.jump)[..., None]
        walks = []
        for c in range(self.series.n_conditions):
            steps = noise.select(-3, c)
            walk = Dynamics(torch.ones_like(steps), steps, initial.select(-3, c), start.select(-2, c))
            evidence = (
                None if potentials is None else Potentials(*(part.select(own.jump.dim() - 1, c) for part in potentials))
            )
            walks.append(pyro.sample(f"states_{c}" if c else "states", GaussMarkov(walk, self.first, evidence))[..., 0])
        return torch.stack(walks, -2)

    def model(self, observe: bool = True) -> Tensor:
        log_weights = self.sticks.model()
        zeros = torch.zeros(*self.shape, len(CELLS), dtype=torch.float64)
        with pyro.plate("clusters", self.sticks.n_clusters, dim=-1):
            latency = pyro.sample("latency", dist.Categorical(logits=self.latency_prior).expand(self.shape).to_event(1))
            parameters = pyro.sample("parameters", _Cells(zeros, zeros, zeros + JUMP_SD))
        with pyro.plate("neurons", self.series.n_neurons, dim=-1):
            cluster = self.sticks.cluster_of(pyro.sample("labels", dist.Categorical(logits=log_weights)))
            own = self._own(latency, parameters, cluster)
            since = torch.arange(len(self.first)) - own.latency[..., None]
            log_odds = self._states(own).gather(-1, since.clamp(min=0)) - own.jump[..., None] * (since < 0)
            return observed_counts(self.series, log_odds, observe)

    def _expansion(self, own: _Own) -> Potentials:
        """The binomial's parabola around each most probable path. The steps before the latency bear on its start."""
        if own.jump.dim() > 2:
            each = [self._expansion(_Own(*particle)) for particle in zip(*own, strict=True)]
            return Potentials(*map(torch.stack, zip(*each, strict=True)))
        latency, jump, log_variance = (part.detach().flatten().numpy() for part in own)
        rows = np.arange(len(jump))
        delayed = self.series.delayed(rows, latency)[0]
        mode = laplace(delayed, rows, jump, log_variance, paths=True).mode
        chance = 1 / (1 + np.exp(-mode))
        precision = delayed.draws * chance * (1 - chance)
        shift = delayed.counts - delayed.draws * chance + precision * mode
        for series, sign in ((delayed, 1), (self.series, -1)):
            weight = sign / series.baseline_variance * (latency > 0)
            precision[:, 0] += weight
            shift[:, 0] += weight * (series.baselines + jump)
        return Potentials(self._by_neuron(precision.clip(0))[..., None, None], self._by_neuron(shift)[..., None])

    def guide(self, observe: bool = True) -> None:
        possible = self.sticks.guide()
        each = torch.arange(self.shape[0])[:, None], torch.arange(self.shape[1])
        with pyro.plate("clusters", self.sticks.n_clusters, dim=-1):
            latency = pyro.sample("latency", dist.Categorical(logits=self.cell_logits.logsumexp(3)).to_event(1))
            jumps = self.jumps()
            cells = (part[(*each, latency)] for part in (self.cell_logits, jumps.loc, jumps.scale))
            parameters = pyro.sample("parameters", _Cells(*cells))
        with pyro.plate("neurons", self.series.n_neurons, dim=-1):
            cluster = pyro.sample(
                "labels", dist.Categorical(logits=self.sticks.over_labels(self.label_logits, possible))
            )
            own = self._own(latency, parameters, cluster)
            self._states(own, self._expansion(own))
