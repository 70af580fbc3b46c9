"""Kernels for each neuron's coefficients given its regressors, batched over neurons."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from torchclust.mcmc._chains import accept


class Observations(NamedTuple):
    """Some neurons' counts, and the part of their log rates that is held still."""

    counts: np.ndarray  # (neurons, bins)
    observed: np.ndarray
    offset: np.ndarray
    dispersion: np.ndarray | None  # (neurons, 1)

    def terms(self, added: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each neuron's log-likelihood up to a constant, and its slope and curvature in each bin's log rate."""
        log_rate = np.minimum(added + self.offset, 50)
        rate = np.exp(log_rate)
        rate *= self.observed
        fit = np.vecdot(self.counts, log_rate)
        if self.dispersion is None:
            return fit - rate.sum(1), self.counts - rate, rate
        damping = 1 + self.dispersion * rate
        total = self.counts + 1 / self.dispersion
        weight = total * self.dispersion * rate / damping
        return fit - np.vecdot(total, np.log(damping)), self.counts - weight, weight / damping

    def log_likelihood(self, added: np.ndarray) -> np.ndarray:
        """Each neuron's, with all its constants."""
        constant = -gammaln(self.counts + 1)
        if self.dispersion is not None:
            shape = 1 / self.dispersion
            constant += gammaln(self.counts + shape) - gammaln(shape) - self.counts * np.log(shape)
        return self.terms(added)[0] + constant.sum(1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.matvec(matrices, vectors)


class Regression(NamedTuple):
    """Log rates that are linear in coefficients with a Gaussian prior. The first regressor is a constant."""

    data: Observations
    regressors: np.ndarray  # (bins, coefficients)
    prior_mean: np.ndarray  # (coefficients,) or (neurons, coefficients)
    prior_precision: np.ndarray  # (coefficients, coefficients), or that for each neuron

    def log_density(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each neuron's log joint density, its gradient, and the bins' curvatures."""
        fit, slope, curvature = self.data.terms(coefficients @ self.regressors.T)
        pull = np.matvec(self.prior_precision, self.prior_mean - coefficients)
        prior = (
            np.vecdot(pull, coefficients - self.prior_mean) + np.linalg.slogdet(self.prior_precision / (2 * np.pi))[1]
        )
        return fit + prior / 2, slope @ self.regressors + pull, curvature

    def information(self, weights: np.ndarray) -> np.ndarray:
        size = self.regressors.shape[1]
        products = (self.regressors[:, :, None] * self.regressors[:, None]).reshape(-1, size * size)
        return (weights @ products).reshape(-1, size, size) + self.prior_precision

    def root(self) -> np.ndarray:
        """A root of roughly the posterior covariance. The counts stand in for the rates, so it ignores the state."""
        counts = self.data.counts
        dispersion = self.data.dispersion
        return np.linalg.inv(
            np.linalg.cholesky(self.information(counts if dispersion is None else counts / (1 + dispersion * counts)))
        ).mT


def hamiltonian(
    model: Regression, start: np.ndarray, step: float, rng: np.random.Generator, leaps: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    """One HMC transition per neuron; also returns which were accepted."""
    root = model.root()
    steps = step * rng.uniform(0.5, 1.0, (len(start), 1))
    momentum = rng.standard_normal(start.shape)
    position = start
    density, gradient, _ = model.log_density(start)
    before = density - np.vecdot(momentum, momentum) / 2
    for _ in range(leaps):
        momentum = momentum + steps / 2 * _times(root.mT, gradient)
        position = position + steps * _times(root, momentum)
        density, gradient, _ = model.log_density(position)
        momentum = momentum + steps / 2 * _times(root.mT, gradient)
    accepted = accept(density - np.vecdot(momentum, momentum) / 2 - before, rng)
    return np.where(accepted[:, None], position, start), accepted


def metropolis(
    model: Regression, start: np.ndarray, steps: np.ndarray, rng: np.random.Generator, repeats: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    """Random-walk steps shaped like the posterior, each neuron with its own size; also returns the acceptance rates."""
    root = model.root()
    density = model.log_density(start)[0]
    rate = np.zeros(len(start))
    for _ in range(repeats):
        proposal = start + steps[:, None] * _times(root, rng.standard_normal(start.shape))
        proposed = model.log_density(proposal)[0]
        accepted = accept(proposed - density, rng)
        start = np.where(accepted[:, None], proposal, start)
        density = np.where(accepted, proposed, density)
        rate = rate + accepted / repeats
    return start, rate


class Laplace:
    """A Gaussian near each neuron's posterior, and the marginal likelihood that it implies.

    It takes a fixed number of Newton steps from a fixed start, so it can serve as an independence proposal.
    """

    def __init__(self, model: Regression, steps: int = 3) -> None:
        self.model = model
        data = model.data
        self.mean = np.zeros((len(data.counts), model.regressors.shape[1]))
        self.mean[:, 0] = np.log(
            (data.counts.sum(1) + 0.5) / ((np.exp(np.minimum(data.offset, 50)) * data.observed).sum(-1) + 0.5)
        )
        for _ in range(steps):
            density, gradient, curvature = model.log_density(self.mean)
            information = model.information(curvature)
            change = np.linalg.solve(information, gradient[..., None])[..., 0]
            change /= np.maximum(1, (change @ model.regressors.T).max(1, keepdims=True) / 3)
            self.mean = self.mean + change
        self.factor = np.linalg.cholesky(information)
        self.log_peak = np.log(np.diagonal(self.factor, axis1=1, axis2=2) / np.sqrt(2 * np.pi)).sum(1)
        self.log_evidence = density + np.vecdot(gradient, change) / 2 - self.log_peak

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean + np.linalg.solve(self.factor.mT, rng.standard_normal(self.mean.shape)[..., None])[..., 0]

    def correction(self, coefficients: np.ndarray) -> np.ndarray:
        """The log ratio of the exact joint density to this approximation of it."""
        whitened = _times(self.factor.mT, coefficients - self.mean)
        return (
            self.model.log_density(coefficients)[0]
            - self.log_peak
            + np.vecdot(whitened, whitened) / 2
            - self.log_evidence
        )


def poisson_gamma_evidence(data: Observations, baselines: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Section 2.3 of Wei et al.: as if each bin drew its own standard normal loading, and the rate were gamma."""
    spread = np.maximum((factors**2).sum(1), 1e-6)
    if data.dispersion is not None:
        spread = spread + data.dispersion * (1 + spread)
    return data._replace(dispersion=spread).log_likelihood(baselines[:, None])
