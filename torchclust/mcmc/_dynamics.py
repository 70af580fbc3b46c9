"""The two priors on the latents' dynamics: stationary with uniform scales, and linear with a conjugate prior.

Each also writes one latent's parameters as ``size`` coordinates, which its prior makes standard normal.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammainc, gammaincinv, multigammaln, ndtr, ndtri

from torchclust._utils.learned import Learned, Ranges
from torchclust.dynamics._base import Kernel, LatentDynamics
from torchclust.mcmc._gaussians import PathPrior

_SCALES = {"time scale": Learned(10.0, 0.2, 500.0), "standard deviation": Learned(1.0, 1e-3, 5.0)}


def _normal(share: np.ndarray) -> np.ndarray:
    return ndtri(share.clip(1e-15, 1 - 1e-15))


def kernel_scales(kernel: Kernel) -> np.ndarray:
    """A column per latent: the logs of its time scale in bins and its standard deviation, then its own parameters."""
    time = np.clip(-1 / np.log(kernel.decay[0].numpy()), 0.21, 499)
    sd = np.clip(kernel.variance[0].numpy(), 1.1e-6, 24) ** 0.5
    return np.vstack([np.log([time, sd]), Ranges(kernel.dynamics.parameters, "cpu").free(kernel.shape[0]).numpy().T])


def autoregression(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The decays and the innovations' variances that have these ``kernel_scales``."""
    decay = np.exp(-np.exp(-scales[0]))
    return decay, np.exp(2 * scales[1]) * (1 - decay**2)


class Stationary:
    """Each latent's ``kernel_scales`` are uniform within their ranges."""

    def __init__(self, dynamics: LatentDynamics) -> None:
        self.dynamics = dynamics
        self._ranges = ranges = Ranges({**_SCALES, **dynamics.parameters}, "cpu")
        self._low, self._high = (ranges.free(end).numpy() for end in (ranges.low, ranges.high))
        self.size = len(self._low)

    def contains(self, scales: np.ndarray) -> bool:
        return bool(((self._low <= scales.T) & (self._high >= scales.T)).all())

    def natural(self, scales: np.ndarray) -> np.ndarray:
        """The time scales, standard deviations and own parameters, in the shape of the scales."""
        return self._ranges.natural(torch.from_numpy(scales.mT)).numpy().mT

    def prior(self, scales: np.ndarray, first: np.ndarray) -> PathPrior:
        """From (size, latents) scales, or several sets of them."""
        values = torch.from_numpy(self.natural(np.array(scales, ndmin=3)))
        chain = Kernel((-1 / values[:, 0]).exp(), values[:, 1] ** 2, values[:, 2:].mT, self.dynamics).chain()
        return PathPrior(chain.transition.numpy(), chain.noise.numpy(), chain.initial.numpy(), first)

    def coordinates(self, scales: np.ndarray) -> np.ndarray:
        """Of shape (latents, size)."""
        return _normal((scales.T - self._low) / (self._high - self._low))

    def scales(self, coordinates: np.ndarray) -> np.ndarray:
        return (self._low + (self._high - self._low) * ndtr(coordinates)).mT

    def prior_at(self, coordinates: np.ndarray, first: np.ndarray) -> PathPrior:
        return self.prior(self.scales(coordinates), first)


