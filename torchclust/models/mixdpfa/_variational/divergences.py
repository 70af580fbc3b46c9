"""KL divergences of the guide's Gaussians from their priors."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.host import call
from torchclust.models.mixdpfa._loops import terms as loops
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term


def normal_divergence(
    mean: Tensor, variance: Tensor, prior_mean: Tensor | float, prior_variance: Tensor | float
) -> Tensor:
    """Between scalar Gaussians."""
    ratio = variance / prior_variance
    return (ratio + (mean - prior_mean) ** 2 / prior_variance - 1 - ratio.log()) / 2


def gaussian_divergence(mean: Tensor, covariance: Tensor, prior_mean: Tensor, prior_sd: Tensor) -> Tensor:
    """Each row's ``(|m|^2 + tr S - d - log |S|) / 2``, in units of the prior. A pinned entry adds nothing."""
    pinned = prior_sd == 0
    prior_variance = torch.addcmul(pinned, prior_sd, prior_sd)
    is_diagonal = covariance.dim() == 2
    variance = (covariance if is_diagonal else covariance.diagonal(0, 1, 2)) + pinned
    deviation = mean - prior_mean
    terms = variance.addcmul(deviation, deviation).div_(prior_variance).add_(prior_variance.log() - 1).sum(1)
    if is_diagonal or variance.shape[1] < 2:
        return (terms - variance.log().sum(1)) / 2
    return (terms - torch.logdet(covariance + torch.diag_embed(pinned))) / 2


def loading_divergence(term: Term) -> Tensor:
    given = term.loadings, term.covariance, term.prior_mean, term.loading_sd
    if not term.runs_in_loops:
        return gaussian_divergence(*given)
    at_prior = np.zeros(len(term.rows)), np.ones(len(term.rows)), 0.0, 1.0  # of the baselines, which add nothing
    return call(loops.divergences, *given, *at_prior)


def baseline_divergence(neurons: Neurons, prior_mean: float) -> Tensor:
    return normal_divergence(neurons.baseline, neurons.baseline_variance, prior_mean, BASELINE_SD**2)
