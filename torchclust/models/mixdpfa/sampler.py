"""The sampler of mixDPFA (appendix A of Wei et al., 2022)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch

from torchclust.data._counts import Counts
from torchclust.inference._partition import log_open
from torchclust.mcmc import _partitions as partitions
from torchclust.mcmc._dynamics import Stationary
from torchclust.mcmc._jumps import Jumps
from torchclust.mcmc._populations import LABEL_CHANCE, Options, PopulationSampler
from torchclust.mcmc._proposer import Proposer
from torchclust.mcmc._regression import Laplace, Regression, hamiltonian, poisson_gamma_evidence
from torchclust.mcmc._sampler import assign
from torchclust.mcmc._steps import accept, adapted
from torchclust.models.mixdpfa._loops.mixture import relabel
from torchclust.models.mixdpfa._rates import log_rates
from torchclust.models.mixdpfa._sampling.proposer import as_cluster
from torchclust.models.mixdpfa.state import BASELINE_SD, State


def _held(data: Counts, state: State) -> np.ndarray:
    """The (neurons, bins) part of the log rates that is not sampled."""
    without = "baseline", "shared", "clusters"
    return log_rates(state, data.covariates, torch.arange(data.n_neurons), without)(slice(None))[0].double().numpy()


class DPFASampler(PopulationSampler):
    """Starts from a variational state, and keeps its bursts, drift and scales of graded loadings as they are.

    A cluster's first latent is its population baseline. Either all clusters have latents of their own, and the shared
    loadings have one loose prior; or none has, and the clusters are graded.
    """

    pinned = 1
    baseline_sd = BASELINE_SD

    def __init__(
        self, data: Counts, options: Options, proposer: Proposer | None, state: State, labels: np.ndarray | None = None
    ) -> None:
        super().__init__(data, options, state.neurons.emission)
        self.covariates = data.covariates.double().numpy()
        self.graded = state.coupling is not None and not any(cluster.process.size for cluster in state.clusters)
        self.centre = state.baseline_prior
        self.held = _held(data, state)
        gains = state.shared.gains if self.graded and state.shared is not None else None
        self.gains = np.ones((data.n_neurons, 1)) if gains is None else gains.numpy()[:, None]
        self.shared_sd = np.zeros(0)  # of the prior on the weights of covariates, and on shared loadings
        s = self.empty(state.labels.numpy() if labels is None else labels)
        s.baselines[:] = state.neurons.baseline.numpy()
        s.weights = np.zeros((data.n_neurons, 0))
        s.log_leap = -0.3
        rng = np.random.default_rng(0)
        if state.shared is not None:
            s.weights = state.shared.loadings[:, : state.shared.n_known].numpy()
            self.shared_sd = state.shared.prior_sd.numpy().copy()
            if state.coupling is not None and not self.graded:
                latent = slice(state.shared.n_known, None)
                self.shared_sd[latent] = state.shared.loadings[:, latent].square().mean(0).sqrt().numpy()
            self.add(s, -1, np.arange(data.n_neurons), as_cluster(state.shared, state.neurons.baseline), rng)
        if state.coupling is not None:
            self.centre_sd = state.coupling.centre_sd.numpy()
        for label in range(0 if self.graded else s.labels.max() + 1):
            rows = np.flatnonzero(s.labels == label)
            fitted = (
                as_cluster(
                    state.clusters[label].take(state.clusters[label].rows.argsort()), state.neurons.baseline[rows]
                )
                if proposer is None or np.array_equal(s.labels == label, state.labels.numpy() == label)
                else proposer.cluster(rows)
            )
            self.add(s, label, rows, fitted, rng)
        self.jumps = None if proposer is None else Jumps(self, proposer, s)
        assign(self, vars(s))

    def background(self, s: SimpleNamespace, rows: np.ndarray) -> np.ndarray:
        return self.held[rows] + s.weights[rows] @ self.covariates.T if s.weights.size else self.held[rows]

    def regression(self, s: SimpleNamespace, label: int, rows: np.ndarray) -> tuple[Regression, np.ndarray]:
        own = np.flatnonzero(s.owner == label)
        shared = np.flatnonzero(s.owner < 0)
        offset = s.paths[:, own[:1]].sum(1) + (
            s.loadings[rows[:, None], shared] @ s.paths[:, shared].T if len(shared) else 0
        )
        regressors = np.column_stack([np.ones(len(s.paths)), s.paths[:, own[1:]]])
        mean = np.append(self.centre, np.zeros(len(own[1:])))
        precision = np.append(self.baseline_sd**-2, np.ones(len(own[1:])))
        return Regression(self.observations(s, rows, offset), regressors, mean, np.diag(precision)), own[1:]

    def label_scores(
        self, s: SimpleNamespace, laplace: list[Laplace], columns: Sequence[np.ndarray], drawn: list[np.ndarray]
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        if not self.options.poisson_gamma:
            return super().label_scores(s, laplace, columns, drawn)
        scores = np.stack(
            [poisson_gamma_evidence(fit.model.data, s.baselines, fit.model.regressors[:, 1:]) for fit in laplace], 1
        )
        return scores, (np.zeros(len(scores)), np.zeros(scores.shape))

    def noise_blocks(self, s: SimpleNamespace, columns: np.ndarray) -> list[np.ndarray]:
        """A population's baseline is always by itself."""
        index = np.arange(len(columns))
        if self.options.noise != "full":
            return list(index[:, None])
        return [part for part in np.split(index, [int(s.owner[columns[0]] >= 0)]) if len(part)]

    def _update_process(
        self, s: SimpleNamespace, label: int, rows: np.ndarray, rng: np.random.Generator, adapt: float
    ) -> None:
        if len(columns := np.flatnonzero(s.owner == label)):
            self.update_paths(s, columns, rows, rng, adapt)

    # Two moves that change no rate, and along which the other kernels only creep.

    def _slide_level(self, s: SimpleNamespace, columns: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
        """A Gibbs step that passes a level between a cluster's latents and its baselines."""
        prior = self.path_prior(s, columns)
        states = prior.completed(s.paths[None, :, columns], rng)[0]
        transition, noise, initial = (matrices[0] for matrices in prior[:3])
        loadings = s.loadings[rows[:, None], columns] / self.baseline_sd
        later = np.flatnonzero(~self.first)
        level = np.eye(len(noise), len(columns))  # how a level enters the state, and then each innovation
        leak = level - transition @ level
        of_steps, of_starts = np.linalg.solve(noise, leak).T, np.linalg.solve(initial, level).T
        precision = len(later) * of_steps @ leak + self.first.sum() * of_starts @ level + loadings.T @ loadings
        shift = (
            (s.baselines[rows] - self.centre) @ loadings / self.baseline_sd
            - of_steps @ (states[later] - states[later - 1] @ transition.T).sum(0)
            - of_starts @ states[self.first].sum(0)
        )
        drawn = np.linalg.solve(precision, shift + np.linalg.cholesky(precision) @ rng.standard_normal(len(shift)))
        s.paths[:, columns] += drawn
        s.baselines[rows] -= loadings @ drawn * self.baseline_sd

    def _slide_scale(self, s: SimpleNamespace, columns: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
        """A Metropolis step that passes a scale between a cluster's factors and their loadings."""
        block = columns[:, None], columns
        loadings = s.loadings[rows[:, None], columns]
        scale = np.exp(np.append(0, rng.standard_normal(len(columns) - 1)) / (len(rows) * len(columns)) ** 0.5)
        log_ratio = -len(rows) * np.log(scale).sum() - (loadings**2 @ (scale**-2 - 1)).sum() / 2
        scales, transition, noise = s.log_scales[:, columns], s.transition[block], s.noise[block]
        if isinstance(self.dynamics, Stationary):
            scales[1] += np.log(scale)
            log_ratio += 0.0 if self.dynamics.contains(scales) else -np.inf
        else:
            log_prior = partial(self.dynamics.log_density, blocks=self.noise_blocks(s, columns), coupled=False)
            transition, noise = transition * scale[:, None] / scale, noise * np.outer(scale, scale)
            starts = s.paths[self.first][:, columns]
            log_ratio += log_prior(transition, noise) - log_prior(s.transition[block], s.noise[block])
            log_ratio += len(starts) * np.log(scale).sum() - (starts**2 @ (scale**2 - 1)).sum() / 2
        if accept(log_ratio, rng):
            s.paths[:, columns] *= scale
            s.loadings[rows[:, None], columns] = loadings / scale
            s.log_scales[:, columns], s.transition[block], s.noise[block] = scales, transition, noise

    def _leap(
        self, s: SimpleNamespace, model: Regression, start: np.ndarray, rng: np.random.Generator, adapt: float
    ) -> np.ndarray:
        drawn, accepted = hamiltonian(model, start, np.exp(s.log_leap), rng)
        s.log_leap = np.minimum(adapted(s.log_leap, accepted.mean(), 0.85, adapt), 0.0)
        return drawn

    def _update_shared(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> None:
        everyone = np.arange(len(s.labels))
        shared = s.owner < 0
        known = s.weights.shape[1]
        self._update_process(s, -1, everyone, rng, adapt)
        mean = np.zeros((len(everyone), 1 + len(self.shared_sd)))
        mean[:, 0] = self.centre
        if self.graded:
            mean[:, 1 + known :] = self.gains * self._update_graded(s, rng)
        start = np.column_stack([s.baselines, s.weights, s.loadings[:, shared]])
        s.weights = s.weights[:, :0]
        data = self.observations(s, everyone, s.loadings[:, ~shared] @ s.paths[:, ~shared].T)
        regressors = np.column_stack([np.ones(len(s.paths)), self.covariates, s.paths[:, shared]])
        sd = np.tile(np.append(self.baseline_sd, self.shared_sd), (len(everyone), 1))
        sd[:, 1 + known :] *= self.gains
        drawn = self._leap(
            s, Regression(data, regressors, mean, np.eye(sd.shape[1]) / sd[:, None] ** 2), start, rng, adapt
        )
        s.baselines = drawn[:, 0]
        s.weights = drawn[:, 1 : 1 + known]
        s.loadings[:, shared] = drawn[:, 1 + known :]

    def _update_graded(self, s: SimpleNamespace, rng: np.random.Generator) -> np.ndarray:
        """Draw the labels given the shared loadings, then return a draw of each neuron's centre, before its gain."""
        spread = self.shared_sd[s.weights.shape[1] :]
        count = len(s.labels)
        prior = self.options.prior
        loadings = s.loadings / spread / self.gains
        centre_prior = (self.centre_sd / spread) ** 2
        if not self.options.frozen:
            labels = s.labels.copy()
            slots = s.labels.max() + 1 if self.options.fixed_number else count
            relabel(
                np.ascontiguousarray(loadings),
                labels,
                centre_prior,
                np.array([log_open(prior, count, k) for k in range(slots)]),
                float(prior.join_offset),
                int(rng.integers(2**62)),
            )
            s.labels = (
                partitions.compact(labels)
                if not self.options.fixed_number or len(np.unique(labels)) == slots
                else s.labels
            )
        member = np.eye(s.labels.max() + 1)[s.labels].T
        variance = 1 / (member.sum(1, keepdims=True) + 1 / centre_prior)
        return (
            spread
            * (variance * (member @ loadings) + np.sqrt(variance) * rng.standard_normal(variance.shape))[s.labels]
        )

    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        if self.jumps is not None:
            self.jumps(s, rng, adapt)
        for label in range(0 if self.graded else s.labels.max() + 1):
            rows = np.flatnonzero(s.labels == label)
            self._update_process(s, label, rows, rng, adapt)
            model, free = self.regression(s, label, rows)
            drawn = self._leap(
                s, model, np.column_stack([s.baselines[rows], s.loadings[rows[:, None], free]]), rng, adapt
            )
            s.baselines[rows] = drawn[:, 0]
            s.loadings[rows[:, None], free] = drawn[:, 1:]
            slide = self._slide_level if rng.random() < 0.5 else self._slide_scale
            slide(s, np.flatnonzero(s.owner == label), rows, rng)
        if len(self.shared_sd):
            self._update_shared(s, rng, adapt)
        self.update_emission(s, rng, adapt)
        if not self.graded and not self.options.frozen and s.labels.any() and rng.random() < LABEL_CHANCE:
            self.update_labels(s, rng)
        return self.figures(s)
