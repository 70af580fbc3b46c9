"""The Gibbs sampler of coupled populations, after Wei's working notes on model-based clustering."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np
import torch
from scipy.stats import norm

from torchclust.data._counts import Counts
from torchclust.inference._smoothing import affinity, log_ratio
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc._dynamics import Linear, inverse_wishart, wishart_evidence
from torchclust.mcmc._jumps import Jumps
from torchclust.mcmc._populations import Options, PopulationSampler
from torchclust.mcmc._proposer import Cluster, Proposer
from torchclust.mcmc._regression import Regression, metropolis
from torchclust.mcmc._sampler import assign
from torchclust.mcmc._steps import adapted
from torchclust.models.mixplds._variational.candidates import Fitter
from torchclust.models.mixplds.state import State


def as_cluster(state: State, label: int, size: int) -> Cluster:
    """A group, reduced or padded to its ``size`` strongest latents, each of unit variance."""
    members = state.labels == label
    block = state.blocks[label]
    parts = state.baselines[members, label], state.loadings[members, block], state.moments.mean[0, :, block]
    baselines, loadings, path = (part.numpy() for part in parts)
    power, axes = np.linalg.eigh(path.T @ path / len(path))
    left, values, right = np.linalg.svd(loadings @ axes * np.sqrt(power.clip(0)), full_matrices=False)
    loadings, path = (
        np.pad(part[:, :size], ((0, 0), (0, max(0, size - len(values)))))
        for part in (left * values, path @ axes / np.sqrt(power.clip(1e-9)) @ right.T)
    )
    decay = ((path[1:] * path[:-1]).mean(0) / ((path**2).mean(0) + 1e-12)).clip(0.5, 0.98)
    return Cluster(baselines, loadings, path, np.stack([-np.log(-np.log(decay)), np.zeros(size)]))


class GroupProposer(Proposer):
    """Fits each group by itself, without its coupling to the others."""

    def __init__(self, fitter: Fitter, size: int, labels: np.ndarray) -> None:
        super().__init__(labels, range(size, size + 1))
        self._soloist = fitter.soloist
        self._size = size
        counts, observed = fitter.data[:2]
        expected = observed * (counts.sum(1, keepdim=True) + 0.5) / observed.sum(1, keepdim=True).clamp(min=1)
        signals = log_ratio(counts, expected, 2 * fitter.starter.width)
        self.affinity = affinity(signals - signals.mean(1, keepdim=True), 0)

    def fit(self, rows: torch.Tensor) -> tuple[Cluster, float]:
        solo = self._soloist.fitted(rows, self._size)
        return as_cluster(solo.state, 0, self._size), solo.bound


class PLDSSampler(PopulationSampler):
    """Every group has ``size`` latents, and a normal and inverse-Wishart prior on baselines and loadings."""

    # The notes have 1e-4 for both inverse Wisharts' scales. That would pin a small group's neurons to each other,
    # and charge each latent some ten nats for moving at all.
    linear = Linear(scatter=0.05)
    coefficient_scatter = 0.25
    coefficient_freedom = 2.0
    centre_weight = 0.25  # as how many neurons the prior on their mean counts
    coupled = True
    baseline_sd = 1.0  # only for proposals

    def __init__(
        self,
        data: Counts,
        options: Options,
        proposer: Proposer | None,
        emission: Emission,
        size: int,
        labels: np.ndarray,
        clusters: list[Cluster],
    ) -> None:
        super().__init__(data, options, emission)
        self.size = size
        s = self.empty(labels)
        s.centres = np.zeros((0, size + 1))
        s.spreads = np.zeros((0, size + 1, size + 1))
        s.log_steps = np.zeros(data.n_neurons)
        for label, cluster in enumerate(clusters):
            self.add(s, label, np.flatnonzero(labels == label), cluster, np.random.default_rng(label))
        self.jumps = None if proposer is None else Jumps(self, proposer, s)
        assign(self, vars(s))

    def background(self, s: SimpleNamespace, rows: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), 1))

    def noise_blocks(self, s: SimpleNamespace, columns: np.ndarray) -> list[np.ndarray]:
        width = {"full": len(columns), "block": self.size, "diagonal": 1}[self.options.noise]
        return list(np.arange(len(columns)).reshape(-1, width))

    def _row(self, s: SimpleNamespace, label: int) -> int:
        """Groups' priors are stored in the order of their latents."""
        return int(np.flatnonzero(s.owner == label)[0]) // self.size

    def regression(self, s: SimpleNamespace, label: int, rows: np.ndarray) -> tuple[Regression, np.ndarray]:
        own = np.flatnonzero(s.owner == label)
        row = self._row(s, label)
        regressors = np.column_stack([np.ones(len(s.paths)), s.paths[:, own]])
        return Regression(
            self.observations(s, rows, np.zeros(1)), regressors, s.centres[row], np.linalg.inv(s.spreads[row])
        ), own

    def _hyperposterior(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a group's centre and the scale of its spread, given (..., neurons, size + 1) coefficients."""
        identity = np.eye(self.size + 1)
        gaps = coefficients - self.centre * identity[0]
        total = gaps.sum(-2, keepdims=True)
        mean = total / (self.centre_weight + gaps.shape[-2])
        scatter = self.coefficient_scatter * identity + gaps.mT @ gaps - total.mT @ mean
        return self.centre * identity[0] + mean[..., 0, :], scatter

    def _draw_hyperparameters(
        self, coefficients: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A group's centre and spread (section 3.3.4)."""
        mean, scatter = self._hyperposterior(coefficients)
        spread = inverse_wishart(self.coefficient_freedom + len(mean) + len(coefficients), scatter, rng)
        root = np.linalg.cholesky(spread / (self.centre_weight + len(coefficients)))
        return mean + root @ rng.standard_normal(len(mean)), spread

    def log_excess(self, baselines: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        neurons, size = baselines.shape[1], self.size + 1
        scatter = self._hyperposterior(np.concatenate([baselines[..., None], loadings], 2))[1]
        joint = wishart_evidence(self.coefficient_freedom + size, self.coefficient_scatter, scatter, neurons)
        joint -= size / 2 * np.log1p(neurons / self.centre_weight)
        return joint - norm.logpdf(baselines, *self.baseline_prior()).sum(1) - norm.logpdf(loadings).sum((1, 2))

    def add(self, s: SimpleNamespace, label: int, rows: np.ndarray, cluster: Cluster, rng: np.random.Generator) -> None:
        super().add(s, label, rows, cluster, rng)
        centre, spread = self._draw_hyperparameters(np.column_stack([cluster.baselines, cluster.loadings]), rng)
        s.centres = np.vstack([s.centres, centre])
        s.spreads = np.concatenate([s.spreads, [spread]])

    def keep(self, s: SimpleNamespace, renamed: dict[int, int]) -> None:
        kept = np.isin(s.owner[:: self.size], list(renamed))
        s.centres = s.centres[kept]
        s.spreads = s.spreads[kept]
        super().keep(s, renamed)

    def _update_coefficients(self, s: SimpleNamespace, label: int, rng: np.random.Generator, adapt: float) -> None:
        """Adaptive Metropolis for the neurons (section 3.3.3), then the group's centre and spread."""
        rows = np.flatnonzero(s.labels == label)
        row = self._row(s, label)
        model, own = self.regression(s, label, rows)
        drawn, rate = metropolis(
            model, np.column_stack([s.baselines[rows], s.loadings[rows[:, None], own]]), np.exp(s.log_steps[rows]), rng
        )
        s.baselines[rows] = drawn[:, 0]
        s.loadings[rows[:, None], own] = drawn[:, 1:]
        s.log_steps[rows] = adapted(s.log_steps[rows], rate, 0.35, adapt)
        s.centres[row], s.spreads[row] = self._draw_hyperparameters(drawn, rng)

    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        if self.jumps is not None:
            self.jumps(s, rng, adapt)
        for columns in self.systems(s):
            self.update_paths(s, columns, np.flatnonzero(np.isin(s.labels, s.owner[columns])), rng, adapt)
        for label in range(s.labels.max() + 1):
            self._update_coefficients(s, label, rng, adapt)
        self.update_emission(s, rng, adapt)
        if not self.options.frozen and s.labels.any():
            self.update_labels(s, rng)
        return self.figures(s)
