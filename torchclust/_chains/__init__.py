"""Gauss-Markov chain algebra."""

from torchclust._chains.distribution import GaussMarkov
from torchclust._chains.solve import divergence, smooth
from torchclust._chains.types import Dynamics, Moments, Potentials, autoregression, last_bins

__all__ = ["Dynamics", "GaussMarkov", "Moments", "Potentials", "autoregression", "divergence", "last_bins", "smooth"]
