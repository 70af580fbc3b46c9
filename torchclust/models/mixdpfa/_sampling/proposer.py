"""New clusters proposed from the data: variational fits of sets of neurons, and their bounds as evidence."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import proposals, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State, Term


class Cluster(NamedTuple):
    """Where a sampler starts a cluster."""

    baselines: np.ndarray  # (neurons,)
    loadings: np.ndarray  # (neurons, latents)
    path: np.ndarray  # (bins, latents)
    decay: np.ndarray  # (latents,)
    variance: np.ndarray

    @classmethod
    def of(cls, term: Term, baselines: torch.Tensor) -> Cluster:
        process = term.process
        parts = (
            baselines,
            term.loadings[:, term.n_known :],
            process.mean[0],
            process.kernel.decay[0],
            process.kernel.variance[0],
        )
        return cls(*(part.numpy().copy() for part in parts))


class Proposer:
    """Fits clusters against a variational fit's shared activity and dispersions. A set's result never changes.

    ``allowed`` is a (neurons, blocks) mask of the places that the test against shifts has not ruled out.
    """

    def __init__(
        self,
        data: Counts,
        state: State,
        settings: Settings,
        width: int | None = None,
        allowed: np.ndarray | None = None,
    ) -> None:
        self._state = state
        self._fitter = Fitter(data, state, settings)
        self._allowed = allowed
        self._signals = whole.unshared_signal(data, state, width)
        self.affinity = proposals.affinity(self._signals, sum(term.process.size for term in state.clusters))
        self._bounds: dict[bytes, float] = {}
        self._fit = lru_cache(maxsize=64)(self._uncached_fit)

    def _uncached_fit(self, key: bytes) -> Cluster:
        rows = torch.from_numpy(np.frombuffer(key, np.int64).copy())
        factors = 2 + (len(rows) > 5) + (len(rows) > 9)
        piece = self._fitter.new(rows, self._signals[rows], self._state.neurons, factors, keep_bursts=True)
        self._bounds[key] = piece.bound
        return Cluster.of(piece.term, piece.neurons.baseline)

    def cluster(self, rows: np.ndarray) -> Cluster:
        return self._fit(rows.astype(np.int64).tobytes())

    def evidence(self, rows: np.ndarray) -> float:
        key = rows.astype(np.int64).tobytes()
        if key not in self._bounds:
            self._fit(key)
        misplaced = 0 if self._allowed is None else len(rows) - int(self._allowed[rows].sum(0).max())
        return self._bounds[key] - rules.RULED_OUT_IF_SLOW * misplaced
