"""KL divergences of the guide's Gaussians from their priors."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchclust._loops import terms as loops
from torchclust._utils.host import call
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term


def normal_divergence(
    mean: Tensor, variance: Tensor, prior_mean: Tensor | float, prior_variance: Tensor | float
) -> Tensor:
    """Between scalar Gaussians."""
    ratio = variance / prior_variance
    return (ratio + (mean - prior_mean) ** 2 / prior_variance - 1 - ratio.log()) / 2


def loading_divergence(term: Term) -> Tensor:
    """Each neuron's ``(|m|^2 + tr S - d - log |S|) / 2``, in units of the prior. A pinned loading adds nothing."""
    prior_sd = term.loading_sd
    if term.runs_in_loops:
        at_prior = np.zeros(len(term.rows)), np.ones(len(term.rows)), 0.0, 1.0  # of the baselines, which add nothing
        return call(loops.divergences, term.loadings, term.covariance, term.prior_mean, prior_sd, *at_prior)
    pinned = prior_sd == 0
    prior_variance = prior_sd**2 + pinned
    variance = term.covariance.diagonal(0, 1, 2) + pinned
    each_alone = normal_divergence(term.loadings, variance, term.prior_mean, prior_variance).sum(1)
    if term.process.is_factorised or variance.shape[1] < 2:
        return each_alone
    log_determinant = torch.logdet(term.covariance + torch.diag_embed(pinned))
    return each_alone + (variance.log().sum(1) - log_determinant) / 2


def baseline_divergence(neurons: Neurons, prior_mean: float) -> Tensor:
    return normal_divergence(neurons.baseline, neurons.baseline_variance, prior_mean, BASELINE_SD**2)
