"""First states for given partitions, and the affinities from which partitions are proposed (section 2.3)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, one_hot, pad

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

    @cached_property
    def width(self) -> int:
        return max(1, min(best_width(self.data.counts, self.data.observed) // 2, self._counts.n_bins // 20))

    @cached_property
    def coarse(self) -> Coarse:
        def summed(values: Tensor) -> Tensor:
            return pad(values, (0, -values.shape[1] % self.width)).unflatten(1, (-1, self.width)).sum(2)

        counts = summed(self.data.counts)
        exposure = summed(self.data.observed)
        in_unknown_units = self._counts.store.fractional and len(counts) > 4
        return Coarse(counts, exposure, subspaces.noise_level(counts, exposure) if in_unknown_units else 1.0)

    def _reduced(self, rows: Tensor, size: int | None, most: int, margin: float) -> tuple[Tensor, Tensor]:
        """One group's loadings and (bins, size) paths of unit variance. Without a size, the noise sets it."""
        counts, exposure, noise = self.coarse
        loadings, values, paths = subspaces.low_rank(counts[rows], exposure[rows], noise)
        unit = math.sqrt(counts.shape[1])
        size = size or max(1, min(int((values > margin * noise * unit).sum()), most))
        loadings = loadings * values.clamp(min=0.3 * noise * unit)
        loadings, paths = (pad(part[:, :size], (0, max(0, size - part.shape[1]))) for part in (loadings, paths))
        if self._nonnegative:
            loadings, paths = subspaces.into_cone(loadings, paths)
        scale = paths.square().mean(0).sqrt().clamp(min=1e-9)
        fine = interpolate((paths / scale).T[None], scale_factor=self.width, mode="linear")[0].T
        return loadings * scale, fine[: len(self.data.first)]

    def state(
        self, labels: Tensor, dims: int | tuple[int, ...] | None, margin: float = 0.1, rows: Tensor | None = None
    ) -> State:
        """Reduce each group by itself. With ``rows``, the labels and the state are those of some neurons only."""
        rows = torch.arange(len(labels), device=labels.device) if rows is None else rows
        groups = int(labels.max()) + 1
        sizes = dims if isinstance(dims, tuple) else [dims] * groups
        most = min(MOST_DIMENSIONS, 2 * MOST_LATENTS // groups)
        loadings = []
        paths = []
        for label, size in enumerate(sizes):
            own_loadings, own_paths = self._reduced(rows[labels == label], size, most, margin)
            everyone = own_loadings.new_zeros(len(labels), own_loadings.shape[1])
            loadings.append(everyone.index_put_((labels == label,), own_loadings))
            paths.append(own_paths)
        mean = torch.cat(paths, 1)[None]
        covariance = torch.diag_embed(torch.full_like(mean, 0.1))
        rough = Moments(mean, covariance, 0.9 * covariance, mean.new_zeros(1))
        log_mean = self._counts.log_mean.to(labels.device)
        state = State(
            dims=tuple(part.shape[1] for part in paths),
            dynamics=em.best_dynamics(rough, self.data.first),
            loadings=torch.cat(loadings, 1),
            baselines=log_mean[rows, None].repeat(1, groups),
            baseline_prior=float(log_mean.mean()),
            responsibilities=one_hot(labels).double(),
            potentials=Potentials(0 * covariance, 0 * mean),
            moments=rough,
            emission=Emission.initial(self._likelihood, len(labels), labels.device),
        )
        data = self.data.take(rows)
        return em.infer(data, em.improve_coefficients(data, state, self._nonnegative, 4)[0])
