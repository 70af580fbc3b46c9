"""The Gibbs sampler of coupled populations, after Wei's working notes on model-based clustering."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np
import torch
from scipy.signal import lfilter

from torchclust.data._counts import Counts
from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import Kernel
from torchclust.inference._smoothing import affinity, log_ratio
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc import _partitions as partitions
from torchclust.mcmc import _paths as paths
from torchclust.mcmc._populations import Cluster, Options, PopulationSampler, Proposer
from torchclust.mcmc._regression import Regression, metropolis
from torchclust.mcmc._sampler import assign
from torchclust.mcmc._steps import adapted
from torchclust.models.mixplds._variational.candidates import Fitter
from torchclust.models.mixplds.state import State
from torchclust.priors import DirichletProcess

_NEW_DECAY = 0.95


def _unit_kernel(decay: np.ndarray) -> Kernel:
    decays = torch.from_numpy(decay)[None]
    return Kernel.of(decays, torch.ones_like(decays), AR1())


def as_cluster(state: State, label: int) -> Cluster:
    """The sampler takes a group's dynamics from its path, so the kernel is a placeholder."""
    members = state.labels == label
    block = state.blocks[label]
    parts = state.baselines[members, label], state.loadings[members, block], state.moments.mean[0, :, block]
    baselines, loadings, path = (part.numpy() for part in parts)
    return Cluster(baselines, loadings, path, _unit_kernel(np.zeros(path.shape[1])))


class GroupProposer(Proposer):
    """A group's evidence is its bound by itself: the coupling between groups is left out."""

    def __init__(self, fitter: Fitter, size: int, labels: np.ndarray) -> None:
        super().__init__(labels)
        self._soloist = fitter.soloist
        self._size = size
        counts, observed = fitter.data[:2]
        expected = observed * (counts.sum(1, keepdim=True) + 0.5) / observed.sum(1, keepdim=True).clamp(min=1)
        signals = log_ratio(counts, expected, 2 * fitter.starter.width)
        self.affinity = affinity(signals - signals.mean(1, keepdim=True), 0)

    def fit(self, rows: torch.Tensor) -> tuple[Cluster, float]:
        solo = self._soloist.fitted(rows, self._size)
        return as_cluster(solo.state, 0), solo.bound


class PLDSSampler(PopulationSampler):
    """Every group has ``size`` latents, and a normal and inverse-Wishart prior on baselines and loadings."""

    # The inverse Wishart's scale. The notes' 1e-4 would pin a small group's neurons to each other.
    coefficient_scatter = 0.25
    coefficient_freedom = 2.0
    coupled = True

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
        super().__init__(data, options, proposer, emission)
        self.size = size
        s = self.empty(labels)
        s.centres = np.zeros((0, size + 1))
        s.spreads = np.zeros((0, size + 1, size + 1))
        s.log_steps = np.zeros(data.n_neurons)
        for label, cluster in enumerate(clusters):
            self.add(s, label, np.flatnonzero(labels == label), cluster)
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

    def add(self, s: SimpleNamespace, label: int, rows: np.ndarray, cluster: Cluster) -> None:
        """Reduce or pad the cluster to its ``size`` strongest latents, each of unit variance."""
        if len(rows):
            power, axes = np.linalg.eigh(cluster.path.T @ cluster.path / len(cluster.path))
            left, values, right = np.linalg.svd(cluster.loadings @ axes * np.sqrt(power.clip(0)), full_matrices=False)
            loadings = left * values
            path = cluster.path @ axes / np.sqrt(power.clip(1e-9)) @ right.T
            loadings, path = (
                np.pad(part[:, : self.size], ((0, 0), (0, max(0, self.size - len(values)))))
                for part in (loadings, path)
            )
            decay = ((path[1:] * path[:-1]).mean(0) / ((path**2).mean(0) + 1e-12)).clip(0.5, 0.98)
            cluster = Cluster(cluster.baselines, loadings, path, _unit_kernel(decay))
        super().add(s, label, rows, cluster)
        centre = np.append(cluster.baselines.mean() if len(rows) else self.centre, np.zeros(self.size))
        s.centres = np.vstack([s.centres, centre])
        s.spreads = np.concatenate([s.spreads, [self.coefficient_scatter * np.eye(self.size + 1)]])

    def keep(self, s: SimpleNamespace, renamed: dict[int, int]) -> None:
        kept = np.isin(s.owner[:: self.size], list(renamed))
        s.centres = s.centres[kept]
        s.spreads = s.spreads[kept]
        super().keep(s, renamed)

    def _update_coefficients(self, s: SimpleNamespace, label: int, rng: np.random.Generator, adapt: float) -> None:
        """Adaptive Metropolis for the neurons, then the group's conjugate mean and covariance (3.3.3 and 3.3.4)."""
        rows = np.flatnonzero(s.labels == label)
        row = self._row(s, label)
        identity = np.eye(self.size + 1)
        model, own = self.regression(s, label, rows)
        drawn, rate = metropolis(
            model, np.column_stack([s.baselines[rows], s.loadings[rows[:, None], own]]), np.exp(s.log_steps[rows]), rng
        )
        s.baselines[rows] = drawn[:, 0]
        s.loadings[rows[:, None], own] = drawn[:, 1:]
        s.log_steps[rows] = adapted(s.log_steps[rows], rate, 0.35, adapt)
        covariance = np.linalg.inv(identity + len(rows) * model.prior_precision)
        mean = covariance @ (self.centre * identity[0] + model.prior_precision @ drawn.sum(0))
        s.centres[row] = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean))
        scatter = self.coefficient_scatter * identity + (drawn - s.centres[row]).T @ (drawn - s.centres[row])
        s.spreads[row] = paths.inverse_wishart(self.coefficient_freedom + len(identity) + len(rows), scatter, rng)

    def _slice_labels(self, s: SimpleNamespace, concentration: float, rng: np.random.Generator) -> None:
        """Section 2.2 of the notes. New groups have latents that ignore the data and the other groups."""
        log_weights = partitions.slice_weights(s.labels, concentration, rng)
        nobody = np.zeros(0, np.int64)
        for label in range(s.labels.max() + 1, log_weights.shape[1]):
            path = lfilter(
                [(1 - _NEW_DECAY**2) ** 0.5], [1, -_NEW_DECAY], rng.standard_normal((len(s.paths), self.size)), axis=0
            )
            kernel = _unit_kernel(np.full(self.size, _NEW_DECAY))
            self.add(s, label, nobody, Cluster(np.zeros(0), np.zeros((0, self.size)), path, kernel))
        self.update_labels(s, rng, log_weights)
        self.keep(s, {int(old): new for new, old in enumerate(np.unique(s.labels))})
        s.labels = partitions.compact(s.labels)

    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        options = self.options
        if not options.frozen:
            self.restructure(s, rng, adapt)
        index = np.arange(len(s.owner))
        if options.dynamics is not None:  # the groups are then independent
            for own in index.reshape(-1, self.size):
                self.update_paths(s, own, np.flatnonzero(s.labels == s.owner[own[0]]), rng, adapt)
        else:
            self.update_paths(s, index, np.arange(len(s.labels)), rng, adapt)
        for label in range(s.labels.max() + 1):
            self._update_coefficients(s, label, rng, adapt)
        self.update_emission(s, rng, adapt)
        if type(options.prior) is DirichletProcess and not options.frozen and not options.fixed_number:
            self._slice_labels(s, options.prior.concentration, rng)
        elif not options.frozen and s.labels.any():
            self.update_labels(s, rng)
        return self.figures(s)
