"""Populations with latents of their own: the rounds of the search, and the factors that they may all share."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import building, bursts, dense, proposals, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.placing import Placing
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.search import Search
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State

_LARGE_GAIN = 2.0  # nats per neuron; while reassignment still gains this much, splits and merges can wait


class Standing(NamedTuple):
    """Where a search stands between two rounds."""

    state: State
    bound: float  # given the partition
    tried: tuple[str, ...] = ()
    exact: bool = False  # whether the search now insists on the given number of clusters
    second_look: bool = False
    settled: bool = False


class Separate:
    """Searches among the neurons of ``data``."""

    def __init__(self, data: Counts, settings: Settings, scope: Scope, rng: np.random.Generator) -> None:
        self.data = data
        self.settings = settings
        self.scope = scope
        self.rng = rng

    def score(self, standing: Standing) -> float:
        """The bound with the partition's prior."""
        sizes = standing.state.sizes
        return standing.bound + self.scope.log_prior(self.settings.prior, sizes, self.data.n_neurons - sum(sizes))

    def start(self, state: State, labels: np.ndarray) -> Standing:
        """Fit these clusters, beside as many shared factors as the user has asked for."""
        if self.settings.n_shared or state.n_shared:
            return self._rebuilt(state, self.settings.n_shared or 0, labels)
        search = Search(self.data, state, self.settings, self.scope)
        search.start(labels)
        return Standing(search.state, whole.bound(self.data, search.state))

    def _rebuilt(self, state: State, shared: Tensor | int, labels: np.ndarray, rival: float = -math.inf) -> Standing:
        """Divide the signals afresh between clusters and shared factors: a number, or given (bins, factors) paths."""
        common = signals = whole.smooth_signal(self.data, state)
        if not isinstance(shared, int):
            basis = torch.linalg.qr(shared).Q.float()
            common = signals @ basis @ basis.T
            shared = shared.shape[1]
        bare = state._replace(drift=None, neurons=bursts.quiet(state.neurons))
        state = dense.with_factors(self.data, bare, common, shared, self.settings.dynamics)
        search = Search(self.data, state, self.settings, self.scope)
        search.start(labels, signals if state.shared is None else signals - building.fitted(state.shared))
        if state.shared is None:
            return Standing(search.state, whole.bound(self.data, search.state))
        return Standing(*whole.converge(self.data, search.state, 8, rival=rival))

    def with_more_shared(self, standing: Standing, needed: float = 0.0) -> Standing:
        """Try one more shared factor, if the clusters' latents move together. Give up if it cannot gain so much."""
        state = standing.state
        # It would save each cluster about one of its latents.
        if needed > sum(float(each.process.divergence.sum()) / each.process.size for each in state.clusters):
            return standing
        path = proposals.common_path([cluster.process.paths for cluster in state.clusters], self.rng)
        if self.settings.n_shared is not None or path is None:
            return standing
        paths = path[:, None] if state.shared is None else torch.cat([state.shared.process.paths, path[:, None]], 1)
        labels = state.labels
        if (labels < 0).any():  # whoever follows a shared factor is not independent
            table = self.placing(state).preferences()[:, :-1]
            labels = torch.where(labels < 0, table.argmax(1), labels)
        other = self._rebuilt(state, paths, labels.cpu().numpy(), standing.bound + max(needed, 0.0))
        return other if self.score(other) > self.score(standing) else standing

    def polished(self, standing: Standing) -> Standing:
        search = self.search(standing)
        search.polish()
        return Standing(search.state, whole.bound(self.data, search.state))

    def placing(self, state: State) -> Placing:
        return Placing(Fitter(self.data, state, self.settings), state, self.scope)

    def search(self, standing: Standing, tried: set[str] | None = None) -> Search:
        target = self.settings.n_clusters if standing.exact else None
        return Search(self.data, standing.state, self.settings, self.scope, tried, target)

    def round(self, standing: Standing) -> Standing:
        """One round of moves. When they have run out, look for what else could change."""
        data = self.data
        tried = set(standing.tried)
        if standing.state.shared is not None:
            standing = standing._replace(state=whole.sweep(data, standing.state, 2))
        search = self.search(standing, tried)
        before = search.objective()
        search.polish()
        if not self.settings.frozen:
            search.reassign()
            if search.objective() - before < _LARGE_GAIN * data.n_neurons:
                search.restructure()
        state = search.state
        standing = standing._replace(state=state, bound=whole.bound(data, state), tried=tuple(sorted(tried)))
        if search.changed:
            return standing
        if state.n_shared and not standing.second_look:  # the shared factors have moved since those were turned down
            return standing._replace(tried=(), second_look=True)
        if not standing.exact and (richer := self.with_more_shared(standing)) is not standing:
            return richer
        if self.settings.n_clusters not in (None, len(state.clusters)) and not standing.exact:
            return standing._replace(exact=True)
        return standing._replace(settled=True)
