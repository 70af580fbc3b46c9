"""The parameters of mixDPFA and of its guide, as immutable values.

A neuron's log rate is its baseline, plus its cluster's term, plus the shared term, plus its own drift.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchclust._chains.process import Process

BASELINE_SD = 2.0
# Point estimates pay no Occam factor of their own, so the bound is charged a fixed one, in nats.
BASELINE_COST = 5.5  # per population baseline, for its time scale and variance
FACTOR_COST = 1.5  # the same per factor; less, because a factorised guide already undervalues factors
NEURON_COST = 0.5  # per neuron, for a dispersion, and again for the parameters of a drift


class Neurons(NamedTuple):
    """What each neuron has for itself; shape (neurons,)."""

    baseline: Tensor  # delta in eq. (1)
    baseline_variance: Tensor
    dispersion: Tensor | None

    def take(self, rows: Tensor) -> Neurons:
        return Neurons(self[0][rows], self[1][rows], None if self.dispersion is None else self.dispersion[rows])

    def put(self, rows: Tensor, part: Neurons) -> Neurons:
        pairs: Any = zip(self, part, strict=True)
        fields: Any = [old if old is None else old.index_copy(0, rows, new) for old, new in pairs]
        return Neurons(*fields)


class Term(NamedTuple):
    """Some neurons' loadings times regressors: first the covariates, if any, then the latents.

    A loading whose prior standard deviation is zero is pinned at its prior mean. In a cluster, the first
    latent is the population baseline (mu), with its loading pinned at one; the rest are factors (x).
    """

    rows: Tensor  # (neurons,)
    loadings: Tensor  # (neurons, regressors)
    covariance: Tensor  # (neurons, regressors, regressors)
    prior_mean: Tensor  # (neurons, regressors)
    prior_sd: Tensor  # (regressors,)
    process: Process  # one chain, perhaps of size zero

    @property
    def n_known(self) -> int:
        return self.loadings.shape[1] - self.process.size

    @property
    def occam_cost(self) -> float:
        return FACTOR_COST * self.process.size + (BASELINE_COST - FACTOR_COST) * int((self.prior_sd == 0).sum())

    def take(self, which: Tensor) -> Term:
        return Term(self.rows[which], self.loadings[which], self.covariance[which], self.prior_mean[which], *self[4:])


class Coupling(NamedTuple):
    """The shared factors drive the clusters: a neuron's loading is ``N(centre, spread**2)``."""

    centre: Tensor  # (clusters, shared)
    centre_variance: Tensor
    reach: Tensor  # (shared,): the prior standard deviation of the centres


class Drift(NamedTuple):
    """A slow private process per neuron, constant within each segment of time."""

    process: Process  # (neurons, segments, 1)
    segment: Tensor  # (bins,)


class State(NamedTuple):
    """A whole fit."""

    neurons: Neurons
    baseline_prior: float  # the mean of the baselines' prior
    clusters: tuple[Term, ...]  # empty before any clustering
    shared: Term | None
    coupling: Coupling | None
    drift: Drift | None

    @property
    def labels(self) -> Tensor:
        labels = torch.zeros_like(self.neurons.baseline, dtype=torch.int64)
        for label, cluster in enumerate(self.clusters):
            labels[cluster.rows] = label
        return labels

    @property
    def sizes(self) -> list[int]:
        return [len(cluster.rows) for cluster in self.clusters] or [len(self.neurons.baseline)]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.clusters if self.shared is None else (*self.clusters, self.shared)

    @property
    def n_shared(self) -> int:
        return 0 if self.shared is None else self.shared.process.size


def occam_cost(state: State) -> float:
    """What the bound is charged for all point estimates."""
    extras = (state.drift is not None) + (state.neurons.dispersion is not None)
    return sum(term.occam_cost for term in state.terms) + NEURON_COST * extras * sum(state.sizes)


def regressors(process: Process, known: Tensor, span: slice | Tensor) -> tuple[Tensor, Tensor]:
    """Return float32 means (bins, regressors), and side by side their flat covariances and outer products."""
    mean = torch.cat([known, process.mean[0, span].float()], 1)
    second = mean.new_zeros(len(mean), 2, mean.shape[1], mean.shape[1])
    second[:, 0, known.shape[1] :, known.shape[1] :] = process.covariance[0, span]
    torch.mul(mean[:, :, None], mean[:, None], out=second[:, 1])
    return mean, second.flatten(1)


def coefficients(loadings: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The partners of ``regressors``: the two matrix products give a log rate's mean and variance."""
    second = torch.stack([torch.addcmul(covariance, loadings[:, :, None], loadings[:, None]), covariance], 1)
    return loadings.float(), second.flatten(1).float()


def contribution(
    term: Term, covariates: Tensor, span: slice | Tensor, which: Tensor | slice = slice(None)
) -> tuple[Tensor, Tensor]:
    """Return the mean and variance that a term adds to its neurons' log rates."""
    mean, second = regressors(term.process, covariates[span, : term.n_known], span)
    loadings, spread = coefficients(term.loadings[which], term.covariance[which])
    return loadings @ mean.T, spread @ second.T


def background(
    state: State, covariates: Tensor, rows: Tensor, span: slice | Tensor, without: tuple[str, ...] = ()
) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of some neurons' log rates, leaving out the parts named."""
    mean, variance = covariates.new_zeros(2, len(rows), len(covariates[span]))
    if "baseline" not in without:
        mean += state.neurons.baseline[rows, None]
        variance += state.neurons.baseline_variance[rows, None]
    if state.shared is not None and "shared" not in without:
        added = contribution(state.shared, covariates, span, rows)
        mean += added[0]
        variance += added[1]
    if state.drift is not None and "drift" not in without:
        process, segment = state.drift.process, state.drift.segment[span]
        mean += process.mean[rows, :, 0].float().index_select(1, segment)
        variance += process.covariance[rows, :, 0, 0].float().index_select(1, segment)
    if "clusters" not in without:
        position = torch.full_like(state.neurons.baseline, -1, dtype=torch.int64)
        position[rows] = torch.arange(len(rows), device=rows.device)
        for cluster in state.clusters:
            inside = (position[cluster.rows] >= 0).nonzero()[:, 0]
            added = contribution(cluster, covariates, span, inside)
            mean.index_add_(0, position[cluster.rows[inside]], added[0])
            variance.index_add_(0, position[cluster.rows[inside]], added[1])
    return mean, variance
