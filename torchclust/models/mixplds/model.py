"""The definition of mixPLDS (Buesing et al., 2014, eq. 1 to 3): its Pyro model and its structured guide.

    label[i]    ~ drawn through the sticks, unless the test of dependence has found the neuron independent
    x[t]        = A x[t - 1] + N(0, Q), with the latents of all groups in one state
    count[i, t] ~ the likelihood, with the predictor baseline[i] + c[i]' x[group of i, t] + w[i]' covariates[t]

The fit takes point estimates of the baselines and loadings. In the guide they are point masses, whose density stands
for the width of their posterior. The Poisson density is also evaluated at fractional activity.
"""

from __future__ import annotations

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Dynamics, GaussMarkov, Potentials, autoregression, smooth
from torchclust.inference._guides import (
    CountsPair,
    FreeEmission,
    FreePotentials,
    Positive,
    PositiveDefinite,
    parameter,
)
from torchclust.inference._sticks import StickBreaking
from torchclust.likelihoods import Likelihood
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixplds._variational.readout import reordered
from torchclust.models.mixplds.state import BASELINE_SD, IMAGINED_DECAY, State, dynamics_penalty, loading_cost
from torchclust.priors import PartitionPrior

_LARGEST_PREDICTOR = 15.0  # a recording holds no larger counts


def template(data: Counts, dims: tuple[int, ...], likelihood: Likelihood) -> State:
    """The state before any fit: uncoupled groups, with the dynamics that their prior imagines."""
    ones = data.log_mean.new_ones(1, sum(dims))
    dynamics = autoregression(IMAGINED_DECAY * ones, ones)
    shift = ones.new_zeros(1, data.n_bins, sum(dims))
    potentials = Potentials(torch.diag_embed(shift), shift)
    return State(
        dims=dims,
        dynamics=dynamics,
        loadings=0.1 * ones.repeat(data.n_neurons, 1),
        baselines=data.log_mean[:, None].repeat(1, len(dims)),
        baseline_prior=float(data.log_mean.mean()),
        responsibilities=ones.new_full((data.n_neurons, len(dims)), 1 / len(dims)),
        potentials=potentials,
        moments=smooth(dynamics, potentials, data.first),
        emission=Emission.initial(likelihood, data.n_neurons, data.device),
    )


