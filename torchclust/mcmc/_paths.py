"""Kernels for whole latent paths."""

from __future__ import annotations

import math

import numpy as np
import torch

from torchclust._utils.errors import require
from torchclust.likelihoods._counts import NegativeBinomial
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc._gaussians import Gaussian, PathPrior, Point, Posterior
from torchclust.mcmc._steps import accept

# The most neurons x bins that a corrected kernel takes. Beyond it, corrections would refuse nearly every proposal.
EXACT_COUNTS = 20_000
_ANGLES = math.pi / 2, 0.35


def is_short(neurons: int, bins: int) -> bool:
    return neurons * bins <= EXACT_COUNTS


class Walk:
    """A (bins, latents) path, as the white noise that the Laplace approximation of its posterior turns into it.

    A path all but fixes its dynamics, although the counts say little about its roughness. The noise does not.
    """

    def __init__(self, posterior: Posterior, path: np.ndarray, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self._rng = rng
        point = Point(posterior.prior.completed(path[None], rng), np.zeros((1, 0)))
        self._laplace = posterior.laplace(point.log_rates(posterior.loadings))
        self._white = self._laplace.whitened(point)
        self._point, self._weight = posterior.weighed(self._laplace, self._white)

    @property
    def path(self) -> np.ndarray:
        return self._point.states[0, :, : self.posterior.loadings.shape[2]]

    def _offer(self, posterior: Posterior, laplace: Gaussian, white: np.ndarray, log_ratio: float = 0.0) -> bool:
        point, weight = posterior.weighed(laplace, white)
        if accepted := bool(accept(weight[0] - self._weight[0] + log_ratio, self._rng)):
            self.posterior, self._laplace, self._white = posterior, laplace, white
            self._point, self._weight = point, weight
        return accepted

    def change_dynamics(self, prior: PathPrior, log_prior_ratio: float = 0.0) -> bool:
        """A Metropolis step that holds the noise. Returns whether it was accepted."""
        posterior = self.posterior._replace(prior=prior)
        laplace = posterior.laplace(self._laplace.at().log_rates(posterior.loadings))
        return self._offer(posterior, laplace, self._white, log_prior_ratio)

    def turn(self) -> None:
        """Metropolis steps that mix in new noise (Cotter et al., 2013): all of it, and then a little."""
        for angle in _ANGLES:
            white = math.cos(angle) * self._white + math.sin(angle) * self._laplace.noise(self._rng)
            self._offer(self.posterior, self._laplace, white)

    def redraw(self) -> None:
        """From the approximation, without a correction. The walk ends here."""
        self._point = self._laplace.at(self._laplace.noise(self._rng))


def polya_gamma(
    posterior: Posterior, path: np.ndarray, shape: float, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Algorithm 1 of Wei et al.: an exact transition; also returns whether it was accepted.

    The augmentation is a Gibbs step for negative binomial counts. Any other likelihood borrows it as a proposal,
    with a dispersion of one over ``shape``, and a Metropolis-Hastings step corrects it.
    """
    draw = require("polyagamma", "The exact sampler of the latents").random_polyagamma
    data, loadings = posterior.data, posterior.loadings[0]
    is_exact = data.emission.dispersion is not None
    borrowed = Emission(NegativeBinomial(), torch.full((len(loadings), 1), 1 / shape, dtype=torch.float64))
    stand_in = data if is_exact else data._replace(emission=borrowed)
    dispersion = stand_in.emission.parameters.numpy()
    known = data.offset + np.log(dispersion)
    added = loadings @ path.T
    weights = draw(data.counts + 1 / dispersion, known + added, random_state=rng) * data.observed
    working = (data.counts - data.observed / dispersion) / 2 - weights * known
    given = Gaussian(posterior.prior.band(), weights[None], working[None], posterior.loadings)
    proposal = given.at(given.noise(rng)).states[0, :, : path.shape[1]]
    if is_exact:
        return proposal, True
    old, new = ((data.fit(part) - stand_in.fit(part)).sum() for part in (added, loadings @ proposal.T))
    return (proposal, True) if accept(new - old, rng) else (path, False)
