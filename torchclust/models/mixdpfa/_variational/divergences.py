"""KL divergences of the guide's Gaussians from their priors."""

from __future__ import annotations

from torch import Tensor

from torchclust._utils.host import Array, either, identity, library
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term


def normal_divergence(mean: Array, variance: Array, prior_mean: Array | float, prior_variance: Array | float) -> Array:
    """Between scalar Gaussians."""
    ratio = variance / prior_variance
    return (ratio + (mean - prior_mean) ** 2 / prior_variance - 1 - library(ratio).log(ratio)) / 2


@either
def _loading_divergence(
    loadings: Array, covariance: Array, prior_mean: Array, prior_sd: Array, diagonal: bool
) -> Array:
    xp = library(loadings)
    pinned = prior_sd == 0
    prior_variance = prior_sd**2 + pinned
    variance = covariance.diagonal(0, 1, 2) + pinned
    squares = ((loadings - prior_mean) ** 2 + variance) / prior_variance + xp.log(prior_variance) - 1
    if diagonal:
        return (squares - xp.log(variance)).sum(1) / 2
    sign, log_determinant = xp.linalg.slogdet(covariance + identity(pinned.shape[1], covariance) * pinned[:, None])
    return (squares.sum(1) - log_determinant - xp.log(sign)) / 2


def loading_divergence(term: Term) -> Tensor:
    """Each neuron's ``(|m|^2 + tr S - d - log |S|) / 2``, in units of the prior. A pinned loading adds nothing."""
    diagonal = term.process.is_factorised or term.process.size + term.n_known < 2
    return _loading_divergence(term.loadings, term.covariance, term.prior_mean, term.loading_sd, diagonal)


def baseline_divergence(neurons: Neurons, prior_mean: float) -> Tensor:
    return _baseline_divergence(neurons.baseline, neurons.baseline_variance, prior_mean, BASELINE_SD**2)


_baseline_divergence = either(normal_divergence)
