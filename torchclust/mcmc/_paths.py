"""Kernels for whole latent paths, and for their dynamics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchclust._utils.errors import require
from torchclust.dynamics._chains import Dynamics, Potentials, compiled
from torchclust.dynamics._process import Kernel, state_space
from torchclust.mcmc._chains import accept
from torchclust.mcmc._regression import Observations


class PathPrior(NamedTuple):
    """Linear dynamics over a state whose first coordinates are the latents."""

    dynamics: Dynamics
    first: np.ndarray

    @classmethod
    def linear(cls, transition: np.ndarray, noise: np.ndarray, first: np.ndarray) -> PathPrior:
        parts = transition, noise, np.eye(len(noise)), np.zeros(len(noise))
        return cls(Dynamics(*(torch.from_numpy(part[None]) for part in parts)), first)

    @classmethod
    def matern(cls, log_scales: np.ndarray, first: np.ndarray) -> PathPrior:
        """From (2, latents) log time scales in bins and log standard deviations."""
        time, sd = torch.from_numpy(log_scales[:, None]).exp()
        empty = Potentials(torch.zeros(0, len(time.T), len(time.T)), torch.zeros(0, len(time.T)))
        return cls(state_space(Kernel((-1 / time).exp(), sd**2), empty, matern=True)[0], first)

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
        transition, noise, initial = (part.numpy()[0] for part in self.dynamics[:3])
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

    The augmentation is a Gibbs step for negative binomial counts. Poisson counts borrow it as a proposal, with a
    dispersion of one over ``shape``, and a Metropolis-Hastings step corrects it.
    """
    draw = require("polyagamma", "The exact sampler of the latents").random_polyagamma
    stand_in = data if data.dispersion is not None else data._replace(dispersion=np.full((len(loadings), 1), 1 / shape))
    assert stand_in.dispersion is not None
    known = data.offset + np.log(stand_in.dispersion)
    added = loadings @ path.T
    weights = draw(data.counts + 1 / stand_in.dispersion, known + added, random_state=rng) * data.observed
    proposal = prior.draw(
        weights, (data.counts - data.observed / stand_in.dispersion) / 2 - weights * known, loadings, rng
    )
    if data.dispersion is not None:
        return proposal, True
    old, new = ((data.terms(part)[0] - stand_in.terms(part)[0]).sum() for part in (added, loadings @ proposal.T))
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


def matern_scales(
    log_scales: np.ndarray,
    first: np.ndarray,
    potentials: tuple[np.ndarray, np.ndarray, np.ndarray],
    step: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """A random-walk step on one latent's scales, uniform within bounds, with the path integrated out."""
    proposal = log_scales.copy()
    proposal[:, rng.integers(log_scales.shape[1])] += step * rng.standard_normal(2)
    if not ((np.log([[0.2], [1e-3]]) <= proposal) & (proposal <= np.log([[500], [5]]))).all():
        return log_scales, False
    new, old = (PathPrior.matern(scales, first).solve(*potentials)[1] for scales in (proposal, log_scales))
    return (proposal, True) if accept(new - old, rng) else (log_scales, False)
