"""Gaussian variational inference for Poisson counts through its dual (Khan et al., 2013), linear in the bins.

There is one positive dual variable per row and bin, where a row is a neuron in one of its possible groups. The
posterior precision is the prior's plus the loadings' outer products weighted by the duals. The mean is the
prior's plus the prior covariance times the loaded residuals. At the optimum each dual is its expected rate.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, Potentials, smooth
from torchclust.models.mixplds.state import log_rate_moments

_MOST_STEPS = 50


class Problem(NamedTuple):
    dynamics: Dynamics
    first: Tensor
    counts: Tensor  # (rows, bins)
    weights: Tensor  # (rows, bins): the responsibility, or zero where unobserved
    loadings: Tensor  # (rows, latents)
    baselines: Tensor  # (rows, 1), or with covariates (rows, bins)

    def log_rates(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Their (rows, bins) means and variances, from the latents', in the type of those."""
        return log_rate_moments(self.loadings.to(mean.dtype), self.baselines.to(mean.dtype), mean, covariance)


class Point(NamedTuple):
    """The dual function at some duals, and the Gaussian that goes with them."""

    duals: Tensor
    value: float  # an upper bound on the best primal, without the log factorials
    gap: float  # the value minus this Gaussian's own bound
    potentials: Potentials
    slope: Tensor  # the gradient over the weights: log(dual) minus the log of the expected rate


def _centred(dynamics: Dynamics) -> Dynamics:
    return dynamics._replace(initial_mean=torch.zeros_like(dynamics.initial_mean))


def evaluate(problem: Problem, duals: Tensor) -> Point:
    dynamics, first, counts, weights, loadings, baselines = problem
    size = loadings.shape[1]
    residual = weights * (counts - duals)
    precision = ((weights * duals).T @ (loadings[:, :, None] * loadings[:, None]).flatten(1)).view(1, -1, size, size)
    shift = (residual.T @ loadings)[None]
    shifted = smooth(dynamics, Potentials(torch.zeros_like(precision), shift), first)
    narrowed = smooth(_centred(dynamics), Potentials(precision, torch.zeros_like(shift)), first)
    mean, variance = problem.log_rates(shifted.mean[0], narrowed.covariance[0])
    log_duals = duals.log()
    slope = torch.where(weights > 0, log_duals - mean - variance / 2, 0.0)
    value = (
        (weights * duals * (log_duals - 1)).sum()
        + (residual * baselines).sum()
        + shifted.log_normalizer
        + narrowed.log_normalizer
    )
    gap = (weights * duals * ((-slope).expm1() + slope)).sum()
    potentials = Potentials(precision, shift + (precision @ shifted.mean[..., None])[..., 0])
    return Point(duals, float(value), float(gap), potentials, slope)


def minimize(problem: Problem, duals: Tensor, tolerance: float) -> Point:
    """Take Newton steps until the duality gap is below the tolerance.

    The Hessian, without its small part from the variances, is diagonal plus the loaded prior covariance.
    By Woodbury's identity, inverting it is one more solve of the chain.
    """
    point = evaluate(problem, duals)
    for _ in range(_MOST_STEPS):
        if point.gap < tolerance:
            break
        shift = ((problem.weights * point.duals * point.slope).T @ problem.loadings)[None]
        response = smooth(
            _centred(problem.dynamics), Potentials(point.potentials.precision, shift), problem.first
        ).mean[0]
        relative = torch.where(problem.weights > 0, problem.loadings @ response.T - point.slope, 0.0)
        for step in (1.0, 0.5, 0.2, 0.05, 0.01):
            # A straight line would leave the positive numbers; its tail is bent into an exponential.
            change = step * relative
            trial = evaluate(
                problem,
                point.duals * torch.where(change > -0.7, 1 + change, 0.3 * ((change + 0.7) / 0.3).clamp(min=-5).exp()),
            )
            if trial.value < point.value:
                break
        else:
            break
        point = trial
    return point
