"""The definition of mixPLDS: its Pyro model and its structured guide."""

from __future__ import annotations

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Dynamics, GaussMarkov
from torchclust.inference._guides import FreePotentials, Pair, Positive, PositiveDefinite, parameter
from torchclust.inference._partition import partition_guide, partition_model
from torchclust.models.mixplds.state import State, coefficient_penalty, dynamics_penalty
from torchclust.priors import _Prior


class MixPLDSPair(Pair):
    """``model`` and ``guide`` hold all their parameters in this module.

    The site ``counts`` has shape (neurons, bins), with the trials end to end. Its Poisson density is also
    evaluated at fractional activity.
    """

    def __init__(self, state: State, data: Counts, prior: _Prior, nonnegative: bool) -> None:
        super().__init__()
        self.hold(data)
        self.prior = prior
        self.blocks = state.blocks
        self.baseline_prior = state.baseline_prior
        self.transition = parameter(state.dynamics.transition)
        self.initial_mean = parameter(state.dynamics.initial_mean)
        self.noise = PositiveDefinite(state.dynamics.noise)
        self.initial = PositiveDefinite(state.dynamics.initial)
        self.loadings = Positive(state.loadings.clamp(min=1e-12)) if nonnegative else parameter(state.loadings)
        self.baselines = parameter(state.baselines)
        self.logits = parameter(state.responsibilities.clamp(min=1e-100).log())
        self.potentials = FreePotentials(state.potentials)
        self.sizes = state.responsibilities.sum(0).cpu().numpy()

    def dynamics(self) -> Dynamics:
        return Dynamics(self.transition, self.noise(), self.initial(), self.initial_mean)

    def model(self, observe: bool = True) -> Tensor:
        """Return the counts; with ``observe=False`` they are drawn, as ``Predictive`` needs."""
        log_weights = partition_model(self.prior, self.sizes, self.first.device)
        labels = pyro.sample("labels", dist.Categorical(logits=log_weights).expand([len(self.counts)]).to_event())
        latents = pyro.sample("latents", GaussMarkov(self.dynamics(), self.first).to_event(1))[0]
        loadings = self.loadings() if isinstance(self.loadings, Positive) else self.loadings
        rows = torch.arange(len(labels))
        groups = [(loadings[:, block], self.baselines[:, m], latents[:, block]) for m, block in enumerate(self.blocks)]
        penalties = torch.stack(
            [coefficient_penalty(c, b, self.baseline_prior, self.counts.sum(1)) for c, b, _ in groups]
        )
        pyro.factor(
            "point_estimates",
            -penalties[labels, rows].sum() - dynamics_penalty(self.dynamics(), int(self.observed.any(0).sum())),
        )
        log_rate = torch.stack([b[:, None] + c @ x.T for c, b, x in groups])[labels, rows]
        counts = dist.Poisson(log_rate.exp(), validate_args=False).mask(self.observed).to_event(2)
        return pyro.sample("counts", counts, obs=self.counts if observe else None)

    def guide(self, observe: bool = True) -> None:
        partition_guide(self.prior, self.sizes, self.first.device)
        pyro.sample("labels", dist.Categorical(logits=self.logits).to_event())
        pyro.sample("latents", GaussMarkov(self.dynamics(), self.first, self.potentials()).to_event(1))
