"""Kernels for each neuron's coefficients given its regressors, batched over neurons."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchclust.likelihoods._base import Expectation, Tally
from torchclust.likelihoods._counts import NegativeBinomial
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc._steps import accept


class Observations(NamedTuple):
    """Some neurons' counts, and the part of their log rates that is held still."""

    counts: np.ndarray  # (neurons, bins)
    observed: np.ndarray
    offset: np.ndarray
    emission: Emission

    def _expectation(self, log_rate: np.ndarray) -> Expectation:
        counts, observed, mean = (torch.from_numpy(part) for part in (self.counts, self.observed, log_rate))
        return self.emission.expect(counts, observed, mean, None)

    def repeated(self, times: int) -> Observations:
        """All the neurons, so many times over."""
        rows = np.tile(np.arange(len(self.counts)), times)
        emission = self.emission.take(torch.from_numpy(rows))
        return Observations(self.counts[rows], self.observed[rows], self.offset[rows], emission)

    def fit(self, added: np.ndarray) -> np.ndarray:
        """Each neuron's log-likelihood up to a constant, when this is added to its log rates."""
        return self._expectation(added + self.offset).value.numpy()

    def terms(self, added: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, and its slope and curvature in each bin's log rate."""
        expectation = self._expectation(added + self.offset)
        return expectation.value.numpy(), expectation.gradient.numpy(), expectation.curvature.numpy()

    def log_likelihood(self, added: np.ndarray) -> np.ndarray:
        """Each neuron's, with all its constants."""
        tally = Tally(torch.from_numpy(self.counts), torch.from_numpy(self.observed))
        return self.fit(added + np.zeros(self.counts.shape)) + self.emission.constant(tally).numpy()

    def typical_curvature(self) -> np.ndarray:
        """With the counts in place of the rates, so that it does not depend on a chain's state."""
        return self._expectation(np.log(np.maximum(self.counts, 1e-20))).curvature.numpy()


class Regression(NamedTuple):
    """Log rates that are linear in coefficients with a Gaussian prior. The first regressor is a constant."""

    data: Observations
    regressors: np.ndarray  # (bins, coefficients)
    prior_mean: np.ndarray  # (coefficients,) or (neurons, coefficients)
    prior_precision: np.ndarray  # (coefficients, coefficients), or that for each neuron

    def log_density(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each neuron's log joint density, its gradient, and the bins' curvatures."""
        fit, slope, curvature = self.data.terms(coefficients @ self.regressors.T)
        prior_gradient = np.matvec(self.prior_precision, self.prior_mean - coefficients)
        prior = (
            np.vecdot(prior_gradient, coefficients - self.prior_mean)
            + np.linalg.slogdet(self.prior_precision / (2 * np.pi))[1]
        )
        return fit + prior / 2, slope @ self.regressors + prior_gradient, curvature

    def information(self, weights: np.ndarray) -> np.ndarray:
        size = self.regressors.shape[1]
        products = (self.regressors[:, :, None] * self.regressors[:, None]).reshape(-1, size * size)
        return (weights @ products).reshape(-1, size, size) + self.prior_precision

    def root(self) -> np.ndarray:
        """A root of roughly the posterior covariance, which is the same wherever the chain is."""
        return np.linalg.inv(np.linalg.cholesky(self.information(self.data.typical_curvature()))).mT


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
        momentum = momentum + steps / 2 * np.matvec(root.mT, gradient)
        position = position + steps * np.matvec(root, momentum)
        density, gradient, _ = model.log_density(position)
        momentum = momentum + steps / 2 * np.matvec(root.mT, gradient)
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
        proposal = start + steps[:, None] * np.matvec(root, rng.standard_normal(start.shape))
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
        whitened = np.matvec(self.factor.mT, coefficients - self.mean)
        return (
            self.model.log_density(coefficients)[0]
            - self.log_peak
            + np.vecdot(whitened, whitened) / 2
            - self.log_evidence
        )


def poisson_gamma_evidence(data: Observations, baselines: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Section 2.3 of Wei et al.: as if each bin drew its own standard normal loading, and the rate were gamma."""
    dispersion = torch.from_numpy(np.maximum((factors**2).sum(1), 1e-6))
    if (own := data.emission.dispersion) is not None:
        dispersion = dispersion + own[:, None] * (1 + dispersion)
    law = NegativeBinomial().distribution(torch.from_numpy(baselines[:, None] + data.offset), dispersion)
    return (law.log_prob(torch.from_numpy(data.counts)).numpy() * data.observed).sum(1)
