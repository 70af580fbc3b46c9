"""The solver for any device: cyclic reduction, differentiable, of logarithmic depth in the bins.

Each level cuts the chain into segments, and integrates out all but the first bin of each: given those, the segments
are independent. What remains is again a chain, at most half as long. A short one is solved densely.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchclust._utils.host import has_loops
from torchclust.dynamics._chains.types import Dynamics, Moments, Potentials, last_bins, prior_blocks

_DENSE_CELLS = 1 << 16
_SEGMENT_STATES = 32  # bins x state in a segment, at most
_SEGMENT_CELLS = 1 << 22  # in the matrices of all segments


class System(NamedTuple):
    """A Gaussian with a block-tridiagonal precision matrix."""

    diagonal: Tensor  # (chains, bins, state, state)
    upper: Tensor  # (chains, bins, state, state): the block (t, t + 1); the last one is zero
    shift: Tensor  # (chains, bins, state, 1)


class _Level(NamedTuple):
    """The inner bins of each segment, given its first bin and the next one's: ``N(centre - gain @ both, root root')``.

    The tensors' first axes are (chains, segments).
    """

    centre: Tensor
    gain: Tensor
    root: Tensor
    covariance: Tensor
    bins: int


class Reduction(NamedTuple):
    """A system with all of its bins eliminated, level by level."""

    levels: list[_Level]
    mean: Tensor  # (chains, bins, state, 1): of the bins that are left
    root: Tensor  # (chains, bins x state, bins x state)
    covariance: Tensor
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


def _laid_out(blocks: Tensor, offset: int) -> Tensor:
    """A run of blocks as one matrix, on the diagonal or above it."""
    return torch.diag_embed(blocks.movedim(-3, -1), offset, -4, -2).flatten(-2).flatten(-3, -2)


def _blocks(matrix: Tensor, size: int, offset: int) -> Tensor:
    """The inverse of ``_laid_out``."""
    return matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size)).diagonal(offset, -4, -2).movedim(-1, -3)


def _eliminated(diagonal: Tensor, upper: Tensor, columns: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """For runs of bins whose precision is ``L L'``, and ``W = inverse(L) (columns, I)``: ``W``, ``W'W``, ``diag L``."""
    half = (
        diagonal[..., 0, :, :] / 2
        if diagonal.shape[-3] == 1
        else _laid_out(upper, 1).add(_laid_out(diagonal, 0), alpha=0.5)
    )
    factor = torch.linalg.cholesky_ex(half + half.mT).L
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device).expand_as(factor)
    white = torch.linalg.solve_triangular(factor, torch.cat([*columns, identity], -1), upper=False)
    return white, white.mT @ white, factor.diagonal(dim1=-2, dim2=-1)


def _segment_length(diagonal: Tensor) -> int:
    """Longer segments take fewer operations, but more arithmetic and memory. Only an accelerator gains by them."""
    if diagonal.is_cpu and has_loops():
        return 2
    return max(2, min(_SEGMENT_STATES // diagonal.shape[-1], _SEGMENT_CELLS // diagonal.numel()))


def _level(system: System, length: int) -> tuple[System, _Level, Tensor, Tensor]:
    """What is left, the level, and per chain its factors' diagonals and its share of the quadratic form."""
    diagonal, upper, shift = system
    bins, size = diagonal.shape[1:3]
    if missing := -bins % length:  # independent standard normal bins change no result
        identity = torch.eye(size, dtype=diagonal.dtype, device=diagonal.device)
        diagonal = torch.cat([diagonal, identity.expand(len(diagonal), missing, -1, -1)], 1)
        upper, shift = (pad(each, (0, 0, 0, 0, 0, missing)) for each in (upper, shift))
    diagonal, upper, shift = (each.unflatten(1, (-1, length)) for each in (diagonal, upper, shift))
    into, out_of = upper[:, :, 0].mT, upper[:, :, -1]
    if rest := (length - 2) * size:
        into, out_of = pad(into, (0, 0, 0, rest)), pad(out_of, (0, 0, rest, 0))
    columns = [into, out_of, shift[:, :, 1:].flatten(2, 3)]
    white, products, pivots = _eliminated(diagonal[:, :, 1:], upper[:, :, 1:-1], columns)
    before, after, shifted, inner = (
        slice(size),
        slice(size, 2 * size),
        slice(2 * size, 2 * size + 1),
        slice(2 * size + 1, None),
    )
    passed = _later(products[..., after, size : 2 * size + 1])
    left = System(
        diagonal[:, :, 0] - products[..., before, before] - passed[..., :size],
        -products[..., before, after],
        shift[:, :, 0] - products[..., before, shifted] - passed[..., size:],
    )
    of_inner = products[..., inner, :]
    level = _Level(of_inner[..., shifted], of_inner[..., : 2 * size], white[..., inner].mT, of_inner[..., inner], bins)
    return left, level, pivots.flatten(1), products[..., 2 * size, 2 * size]


