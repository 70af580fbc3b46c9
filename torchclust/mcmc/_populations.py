"""What the samplers of mixDPFA and mixPLDS share.

All latents lie side by side in ``paths``, and ``owner`` gives each one's cluster, or -1 for a shared factor. A neuron's
``loadings`` are zero on other clusters' latents.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

from torchclust._utils.learned import Ranges
from torchclust.data._counts import Counts
from torchclust.dynamics._base import Kernel, LatentDynamics
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc import _partitions as partitions
from torchclust.mcmc import _paths as paths
from torchclust.mcmc._regression import Laplace, Observations, Regression
from torchclust.mcmc._sampler import Sampler
from torchclust.mcmc._steps import accept, adapted
from torchclust.priors import PartitionPrior

# Split-merge attempts per sweep for 50 neurons: always, and more while the warm-up is young.
_ATTEMPTS = 0.3
_EARLY_ATTEMPTS = 25.0
_BY_FIT = 0.2  # the share that the variational partition steers; correlations alone seldom part two populations cleanly
# Each sweep tries to set a fifth of the neurons apart; fewer where the fits for that would hold more counts than this.
_ISOLATED = 0.2
_ISOLATED_CELLS = 50_000
_NOISE_CHANCE = 0.5  # that a path is preceded by a step of ``walk_noise``
LABEL_CHANCE = 0.3  # that a sweep updates the labels, which costs more than all the rest


@dataclass(frozen=True)
class Options:
    prior: PartitionPrior
    frozen: bool = False  # the labels are known
    fixed_number: bool = False
    exact_latents: bool = False
    dynamics: LatentDynamics | None = None  # None: linear, with a conjugate prior
    noise: str = "diagonal"
    poisson_gamma: bool = False


class Cluster(NamedTuple):
    """Where a sampler starts a cluster."""

    baselines: np.ndarray  # (neurons,)
    loadings: np.ndarray  # (neurons, latents)
    path: np.ndarray  # (bins, latents)
    kernel: Kernel


class Proposer(ABC):
    """New clusters from the data: variational fits of sets of neurons, with their bounds as evidence.

    A set's result never changes.
    """

    affinity: np.ndarray  # (neurons, neurons), between 0 and 1

    def __init__(self, labels: np.ndarray) -> None:
        self.together = 1.0 * (labels[:, None] == labels)  # in the variational fit
        self._bounds: dict[bytes, float] = {}
        self._kept = lru_cache(maxsize=64)(self._fitted)

    @abstractmethod
    def fit(self, rows: torch.Tensor) -> tuple[Cluster, float]:
        """These neurons as one cluster, and its bound."""

    def _fitted(self, key: bytes) -> Cluster:
        cluster, self._bounds[key] = self.fit(torch.from_numpy(np.frombuffer(key, np.int64).copy()))
        return cluster

    def cluster(self, rows: np.ndarray) -> Cluster:
        return self._kept(rows.astype(np.int64).tobytes())

    def evidence(self, rows: np.ndarray) -> float:
        key = rows.astype(np.int64).tobytes()
        if key not in self._bounds:
            self._kept(key)
        return self._bounds[key]


class PopulationSampler(Sampler):
    dynamics_prior = paths.DynamicsPrior()
    coupled: ClassVar[bool] = False  # whether a latent depends on those of other blocks of the noise

    def __init__(self, data: Counts, options: Options, proposer: Proposer | None, emission: Emission) -> None:
        super().__init__()
        self.emission = emission
        self.ranges = Ranges(emission.likelihood.parameters, "cpu")
        counts, observed = data.read(slice(None), slice(0, data.n_bins))
        self.counts = counts.double().numpy()
        self.first = data.first.numpy()
        self.observed = np.ones_like(self.counts) if observed is None else observed.double().numpy()
        self.options = options
        self.proposer = proposer
        self.centre = float(data.log_mean.mean())
        self.moves = (
            [
                partitions.SplitMerge(proposer.evidence, options.prior, affinity, options.fixed_number)
                for affinity in (proposer.affinity, proposer.together)
            ]
            if proposer is not None
            else []
        )

    @abstractmethod
    def regression(self, s: SimpleNamespace, label: int, rows: np.ndarray) -> tuple[Regression, np.ndarray]:
        """Some neurons' baselines and free loadings if they were in a cluster; and the latents that they load on."""

    @abstractmethod
    def background(self, s: SimpleNamespace, rows: np.ndarray) -> np.ndarray:
        """The part of the log rates that neither a baseline nor a latent accounts for."""

    @abstractmethod
    def noise_blocks(self, s: SimpleNamespace, columns: np.ndarray) -> list[np.ndarray]:
        """Positions among some latents, within each set of which the innovations are correlated."""

    def empty(self, labels: np.ndarray) -> SimpleNamespace:
        """A state without latents."""
        neurons, bins = self.counts.shape
        shapes = 0 if self.options.dynamics is None else len(self.options.dynamics.parameters)
        s = SimpleNamespace(
            labels=labels.copy(),
            baselines=np.zeros(neurons),
            loadings=np.zeros((neurons, 0)),
            paths=np.zeros((bins, 0)),
            owner=np.zeros(0, np.int64),
            transition=np.zeros((0, 0)),
            noise=np.zeros((0, 0)),
            log_scales=np.zeros((2 + shapes, 0)),
            log_scale_step=-1.0,
            log_shape=np.log(10.0),
        )
        if self.emission.n_parameters:
            s.free_parameters = self.ranges.free(self.emission.parameters).numpy()
            s.log_parameter_step = np.full(neurons, -1.0)
        return s

    def _emission(self, free: np.ndarray) -> Emission:
        return self.emission._replace(parameters=self.ranges.natural(torch.from_numpy(free)))

    def observations(self, s: SimpleNamespace, rows: np.ndarray, offset: np.ndarray) -> Observations:
        if self.emission.n_parameters:
            emission = self._emission(s.free_parameters[rows])
        else:
            emission = self.emission.take(torch.from_numpy(rows))
        return Observations(self.counts[rows], self.observed[rows], self.background(s, rows) + offset, emission)

    def add(self, s: SimpleNamespace, label: int, rows: np.ndarray, cluster: Cluster) -> None:
        """Append a cluster's latents, at first uncoupled from the others."""
        decay = cluster.kernel.decay[0].numpy()
        loadings = np.zeros((len(s.labels), len(decay)))
        loadings[rows] = cluster.loadings
        s.baselines[rows] = cluster.baselines
        s.paths = np.hstack([s.paths, cluster.path])
        s.loadings = np.hstack([s.loadings, loadings])
        s.owner = np.append(s.owner, np.full(len(decay), label))
        if len(decay):
            s.transition = block_diag(s.transition, np.diag(decay))
            s.noise = block_diag(s.noise, np.diag(cluster.kernel.variance[0].numpy() * (1 - decay**2)))
            s.log_scales = np.hstack([s.log_scales, paths.kernel_scales(cluster.kernel)])

    def keep(self, s: SimpleNamespace, renamed: dict[int, int]) -> None:
        """Keep the shared latents and those of the clusters named, which get new labels."""
        kept = np.flatnonzero(np.isin(s.owner, [-1, *renamed]))
        s.owner = np.array([renamed.get(label, -1) for label in s.owner[kept].tolist()], dtype=np.int64)
        s.paths = s.paths[:, kept]
        s.loadings = s.loadings[:, kept]
        s.log_scales = s.log_scales[:, kept]
        s.transition = s.transition[kept[:, None], kept]
        s.noise = s.noise[kept[:, None], kept]

    def update_paths(
        self, s: SimpleNamespace, columns: np.ndarray, rows: np.ndarray, rng: np.random.Generator, adapt: float
    ) -> None:
        """Draw some latents' paths, given the neurons that load on them, and their dynamics."""
        others = s.loadings[rows].copy()
        others[:, columns] = 0
        data = self.observations(s, rows, s.baselines[rows, None] + others @ s.paths.T)
        loadings = s.loadings[rows[:, None], columns]
        block = (columns[:, None], columns)
        path = s.paths[:, columns]
        options = self.options
        if options.dynamics is None:
            prior = paths.PathPrior.linear(s.transition[block], s.noise[block], self.first)
        else:
            prior = paths.PathPrior.stationary(options.dynamics, s.log_scales[:, columns], self.first)
        if options.dynamics is not None or not options.exact_latents:
            potentials = (*paths.laplace_potentials(prior, data, loadings, path), loadings)
        if options.dynamics is not None:
            s.log_scales[:, columns], accepted = paths.walk_scales(
                options.dynamics, s.log_scales[:, columns], self.first, potentials, np.exp(s.log_scale_step), rng
            )
            s.log_scale_step = adapted(s.log_scale_step, accepted, 0.35, adapt)
            prior = paths.PathPrior.stationary(options.dynamics, s.log_scales[:, columns], self.first)
        elif not options.exact_latents and rng.random() < _NOISE_CHANCE:
            log_prior = partial(
                self.dynamics_prior.log_density, blocks=self.noise_blocks(s, columns), coupled=self.coupled
            )
            s.noise[block], accepted = paths.walk_noise(
                s.transition[block], s.noise[block], log_prior, self.first, potentials, np.exp(s.log_scale_step), rng
            )
            s.log_scale_step = adapted(s.log_scale_step, accepted, 0.35, adapt)
            prior = paths.PathPrior.linear(s.transition[block], s.noise[block], self.first)
        if options.exact_latents:
            s.paths[:, columns], accepted = paths.polya_gamma(
                prior, data, loadings, path, np.exp(s.log_shape) * (len(columns) / 3) ** 0.5, rng
            )
            s.log_shape = np.clip(adapted(s.log_shape, not accepted, 0.5, adapt), 0, 12)
        else:
            s.paths[:, columns] = prior.draw(*potentials, rng)
        if options.dynamics is None:
            s.transition[block], s.noise[block] = self.dynamics_prior.draw(
                s.paths[:, columns], self.first, self.noise_blocks(s, columns), self.coupled, rng
            )

    def update_emission(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> None:
        """A random walk on each neuron's parameters of the likelihood, which are uniform within their ranges."""
        if not self.emission.n_parameters:
            return
        data = self.observations(s, np.arange(len(s.labels)), s.baselines[:, None])
        added = s.loadings @ s.paths.T
        now = s.free_parameters
        proposal = now + np.exp(s.log_parameter_step)[:, None] * rng.standard_normal(now.shape)
        gain = data._replace(emission=self._emission(proposal)).log_likelihood(added) - data.log_likelihood(added)
        accepted = self.ranges.contain(torch.from_numpy(proposal)).numpy() & accept(gain, rng)
        s.free_parameters = np.where(accepted[:, None], proposal, now)
        s.log_parameter_step = adapted(s.log_parameter_step, accepted, 0.44, adapt)

    def update_labels(
        self, s: SimpleNamespace, rng: np.random.Generator, log_weights: np.ndarray | None = None
    ) -> None:
        """Given the latents, propose each neuron's cluster with its loadings integrated out, and then its loadings."""
        everyone = np.arange(len(s.labels))
        fits, columns = zip(*(self.regression(s, label, everyone) for label in range(s.owner.max() + 1)), strict=True)
        laplace = [Laplace(fit) for fit in fits]
        drawn = [fit.draw(rng) for fit in laplace]
        scores, corrections = self.label_scores(s, laplace, columns, drawn)
        offset = self.options.prior.join_offset if log_weights is None else None
        s.labels, accepted = partitions.reassign(
            s.labels, scores if log_weights is None else scores + log_weights, corrections, offset, rng
        )
        s.loadings[np.ix_(accepted, s.owner >= 0)] = 0
        for label, (free, coefficients) in enumerate(zip(columns, drawn, strict=True)):
            rows = np.flatnonzero(accepted & (s.labels == label))
            s.loadings[np.ix_(rows, s.owner == label)] = 1  # stays so where a loading is pinned
            s.baselines[rows] = coefficients[rows, 0]
            s.loadings[rows[:, None], free] = coefficients[rows, 1:]

    def label_scores(
        self, s: SimpleNamespace, laplace: list[Laplace], columns: Sequence[np.ndarray], drawn: list[np.ndarray]
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The arguments of ``partitions.reassign``."""
        now = np.zeros(len(s.labels))
        for label, (fit, free) in enumerate(zip(laplace, columns, strict=True)):
            rows = np.flatnonzero(s.labels == label)
            now[rows] = fit.correction(np.column_stack([s.baselines, s.loadings[:, free]]))[rows]
        proposed = np.stack([fit.correction(draw) for fit, draw in zip(laplace, drawn, strict=True)], 1)
        return np.stack([fit.log_evidence for fit in laplace], 1), (now, proposed)

    def restructure(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> None:
        """Split and merge; a cluster whose members have changed starts again from its variational fit."""
        if self.proposer is None:
            return
        by_affinity, by_fit = self.moves
        labels = s.labels
        for _ in range(rng.poisson((_ATTEMPTS + _EARLY_ATTEMPTS * adapt) * max(0.5, len(labels) / 50) ** 0.5)):
            labels = (by_fit if rng.random() < _BY_FIT else by_affinity)(labels, rng)
        # A rate that depended on the partition would bias it.
        rate = min(_ISOLATED * len(labels), _ISOLATED_CELLS / (len(labels) ** 0.5 * len(self.first)))
        for _ in range(rng.poisson(rate) if len(labels) > 1 and not self.options.fixed_number else 0):
            labels = by_affinity.isolate(labels, rng)
        if labels is s.labels:
            return
        members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        same = {
            int(s.labels[rows[0]]): new
            for new, rows in enumerate(members)
            if np.array_equal(rows, np.flatnonzero(s.labels == s.labels[rows[0]]))
        }
        self.keep(s, same)
        s.labels = labels
        for label in sorted(set(range(len(members))) - set(same.values())):
            self.add(s, label, members[label], self.proposer.cluster(members[label]))

    def _per_row(self, state: SimpleNamespace) -> dict[str, np.ndarray]:
        """The likelihood's parameters; and the dynamics' of the cluster's first latent, with NaN where it has none."""
        found = {}
        if self.emission.n_parameters:
            found = {name: values.numpy() for name, values in self._emission(state.free_parameters).by_name().items()}
        if (dynamics := self.options.dynamics) is None:
            own = {"decay": state.transition.diagonal()}
        else:
            shapes = Ranges(dynamics.parameters, "cpu").natural(torch.from_numpy(state.log_scales[2:].T)).T.numpy()
            own = {
                "decay": np.exp(-np.exp(-state.log_scales[0])),
                **dict(zip(dynamics.parameters, shapes, strict=True)),
            }
        is_own = np.pad(state.labels[:, None] == state.owner, ((0, 0), (0, 1)), constant_values=True)
        return found | {f"dynamics_{name}": np.append(values, np.nan)[is_own.argmax(1)] for name, values in own.items()}

    def log_rates(self, s: SimpleNamespace) -> np.ndarray:
        return self.background(s, np.arange(len(s.labels))) + s.baselines[:, None] + s.loadings @ s.paths.T

    def predict(self, s: SimpleNamespace, log_rates: np.ndarray) -> np.ndarray:
        """The expected values at these predictors."""
        emission = self._emission(s.free_parameters) if self.emission.n_parameters else self.emission
        mean = torch.from_numpy(log_rates)
        return emission.predict(mean, torch.zeros_like(mean)).numpy()

    def figures(self, s: SimpleNamespace) -> dict[str, float]:
        fit = (
            self.observations(s, np.arange(len(s.labels)), s.baselines[:, None])
            .log_likelihood(s.loadings @ s.paths.T)
            .sum()
        )
        return {
            "log_density": fit + self.options.prior.log_prob(np.bincount(s.labels)),
            "log_likelihood_per_spike": fit / self.counts.sum(),
        }
