"""The mean and the variance that a term adds to the log rates, each as one matrix product.

For independent loadings ``c ~ N(m, S)`` and regressors ``x ~ N(u, V)``,

    E[c'x] = m'u,        Var[c'x] = <S + m m', V> + <S, u u'>.

The symmetric matrices are packed. Where the guide factorises over the latents, ``S`` and ``V`` are diagonal, and the
pairs drop out. Time is the last axis, because operations along a short last axis are many times slower.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchclust._utils.host import call
from torchclust._utils.symmetric import packing
from torchclust.dynamics._process import Process
from torchclust.models.mixdpfa._loops import terms as loops


def features(process: Process, known: Tensor, span: slice | Tensor) -> Tensor:
    """The (rows, bins) stack of ``u``, a constant, ``V`` and ``u u'``. ``u`` begins with the ``known`` covariates."""
    bins = len(known)
    covariance = process.covariance[:, span]
    if process.is_factorised:  # in place, since every tile of neurons asks anew
        count = known.shape[1] + process.size
        stack = known.new_empty(2 * count + 1 + process.size, bins)
        stack[: known.shape[1]] = known.T
        stack[known.shape[1] : count] = process.mean[:, span, 0]
        stack[count] = 1
        stack[count + 1 : -count] = covariance[..., 0, 0]
        torch.mul(stack[:count], stack[:count], out=stack[-count:])
        return stack
    u = torch.cat([known.T, process.mean[:, span].mT.reshape(-1, bins).float()])
    within = packing(process.size)
    pairs = packing(len(u))
    packed = covariance[0].permute(1, 2, 0)[within.left, within.right].float()
    return torch.cat([u, u.new_ones(1, bins), packed, u[pairs.left] * u[pairs.right]])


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


def coefficients(
    loadings: Tensor, covariance: Tensor, process: Process, baseline: tuple[Tensor, Tensor] | None = None
) -> Coefficients:
    """``baseline`` holds its mean and its variance, if it is to be added too."""
    level, variance = baseline or loadings.new_zeros(2, len(loadings))
    total = loadings.shape[1]
    known = total - process.size
    if process.is_factorised:
        spreads = covariance
        squares = (spreads + loadings * loadings)[:, known:]
    else:
        left, right = (side + known for side in packing(process.size)[:2])
        squares = torch.addcmul(covariance[:, left, right], loadings[:, left], loadings[:, right])
        spreads = covariance[:, *packing(total)[:2]]
        squares[:, process.size :] *= 2
        spreads[:, total:] *= 2
    of_mean = torch.cat([loadings, level[:, None]], 1)
    return Coefficients(of_mean.float(), torch.cat([variance[:, None], squares, spreads], 1).float())


def in_loops(
    process: Process,
    span: slice | Tensor,
    loadings: Tensor,
    covariance: Tensor,
    baseline: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The same mean and variance without the products, for a term that ``runs_in_loops``."""
    path, path_covariance = process.mean[:, span].double(), process.covariance[:, span].double()
    level, variance = baseline or loadings.new_zeros(2, len(loadings))
    return call(loops.log_rates, path, path_covariance, 0, path.shape[1], loadings, covariance, level, variance)[:2]