class MixPLDSPair(CountsPair):
    """A group with fewer latents than the largest leaves its neurons' last loadings unused.

    The site ``labels`` counts the groups from zero. Independent neurons have the next value, which is given.
    """

    columns: Tensor  # (groups, largest dimension): each group's latents within the state
    used: Tensor
    placed: Tensor  # (neurons,)
    covariates: Tensor

    def __init__(
        self,
        state: State,
        data: Counts,
        prior: PartitionPrior,
        nonnegative: bool,
        fitted: bool,
        weights: Tensor | None = None,
    ) -> None:
        super().__init__(data)
        self.register_buffer("covariates", data.covariates.double())
        shape = data.n_neurons, data.covariates.shape[1]
        self.weights = parameter(torch.zeros(shape) if weights is None else weights).requires_grad_(shape[1] > 0)
        self.fitted = fitted
        self.nonnegative = nonnegative
        self.baseline_prior = state.baseline_prior
        state = reordered(state, np.argsort(np.array(state.dims) == 0, kind="stable"))
        groups = int(np.count_nonzero(state.dims))
        self.sticks = StickBreaking(prior, state.responsibilities[:, :groups].sum(0).numpy() * fitted)
        self.register_buffer("placed", state.labels < groups)
        axes = torch.arange(max(state.dims))
        self.register_buffer("used", axes < torch.tensor(state.dims)[:, None])
        self.register_buffer("columns", (torch.tensor([b.start for b in state.blocks])[:, None] + axes) * self.used)
        self.transition = parameter(state.dynamics.transition)
        self.initial_mean = parameter(state.dynamics.initial_mean)
        self.noise = PositiveDefinite(state.dynamics.noise)
        self.initial = PositiveDefinite(state.dynamics.initial)
        self.emission = FreeEmission(state.emission)
        self.loadings = Positive(state.loadings.clamp(min=1e-12)) if nonnegative else parameter(state.loadings)
        self.baselines = parameter(state.baselines)
        self.logits = parameter(state.responsibilities[:, :groups].clamp(min=1e-100).log())
        self.potentials = FreePotentials(state.potentials)

    def dynamics(self) -> Dynamics:
        return Dynamics(self.transition, self.noise(), self.initial(), self.initial_mean)

    def _loading_prior(self, used: Tensor) -> dist.Distribution:
        ones = self.counts.new_ones(used.shape)
        return (dist.HalfNormal(ones) if self.nonnegative else dist.Normal(0 * ones, ones)).mask(used).to_event(1)

    def _latents(self, potentials: Potentials | None = None) -> Tensor:
        if not self.sticks.n_clusters:
            return self.counts.new_zeros(len(self.first), 0)
        drawn = pyro.sample("latents", GaussMarkov(self.dynamics(), self.first, potentials).to_event(1))
        return drawn.reshape(*drawn.shape[:-4], *drawn.shape[-2:])  # without the plates' axis and the chain's

    def _labels(self, logits: Tensor) -> Tensor:
        given = torch.where(torch.arange(self.sticks.n_labels) == self.sticks.n_labels - 1, 0.0, -math.inf)
        return pyro.sample("labels", dist.Categorical(logits=torch.where(self.placed[:, None], logits, given)))

    def model(self, observe: bool = True) -> Tensor:
        neurons = pyro.plate("neurons", len(self.counts), dim=-1)
        log_weights = self.sticks.model()
        latents = self._latents()
        if self.fitted and self.sticks.n_clusters:
            pyro.factor("point_estimates", -dynamics_penalty(self.dynamics(), int(self.observed.any(0).sum())))
        with neurons:
            group = torch.where(self.placed, self.sticks.cluster_of(self._labels(log_weights)), self.sticks.n_clusters)
            baseline = pyro.sample("baseline", dist.Normal(self.counts.new_tensor(self.baseline_prior), BASELINE_SD))
            loadings = pyro.sample("loadings", self._loading_prior(self.used[group])) * self.used[group]
            on_state = loadings.new_zeros(*group.shape, latents.shape[-1])
            on_state = on_state.scatter_add(-1, self.columns[group], loadings)
            known = baseline[..., None] + self.weights @ self.covariates.T
            predictor = (known + on_state @ latents.mT).clamp(max=_LARGEST_PREDICTOR)
            law = self.emission().distribution(predictor).mask(self.observed).to_event(1)
            return pyro.sample("counts", law, obs=self.counts if observe else None)

    def guide(self, observe: bool = True) -> None:
        possible = self.sticks.guide()
        self._latents(self.potentials())
        with pyro.plate("neurons", len(self.counts), dim=-1):
            group = self._labels(self.sticks.over_labels(self.logits, possible))
            used = self.used[group]
            table = self.loadings() if isinstance(self.loadings, Positive) else self.loadings
            loadings = table.expand(*group.shape, -1).gather(-1, self.columns[group]) * used
            # The posterior's peak is the prior's, times the ratio of their widths.
            peak = self._loading_prior(used).log_prob(torch.zeros_like(loadings))
            log_density = peak + used.sum(-1) * loading_cost(self.counts.sum(1))
            pyro.sample("loadings", dist.Delta(loadings, log_density, event_dim=1))
            baseline = self.baselines[torch.arange(len(self.counts)), group]
            peak = torch.full_like(baseline, -math.log(BASELINE_SD * math.sqrt(2 * math.pi)))
            pyro.sample("baseline", dist.Delta(baseline, peak))