def reduce(system: System) -> Reduction:
    """Eliminate every bin."""
    levels = []
    pivots = []
    quadratics = []
    chains, _, size, _ = system.diagonal.shape
    while (bins := system.diagonal.shape[1]) > 1 and chains * (bins * size) ** 2 > _DENSE_CELLS:
        system, level, own_pivots, quadratic = _level(system, min(_segment_length(system.diagonal), bins))
        levels.append(level)
        pivots.append(own_pivots)
        quadratics.append(quadratic)
    diagonal, upper, shift = system
    white, products, own_pivots = _eliminated(diagonal, upper[:, :-1], [shift.flatten(1, 2)])
    log_determinant = 2 * torch.cat([*pivots, own_pivots], 1).log().sum(1)
    quadratic = torch.cat([*quadratics, products[:, 0, :1]], 1).sum(1)
    mean = products[:, 1:, :1].unflatten(1, (-1, size))
    return Reduction(levels, mean, white[..., 1:].mT, products[:, 1:, 1:], log_determinant, quadratic)


def _filled(firsts: Tensor, inner: Tensor, bins: int) -> Tensor:
    """From each segment's first block and its (segments, inner bins) others, to one per bin."""
    return torch.cat([firsts.unsqueeze(-3), inner], -3).flatten(-4, -3)[..., :bins, :, :]


def _with_inner(path: Tensor, level: _Level, centre: Tensor) -> Tensor:
    inner = centre - level.gain @ torch.cat([path, _earlier(path)], -2)
    return _filled(path, inner.unflatten(-2, (-1, path.shape[-2])), level.bins)


def moments(reduction: Reduction) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means, covariances and lag-one covariances."""
    mean = reduction.mean
    size = mean.shape[2]
    covariance = _blocks(reduction.covariance, size, 0)
    lagged = pad(_blocks(reduction.covariance, size, 1), (0, 0, 0, 0, 0, 1))
    for level in reversed(reduction.levels):
        of_both = torch.cat([torch.cat([covariance, lagged], -1), torch.cat([lagged.mT, _earlier(covariance)], -1)], -2)
        with_both = -(level.gain @ of_both)
        inner = level.covariance - with_both @ level.gain.mT
        inner_lagged = torch.cat([_blocks(inner, size, 1), with_both[..., None, -size:, size:]], -3)
        mean = _with_inner(mean, level, level.centre)
        covariance = _filled(covariance, _blocks(inner, size, 0), level.bins)
        lagged = _filled(with_both[..., :size, :size].mT, inner_lagged, level.bins)
    return mean[..., 0], covariance, lagged


def sample(reduction: Reduction, shape: torch.Size) -> Tensor:
    """Draw reparameterised paths of shape (*shape, chains, bins, state)."""

    def noise(like: Tensor) -> Tensor:
        return torch.randn(shape + like.shape, dtype=like.dtype, device=like.device)

    path = reduction.mean + (reduction.root @ noise(reduction.mean).flatten(-3, -2)).unflatten(
        -2, reduction.mean.shape[1:3]
    )
    for level in reversed(reduction.levels):
        path = _with_inner(path, level, level.centre + level.root @ noise(level.centre))
    return path[..., 0]


def solved(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> tuple[Reduction, Tensor]:
    """The reduction of some chains, and their log normalisers."""
    system, log_constant = assemble(dynamics, potentials, first)
    reduction = reduce(system)
    return reduction, log_constant.add(reduction.quadratic - reduction.log_determinant, alpha=0.5)


def smooth(dynamics: Dynamics, potentials: Potentials, first: Tensor) -> Moments:
    """Solve chains on their own device, with gradients."""
    reduction, log_normalizer = solved(dynamics, potentials, first)
    return Moments(*moments(reduction), log_normalizer)
