"""What the user has fixed, and what is left to infer."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import LatentDynamics
from torchclust.likelihoods._base import Likelihood
from torchclust.models.mixdpfa._input.preparation import Preparation
from torchclust.priors import PartitionPrior

DEFAULT_ALPHA = 0.05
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
    preparation: Preparation = field(default_factory=Preparation)  # what has been done to the engine's data
    alpha: float = DEFAULT_ALPHA
    bare_clusters: bool = True  # beside shared factors, a cluster may have no latents of its own

    @property
    def places_all(self) -> bool:
        """Whether the user has decided that every neuron is in a cluster."""
        return self.frozen or self.n_clusters is not None or self.alpha == 1

    @property
    def level(self) -> float:
        """Of the test. Where ``alpha`` turns it off, it still suggests where the search starts."""
        return DEFAULT_ALPHA if self.alpha == 1 else self.alpha

    def is_one_block(self, neurons: int) -> bool:
        """Whether an option speaks of all populations at once."""
        return self.places_all or bool(self.n_shared) or self.prior.log_prob([1] * neurons) == -np.inf
