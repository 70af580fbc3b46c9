"""First states for given partitions, and the affinities from which partitions are proposed (section 2.3)."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Moments, Potentials
from torchclust.inference._smoothing import best_width
from torchclust.likelihoods import Likelihood
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixplds._variational import em, subspaces
from torchclust.models.mixplds._variational.coefficients import Data
from torchclust.models.mixplds.state import State

MOST_DIMENSIONS = 6  # per group, when inferred
MOST_LATENTS = 24  # over all groups, when inferred
_KEPT_GROUPS = 32
_MARGIN = 0.1


class Coarse(NamedTuple):
    """The data summed over a few bins, in which the subspaces stand out better."""

    counts: Tensor
    exposure: Tensor
    noise: float  # relative to the Poisson's


class Starter:
    def __init__(self, counts: Counts, data: Data, likelihood: Likelihood, nonnegative: bool) -> None:
        self.data = data
        self._counts = counts
        self._likelihood = likelihood
        self._nonnegative = nonnegative
        self._low_rank = lru_cache(_KEPT_GROUPS)(self._reduced_rank)  # candidates have many groups in common

    @cached_property
    def width(self) -> int:
        return max(1, min(best_width(self.data.counts, self.data.observed) // 2, self._counts.n_bins // 20))

    @cached_property
    def coarse(self) -> Coarse:
        def summed(values: Tensor) -> Tensor:
            return pad(values, (0, -values.shape[1] % self.width)).unflatten(1, (-1, self.width)).sum(2)

        counts = summed(self.data.counts).double()
        exposure = summed(self.data.observed * self.data.with_covariates(0 * self.data.counts).exp()).double()
        in_unknown_units = self._counts.store.fractional and len(counts) > 4
        return Coarse(counts, exposure, subspaces.noise_level(counts, exposure) if in_unknown_units else 1.0)

    def _reduced_rank(self, rows: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        counts, exposure, noise = self.coarse
        return subspaces.low_rank(counts[list(rows)], exposure[list(rows)], noise)

    def low_rank(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._low_rank(tuple(rows.tolist()))

    def dimension(self, rows: Tensor) -> int:
        """How many singular values clearly exceed the noise's."""
        counts, _, noise = self.coarse
        return max(1, int((self.low_rank(rows)[1] > _MARGIN * noise * math.sqrt(counts.shape[1])).sum()))

    def _reduced(self, rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """One group's loadings and (bins, size) paths of unit variance."""
        counts, _, noise = self.coarse
        loadings, values, paths = self.low_rank(rows)
        unit = math.sqrt(counts.shape[1])
        loadings = loadings * values.clamp(min=0.3 * noise * unit)
        loadings, paths = (pad(part[:, :size], (0, max(0, size - part.shape[1]))) for part in (loadings, paths))
        if self._nonnegative:
            loadings, paths = subspaces.into_cone(loadings, paths)
        scale = paths.square().mean(0).sqrt().clamp(min=1e-9)
        fine = interpolate((paths / scale).T[None], scale_factor=self.width, mode="linear")[0].T
        return loadings * scale, fine[: len(self.data.first)]

    def state(self, rows: Tensor, size: int) -> State:
        """Some neurons as one group."""
        loadings, paths = self._reduced(rows, size)
        covariance = torch.diag_embed(torch.full_like(paths[None], 0.1))
        rough = Moments(paths[None], covariance, 0.9 * covariance, paths.new_zeros(1))
        baselines = self._counts.log_mean[rows, None]
        state = State(
            dims=(size,),
            dynamics=em.best_dynamics(rough, self.data.first),
            loadings=loadings,
            baselines=baselines,
            baseline_prior=float(self._counts.log_mean.mean()),
            responsibilities=torch.ones_like(baselines),
            potentials=Potentials(100 * covariance, 10 * rough.mean),  # which nearly give those moments
            moments=rough,
            emission=Emission.initial(self._likelihood, len(rows), rows.device),
        )
        data = self.data.take(rows)
        return em.infer(data, em.improve_coefficients(data, state, self._nonnegative, 4)[0], steps=3)
