"""What is known of each set of neurons as one cluster: its variational fit, and the proposals tuned to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax

from torchclust.mcmc._births import Birth

LATENT_COST = np.log(2)  # each further latent of a cluster is half as probable
_FAINT = 1e-2  # the standard deviation of a latent that a fit has no use for


class Cluster(NamedTuple):
    """A cluster's part of a sampler's state."""

    baselines: np.ndarray  # (neurons,)
    loadings: np.ndarray  # (neurons, latents)
    path: np.ndarray  # (bins, latents)
    scales: np.ndarray  # its ``kernel_scales``

    def sized(self, latents: int) -> Cluster:
        """Without its last latents, or with faint ones added."""
        missing = (0, 0), (0, max(latents - self.path.shape[1], 0))
        scales = np.pad(self.scales, missing, mode="edge")
        scales[1, self.path.shape[1] :] = np.log(_FAINT)
        loadings, path = np.pad(self.loadings, missing), np.pad(self.path, missing)
        return Cluster(self.baselines, loadings[:, :latents], path[:, :latents], scales[:, :latents])


class Proposer(ABC):
    """A set's results depend on nothing but the set, so the chains share them, and a resumed run finds them again.

    A cluster has any of ``sizes`` latents.
    """

    affinity: np.ndarray  # (neurons, neurons), between 0 and 1

    def __init__(self, labels: np.ndarray, sizes: range) -> None:
        self.together = 1.0 * (labels[:, None] == labels)  # in the variational fit
        self.sizes = sizes
        self.size_prior = softmax(-LATENT_COST * np.arange(len(sizes)))
        self.births: dict[tuple[int, ...], Birth] = {}  # by the number of latents, and then the rows
        self._bounds: dict[bytes, float] = {}
        self._kept = lru_cache(maxsize=64)(self._fitted)

    @abstractmethod
    def fit(self, rows: torch.Tensor) -> tuple[Cluster, float]:
        """These neurons as one cluster, and its bound."""

    def _fitted(self, key: bytes) -> Cluster:
        cluster, self._bounds[key] = self.fit(torch.from_numpy(np.frombuffer(key, np.int64).copy()))
        return cluster.sized(int(np.clip(cluster.path.shape[1], self.sizes[0], self.sizes[-1])))

    def cluster(self, rows: np.ndarray) -> Cluster:
        return self._kept(rows.astype(np.int64).tobytes())

    def bound(self, rows: np.ndarray) -> float:
        key = rows.astype(np.int64).tobytes()
        if key not in self._bounds:
            self._kept(key)
        return self._bounds[key]

    def size_chances(self, rows: np.ndarray) -> np.ndarray:
        """With which each of the sizes is proposed."""
        return (self.size_prior + (np.array(self.sizes) == self.cluster(rows).path.shape[1])) / 2