def inverse_wishart(freedom: float, scatter: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By Bartlett's decomposition."""
    bartlett = np.tril(rng.standard_normal(scatter.shape), -1) + np.diag(
        np.sqrt(rng.chisquare(freedom - np.arange(len(scatter))))
    )
    root = np.linalg.solve(bartlett, np.linalg.cholesky(scatter).T)
    return root.T @ root


def wishart_evidence(freedom: float, prior: float, scatter: np.ndarray, count: int) -> np.ndarray:
    """Of ``count`` normal vectors, whose covariance is inverse Wishart with ``prior`` times the identity as its scale.

    ``scatter`` is the posterior's scale, or several.
    """
    size = scatter.shape[-1]
    gammas = multigammaln((freedom + count) / 2, size) - multigammaln(freedom / 2, size)
    volumes = freedom * size * np.log(prior) - (freedom + count) * np.linalg.slogdet(scatter)[1]
    return gammas + (volumes - count * size * np.log(np.pi)) / 2


class Linear(NamedTuple):
    """Inverse-Wishart noise, and a matrix normal transition around ``decay`` times the identity.

    The noise is diagonal in ``blocks``. Each block depends on all latents if ``coupled``, else on its own.
    """

    decay: float = 1.0
    precision: float = 1.0
    scatter: float = 1e-4
    freedom: float = 2.0  # beyond the dimension

    @property
    def size(self) -> int:
        return 2

    def log_density(self, transition: np.ndarray, noise: np.ndarray, blocks: list[np.ndarray], coupled: bool) -> float:
        """Up to a constant, and over the logs of the innovations' standard deviations."""
        gap = transition - self.decay * np.eye(len(noise))
        total = 0.0
        for block in blocks:
            own = noise[block[:, None], block]
            scatter = self.scatter * np.eye(len(block)) + self.precision * gap[block] @ gap[block].T
            freedom = self.freedom + len(block) + (len(noise) if coupled else len(block))
            total -= (freedom * np.linalg.slogdet(own)[1] + np.trace(np.linalg.solve(own, scatter))) / 2
        return total

    def _regressions(
        self, path: np.ndarray, first: np.ndarray, blocks: list[np.ndarray], coupled: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Each block, its inputs, a root of their inverse moments, what they explain, and the scatter that is left."""
        size = path.shape[1]
        later = np.flatnonzero(~first)
        pairs = np.hstack([path[later - 1], path[later]])
        imagined = np.hstack([np.eye(size), self.decay * np.eye(size)])
        moments = pairs.T @ pairs + self.precision * imagined.T @ imagined
        for block in blocks:
            inputs = np.arange(size) if coupled else block
            outputs = size + block
            root = np.linalg.inv(np.linalg.cholesky(moments[inputs[:, None], inputs]))
            explained = root @ moments[inputs[:, None], outputs]
            scatter = moments[outputs[:, None], outputs] - explained.T @ explained + self.scatter * np.eye(len(block))
            yield block, inputs, root, explained, scatter

    def draw(
        self, path: np.ndarray, first: np.ndarray, blocks: list[np.ndarray], coupled: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The transition and the noise, given a (bins, latents) path."""
        transition, noise = np.zeros((2, path.shape[1], path.shape[1]))
        for block, inputs, root, explained, scatter in self._regressions(path, first, blocks, coupled):
            drawn = inverse_wishart(self.freedom + len(block) + (~first).sum(), scatter, rng)
            noise[block[:, None], block] = drawn
            transition[block[:, None], inputs] = (
                explained.T + np.linalg.cholesky(drawn) @ rng.standard_normal(explained.T.shape)
            ) @ root
        return transition, noise

    def log_evidence(self, path: np.ndarray, first: np.ndarray, blocks: list[np.ndarray], coupled: bool) -> float:
        """The density of a path's steps, with the transition and the noise integrated out."""
        total = 0.0
        for block, _, root, _, scatter in self._regressions(path, first, blocks, coupled):
            total += len(block) * np.log(self.precision**0.5 * root.diagonal()).sum()
            total += wishart_evidence(self.freedom + len(block), self.scatter, scatter, int((~first).sum()))
        return float(total)

    # Coordinates are for latents that each go their own way.

    def coordinates(self, decay: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of shape (latents, 2)."""
        share = gammainc((self.freedom + 1) / 2, self.scatter / noise / 2)
        return np.stack([_normal(share), (decay - self.decay) * np.sqrt(self.precision / noise)], -1)

    def prior_at(self, coordinates: np.ndarray, first: np.ndarray) -> PathPrior:
        share = ndtr(coordinates[..., 0]).clip(1e-15, 1 - 1e-15)
        noise = self.scatter / gammaincinv((self.freedom + 1) / 2, share) / 2
        decay = self.decay + np.sqrt(noise / self.precision) * coordinates[..., 1]
        identity = np.eye(noise.shape[-1])
        return PathPrior.linear(decay[..., None] * identity, noise[..., None] * identity, first)
