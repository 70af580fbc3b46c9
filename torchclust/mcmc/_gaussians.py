"""The posterior of whole paths given their dynamics and loadings, and its Laplace approximation.

Every array has a first axis over several sets of parameters, which are solved as one banded system. Densities leave out
their powers of 2 pi, which cancel between a posterior and its approximation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cholesky_banded, lapack

from torchclust.mcmc._regression import Observations

_RIDGE = 1e-13  # unstable dynamics leave an unobserved stretch with less precision than rounding can hold
_CERTAIN = 1e24  # the precision of a value that is given


class PathPrior(NamedTuple):
    """Linear dynamics over a state whose first coordinates are the latents."""

    transition: np.ndarray  # (sets, state, state)
    noise: np.ndarray
    initial: np.ndarray
    first: np.ndarray  # (bins,) where a trial starts

    @classmethod
    def linear(cls, transition: np.ndarray, noise: np.ndarray, first: np.ndarray) -> PathPrior:
        """From one set of matrices, or several. Trials start from a standard normal."""
        transition, noise = np.array(transition, ndmin=3), np.array(noise, ndmin=3)
        return cls(transition, noise, np.broadcast_to(np.eye(noise.shape[-1]), noise.shape), first)

    def band(self) -> np.ndarray:
        """The precision, of shape (sets, bins, state, 2 x state): each column from its diagonal downward."""
        size = self.noise.shape[-1]
        step, start = np.linalg.inv(self.noise), np.linalg.inv(self.initial)
        onward = step @ self.transition
        blocks = np.zeros((len(step), 2, 2, 3 * size, size))  # by whether a bin is first, and whether it is last
        blocks[:, :, :, :size] = np.stack([step, start], 1)[:, :, None]
        blocks[:, :, 0, :size] += (self.transition.mT @ onward)[:, None]
        blocks[:, :, 0, size : 2 * size] = -onward[:, None]
        column = np.arange(size)[:, None]
        kinds = blocks[..., column + np.arange(2 * size), column].reshape(len(step), 4, size, 2 * size)
        return np.take(kinds, 2 * self.first + np.append(self.first[1:], True), axis=1)

    def log_density(self, states: np.ndarray) -> np.ndarray:
        """Of (sets, bins, state) states."""
        steps = (states[:, 1:] - states[:, :-1] @ self.transition.mT)[:, ~self.first[1:]]
        total = np.zeros(len(states))
        for values, covariance in ((steps, self.noise), (states[:, self.first], self.initial)):
            total -= values.shape[1] * np.linalg.slogdet(covariance)[1] / 2
            total -= (np.linalg.inv(covariance) * (values.mT @ values)).sum((1, 2)) / 2
        return total

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Of shape (sets, bins, state)."""
        nothing = np.zeros((len(self.noise), 1, len(self.first)))
        prior = Gaussian(self.band(), nothing, nothing, nothing[..., :1])
        return prior.at(prior.noise(rng)).states

    def completed(self, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the rest of the states, given (sets, bins, latents) paths."""
        latents = paths.shape[2]
        if latents == self.noise.shape[-1]:
            return paths
        certain = np.full(paths.mT.shape, _CERTAIN)
        given = Gaussian(self.band(), certain, certain * paths.mT, np.eye(latents)[None])
        return np.concatenate([paths, given.at(given.noise(rng)).states[..., latents:]], 2)


class Baselines(NamedTuple):
    """A normal prior, for baselines that are drawn together with the paths."""

    mean: float
    sd: float


class Point(NamedTuple):
    states: np.ndarray  # (sets, bins, state)
    baselines: np.ndarray  # (sets, neurons), or (sets, 0) where they are held

    def log_rates(self, loadings: np.ndarray) -> np.ndarray:
        """(sets, neurons, bins): what it adds to them."""
        added = loadings @ self.states[..., : loadings.shape[2]].mT
        return added + self.baselines[..., None] if self.baselines.size else added


class Gaussian:
    """A prior's ``band``, times ``exp(working * r - weights * r^2 / 2)`` for the (sets, neurons, bins) log rates.

    The precision has the Cholesky factor ``[[L, 0], [V', R]]``, over the states and then the baselines.
    """

    def __init__(
        self,
        band: np.ndarray,
        weights: np.ndarray,
        working: np.ndarray,
        loadings: np.ndarray,
        baselines: Baselines | None = None,
    ) -> None:
        self._shape = sets, _, size = band.shape[:3]
        neurons, latents = loadings.shape[1:]
        band = band.copy()
        for j in range(latents):
            band[:, :, j, : latents - j] += weights.mT @ (loadings[..., j:] * loadings[..., j, None])
        band[..., 0] *= 1 + _RIDGE
        self._root = cholesky_banded(band.reshape(-1, 2 * size).T, True, lower=True, check_finite=False)
        self.log_peak = np.log(self._root[0]).reshape(sets, -1).sum(1)

        sides = np.zeros((1 + (0 if baselines is None else neurons), *self._shape))
        sides[0, ..., :latents] = working.mT @ loadings
        if baselines is not None:
            sides[1:, ..., :latents] = (weights[..., None] * loadings[:, :, None]).swapaxes(0, 1)
        solved = lapack.dtbtrs(self._root, sides.reshape(len(sides), -1).T, "L")[0].T.reshape(len(sides), sets, -1)
        self._shift, self._border = solved[0], solved[1:].swapaxes(0, 1)
        self._corner, self._corner_shift = np.zeros((sets, 0, 0)), np.zeros((sets, 0))
        if baselines is not None:
            own = (weights.sum(2) + baselines.sd**-2)[..., None] * np.eye(neurons)
            self._corner = np.linalg.cholesky(own - self._border @ self._border.mT)
            shift = working.sum(2) + baselines.mean / baselines.sd**2 - np.matvec(self._border, self._shift)
            self._corner_shift = np.linalg.solve(self._corner, shift[..., None])[..., 0]
            self.log_peak += np.log(self._corner.diagonal(axis1=1, axis2=2)).sum(1)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((len(self._shift), self._shift.shape[1] + self._corner.shape[1]))

    def at(self, white: np.ndarray | None = None) -> Point:
        """The draw that standard normal ``white`` stands for; by default the mean."""
        baselines: np.ndarray
        side, baselines = self._shift, self._corner_shift
        if white is not None:
            side, baselines = side + white[:, : side.shape[1]], baselines + white[:, side.shape[1] :]
        if baselines.size:
            baselines = np.linalg.solve(self._corner.mT, baselines[..., None])[..., 0]
            side = side - np.vecmat(baselines, self._border)
        return Point(lapack.dtbtrs(self._root, side.reshape(-1, 1), "L", "T")[0].reshape(self._shape), baselines)

    def whitened(self, point: Point) -> np.ndarray:
        """The inverse of ``at``."""
        side = blas.dtbmv(len(self._root) - 1, self._root, point.states.ravel(), lower=1, trans=1)
        side = side.reshape(self._shift.shape) + np.vecmat(point.baselines, self._border) - self._shift
        return np.hstack([side, np.vecmat(point.baselines, self._corner) - self._corner_shift])


class Posterior(NamedTuple):
    prior: PathPrior
    data: Observations  # with its neurons repeated for each set
    loadings: np.ndarray  # (sets, neurons, latents)
    baselines: Baselines | None = None

    def laplace(self, log_rates: np.ndarray, steps: int = 30, tolerance: float = 0.05) -> Gaussian:
        """By Newton's method, from what a point adds to the log rates. That tolerance leaves a part in a thousand."""
        band = self.prior.band()
        shape = *self.loadings.shape[:2], band.shape[1]
        log_rates = np.broadcast_to(log_rates, shape)
        for step in range(steps):
            slope, weights = (
                part.reshape(shape) for part in self.data.terms(log_rates.reshape(-1, shape[2]).copy())[1:]
            )
            found = Gaussian(band, weights, slope + weights * log_rates, self.loadings, self.baselines)
            if step + 1 == steps:
                break
            change = found.at().log_rates(self.loadings) - log_rates
            if np.abs(change).max() < tolerance:
                break
            log_rates = log_rates + np.minimum(change, 2)
        return found

    def weighed(self, proposal: Gaussian, white: np.ndarray) -> tuple[Point, np.ndarray]:
        """A draw, and the log of its joint density with the counts over its density under the proposal."""
        point = proposal.at(white)
        fit = self.data.fit(point.log_rates(self.loadings).reshape(-1, len(self.prior.first)))
        joint = fit.reshape(len(white), -1).sum(1) + self.prior.log_density(point.states)
        if self.baselines is not None:
            mean, sd = self.baselines
            joint -= (((point.baselines - mean) / sd) ** 2 / 2 + np.log(sd)).sum(1)
        return point, np.nan_to_num(
            joint - proposal.log_peak + np.vecdot(white, white) / 2, nan=-np.inf, neginf=-np.inf
        )
