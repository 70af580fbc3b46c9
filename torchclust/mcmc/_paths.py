"""Kernels for whole latent paths, and for their dynamics."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchclust._utils.errors import require
from torchclust._utils.learned import Learned, Ranges
from torchclust.dynamics._base import Kernel, LatentDynamics
from torchclust.dynamics._chains import Dynamics, Potentials, compiled
from torchclust.likelihoods._counts import NegativeBinomial
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc._regression import Observations
from torchclust.mcmc._steps import accept

_SCALES = {"time scale": Learned(10.0, 0.2, 500.0), "standard deviation": Learned(1.0, 1e-3, 5.0)}


class PathPrior(NamedTuple):
    """Linear dynamics over a state whose first coordinates are the latents."""

    dynamics: Dynamics
    first: np.ndarray

    @classmethod
    def linear(cls, transition: np.ndarray, noise: np.ndarray, first: np.ndarray) -> PathPrior:
        parts = transition, noise, np.eye(len(noise)), np.zeros(len(noise))
        return cls(Dynamics(*(torch.from_numpy(part[None]) for part in parts)), first)

    @classmethod
    def stationary(cls, dynamics: LatentDynamics, scales: np.ndarray, first: np.ndarray) -> PathPrior:
        """From the result of ``kernel_scales``."""
        time, sd = torch.from_numpy(scales[:2, None]).exp()
        shape = Ranges(dynamics.parameters, "cpu").natural(torch.from_numpy(scales[2:].T[None]))
        return cls(Kernel((-1 / time).exp(), sd**2, shape, dynamics).chain(), first)

    def solve(
        self, weights: np.ndarray, working: np.ndarray, loadings: np.ndarray, noise: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, float]:
        """The mean path and the log normaliser, given each neuron's Gaussian potential on its log rate."""
        size = self.dynamics.noise.shape[-1]
        latents = loadings.shape[1]
        if size > latents:
            loadings = np.pad(loadings, ((0, 0), (0, size - latents)))
        precision = weights.T @ (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
        potentials = Potentials(
            torch.from_numpy(precision.reshape(1, -1, size, size)),
            torch.from_numpy((working.T @ loadings + noise)[None]),
        )
        moments = compiled.smooth(self.dynamics, potentials, torch.from_numpy(self.first))
        return moments.mean.numpy()[0, :, :latents], float(moments.log_normalizer)

    def draw(
        self, weights: np.ndarray, working: np.ndarray, loadings: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Perturb the shift by noise whose covariance is the posterior precision; the mean is then an exact draw."""
        dynamics = self.dynamics
        transition, noise, initial = (
            part.numpy()[0] for part in (dynamics.transition, dynamics.noise, dynamics.initial)
        )
        white = rng.standard_normal((len(self.first), len(noise)))
        steps = white @ np.linalg.inv(np.linalg.cholesky(noise))
        steps[self.first] = 0
        perturbation = steps - np.roll(steps, -1, 0) @ transition
        perturbation[self.first] += white[self.first] @ np.linalg.inv(np.linalg.cholesky(initial))
        return self.solve(
            weights, working + np.sqrt(weights) * rng.standard_normal(weights.shape), loadings, perturbation
        )[0]


def laplace_potentials(
    prior: PathPrior, data: Observations, loadings: np.ndarray, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Expand the likelihood at the most probable path, found by Newton's method from this one."""
    added = loadings @ path.T
    for _ in range(30):
        _, slope, weights = data.terms(added)
        working = slope + weights * added
        change = loadings @ prior.solve(weights, working, loadings)[0].T - added
        if np.abs(change).max() < 0.05:  # the expansion is then off by a part in a thousand
            break
        added = added + np.minimum(change, 2)
    return weights, working


def polya_gamma(
    prior: PathPrior, data: Observations, loadings: np.ndarray, path: np.ndarray, shape: float, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Algorithm 1 of Wei et al.: an exact transition; also returns whether it was accepted.

    The augmentation is a Gibbs step for negative binomial counts. Any other likelihood borrows it as a proposal,
    with a dispersion of one over ``shape``, and a Metropolis-Hastings step corrects it.
    """
    draw = require("polyagamma", "The exact sampler of the latents").random_polyagamma
    is_exact = data.emission.dispersion is not None
    borrowed = Emission(NegativeBinomial(), torch.full((len(loadings), 1), 1 / shape, dtype=torch.float64))
    stand_in = data if is_exact else data._replace(emission=borrowed)
    dispersion = stand_in.emission.parameters.numpy()
    known = data.offset + np.log(dispersion)
    added = loadings @ path.T
    weights = draw(data.counts + 1 / dispersion, known + added, random_state=rng) * data.observed
    proposal = prior.draw(weights, (data.counts - data.observed / dispersion) / 2 - weights * known, loadings, rng)
    if is_exact:
        return proposal, True
    old, new = ((data.fit(part) - stand_in.fit(part)).sum() for part in (added, loadings @ proposal.T))
    return (proposal, True) if accept(new - old, rng) else (path, False)


def inverse_wishart(freedom: float, scatter: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By Bartlett's decomposition."""
    bartlett = np.tril(rng.standard_normal(scatter.shape), -1) + np.diag(
        np.sqrt(rng.chisquare(freedom - np.arange(len(scatter))))
    )
    root = np.linalg.solve(bartlett, np.linalg.cholesky(scatter).T)
    return root.T @ root


class DynamicsPrior(NamedTuple):
    """Inverse-Wishart noise, and a matrix normal transition around ``decay`` times the identity."""

    decay: float = 1.0
    precision: float = 1.0
    scatter: float = 1e-4
    freedom: float = 2.0  # beyond the dimension

    def log_density(self, transition: np.ndarray, noise: np.ndarray, blocks: list[np.ndarray], coupled: bool) -> float:
        """Up to a constant, and over the logs of the innovations' standard deviations, as ``walk_noise`` needs it."""
        gap = transition - self.decay * np.eye(len(noise))
        total = 0.0
        for block in blocks:
            own = noise[block[:, None], block]
            scatter = self.scatter * np.eye(len(block)) + self.precision * gap[block] @ gap[block].T
            freedom = self.freedom + len(block) + (len(noise) if coupled else len(block))
            total -= (freedom * np.linalg.slogdet(own)[1] + np.trace(np.linalg.solve(own, scatter))) / 2
        return total

    def draw(
        self, path: np.ndarray, first: np.ndarray, blocks: list[np.ndarray], coupled: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw a transition and a block-diagonal noise.

        Each block depends on all latents if ``coupled``, else on its own.
        """
        size = path.shape[1]
        later = np.flatnonzero(~first)
        pairs = np.hstack([path[later - 1], path[later]])
        identity = np.eye(size)
        imagined = np.hstack([identity, self.decay * identity])
        moments = pairs.T @ pairs + self.precision * imagined.T @ imagined
        transition = 0 * identity
        noise = 0 * identity
        for block in blocks:
            inputs = np.arange(size) if coupled else block
            outputs = size + block
            root = np.linalg.inv(np.linalg.cholesky(moments[inputs[:, None], inputs]))
            explained = root @ moments[inputs[:, None], outputs]
            scatter = moments[outputs[:, None], outputs] - explained.T @ explained + self.scatter * np.eye(len(block))
            noise[block[:, None], block] = drawn = inverse_wishart(self.freedom + len(block) + len(later), scatter, rng)
            transition[block[:, None], inputs] = (
                explained.T + np.linalg.cholesky(drawn) @ rng.standard_normal(explained.T.shape)
            ) @ root
        return transition, noise


def walk_noise(
    transition: np.ndarray,
    noise: np.ndarray,
    log_prior: Callable[[np.ndarray, np.ndarray], float],
    first: np.ndarray,
    potentials: tuple[np.ndarray, np.ndarray, np.ndarray],
    step: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """A random-walk step on the sizes of the innovations, with the path integrated out.

    A path all but fixes them, although the counts say little about its roughness. So the conjugate step only creeps.
    """
    factors = np.exp(step * rng.standard_normal(len(noise)) / len(noise) ** 0.5)
    proposal = noise * np.outer(factors, factors)
    new, old = (
        PathPrior.linear(transition, each, first).solve(*potentials)[1] + log_prior(transition, each)
        for each in (proposal, noise)
    )
    return (proposal, True) if accept(new - old, rng) else (noise, False)


def kernel_scales(kernel: Kernel) -> np.ndarray:
    """A column per latent: the logs of its time scale in bins and its standard deviation, then its own parameters."""
    time = np.clip(-1 / np.log(kernel.decay[0].numpy()), 0.21, 499)
    sd = np.clip(kernel.variance[0].numpy(), 1.1e-6, 24) ** 0.5
    return np.vstack([np.log([time, sd]), Ranges(kernel.dynamics.parameters, "cpu").free(kernel.shape[0]).numpy().T])


def walk_scales(
    dynamics: LatentDynamics,
    scales: np.ndarray,
    first: np.ndarray,
    potentials: tuple[np.ndarray, np.ndarray, np.ndarray],
    step: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """A random-walk step on one latent's ``kernel_scales``, uniform within bounds, with the path integrated out."""
    proposal = scales.copy()
    proposal[:, rng.integers(scales.shape[1])] += step * rng.standard_normal(len(scales))
    if not Ranges({**_SCALES, **dynamics.parameters}, "cpu").contain(torch.from_numpy(proposal.T)).all():
        return scales, False
    new, old = (PathPrior.stationary(dynamics, each, first).solve(*potentials)[1] for each in (proposal, scales))
    return (proposal, True) if accept(new - old, rng) else (scales, False)
