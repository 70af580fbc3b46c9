"""New clusters for mixDPFA's sampler."""

from __future__ import annotations

from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._partition import log_prior_with_independent
from torchclust.inference._smoothing import affinity
from torchclust.mcmc._populations import Cluster, Proposer
from torchclust.models.mixdpfa._search.clusters import Fitter
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import updates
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

    A cluster of one stands for independence. Beside these neurons, so many are ``independent`` already.
    """

    def __init__(self, data: Counts, state: State, settings: Settings, independent: int = 0) -> None:
        super().__init__(state.labels.numpy())
        self._neurons = state.neurons
        self._fitter = Fitter(data, state, settings)
        self._loneliness = 0.0 if settings.places_all else _loneliness(settings.prior, state.sizes, independent)
        self._signals = updates.unshared_signal(data, state)
        self.affinity = affinity(self._signals, sum(term.process.size for term in state.clusters))

    def fit(self, rows: Tensor) -> tuple[Cluster, float]:
        factors = 2 + (len(rows) > 5) + (len(rows) > 9)
        piece = self._fitter.new(rows, self._signals[rows], self._neurons, factors, keep_bursts=True)
        piece = self._fitter.polished(piece, resize=False)
        return as_cluster(piece.term, piece.neurons.baseline), piece.bound - self._loneliness * (len(rows) == 1)
