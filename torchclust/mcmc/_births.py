"""A whole cluster drawn afresh, with an importance weight whose mean is its evidence.

Each latent has a row of coordinates: those of its dynamics, then its neurons' loadings. The rows come from a mixture
that is tuned to the set of neurons, and the paths and baselines from the Laplace approximation given the rows. Any
mixture leaves the moves exact; a good one lets them be accepted.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from torchclust.mcmc._dynamics import Linear, Stationary
from torchclust.mcmc._gaussians import Baselines, Point, Posterior
from torchclust.mcmc._regression import Observations

_FROM_PRIOR = 0.2  # the share of rows that are drawn from their prior, which bounds the weights
_FIRST_SD = 0.4
_ROUNDS = 6
_FEWEST_EFFECTIVE = 6  # draws from which a round of tuning learns; weights are tempered to leave that many
_NEWTON_STEPS = 2
_COUNTS_PER_BATCH = 100_000


class Mixture(NamedTuple):
    """Independent rows, each from the standard normal or from one of some Gaussians, mirrored by ``signs`` or not.

    So it is symmetric in the sign and the order of factors, as their posterior is.
    """

    means: np.ndarray  # (components, coordinates)
    roots: np.ndarray  # of the covariances
    signs: np.ndarray  # (coordinates,)

    @classmethod
    def around(cls, means: np.ndarray, loadings: int) -> Mixture:
        size = means.shape[1]
        signs = np.where(np.arange(size) < size - loadings, 1.0, -1.0)
        return cls(means, np.tile(_FIRST_SD * np.eye(size), (len(means), 1, 1)), signs)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Of shape (count, components, coordinates): as many rows as there are components."""
        shape = count, len(self.means)
        white = rng.standard_normal((*shape, len(self.signs)))
        chosen = rng.integers(max(len(self.means), 1), size=shape)
        rows = self.means[chosen] + np.matvec(self.roots[chosen], white)
        rows = np.where(rng.random((*shape, 1)) < 0.5, rows, rows * self.signs)
        return np.where(rng.random((*shape, 1)) < _FROM_PRIOR, white, rows)

    def _log_shares(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row and its mirror image, and their (..., 2, components) densities relative to the prior's."""
        both = np.stack([rows, rows * self.signs], -2)
        white = np.matvec(np.linalg.inv(self.roots), both[..., None, :] - self.means)
        scale = np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(1) + np.log(2 * max(len(self.means), 1))
        return both, (np.vecdot(both, both)[..., None] - np.vecdot(white, white)) / 2 - scale + np.log1p(-_FROM_PRIOR)

    def _log_ratios(self, shares: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(shares, (-2, -1), initial=np.log(_FROM_PRIOR))

    def log_ratio(self, rows: np.ndarray) -> np.ndarray:
        """(count,) the log of each draw's density over its prior density."""
        return self._log_ratios(self._log_shares(rows)[1]).sum(1)

    def refitted(self, rows: np.ndarray, weights: np.ndarray) -> Mixture:
        """A step of EM on draws whose weights sum to their effective number. The present fit counts as some draws."""
        both, shares = self._log_shares(rows)
        shares = weights[:, None, None, None] * np.exp(shares - self._log_ratios(shares)[..., None, None])
        held = len(self.signs)
        totals = shares.sum((0, 1, 2))
        means = (np.einsum("brsk,brsc->kc", shares, both) + self.means) / (totals + 1)[:, None]
        gaps = both[..., None, :] - means
        scatter = np.einsum("brsk,brski,brskj->kij", shares, gaps, gaps) + held * self.roots @ self.roots.mT
        return self._replace(means=means, roots=np.linalg.cholesky(scatter / (totals + held)[:, None, None]))


class Draws(NamedTuple):
    dynamics: np.ndarray  # (draws, latents, coordinates)
    loadings: np.ndarray  # (draws, neurons, latents)
    point: Point


class Family(NamedTuple):
    """The prior of one cluster: standard normal loadings and normal ``baselines``, but for ``log_excess``."""

    dynamics: Stationary | Linear
    first: np.ndarray
    pinned: int  # latents on which every neuron loads with one
    baselines: Baselines
    log_excess: Callable[[np.ndarray, np.ndarray], np.ndarray | float]  # of several baselines and loadings


def _effective(log_weights: np.ndarray) -> np.ndarray:
    """Tempered as little as may be, and scaled to sum to the effective number of draws."""
    for heat in 0.7 ** np.arange(30):
        weights = softmax(heat * log_weights.clip(min=-1e300))
        if weights @ weights < 1 / _FEWEST_EFFECTIVE:
            break
    return weights / (weights @ weights)


class Birth:
    """The proposal for one set of neurons and one number of latents, tuned from a guess and then fixed."""

    def __init__(self, family: Family, data: Observations, guess: Draws, rng: np.random.Generator) -> None:
        self.family = family
        self._log_rates = guess.point.log_rates(guess.loadings)
        pinned, free = self._rows(guess)
        self._mixtures = Mixture.around(pinned[0], 0), Mixture.around(free[0], len(data.counts))
        self._count = int(np.clip(_COUNTS_PER_BATCH / data.counts.size, 8, 128))
        for _ in range(_ROUNDS):
            draws, log_weights = self._weighed(data, self._count, rng)
            pinned, free = self._rows(draws)
            weights = _effective(log_weights)
            self._mixtures = self._mixtures[0].refitted(pinned, weights), self._mixtures[1].refitted(free, weights)

    def _rows(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        pinned = self.family.pinned
        return draws.dynamics[:, :pinned], np.concatenate([draws.dynamics, draws.loadings.mT], 2)[:, pinned:]

    def _weighed(
        self, data: Observations, count: int, rng: np.random.Generator, present: Draws | None = None
    ) -> tuple[Draws, np.ndarray]:
        family = self.family
        pinned, free = (mixture.draw(count, rng) for mixture in self._mixtures)
        if present is not None:
            pinned[:1], free[:1] = self._rows(present)
        dynamics = np.concatenate([pinned, free[..., : family.dynamics.size]], 1)
        ones = np.ones((count, len(data.counts), family.pinned))
        loadings = np.concatenate([ones, free[..., family.dynamics.size :].mT], 2)
        prior = family.dynamics.prior_at(dynamics, family.first)
        posterior = Posterior(prior, data.repeated(count), loadings, family.baselines)
        laplace = posterior.laplace(self._log_rates, _NEWTON_STEPS, tolerance=0)
        white = laplace.noise(rng)
        if present is not None:
            states = family.dynamics.prior_at(present.dynamics, family.first).completed(present.point.states, rng)
            repeated = Point(states.repeat(count, 0), present.point.baselines.repeat(count, 0))
            white[0] = laplace.whitened(repeated)[0]
        point, log_weights = posterior.weighed(laplace, white)
        log_weights += family.log_excess(point.baselines, loadings)
        log_weights -= self._mixtures[0].log_ratio(pinned) + self._mixtures[1].log_ratio(free)
        return Draws(dynamics, loadings, point), np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)

    def draw(
        self, data: Observations, rng: np.random.Generator, present: Draws | None = None
    ) -> tuple[Draws, np.ndarray, float]:
        """Some draws, their log weights, and the log of their mean weight.

        A cluster that exists is ``present``, and takes the place of the first draw (Andrieu et al., 2010).
        """
        draws, log_weights = self._weighed(data, self._count // 4, rng, present)
        return draws, log_weights, float(logsumexp(log_weights) - np.log(len(log_weights)))
