"""What the user has fixed, and what is left to infer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import LatentDynamics
from torchclust.likelihoods._base import Likelihood
from torchclust.priors import PartitionPrior

_DEFAULT_DYNAMICS = AR1()


@dataclass(frozen=True)
class Settings:
    """``None`` means inferred."""

    prior: PartitionPrior
    seed: int
    n_clusters: int | None = None
    latent_dim: int | None = None
    n_shared: int | None = None
    likelihood: Likelihood | None = None  # inferred: the negative binomial, or the Poisson where that does as well
    drift: bool | None = None
    dynamics: LatentDynamics = _DEFAULT_DYNAMICS
    start: np.ndarray | None = None  # labels to start from
    frozen: bool = False  # the labels stay as they start
    resolution: float = 0.6

    @property
    def places_all(self) -> bool:
        """Whether the user has decided that every neuron is in a cluster."""
        return self.frozen or self.n_clusters is not None
