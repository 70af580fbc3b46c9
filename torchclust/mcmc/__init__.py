"""Samplers as torch modules, their transition kernels and their diagnostics."""

from torchclust.mcmc._sampler import Sampler

__all__ = ["Sampler"]
