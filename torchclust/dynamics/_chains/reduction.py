"""The solver for any device: cyclic reduction, differentiable, of logarithmic depth in the bins.

Each level integrates out the bins at odd positions, which are independent given their neighbours.
What remains is again a chain, half as long. Once that is short, a dense solve takes fewer operations.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchclust.dynamics._chains.types import Dynamics, Moments, Potentials, last_bins, prior_blocks

_DENSE_CELLS = 1 << 16


class System(NamedTuple):
    """A Gaussian with a block-tridiagonal precision matrix."""

    diagonal: Tensor  # (chains, bins, state, state)
    upper: Tensor  # (chains, bins, state, state): the block (t, t + 1); the last one is zero
    shift: Tensor  # (chains, bins, state, 1)


class _Level(NamedTuple):
    """An odd bin given its neighbours: ``N(centre + left @ x[t - 1] + right @ x[t + 1], root @ root.T)``."""

    centre: Tensor
    left: Tensor
    right: Tensor
    root: Tensor
    bins: int


class Reduction(NamedTuple):
    """A system with all of its bins eliminated, level by level."""

    levels: list[_Level]
    mean: Tensor  # (chains, bins, state, 1): of the bins that are left
    root: Tensor  # (chains, bins x state, bins x state)
    log_determinant: Tensor  # of the precision matrix
    quadratic: Tensor  # shift @ inverse(precision) @ shift


def assemble(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> tuple[System, Tensor]:
    """Multiply a prior by its potentials; also return the prior's constant."""
    prior = prior_blocks(dynamics, first)
    starts = first[:, None, None]
    goes_on = ~last_bins(first)[:, None, None]
    diagonal = torch.where(starts, prior.start[:, None], prior.arrival[:, None])
    diagonal = diagonal + goes_on * prior.departure[:, None] + potentials.precision
    shift = potentials.shift[..., None] + starts * prior.start_shift[:, None, :, None]
    return System(diagonal, -prior.coupling.mT[:, None] * goes_on, shift), prior.log_constant


def _later(blocks: Tensor) -> Tensor:
    """Move each block one position later, filling in zero."""
    return pad(blocks[..., :-1, :, :], (0, 0, 0, 0, 1, 0))


def _earlier(blocks: Tensor) -> Tensor:
    return pad(blocks[..., 1:, :, :], (0, 0, 0, 0, 0, 1))


def _interleave(even: Tensor, odd: Tensor, bins: int) -> Tensor:
    return torch.stack([even, odd], dim=-3).flatten(-4, -3)[..., :bins, :, :]


def _eliminate(diagonal: Tensor, shift: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the blocks' means and covariance roots, their log determinant and their quadratic form."""
    factor = torch.linalg.cholesky_ex((diagonal + diagonal.mT) / 2).L
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False).mT
    whitened = root.mT @ shift
    log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum((1, 2))
    return root @ whitened, root, log_determinant, whitened.square().sum((1, 2, 3))


def _laid_out(blocks: Tensor, offset: int) -> Tensor:
    """As one matrix per chain, on the diagonal or above it."""
    return torch.diag_embed(blocks.movedim(1, -1), offset, 1, 3).flatten(3).flatten(1, 2)[:, None]


def reduce(system: System) -> Reduction:
    """Eliminate every bin."""
    diagonal, upper, shift = system
    levels = []
    log_determinants = []
    quadratics = []
    chains, _, size, _ = diagonal.shape
    while (bins := diagonal.shape[1]) > 1 and chains * (bins * size) ** 2 > _DENSE_CELLS:
        if bins % 2:  # an independent standard normal bin changes no result
            identity = torch.eye(diagonal.shape[-1], dtype=diagonal.dtype, device=diagonal.device)
            diagonal = torch.cat([diagonal, identity.expand_as(diagonal[:, :1])], dim=1)
            upper = pad(upper, (0, 0, 0, 0, 0, 1))
            shift = pad(shift, (0, 0, 0, 0, 0, 1))
        centre, root, log_determinant, quadratic = _eliminate(diagonal[:, 1::2], shift[:, 1::2])
        into = upper[:, 0::2]
        out_of = upper[:, 1::2]
        covariance = root @ root.mT
        left = -covariance @ into.mT
        right = -covariance @ out_of
        levels.append(_Level(centre, left, right, root, bins))
        log_determinants.append(log_determinant)
        quadratics.append(quadratic)
        diagonal = diagonal[:, 0::2] + into @ left + _later(out_of.mT @ right)
        shift = shift[:, 0::2] - into @ centre - _later(out_of.mT @ centre)
        upper = into @ right
    dense = _laid_out(diagonal, 0) + 2 * _laid_out(upper[:, :-1], 1)  # ``_eliminate`` takes the symmetric part
    mean, root, log_determinant, quadratic = _eliminate(dense, shift.flatten(1, 2)[:, None])
    totals = sum(log_determinants, log_determinant), sum(quadratics, quadratic)
    return Reduction(levels, mean.view(shift.shape), root[:, 0], *totals)


def moments(reduction: Reduction) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means, covariances and lag-one covariances."""
    mean = reduction.mean
    dense = (reduction.root @ reduction.root.mT).view(*mean.shape[:3], *mean.shape[1:3])
    covariance = dense.diagonal(0, 1, 3).movedim(-1, 1)
    lagged = pad(dense.diagonal(1, 1, 3).movedim(-1, 1), (0, 0, 0, 0, 0, 1))
    for centre, left, right, root, bins in reversed(reduction.levels):
        with_left = left @ covariance + right @ lagged.mT
        with_right = left @ lagged + right @ _earlier(covariance)
        odd_covariance = root @ root.mT + with_left @ left.mT + with_right @ right.mT
        mean = _interleave(mean, centre + left @ mean + right @ _earlier(mean), bins)
        covariance = _interleave(covariance, odd_covariance, bins)
        lagged = _interleave(with_left.mT, with_right, bins)
    return mean[..., 0], covariance, lagged


def sample(reduction: Reduction, shape: torch.Size) -> Tensor:
    """Draw reparameterised paths of shape (*shape, chains, bins, state)."""

    def noise(like: Tensor) -> Tensor:
        return torch.randn(shape + like.shape, dtype=like.dtype, device=like.device)

    path = reduction.mean + (reduction.root @ noise(reduction.mean).flatten(-3, -2)).unflatten(
        -2, reduction.mean.shape[1:3]
    )
    for centre, left, right, root, bins in reversed(reduction.levels):
        path = _interleave(path, centre + left @ path + right @ _earlier(path) + root @ noise(centre), bins)
    return path[..., 0]


def smooth(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> Moments:
    """Solve chains on their own device, with gradients."""
    system, log_constant = assemble(dynamics, potentials, first)
    reduction = reduce(system)
    return Moments(*moments(reduction), log_constant + (reduction.quadratic - reduction.log_determinant) / 2)
