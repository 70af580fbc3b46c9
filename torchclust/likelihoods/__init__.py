"""Observation models: the distribution of a neuron's value in one bin, given its predictor."""

from torchclust.likelihoods._base import Expectation, Likelihood
from torchclust.likelihoods._counts import NegativeBinomial, Poisson
from torchclust.likelihoods._tweedie import Tweedie

__all__ = ["Expectation", "Likelihood", "NegativeBinomial", "Poisson", "Tweedie"]
