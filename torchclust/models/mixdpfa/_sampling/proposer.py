"""New clusters for mixDPFA's sampler."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._partition import log_prior_with_independent
from torchclust.inference._smoothing import affinity
from torchclust.mcmc._populations import Cluster, Proposer
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State, Term
from torchclust.priors import PartitionPrior


def as_cluster(term: Term, baselines: Tensor) -> Cluster:
    loadings = term.loadings[:, term.n_known :]
    kernel = term.process.kernel.transposed() if term.process.is_factorised else term.process.kernel
    return Cluster(baselines.numpy(), loadings.numpy(), term.process.paths.numpy(), kernel)


def _loneliness(prior: PartitionPrior, sizes: list[int], independent: int) -> float:
    """By how many nats the prior makes one more independent neuron less probable than a cluster of one."""
    rest = sorted(sizes)
    rest[-1] -= 1
    by_itself = log_prior_with_independent(prior, [*rest, 1], independent)
    return max(by_itself - log_prior_with_independent(prior, rest, independent + 1), 0.0)


class PopulationProposer(Proposer):
    """Fits clusters against a variational fit's shared activity and dispersions.

    ``allowed`` is a (neurons, blocks + 1) mask of the places that the test against shifts has not ruled out. The last
    is independence, which a cluster of one stands for. Beside these neurons, so many are ``independent`` already.
    """

    def __init__(
        self, data: Counts, state: State, settings: Settings, allowed: np.ndarray | None, independent: int = 0
    ) -> None:
        super().__init__(state.labels.numpy())
        self._neurons = state.neurons
        self._fitter = Fitter(data, state, settings)
        self._allowed = allowed
        self._loneliness = 0.0 if allowed is None else _loneliness(settings.prior, state.sizes, independent)
        self._signals = whole.unshared_signal(data, state)
        self.affinity = affinity(self._signals, sum(term.process.size for term in state.clusters))

    def fit(self, rows: Tensor) -> tuple[Cluster, float]:
        factors = 2 + (len(rows) > 5) + (len(rows) > 9)
        piece = self._fitter.new(rows, self._signals[rows], self._neurons, factors, keep_bursts=True)
        piece = self._fitter.polished(piece, resize=False)
        charge = rules.RULED_OUT_IF_SLOW * self._misplaced(rows) + self._loneliness * (len(rows) == 1)
        return as_cluster(piece.term, piece.neurons.baseline), piece.bound - charge

    def _misplaced(self, rows: Tensor) -> int:
        if self._allowed is None:
            return 0
        places = self._allowed[rows.numpy()]
        return len(rows) - int(places[:, :-1].sum(0).max() if len(rows) > 1 else places[0, -1])
