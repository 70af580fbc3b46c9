"""Gauss-Markov chain algebra."""

from torchclust.dynamics._chains.distribution import GaussMarkov
from torchclust.dynamics._chains.solve import divergence, normalizer, smooth
from torchclust.dynamics._chains.types import Dynamics, Moments, Potentials, autoregression, last_bins

__all__ = [
    "Dynamics",
    "GaussMarkov",
    "Moments",
    "Potentials",
    "autoregression",
    "divergence",
    "last_bins",
    "normalizer",
    "smooth",
]
