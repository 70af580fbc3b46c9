"""What the samplers of mixDPFA and mixPLDS share.

All latents lie side by side in ``paths``, and ``owner`` gives each one's cluster, or -1 for a shared factor. A neuron's
``loadings`` are zero on other clusters' latents.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
import torch
from scipy.linalg import block_diag

from torchclust._utils.learned import Ranges
from torchclust.data._counts import Counts
from torchclust.dynamics._base import LatentDynamics
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc import _partitions as partitions
from torchclust.mcmc import _paths as paths
from torchclust.mcmc._dynamics import Linear, Stationary, autoregression
from torchclust.mcmc._gaussians import Baselines, PathPrior, Posterior
from torchclust.mcmc._proposer import Cluster
from torchclust.mcmc._regression import Laplace, Observations, Regression
from torchclust.mcmc._sampler import Sampler
from torchclust.mcmc._steps import accept, adapted
from torchclust.priors import PartitionPrior

_WALK_CHANCE = 0.4  # that a path is preceded by a step on its dynamics
LABEL_CHANCE = 0.3  # that a sweep updates the labels, which costs more than all the rest


@dataclass(frozen=True)
class Options:
    prior: PartitionPrior
    frozen: bool = False  # the labels are known
    fixed_number: bool = False
    polya_gamma: bool = False
    dynamics: LatentDynamics | None = None  # None: linear, with a conjugate prior
    noise: str = "diagonal"
    poisson_gamma: bool = False


class PopulationSampler(Sampler):
    linear: ClassVar[Linear] = Linear()  # the prior, where the dynamics are linear
    coupled: ClassVar[bool] = False  # whether linear dynamics run through all clusters
    pinned: ClassVar[int] = 0  # a cluster's first latents, on which its neurons load with one
    baseline_sd: float

    def __init__(self, data: Counts, options: Options, emission: Emission) -> None:
        super().__init__()
        self.emission = emission
        self.ranges = Ranges(emission.likelihood.parameters, "cpu")
        counts, observed = data.read(slice(None), slice(0, data.n_bins))
        self.counts = counts.double().numpy()
        self.first = data.first.numpy()
        self.observed = np.ones_like(self.counts) if observed is None else observed.double().numpy()
        self.options = options
        self.dynamics = self.linear if options.dynamics is None else Stationary(options.dynamics)
        self.centre = float(data.log_mean.mean())

    def baseline_prior(self) -> Baselines:
        return Baselines(self.centre, self.baseline_sd)

    def log_excess(self, baselines: np.ndarray, loadings: np.ndarray) -> np.ndarray | float:
        """The log prior of several draws of a cluster's coefficients, less that of independent normal ones."""
        return 0.0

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

    def beside_shared(self, s: SimpleNamespace, rows: np.ndarray) -> Observations:
        """With all held still but the baselines and the clusters' latents."""
        shared = np.flatnonzero(s.owner < 0)
        return self.observations(s, rows, s.loadings[rows[:, None], shared] @ s.paths[:, shared].T)

    def add(self, s: SimpleNamespace, label: int, rows: np.ndarray, cluster: Cluster, rng: np.random.Generator) -> None:
        """Append a cluster's latents, at first uncoupled from the others."""
        decay, noise = autoregression(cluster.scales)
        loadings = np.zeros((len(s.labels), len(decay)))
        loadings[rows] = cluster.loadings
        s.baselines[rows] = cluster.baselines
        s.paths = np.hstack([s.paths, cluster.path])
        s.loadings = np.hstack([s.loadings, loadings])
        s.owner = np.append(s.owner, np.full(len(decay), label))
        if len(decay):
            s.transition = block_diag(s.transition, np.diag(decay))
            s.noise = block_diag(s.noise, np.diag(noise))
            s.log_scales = np.hstack([s.log_scales, cluster.scales])

    def keep(self, s: SimpleNamespace, renamed: dict[int, int]) -> None:
        """Keep the shared latents and those of the clusters named, which get new labels."""
        kept = np.flatnonzero(np.isin(s.owner, [-1, *renamed]))
        s.owner = np.array([renamed.get(label, -1) for label in s.owner[kept].tolist()], dtype=np.int64)
        s.paths = s.paths[:, kept]
        s.loadings = s.loadings[:, kept]
        s.log_scales = s.log_scales[:, kept]
        s.transition = s.transition[kept[:, None], kept]
        s.noise = s.noise[kept[:, None], kept]

    def systems(self, s: SimpleNamespace) -> list[np.ndarray]:
        """The sets of latents whose dynamics are independent of the others'."""
        if self.coupled and isinstance(self.dynamics, Linear):
            return [np.arange(len(s.owner))]
        return [np.flatnonzero(s.owner == label) for label in np.unique(s.owner)]

    def path_prior(self, s: SimpleNamespace, columns: np.ndarray) -> PathPrior:
        if isinstance(self.dynamics, Stationary):
            return self.dynamics.prior(s.log_scales[:, columns], self.first)
        block = columns[:, None], columns
        return PathPrior.linear(s.transition[block], s.noise[block], self.first)

    def draw_linear(self, s: SimpleNamespace, columns: np.ndarray, rng: np.random.Generator) -> None:
        assert isinstance(self.dynamics, Linear)
        block = columns[:, None], columns
        s.transition[block], s.noise[block] = self.dynamics.draw(
            s.paths[:, columns], self.first, self.noise_blocks(s, columns), self.coupled, rng
        )

    def _walk_dynamics(
        self, s: SimpleNamespace, columns: np.ndarray, walk: paths.Walk, rng: np.random.Generator
    ) -> bool:
        """A random-walk step on one latent's scales, or on the sizes of all linear innovations."""
        step = np.exp(s.log_scale_step)
        if isinstance(self.dynamics, Stationary):
            scales = s.log_scales[:, columns]
            scales[:, rng.integers(len(columns))] += step * rng.standard_normal(len(scales))
            accepted = self.dynamics.contains(scales) and walk.change_dynamics(self.dynamics.prior(scales, self.first))
            if accepted:
                s.log_scales[:, columns] = scales
            return accepted
        block = columns[:, None], columns
        factors = np.exp(step * rng.standard_normal(len(columns)) / len(columns) ** 0.5)
        transition, noise = s.transition[block], s.noise[block] * np.outer(factors, factors)
        log_prior = partial(self.dynamics.log_density, blocks=self.noise_blocks(s, columns), coupled=self.coupled)
        gain = log_prior(transition, noise) - log_prior(transition, s.noise[block])
        if accepted := walk.change_dynamics(PathPrior.linear(transition, noise, self.first), gain):
            s.noise[block] = noise
        return accepted

    def update_paths(
        self, s: SimpleNamespace, columns: np.ndarray, rows: np.ndarray, rng: np.random.Generator, adapt: float
    ) -> None:
        """Draw some latents' paths, given the neurons that load on them, and their dynamics."""
        others = s.loadings[rows].copy()
        others[:, columns] = 0
        data = self.observations(s, rows, s.baselines[rows, None] + others @ s.paths.T)
        posterior = Posterior(self.path_prior(s, columns), data, s.loadings[None, rows[:, None], columns])
        path = s.paths[:, columns]
        walks = rng.random() < _WALK_CHANCE
        if walks or not self.options.polya_gamma:
            walk = paths.Walk(posterior, path, rng)
            if walks:
                s.log_scale_step = adapted(s.log_scale_step, self._walk_dynamics(s, columns, walk, rng), 0.35, adapt)
            if not self.options.polya_gamma:
                (walk.turn if paths.is_short(*data.counts.shape) and not adapt else walk.redraw)()
            posterior, path = walk.posterior, walk.path
        if self.options.polya_gamma:
            path, accepted = paths.polya_gamma(posterior, path, np.exp(s.log_shape) * (len(columns) / 3) ** 0.5, rng)
            s.log_shape = np.clip(adapted(s.log_shape, not accepted, 0.5, adapt), 0, 12)
        s.paths[:, columns] = path
        if isinstance(self.dynamics, Linear):
            self.draw_linear(s, columns, rng)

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

    def update_labels(self, s: SimpleNamespace, rng: np.random.Generator) -> None:
        """Given the latents, propose each neuron's cluster with its loadings integrated out, and then its loadings."""
        everyone = np.arange(len(s.labels))
        fits, columns = zip(*(self.regression(s, label, everyone) for label in range(s.owner.max() + 1)), strict=True)
        laplace = [Laplace(fit) for fit in fits]
        drawn = [fit.draw(rng) for fit in laplace]
        scores, corrections = self.label_scores(s, laplace, columns, drawn)
        s.labels, accepted = partitions.reassign(s.labels, scores, corrections, self.options.prior.join_offset, rng)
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

    def _per_row(self, state: SimpleNamespace) -> dict[str, np.ndarray]:
        """The likelihood's parameters; and the dynamics' of the cluster's first latent, with NaN where it has none."""
        found = {}
        if self.emission.n_parameters:
            found = {name: values.numpy() for name, values in self._emission(state.free_parameters).by_name().items()}
        if isinstance(self.dynamics, Linear):
            own = {"decay": state.transition.diagonal()}
        else:
            time, _, *shapes = self.dynamics.natural(state.log_scales)
            own = {"decay": np.exp(-1 / time), **dict(zip(self.dynamics.dynamics.parameters, shapes, strict=True))}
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
            "log_likelihood_per_spike": fit / max(self.counts.sum(), 1),
        }
