"""What the user has fixed, and what is left to infer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchclust.likelihoods._base import Likelihood
from torchclust.priors import PartitionPrior


@dataclass(frozen=True)
class Settings:
    """``None`` means inferred."""

    prior: PartitionPrior
    seed: int
    n_clusters: int | None = None
    latent_dim: int | tuple[int, ...] | None = None
    nonnegative: bool = False
    start: np.ndarray | None = None
    frozen: bool = False  # the labels stay as they start
    likelihood: Likelihood | None = None  # inferred: the negative binomial, or the Poisson where that does as well

    @property
    def fixed_number(self) -> int | None:
        """The number of groups, if the user has decided it. Every neuron is then in one."""
        if self.start is not None and (self.frozen or isinstance(self.latent_dim, tuple)):
            return int(self.start.max()) + 1
        return self.n_clusters
