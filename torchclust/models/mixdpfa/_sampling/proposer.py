"""New clusters for mixDPFA's sampler."""

from __future__ import annotations

from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._smoothing import affinity
from torchclust.mcmc._dynamics import kernel_scales
from torchclust.mcmc._proposer import Cluster, Proposer
from torchclust.models.mixdpfa._search.clusters import Fitter
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import updates
from torchclust.models.mixdpfa.constants import MOST_FACTORS
from torchclust.models.mixdpfa.state import State, Term


def as_cluster(term: Term, baselines: Tensor) -> Cluster:
    loadings = term.loadings[:, term.n_known :]
    kernel = term.process.kernel.transposed() if term.process.is_factorised else term.process.kernel
    return Cluster(baselines.numpy(), loadings.numpy(), term.process.paths.numpy(), kernel_scales(kernel))


class PopulationProposer(Proposer):
    """Fits clusters against a variational fit's shared activity and dispersions."""

    def __init__(self, data: Counts, state: State, settings: Settings) -> None:
        given = settings.latent_dim
        sizes = range(1, MOST_FACTORS + 2) if given is None else range(given + 1, given + 2)
        super().__init__(state.labels.numpy(), sizes)
        self._neurons = state.neurons
        self._fitter = Fitter(data, state, settings)
        self._signals = updates.unshared_signal(data, state)
        self.affinity = affinity(self._signals, sum(term.process.size for term in state.clusters))

    def fit(self, rows: Tensor) -> tuple[Cluster, float]:
        factors = 2 + (len(rows) > 5) + (len(rows) > 9)
        piece = self._fitter.new(rows, self._signals[rows], self._neurons, factors, keep_bursts=True)
        piece = self._fitter.polished(piece, resize=False)
        return as_cluster(piece.term, piece.neurons.baseline), piece.bound
