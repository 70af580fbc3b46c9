"""The mean and the variance that a term adds to the log rates, each as one matrix product.

For independent loadings ``c ~ N(m, S)`` and regressors ``x ~ N(u, V)``,

    E[c'x] = m'u,        Var[c'x] = <S + m m', V> + <S, u u'>.

The symmetric matrices are packed: the diagonal, and then the pairs above it. Where the guide factorises over the latents,
``S`` and ``V`` are diagonal, and the pairs drop out. Time is the last axis, because operations along a short last axis
are many times slower.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchclust._utils.host import Array, either, library, single
from torchclust.dynamics._process import Process


class Packing(NamedTuple):
    """Of symmetric matrices of one size."""

    left: np.ndarray  # (entries,): each one's row
    right: np.ndarray
    entry: np.ndarray  # (size, size): where each element is packed


@cache
def packing(size: int, diagonal: bool = False) -> Packing:
    above = np.triu_indices(0 if diagonal else size, 1)
    left, right = (np.concatenate([np.arange(size), side]) for side in above)
    entry = np.zeros((size, size), np.int64)
    entry[left, right] = entry[right, left] = np.arange(len(left))
    return Packing(left, right, entry)


@either
def _features(known: Array, mean: Array, covariance: Array, all_products: bool) -> Array:
    xp = library(mean)
    chains, bins, size = mean.shape
    total = known.shape[1] + chains * size
    within = packing(size)
    pairs = packing(total, chains > 1 and not all_products)
    edges = np.cumsum([known.shape[1], chains * size, 1, chains * len(within.left), len(pairs.left)]).tolist()
    result = xp.empty((edges[4], bins), dtype=xp.float32, device=mean.device)
    result[: edges[0]] = known.T
    result[edges[0] : edges[1]] = mean.mT.reshape(-1, bins)
    result[edges[1]] = 1
    result[edges[2] : edges[3]] = covariance.swapaxes(1, 3)[:, within.left, within.right].reshape(-1, bins)
    xp.multiply(result[pairs.left], result[pairs.right], out=result[edges[3] :])
    return result


def features(process: Process, known: Tensor, span: slice | Tensor, all_products: bool = False) -> Tensor:
    """The (rows, bins) stack of ``u``, a constant, ``V`` and ``u u'``. The (bins, covariates) ``known`` come first in u.

    With ``all_products``, ``u u'`` is whole even where ``S`` is diagonal.
    """
    return _features(known, process.mean[:, span], process.covariance[:, span], all_products)


class Coefficients(NamedTuple):
    """The partners of the ``features``; arrays of shape (neurons, ...)."""

    of_mean: Tensor  # m, and the baseline
    of_variance: Tensor  # the baseline's variance, S + m m' among the latents, and S; a pair counts twice

    def added_to(self, mean: Tensor | None, variance: Tensor | None, stack: Tensor) -> tuple[Tensor, Tensor]:
        constant = self.of_mean.shape[1] - 1
        first = stack[: constant + 1]
        second = stack[constant : constant + self.of_variance.shape[1]]
        if mean is None or variance is None:
            return self.of_mean @ first, self.of_variance @ second
        return mean.addmm(self.of_mean, first), variance.addmm(self.of_variance, second)


@either
def _coefficients(
    loadings: Array, covariance: Array, baseline: Array, baseline_variance: Array, latents: int, diagonal: bool
) -> tuple[Array, Array]:
    xp = library(loadings)
    total = loadings.shape[1]
    left, right = (side + total - latents for side in packing(latents, diagonal)[:2])
    pairs = packing(total, diagonal)
    squares = covariance[:, left, right] + loadings[:, left] * loadings[:, right]
    spreads = covariance[:, pairs.left, pairs.right]
    squares[:, latents:] *= 2
    spreads[:, total:] *= 2
    of_variance = xp.concatenate([baseline_variance[:, None], squares, spreads], 1)
    return single(xp.concatenate([loadings, baseline[:, None]], 1)), single(of_variance)


def coefficients(
    loadings: Tensor, covariance: Tensor, process: Process, baseline: tuple[Tensor, Tensor] | None = None
) -> Coefficients:
    """``baseline`` holds its mean and its variance, if it is to be added too."""
    baseline = baseline or (loadings.new_zeros(len(loadings)),) * 2
    return Coefficients(*_coefficients(loadings, covariance, *baseline, process.size, process.is_factorised))
