"""Priors over the path of a latent."""

from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import LatentDynamics
from torchclust.dynamics._matern import Matern32

__all__ = ["AR1", "LatentDynamics", "Matern32"]
