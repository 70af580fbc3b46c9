"""The stages of a variational mixDPFA fit.

1. ``explore``: shared factors alone, with no clusters. This is the bound to beat.
2. ``propose`` and ``separate``: clusters with latents of their own, found by the partition search.
3. ``grade``: unless those did better, populations by the direction of their shared loadings.
4. ``refine``: sweeps over all bins. The earlier stages may have used an excerpt.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust import _memory as memory
from torchclust import _summaries as summaries
from torchclust._data.counts import RESIDENT_CELLS, Counts
from torchclust._inference.dpfa import ascent, building, coupling, graded, proposals, whole
from torchclust._inference.dpfa.drift import improve_drift, new_drift
from torchclust._inference.dpfa.search import Search
from torchclust._inference.dpfa.settings import MOST_SHARED, Settings
from torchclust._inference.dpfa.view import View
from torchclust._inference.engine import Staged, generator, sorted_image
from torchclust._inference.smoothing import best_width
from torchclust._models.dpfa.state import State

_MOST_ROUNDS = {"explore": 12, "separate": 40, "refine": 100}
_EXCERPT_BINS = 2_000, 12_000
_EXCERPT_SPIKES = 600  # of the median neuron: enough for the search on a large recording
# Nats per neuron by which separate clusters must lead. The unclustered bound lacks what grading will add, and a
# factorised guide charges dense loadings more than they cost in prediction.
_MARGIN = 1.5
_CLEAR_LEAD = 8.0  # nats per neuron, beyond which the clusters' independence is not checked
_LARGE_GAIN = 2.0  # nats per neuron; while reassignment still gains this much, splits and merges can wait


class Progress(NamedTuple):
    stage: str
    rounds: int  # within the stage
    steps: int
    state: State  # the one being worked on
    bound: float
    width: int  # of the smoothing window for proposals, in bins
    unclustered: State | None = None
    unclustered_bound: float = -math.inf
    tried: tuple[str, ...] = ()
    exact: bool = False  # whether the search now insists on the given number of clusters
    second_look: bool = False
    samples: np.ndarray | None = None  # partitions drawn by the `grade` stage
    membership: Tensor | None = None  # (neurons, clusters), found by the `separate` stage
    converged: bool = True


class Variational(Staged):
    """Fits mixDPFA by coordinate ascent and partition search."""

    def __init__(self, data: Counts, settings: Settings, excerpt_only: bool = False) -> None:
        self.settings, self.recording, self._excerpt_only = settings, data, excerpt_only
        self._check_memory([settings.n_shared or 0, *[1 + (settings.latent_dim or 0)] * (settings.n_clusters or 1)])
        affordable, needed = RESIDENT_CELLS // data.n_neurons, _EXCERPT_SPIKES / float(data.log_mean.median().exp())
        self.excerpt = data.excerpt(
            int(np.clip(affordable if data.is_resident else min(affordable, needed), *_EXCERPT_BINS))
        )
        width = best_width(*self.excerpt.read(slice(None), slice(0, self.excerpt.n_bins)))
        self.progress = Progress(
            "explore", 0, 0, whole.blank(data, settings.overdispersed is not False), -math.inf, width
        )

    @property
    def data(self) -> Counts:
        return self.full if self.stage in ("refine", "done") else self.excerpt

    @property
    def full(self) -> Counts:
        """What the last stage fits."""
        return self.excerpt if self._excerpt_only else self.recording

    def to(self, device: torch.device) -> None:
        same = self.excerpt is self.recording
        self.recording = self.recording.to(device)
        self.excerpt = self.recording if same else self.excerpt.to(device)

    def _check_memory(self, sizes: list[int]) -> None:
        """The potentials and moments, the largest chain's work space, and the search on the excerpt."""
        data, per_bin = self.recording, [8 * (size**2 + size) for size in sizes]
        search = data.n_neurons * (60 * min(data.n_bins, _EXCERPT_BINS[0]) + 50 * data.n_neurons)
        needed = data.n_bins * (60 + 2.5 * sum(per_bin) + 6 * max(per_bin) * (1 + 3 * self.settings.matern)) + search
        memory.check(
            needed,
            f"MixDPFA on {data.recording!r}, with {sum(sizes)} latents,",
            "Widen the bins, fit a shorter stretch or fewer neurons, or lower n_shared.",
        )

    def picture(self) -> np.ndarray:
        counts = self.excerpt.read(slice(None), slice(0, self.excerpt.n_bins))[0]
        return sorted_image(counts.cpu().numpy(), self.progress.state.labels.cpu().numpy())

    def step(self) -> dict[str, float]:
        self._update(rounds=self.progress.rounds + 1, steps=self.progress.steps + 1)
        getattr(self, f"_{self.stage}")()
        state, bound = self.progress.state, self.progress.bound
        if self.progress.unclustered is not None and bound < self.progress.unclustered_bound:
            state, bound = self.progress.unclustered, self.progress.unclustered_bound  # the challenger is still behind
        spikes = max(float(self.full.recording._spikes.sum()) * self.data.n_bins / self.full.n_bins, 1.0)
        fit = bound + whole.penalty(state, self.settings.prior)
        return {
            "bound": bound,
            "clusters": len(state.sizes),
            "shared_factors": state.n_shared,
            "log_likelihood_per_spike": fit / spikes,
        }

    def outcome(self) -> tuple[State, float, np.ndarray, np.ndarray | None]:
        """The best state so far over all bins, its bound, the memberships, and any sampled similarities."""
        progress = self.progress
        state, bound = progress.state, progress.bound
        if self.stage not in ("refine", "done"):  # the trainer stopped the search
            if not state.clusters:
                labels = (
                    self.settings.start
                    if self.settings.start is not None and self.settings.frozen
                    else np.zeros(self.data.n_neurons)
                )
                state = self._with_bare_clusters(state, labels)
            state = self._extended(state)
            bound = whole.bound(self.full, state, self.settings.prior)
        labels = state.labels.numpy()
        if progress.samples is not None:
            return state, bound, summaries.membership(progress.samples, labels), summaries.similarity(progress.samples)
        certain = torch.nn.functional.one_hot(state.labels).double()
        return state, bound, (certain if progress.membership is None else progress.membership).numpy(), None

    def _with_bare_clusters(self, state: State, labels: np.ndarray) -> State:
        groups = [torch.from_numpy(np.flatnonzero(labels == label)).to(self.data.device) for label in np.unique(labels)]
        return state._replace(
            clusters=tuple(building.quiet_cluster(rows, self.data.first, 0, self.settings.matern) for rows in groups)
        )

    def _update(self, **changes: object) -> None:
        if "stage" in changes:
            changes["rounds"] = 0
        self.progress = self.progress._replace(**changes)

    def _bound(self, state: State) -> float:
        return whole.bound(self.data, state, self.settings.prior)

    def _with_shared(self, state: State, signals: Tensor, factors: int) -> State:
        """Replace all latents by this many shared factors."""
        state = state._replace(clusters=(), coupling=None)
        if factors == 0 and not self.data.covariates.shape[1]:
            return state._replace(shared=None)
        view = View(self.data, state, "shared")
        return whole.with_shared(
            state, building.new_shared(view, signals, state.neurons, factors, self.settings.matern)
        )

    def _explore(self) -> None:
        data, settings, (_, rounds, _, state, before, width, *_) = self.data, self.settings, self.progress
        tolerance = whole.tolerance(data, data.n_neurons)
        most = min(MOST_SHARED, data.n_neurons // 3) if settings.n_shared is None else settings.n_shared
        if rounds == 1:
            if data.covariates.shape[1]:
                state = whole.sweep(data, self._with_shared(state, whole.total_signal(data, state, width), 0), 8)
            state = self._with_shared(state, whole.total_signal(data, state, width), most - most // 3)
        if state.shared is not None:
            view, piece = whole.shared_piece(data, state)
            if rounds == 1 and most >= 3:  # the smoothing that found the first factors hides fast ones
                piece = building.with_more(view, ascent.settle(view, piece, 2, tolerance), most // 3, 2)
            piece = ascent.settle(view, piece, 5, tolerance)
            if rounds in (2, 4) and state.n_shared > 1:
                piece = max(
                    piece, ascent.settle(view, building.rotated(view, piece), 5, tolerance), key=lambda p: p.bound
                )
            state = whole.with_shared(state, building.without_dead(view, piece) if settings.n_shared is None else piece)
        if rounds == 1 and state.n_shared and settings.drift is not False:
            state = state._replace(drift=new_drift(data))
        state = improve_drift(data, improve_drift(data, state))
        self._update(state=state, bound=self._bound(state))
        if self.progress.bound - before < 15 * tolerance or rounds >= _MOST_ROUNDS["explore"] or not state.n_shared:
            self._update(stage="propose")

    def _search(self, state: State, tried: set[str] | None = None) -> Search:
        return Search(
            self.data, state, self.settings, self.progress.width, set() if tried is None else tried, self.progress.exact
        )

    def _rebuild(
        self, state: State, shared: Tensor | int, labels: np.ndarray, rival: float = -math.inf
    ) -> tuple[State, float]:
        """Divide the signals afresh between clusters and shared factors: a number, or given (bins, factors) paths."""
        signals = whole.total_signal(self.data, state, self.progress.width)
        basis = None if isinstance(shared, int) else torch.linalg.qr(shared).Q.float()
        common = signals if basis is None else signals @ basis @ basis.T
        state = self._with_shared(
            state._replace(drift=None), common, shared if isinstance(shared, int) else shared.shape[1]
        )
        search = self._search(state)
        search.start(labels, signals if state.shared is None else signals - building.fitted(state.shared))
        state = search.state
        return (
            whole.converge(self.data, state, self.settings.prior, 8, rival=rival)
            if state.shared
            else (state, self._bound(state))
        )

    def _more_shared(self, state: State, bound: float) -> tuple[State, float]:
        """Try one more shared factor, if the clusters' latents move together."""
        paths = [cluster.process.mean[0] for cluster in state.clusters]
        path = proposals.common_path(paths, generator(self.settings.seed, self.progress.steps))
        if self.settings.n_shared is None and path is not None:
            shared = (
                path[:, None] if state.shared is None else torch.cat([state.shared.process.mean[0], path[:, None]], 1)
            )
            other, other_bound = self._rebuild(state, shared, state.labels.cpu().numpy(), bound)
            if other_bound > bound:
                return other, other_bound
        return state, bound

    def _propose(self) -> None:
        """Start separate clusters. Where they are real, even a first guess is ahead of the unclustered fit."""
        settings, unclustered = self.settings, self.progress.state
        rng, rival = (
            generator(settings.seed, self.progress.steps),
            self.progress.bound if unclustered.n_shared else -math.inf,
        )
        labels = settings.start
        if labels is None or (not settings.frozen and unclustered.n_shared):
            signals = whole.total_signal(self.data, unclustered, self.progress.width)
            labels = proposals.first_guess(signals, unclustered.n_shared if settings.n_shared is None else 0)
            while settings.prior.log_prob(np.bincount(labels := summaries.by_size(labels))) == -math.inf:
                labels = np.minimum(labels, labels.max() - 1)  # more clusters than the prior allows: join the smallest
        state, bound = self._rebuild(unclustered, settings.n_shared or 0, labels)
        if bound < rival + _MARGIN * self.data.n_neurons:
            state, bound = self._more_shared(state, bound)
        hopeless = (
            bound < rival and not settings.frozen and graded.is_structured(graded.evidence(self.data, unclustered), rng)
        )
        if not hopeless and settings.start is not None and labels is not settings.start:
            state, bound = self._rebuild(unclustered, settings.n_shared or 0, settings.start)
        self._update(
            stage="grade" if hopeless else "separate",
            state=state,
            bound=bound,
            unclustered=unclustered,
            unclustered_bound=rival,
        )

    def _separate(self) -> None:
        settings, progress = self.settings, self.progress
        state, tried = progress.state, set(progress.tried)
        search = self._search(whole.sweep(self.data, state, 2) if state.shared else state, tried)
        search.polish()
        if not settings.frozen:
            search.reassign()
            if search.objective() - search.first_objective < _LARGE_GAIN * self.data.n_neurons:
                search.restructure()
        state, changed = search.state, search.changed
        bound = self._bound(state)
        if not changed and state.n_shared and not progress.second_look:
            changed, tried = True, set()  # the shared factors have moved since those proposals were turned down
            self._update(second_look=True)
        if not changed and not progress.exact:
            state, bound = self._more_shared(state, bound)
            changed = state.n_shared > progress.state.n_shared
        self._update(state=state, bound=bound, tried=tuple(sorted(tried)))
        wrong_number = settings.n_clusters not in (None, len(state.clusters))
        if (
            bound + 4 * (bound - progress.bound) < progress.unclustered_bound
            and not progress.exact
            and settings.start is None
        ):
            self._update(stage="grade")
        elif not changed and wrong_number and not progress.exact:
            self._update(stage="separate" if self._stands(state, bound) else "grade", exact=True)
        elif not changed or (progress.rounds >= _MOST_ROUNDS["separate"] and not wrong_number):
            if progress.exact or self._stands(state, bound):
                self._update(converged=not changed, membership=self._search(state).membership())
                self._begin_refining(state)
            else:
                self._update(stage="grade")

    def _stands(self, state: State, bound: float) -> bool:
        """Whether separate clusters stand: clearly ahead, independent, and none hiding most of the structure."""
        unclustered, neurons = self.progress.unclustered, self.data.n_neurons
        if unclustered is None or not unclustered.n_shared:
            return True
        lead, rng = bound - self.progress.unclustered_bound, generator(self.settings.seed, self.progress.steps)
        if self.settings.frozen or lead < 0:
            return lead > _MARGIN * neurons
        found = graded.evidence(self.data, unclustered)
        paths = [cluster.process.mean[0] for cluster in state.clusters]
        if lead < _MARGIN * neurons or (
            lead < _CLEAR_LEAD * neurons and proposals.step_together(paths, self.data.first, rng)
        ):
            return not graded.is_structured(found, rng)
        rows = max((cluster.rows for cluster in state.clusters), key=len).cpu().numpy()
        return 2 * len(rows) <= neurons or not graded.is_structured(
            graded.Evidence(*(part[rows] for part in found)), rng
        )

    def _grade(self) -> None:
        settings, state, rng = self.settings, self.progress.unclustered, generator(self.settings.seed, 0)
        assert state is not None
        samples, labels = None, settings.start if settings.frozen else None
        if labels is None:
            found, labels = graded.evidence(self.full, self._extended(state)), np.zeros(self.data.n_neurons, np.int64)
            if settings.n_clusters is not None or graded.is_structured(found, rng):
                samples = graded.sample_partitions(found, settings, rng)
                labels = summaries.consensus(samples, settings.n_clusters)
        search = self._search(whole.sweep(self.data, coupling.couple(self._with_bare_clusters(state, labels)), 3))
        search.add_private_latents()
        self._update(samples=samples)
        self._begin_refining(search.state)

    def _extended(self, state: State) -> State:
        if not self.recording.is_resident:
            self._check_memory([term.process.size for term in state.terms] or [0])
        if self.excerpt is self.full:
            return state
        return whole.sweep(self.full, whole.at_rest(state, self.full), 3, learn=False)

    def _begin_refining(self, state: State) -> None:
        """Keep overdispersion and drift only if they raise the bound, then turn to all the bins."""
        bound = self._bound(state)
        if self.settings.overdispersed is None:
            poisson = state._replace(neurons=state.neurons._replace(dispersion=None))
            if (poisson_bound := self._bound(poisson)) > bound:
                state, bound = poisson, poisson_bound
        if self.settings.drift is not False and state.drift is None:
            drifting = state._replace(drift=new_drift(self.data))
            for _ in range(4):
                drifting = improve_drift(self.data, drifting)
            if self.settings.drift or self._bound(drifting) > bound:
                state = drifting
        self._update(
            stage="refine", state=self._extended(state), unclustered=None, unclustered_bound=-math.inf, tried=()
        )
        self._update(bound=self._bound(self.progress.state))

    def _refine(self) -> None:
        before = self.progress.bound
        self._update(state=whole.sweep_common(self.data, self.progress.state, 2))
        for label in range(len(self.progress.state.clusters)):  # one by one, so that two whole states are never held
            self._update(state=whole.sweep_cluster(self.data, self.progress.state, label, 2))
        self._update(bound=self._bound(self.progress.state))
        settled = self.progress.bound - before < 10 * whole.tolerance(self.data, self.data.n_neurons)
        if settled or self.progress.rounds >= _MOST_ROUNDS["refine"]:
            self._update(stage="done", converged=self.progress.converged and settled)
