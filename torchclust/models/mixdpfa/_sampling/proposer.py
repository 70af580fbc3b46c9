"""New clusters for mixDPFA's sampler."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._smoothing import affinity
from torchclust.mcmc._populations import Cluster, Proposer
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State, Term


def as_cluster(term: Term, baselines: Tensor) -> Cluster:
    loadings = term.loadings[:, term.n_known :]
    kernel = term.process.kernel.transposed() if term.process.is_factorised else term.process.kernel
    return Cluster(baselines.numpy(), loadings.numpy(), term.process.paths.numpy(), kernel)


class PopulationProposer(Proposer):
    """Fits clusters against a variational fit's shared activity and dispersions.

    ``allowed`` is a (neurons, blocks) mask of the places that the test against shifts has not ruled out.
    """

    def __init__(self, data: Counts, state: State, settings: Settings, allowed: np.ndarray | None) -> None:
        super().__init__()
        self._neurons = state.neurons
        self._fitter = Fitter(data, state, settings)
        self._allowed = allowed
        self._signals = whole.unshared_signal(data, state)
        self.affinity = affinity(self._signals, sum(term.process.size for term in state.clusters))

    def fit(self, rows: Tensor) -> tuple[Cluster, float]:
        factors = 2 + (len(rows) > 5) + (len(rows) > 9)
        piece = self._fitter.new(rows, self._signals[rows], self._neurons, factors, keep_bursts=True)
        misplaced = 0 if self._allowed is None else len(rows) - int(self._allowed[rows.numpy()].sum(0).max())
        return as_cluster(piece.term, piece.neurons.baseline), piece.bound - rules.RULED_OUT_IF_SLOW * misplaced
