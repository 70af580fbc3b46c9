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
from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Moments, Potentials, smooth
from torchclust.inference._engine import Staged, join_log_prior, sorted_image
from torchclust.inference._smoothing import best_width
from torchclust.models.mixplds._variational import em, merging, subspaces
from torchclust.models.mixplds.state import State
from torchclust.priors import _Prior

MOST_DIMENSIONS = 6  # per group, when inferred
MOST_LATENTS = 24  # over all groups, when inferred
_MOST_GROUPS = 20
_PATIENCE = 2
_MOST_ROUNDS = 100
_ITERATIONS_PER_ROUND = 5
_CLOSE = 2.0  # nats per neuron


@dataclass(frozen=True)
class Settings:
    prior: _Prior
    seed: int
    n_clusters: int | None = None
    latent_dim: int | tuple[int, ...] | None = None
    nonnegative: bool = False
    start: np.ndarray | None = None
    frozen: bool = False


class Progress(NamedTuple):
    stage: str
    rounds: int  # within the stage
    state: State | None
    bound: float
    converged: bool = True


class DualVariational(Staged):
    """Fits mixPLDS by variational EM."""

    def __init__(self, counts: Counts, settings: Settings) -> None:
        self.full = counts
        self.settings = settings
        self.data = em.Data.of(counts)
        self.progress = Progress("propose", 0, None, -math.inf)
        self.width = max(1, min(best_width(self.data.counts, self.data.observed) // 2, counts.n_bins // 20))
        self._tolerance = 0.05 + 4e-6 * self.data.counts.numel()

    def to(self, device: torch.device) -> None:
        self.data = em.Data(*(part.to(device) for part in self.data))

    def picture(self) -> np.ndarray:
        assert self.progress.state is not None
        return sorted_image(self.data.counts.cpu().numpy(), self.progress.state.labels.cpu().numpy())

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
        scores = em.left_out_scores(self.data, state, self.settings.nonnegative)
        return (scores + join_log_prior(self.settings.prior, state.labels, len(state.dims))).softmax(1)

    @cached_property
    def _coarse(self) -> tuple[Tensor, Tensor, float]:
        """Counts and exposures summed over a few bins, in which the subspaces stand out better; and the noise level."""
        padding = (0, -len(self.data.first) % self.width)
        counts, exposure = (
            torch.nn.functional.pad(part, padding).unflatten(1, (-1, self.width)).sum(2) for part in self.data[:2]
        )
        level = subspaces.noise_level(counts, exposure)
        return counts, exposure, level if self.full.recording._fractional and len(counts) > 4 else 1.0

    @cached_property
    def _affinities(self) -> list[Tensor]:
        """From the nuclear-norm loadings, and from the less noisy ones of an unclustered model started there."""
        loadings, values, _ = subspaces.low_rank(*self._coarse)
        rank = int(np.clip(int((values > 0).sum()), 1, MOST_LATENTS))
        found = [loadings[:, :rank]]
        if not self.settings.nonnegative and rank > 1:
            state = self._iterated(self._start(torch.zeros_like(loadings[:, 0]).long(), rank), 8, relabel=False)[0]
            left, values, _ = torch.linalg.svd(
                state.loadings
                @ torch.linalg.cholesky(state.moments.mean[0].T.cov() + 1e-9 * torch.eye(rank, device=values.device)),
                full_matrices=False,
            )
            found.append(left * values / (values**2 + (0.3 * values[0]) ** 2 + 1e-12).sqrt())
        return [subspaces.self_expression(rows, self.settings.nonnegative) for rows in found]

    def _start(self, labels: Tensor, fixed: int | tuple[int, ...] | None, margin: float = 0.1) -> State:
        """Reduce each group by itself, for its loadings, rough latents, and its dimension unless that is fixed."""
        counts, exposure, noise = self._coarse
        data = self.data
        groups = int(labels.max()) + 1
        pad = torch.nn.functional.pad
        all_loadings = []
        all_paths = []
        for label in range(groups):
            rows = labels == label
            loadings, values, paths = subspaces.low_rank(counts[rows], exposure[rows], noise)
            clear = int((values > margin * noise * math.sqrt(counts.shape[1])).sum())  # beyond the noise by a margin
            size = max(1, min(clear, MOST_DIMENSIONS, 2 * MOST_LATENTS // groups))
            size = size if fixed is None else fixed if isinstance(fixed, int) else fixed[label]
            loadings, paths = (
                pad(part[:, :size], (0, max(0, size - part.shape[1])))
                for part in (loadings * values.clamp(min=0.3 * noise * math.sqrt(counts.shape[1])), paths)
            )
            loadings, paths = subspaces.into_cone(loadings, paths) if self.settings.nonnegative else (loadings, paths)
            scale = paths.square().mean(0).sqrt().clamp(min=1e-9)
            all_loadings.append(loadings.new_zeros(len(labels), size).index_put_((rows,), loadings * scale))
            all_paths.append(
                torch.nn.functional.interpolate((paths / scale).T[None], scale_factor=self.width, mode="linear")[0].T
            )
        mean = torch.cat(all_paths, 1)[None, : len(data.first)]
        log_mean = self.full.log_mean.to(labels.device)
        doubt = torch.diag_embed(torch.full_like(mean, 0.1))
        rough = Moments(mean, doubt, 0.9 * doubt, mean.new_zeros(1))
        dims = tuple(part.shape[1] for part in all_paths)
        responsibilities = torch.nn.functional.one_hot(labels).double()
        baselines = log_mean[:, None].repeat(1, groups)
        potentials = Potentials(0 * doubt, 0 * mean)
        state = State(
            dims,
            em.best_dynamics(rough, data.first),
            torch.cat(all_loadings, 1),
            baselines,
            float(log_mean.mean()),
            responsibilities,
            potentials,
            rough,
        )
        return em.infer(data, em.improve_coefficients(data, state, self.settings.nonnegative, 4)[0])

    def _iterated(self, state: State, times: int, relabel: bool) -> tuple[State, float]:
        for _ in range(times):
            state = em.iterate(self.data, state, self.settings.prior, self.settings.nonnegative, relabel)
        return state, em.bound(self.data, state, self.settings.prior)

    def _best_start(self, partitions: list[Tensor]) -> tuple[State, float]:
        return max(
            (self._iterated(self._start(labels, self.settings.latent_dim), 4, relabel=False) for labels in partitions),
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
            fresh = self._start(state.labels, None, margin)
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
            scores = em.left_out_scores(self.data, state, self.settings.nonnegative)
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
        more = groups < min(len(progress.state.dims) + _PATIENCE, _MOST_GROUPS, len(self.data.counts))
        possible = more and settings.prior._log_v(groups + 1, groups + 1) > -math.inf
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
