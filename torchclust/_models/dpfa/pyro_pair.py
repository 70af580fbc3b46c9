"""The definition of mixDPFA: its Pyro model and its structured guide."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust._data.counts import Counts
from torchclust._models.dpfa.state import BASELINE_SD, State, Term, occam_cost
from torchclust._models.parameters import FreePotentials, Gaussian, Pair, Positive, Stationary
from torchclust._models.partition import partition_guide, partition_model
from torchclust.priors import _Prior


def count_distribution(log_rate: Tensor, dispersion: Tensor | None) -> dist.Distribution:
    """Poisson or negative binomial counts; ``dispersion`` broadcasts against the log rates."""
    if dispersion is None:
        return dist.Poisson(log_rate.exp(), validate_args=False)
    return dist.NegativeBinomial(1 / dispersion, logits=log_rate + dispersion.log(), validate_args=False)


class _TermPair(nn.Module):
    """The latents and the free loadings of one term."""

    def __init__(self, name: str, term: Term) -> None:
        super().__init__()
        self.name, self.pinned, self.known = name, int((term.prior_sd == 0).sum()), term.n_known
        self.register_buffer("rows", term.rows.clone())
        free = slice(self.pinned, None)
        self.loadings = (
            Gaussian(term.loadings[:, free], term.covariance[:, free, free]) if len(term.prior_sd[free]) else None
        )
        self.dynamics = Stationary(term.process.kernel, term.process.matern) if term.process.size else None
        self.potentials = FreePotentials(term.process.potentials) if term.process.size else None

    def model(self, first: Tensor, covariates: Tensor, mean: Tensor | float = 0.0, sd: Tensor | float = 1.0) -> Tensor:
        """Return the term's (neurons, bins) part of the log rates."""
        regressors = covariates[:, : self.known]
        if self.dynamics is not None:
            latents = pyro.sample(f"{self.name}_latents", self.dynamics(first))[0, :, : self.dynamics.size]
            regressors = torch.cat([regressors, latents], 1)
        loadings = regressors.new_ones(len(self.rows), self.pinned)  # type: ignore[arg-type]
        if self.loadings is not None:
            prior = dist.Normal(torch.zeros_like(self.loadings.mean) + mean, sd).to_event()
            loadings = torch.cat([loadings, pyro.sample(f"{self.name}_loadings", prior)], 1)
        return loadings @ regressors.T

    def guide(self, first: Tensor) -> None:
        if self.dynamics is not None and self.potentials is not None:
            pyro.sample(f"{self.name}_latents", self.dynamics(first, self.potentials()))
        if self.loadings is not None:
            pyro.sample(f"{self.name}_loadings", self.loadings())


class MixDPFAPair(Pair):
    """``model`` and ``guide`` hold all their parameters in this module.

    The guide is a point mass on the fit's partition, and the sites of each cluster are laid out for it.
    The site ``counts`` has shape (neurons, bins), with the trials end to end.
    """

    covariates: Tensor
    labels: Tensor
    segment: Tensor

    def __init__(self, state: State, data: Counts, prior: _Prior) -> None:
        super().__init__()
        self.hold(data)
        self.register_buffer("covariates", data.covariates.double())
        self.register_buffer("labels", state.labels)
        self.prior, self.sizes = prior, np.array(state.sizes, dtype=np.float64)
        self.baseline_prior, self.occam_cost = state.baseline_prior, occam_cost(state)
        self.baseline = Gaussian(state.neurons.baseline, state.neurons.baseline_variance)
        self.dispersion = None if state.neurons.dispersion is None else Positive(state.neurons.dispersion)
        self.clusters: Any = nn.ModuleList(_TermPair(f"cluster_{k}", term) for k, term in enumerate(state.clusters))
        self.shared = state.shared and _TermPair("shared", state.shared)
        self.centres = state.coupling and Gaussian(state.coupling.centre, state.coupling.centre_variance)
        if state.coupling is not None and state.shared is not None:
            self.reach, self.spread = (
                Positive(state.coupling.reach),
                Positive(state.shared.prior_sd[state.shared.n_known :]),
            )
        self.drift = state.drift and Stationary(state.drift.process.kernel, matern=False)
        if state.drift is not None:
            self.drift_potentials = FreePotentials(state.drift.process.potentials)
            self.register_buffer("segment", state.drift.segment.clone())

    def _drift_start(self) -> Tensor:
        return torch.arange(self.drift_potentials.shift.shape[1], device=self.first.device) == 0

    def model(self, observe: bool = True) -> Tensor:
        """Return the counts; with ``observe=False`` they are drawn, as ``Predictive`` needs."""
        log_weights = partition_model(self.prior, self.sizes, self.first.device)
        pyro.sample(
            "labels", dist.Categorical(logits=log_weights).expand(self.labels.shape).to_event(), obs=self.labels
        )
        pyro.factor("point_estimates", self.counts.new_tensor(-self.occam_cost))
        baseline = pyro.sample(
            "baseline", dist.Normal(torch.full_like(self.baseline.mean, self.baseline_prior), BASELINE_SD).to_event()
        )
        log_rate = baseline[:, None].expand_as(self.counts)
        for cluster in self.clusters:
            log_rate = log_rate.index_add(0, cluster.rows, cluster.model(self.first, self.covariates))
        if self.shared is not None and self.centres is not None:
            centres = pyro.sample("centres", dist.Normal(torch.zeros_like(self.centres.mean), self.reach()).to_event())
            pad, known = nn.functional.pad, (self.shared.known, 0)
            log_rate = log_rate + self.shared.model(
                self.first, self.covariates, pad(centres[self.labels], known), pad(self.spread(), known, value=1.0)
            )
        elif self.shared is not None:
            log_rate = log_rate + self.shared.model(self.first, self.covariates)
        if self.drift is not None:
            log_rate = log_rate + pyro.sample("drift", self.drift(self._drift_start()))[:, self.segment, 0]
        counts = count_distribution(log_rate, None if self.dispersion is None else self.dispersion()[:, None])
        return pyro.sample("counts", counts.mask(self.observed).to_event(2), obs=self.counts if observe else None)

    def guide(self, observe: bool = True) -> None:
        partition_guide(self.prior, self.sizes, self.first.device)
        pyro.sample("baseline", self.baseline())
        for term in (*self.clusters, *([self.shared] if self.shared is not None else [])):
            term.guide(self.first)
        if self.centres is not None:
            pyro.sample("centres", self.centres())
        if self.drift is not None:
            pyro.sample("drift", self.drift(self._drift_start(), self.drift_potentials()))
