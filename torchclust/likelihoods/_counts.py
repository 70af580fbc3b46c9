"""Expected log-likelihoods of counts whose log rate is Gaussian.

A dispersion is the ``alpha`` in ``variance = rate + alpha * rate**2``; ``None`` stands for the Poisson.
For the negative binomial, Jensen's inequality moves the expectation inside ``log(1 + alpha * rate)``.
That is the exact bound of the equivalent gamma-Poisson model under a factorised guide.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_DISPERSION = 1e-3
MOST_DISPERSION = 30.0
_LARGEST_LOG_RATE = 40.0


class Expectation(NamedTuple):
    """Arrays of shape (neurons, bins), zero in unobserved bins."""

    rate: Tensor
    weight: Tensor  # the precision of the Gaussian potential; the gradient in the mean is counts - weight


class Tally(NamedTuple):
    """How often each neuron has each count, which is all that the normalising terms need."""

    values: Tensor  # (values,)
    frequency: Tensor  # (neurons, values)


def expect(
    counts: Tensor, observed: Tensor | None, mean: Tensor, variance: Tensor, dispersion: Tensor | None
) -> Expectation:
    """Return the expected rate and the weight of each bin."""
    rate = torch.add(mean, variance, alpha=0.5).clamp_(max=_LARGEST_LOG_RATE).exp_()
    if observed is not None:
        rate *= observed
    if dispersion is None:
        return Expectation(rate, rate)
    alpha = dispersion.to(rate.dtype)[:, None]
    return Expectation(rate, (alpha * counts).add_(1).mul_(rate).div_((alpha * rate).add_(1)))


def row_sums(values: Tensor) -> Tensor:
    """Sum over the bins; torch sums in cascades, so float32 keeps about seven digits at any length."""
    return values.sum(1).double()


def kernel(counts: Tensor, mean: Tensor, rate: Tensor, dispersion: Tensor | None) -> Tensor:
    """Return each neuron's expected log-likelihood, without the terms in ``normalizer``."""
    if dispersion is None:
        return row_sums((counts * mean).sub_(rate))
    alpha = dispersion.to(rate.dtype)[:, None]
    return row_sums((counts * mean).addcmul_((alpha * rate).log1p_(), counts + 1 / alpha, value=-1))


def normalizer(tally: Tally, dispersion: Tensor | None) -> Tensor:
    """Return the terms of each neuron's log-likelihood that do not depend on its rate."""
    terms = -torch.lgamma(tally.values + 1)
    if dispersion is not None:
        shape = 1 / dispersion[:, None]
        terms = terms + torch.lgamma(tally.values + shape) - torch.lgamma(shape) - tally.values * shape.log()
    return (tally.frequency * terms).sum(1)


def dispersion_sums(expectation: Expectation, dispersion: Tensor) -> Tensor:
    """Return the (3, neurons) sums over bins that ``improve_dispersion`` needs."""
    scaled = dispersion.to(expectation.rate.dtype)[:, None] * expectation.rate
    parts = scaled.log1p(), expectation.weight, (scaled / (1 + scaled)).square_()
    return torch.stack([row_sums(part) for part in parts])


def improve_dispersion(tally: Tally, sums: Tensor, dispersion: Tensor, step: float) -> Tensor:
    """Take a step of Fisher scoring."""
    shape = 1 / dispersion[:, None]
    from_counts = shape * (torch.digamma(tally.values + shape) - torch.digamma(shape)) - tally.values
    slope = sums[0] / dispersion - sums[1] - (tally.frequency * from_counts).sum(1)  # in log(dispersion)
    # The information is sums[2] / 2 near the Poisson, and greater when counts are very dispersed.
    information = sums[2] / 2 * (1 + dispersion) + 1e-12
    target = torch.minimum(dispersion * (1 + step * slope / information).clamp(min=0.2), 3 * dispersion + 0.1)
    return target.clamp(LEAST_DISPERSION, MOST_DISPERSION)


def predicted_rate(mean: Tensor, variance: Tensor) -> Tensor:
    """The mean of the log-normal, with its variance capped: where nothing is observed, the far tail would dominate."""
    return (mean + variance.clamp(max=4.0) / 2).clamp(-60, 30).exp()
