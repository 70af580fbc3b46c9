"""The stages of a variational mixPLDS fit (section 2.4 of the paper).

1. ``propose``: subspace clustering gives a partition, for each number of groups in turn when that is unknown.
   A few rounds of EM and of reassignment show what each is worth, and groups that no neuron needs are merged away.
2. ``refine``: variational EM from the best.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.summaries import by_size
from torchclust._utils.types import Plain
from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Potentials, smooth
from torchclust.inference._engine import Engine, sorted_image
from torchclust.inference._partition import join_log_prior
from torchclust.likelihoods._base import Likelihood
from torchclust.likelihoods._counts import Poisson
from torchclust.models.mixplds._variational import em, merging, subspaces
from torchclust.models.mixplds._variational.coefficients import Data, left_out_scores
from torchclust.models.mixplds._variational.starts import MOST_LATENTS, Starter
from torchclust.models.mixplds.state import State, with_emission
from torchclust.priors import PartitionPrior

MOST_GROUPS = 20
_PATIENCE = 2
_MOST_ROUNDS = 100
_ITERATIONS_PER_ROUND = 5
_CLOSE = 2.0  # nats per neuron
_POISSON = Poisson()


@dataclass(frozen=True)
class Settings:
    prior: PartitionPrior
    seed: int
    n_clusters: int | None = None
    latent_dim: int | tuple[int, ...] | None = None
    nonnegative: bool = False
    start: np.ndarray | None = None
    frozen: bool = False
    likelihood: Likelihood = _POISSON


class Progress(NamedTuple):
    stage: str
    rounds: int  # within the stage
    state: State | None
    bound: float
    converged: bool = True


class DualVariational(Engine[Progress]):
    """Fits mixPLDS by variational EM."""

    def __init__(self, counts: Counts, settings: Settings) -> None:
        self.full = counts
        self.settings = settings
        self._hold(Data.of(counts))
        self.progress = Progress("propose", 0, None, -math.inf)
        self._tolerance = 0.05 + 4e-6 * self.data.counts.numel()

    def _hold(self, data: Data) -> None:
        self.data = data
        self.starter = Starter(self.full, data, self.settings.likelihood, self.settings.nonnegative)

    @property
    def stage(self) -> str:
        return self.progress.stage

    def to(self, device: torch.device) -> None:
        super().to(device)
        if device != self.data.counts.device:
            self._hold(Data(*(part.to(device) for part in self.data)))

    def restore(self, stored: Plain) -> None:
        super().restore(stored | {"state": stored["state"] and with_emission(stored["state"], len(self.data.counts))})

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        assert self.progress.state is not None
        own = self.progress.state.labels.cpu().numpy()
        return sorted_image(self.data.counts.cpu().numpy(), own if labels is None else labels)

    def step(self) -> dict[str, float]:
        self.progress = self.progress._replace(rounds=self.progress.rounds + 1)
        self.progress = self._propose() if self.stage == "propose" else self._refine()
        assert self.progress.state is not None
        return {"bound": self.progress.bound, "clusters": len(self.progress.state.dims)}

    def outcome(self) -> tuple[State, float, np.ndarray]:
        """The state with each neuron in its most probable group, its bound, and the memberships."""
        assert self.progress.state is not None
        state = self.progress.state
        bound = self.progress.bound
        membership = self.membership(self.progress.state)
        labels = membership.argmax(1)
        if len(labels.unique()) == len(state.dims) and not torch.equal(labels, state.labels):
            state, bound = self._iterated(_assigned(state, labels), 3, relabel=False)
        return state, bound, membership.numpy()

    def membership(self, state: State) -> Tensor:
        """The guide's own responsibilities are too sure, because each neuron has shaped its group's latents."""
        if self.settings.frozen or len(state.dims) == 1:
            return state.responsibilities
        scores = left_out_scores(self.data, state, self.settings.nonnegative)
        return (scores + join_log_prior(self.settings.prior, state.labels, len(state.dims))).softmax(1)

    @cached_property
    def _affinities(self) -> list[Tensor]:
        """From the nuclear-norm loadings, and from the less noisy ones of an unclustered model started there."""
        loadings, values, _ = subspaces.low_rank(*self.starter.coarse)
        rank = int(np.clip(int((values > 0).sum()), 1, MOST_LATENTS))
        found = [loadings[:, :rank]]
        if not self.settings.nonnegative and rank > 1:
            state = self._iterated(self.starter.state(torch.zeros_like(loadings[:, 0]).long(), rank), 8, relabel=False)[
                0
            ]
            covariance = state.moments.mean[0].T.cov() + 1e-9 * torch.eye(rank, device=values.device)
            left, values, _ = torch.linalg.svd(state.loadings @ torch.linalg.cholesky(covariance), full_matrices=False)
            found.append(left * values / (values**2 + (0.3 * values[0]) ** 2 + 1e-12).sqrt())
        return [subspaces.self_expression(rows, self.settings.nonnegative) for rows in found]

    def _iterated(self, state: State, times: int, relabel: bool) -> tuple[State, float]:
        for _ in range(times):
            state = em.iterate(self.data, state, self.settings.prior, self.settings.nonnegative, relabel)
        return state, em.bound(self.data, state, self.settings.prior)

    def _best_start(self, partitions: list[Tensor]) -> tuple[State, float]:
        return max(
            (
                self._iterated(self.starter.state(labels, self.settings.latent_dim), 4, relabel=False)
                for labels in partitions
            ),
            key=lambda pair: pair[1],
        )

    def _reassigned(self, state: State, bound: float) -> tuple[State, float]:
        """Move the neurons that their own groups do not predict best, for as long as the bound rises."""
        for _ in range(6):
            labels = self.membership(state).argmax(1)
            if (labels != state.labels).sum() <= len(labels) // 50 or len(labels.unique()) < len(state.dims):
                break
            moved = self._iterated(_assigned(state, labels), 3, relabel=False)
            if moved[1] <= bound:
                break
            state, bound = moved
        return state, bound

    def _with_best_dimensions(self, state: State, bound: float) -> tuple[State, float]:
        """Purer groups may need other dimensions. The singular values suggest them, and the bound decides."""
        tried = {state.dims}
        for margin in (-0.08, 0.1, 0.5):
            fresh = self.starter.state(state.labels, None, margin)
            if fresh.dims not in tried:
                tried.add(fresh.dims)
                state, bound = max(
                    (state, bound), self._settled(fresh, -math.inf, rival=bound), key=lambda pair: pair[1]
                )
        return state, bound

    def _settled(self, state: State, bound: float, rival: float = -math.inf) -> tuple[State, float]:
        """Iterate until bounds can be compared, or until a rival's is out of reach."""
        for _ in range(8):
            before = bound
            state, bound = self._iterated(state, 3, relabel=False)
            if bound - before < 10 * self._tolerance or bound + 4 * (bound - before) < rival:
                break
        return state, bound

    def _defended(self, progress: Progress, rival: float) -> Progress:
        """EM can linger on a plateau, so the best fit so far iterates on before it yields to a close rival."""
        assert progress.state is not None
        state = progress.state
        bound = progress.bound
        for _ in range(6):
            if not 0 < rival - bound < _CLOSE * len(self.data.counts):
                break
            state, bound = self._iterated(state, 8, relabel=False)
        return progress._replace(state=state, bound=bound)

    def _candidate(self, starts: list[np.ndarray], rival: float) -> tuple[State, float]:
        """A fit from the best of some partitions, taken far enough to be compared with a rival's bound."""
        partitions = [torch.from_numpy(labels).to(self.data.first.device) for labels in starts]
        state, bound = self._best_start(partitions)
        state, bound = self._reassigned(state, bound)
        state, bound = self._settled(state, bound, rival)
        if self.settings.latent_dim is None:
            state, bound = self._with_best_dimensions(state, bound)
        return self._reassigned(state, bound)

    def _without_needless_groups(self, state: State, bound: float, best: Progress) -> tuple[State, float]:
        """A candidate that would win is merged and refitted until it needs every group, even if its bound falls."""
        while bound > best.bound and len(state.dims) > 1:
            scores = left_out_scores(self.data, state, self.settings.nonnegative)
            labels = merging.merged(state.labels, scores, self.settings.prior)
            if torch.equal(labels, state.labels):
                break
            if best.state is not None and _same_partition(labels, best.state.labels):
                return best.state, best.bound  # which spares fitting it again
            start = by_size(labels.cpu().numpy())
            state, bound = self._candidate([start], rival=best.bound)
        return state, bound

    def _propose(self) -> Progress:
        settings = self.settings
        progress = self.progress
        groups = settings.n_clusters or progress.rounds - (settings.start is not None)  # given labels are tried first
        if settings.start is not None and progress.rounds == 1:
            starts = [settings.start]
        elif groups == 1:
            starts = [np.zeros(len(self.data.counts), np.int64)]
        else:
            starts = [by_size(subspaces.cut(affinity, groups, settings.seed)) for affinity in self._affinities]
        fixed = settings.frozen or settings.n_clusters is not None or isinstance(settings.latent_dim, tuple)
        state, bound = self._candidate(starts, rival=progress.bound)
        if not fixed:
            state, bound = self._without_needless_groups(state, bound, progress)
        if progress.state is not None and bound > progress.bound:
            progress = self._defended(progress, bound)
        if progress.state is None or bound > progress.bound:
            progress = progress._replace(state=state, bound=bound)
        assert progress.state is not None
        more = groups < min(len(progress.state.dims) + _PATIENCE, MOST_GROUPS, len(self.data.counts))
        possible = more and settings.prior.log_v(groups + 1, groups + 1) > -math.inf
        return progress if possible and not fixed else progress._replace(stage="refine", rounds=0)

    def _refine(self) -> Progress:
        progress = self.progress
        assert progress.state is not None
        state, bound = self._iterated(progress.state, _ITERATIONS_PER_ROUND, relabel=not self.settings.frozen)
        settled = bound - progress.bound < _ITERATIONS_PER_ROUND * self._tolerance
        progress = progress._replace(state=state, bound=bound) if bound > progress.bound else progress
        return (
            progress._replace(stage="done", converged=settled)
            if settled or progress.rounds >= _MOST_ROUNDS
            else progress
        )


def _assigned(state: State, labels: Tensor) -> State:
    return state._replace(responsibilities=torch.nn.functional.one_hot(labels).double())


def _same_partition(labels: Tensor, others: Tensor) -> bool:
    return torch.equal(labels[:, None] == labels, others[:, None] == others)


def at_rest(state: State, first: Tensor) -> State:
    """The same parameters over other bins, about which the latents know nothing yet."""
    zeros = state.loadings.new_zeros(1, len(first), state.loadings.shape[1])
    potentials = Potentials(torch.diag_embed(zeros), zeros)
    return state._replace(potentials=potentials, moments=smooth(state.dynamics, potentials, first))
