"""KL divergences of the guide's Gaussians from their priors."""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term


def normal_divergence(
    mean: Tensor, variance: Tensor, prior_mean: Tensor | float, prior_variance: Tensor | float
) -> Tensor:
    """Between scalar Gaussians."""
    ratio = variance / prior_variance
    return (ratio + (mean - prior_mean) ** 2 / prior_variance - 1 - ratio.log()) / 2


def loading_divergence(term: Term) -> Tensor:
    """Each neuron's ``(|m|^2 + tr S - d - log |S|) / 2``, in units of the prior. A pinned loading adds nothing."""
    pinned = term.prior_sd == 0
    prior_sd = term.loading_sd + pinned
    mean = (term.loadings - term.prior_mean) / prior_sd
    covariance = term.covariance / (prior_sd[:, :, None] * prior_sd[:, None]) + torch.diag(pinned)
    squares = mean.square() + covariance.diagonal(dim1=1, dim2=2) - 1
    return (squares.sum(1) - torch.logdet(covariance)) / 2


def baseline_divergence(neurons: Neurons, prior_mean: float) -> Tensor:
    return normal_divergence(neurons.baseline, neurons.baseline_variance, prior_mean, BASELINE_SD**2)
