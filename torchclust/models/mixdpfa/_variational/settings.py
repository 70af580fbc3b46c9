"""What the user has fixed, and what is left to infer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchclust.priors import _Prior


@dataclass(frozen=True)
class Settings:
    """``None`` means inferred."""

    prior: _Prior
    seed: int
    n_clusters: int | None = None
    latent_dim: int | None = None
    n_shared: int | None = None
    overdispersed: bool | None = None
    drift: bool | None = None
    matern: bool = False
    start: np.ndarray | None = None  # labels to start from
    frozen: bool = False  # the labels stay as they start
    resolution: float = 0.6

    @property
    def places_all(self) -> bool:
        """Whether the user has decided that every neuron is in a cluster."""
        return self.frozen or self.n_clusters is not None
