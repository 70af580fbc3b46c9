"""Newton's step on the means of latents whose guide factorises.

Each latent's own step solves ``P d = r``, with ``P`` its prior's precision plus its potentials'. Taken together, such
steps overshoot wherever loadings are correlated, because the bound's curvature is ``P + C``, with the precision ``C``
between latents. A few conjugate gradients, preconditioned by ``P``, solve that system instead. The potentials' shift
has to change by ``P d``, which they keep track of, so the prior's precision is never applied.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust._utils import parallel
from torchclust._utils.host import as_array, is_host
from torchclust._utils.symmetric import packing
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._process import mean_solver
from torchclust.models.mixdpfa._loops import terms as loops

_ITERATIONS = 3
_BINS_PER_PIECE = 2048


def add_crossed(total: Tensor, crossed: Tensor, values: Tensor) -> Tensor:
    """Add ``C`` times (latents, bins) values to a contiguous total, in place."""
    size, bins = values.shape
    if not is_host(values):
        whole = torch.cat([crossed.new_zeros(size, bins), crossed])[packing(size).entry]
        return total.add_((whole * values.float()).sum(1))
    arrays = as_array(crossed), as_array(values), total.numpy()

    def add(start: int) -> None:
        loops.add_crossed(*arrays, start, min(start + _BINS_PER_PIECE, bins))

    parallel.each(add, range(0, bins, _BINS_PER_PIECE))
    return total


def decoupled(gradient: Tensor, kernel: Kernel, precision: Tensor, crossed: Tensor, first: Tensor) -> Tensor:
    """The change in the (latents, bins, 1) shift, from the bound's ``gradient`` in the means, which is overwritten.

    The work is in place, because over all bins a new array costs more than the arithmetic that fills it.
    """
    residual = gradient[..., 0]
    change = torch.zeros_like(residual)  # P d
    direction = residual.new_zeros(())
    shifted = torch.zeros_like(residual)  # P times the direction
    curved = residual.new_empty(residual.shape)
    before = residual.new_ones(())
    solved = mean_solver(kernel, precision, first)
    for _ in range(_ITERATIONS):
        own_step = solved(residual)
        now = torch.dot(residual.flatten(), own_step.flatten()).clamp(min=1e-300)
        kept = now / before
        direction = own_step.addcmul_(direction, kept)
        torch.addcmul(residual, shifted, kept, out=shifted)
        add_crossed(curved.copy_(shifted), crossed, direction)
        length = now / torch.dot(direction.flatten(), curved.flatten()).clamp(min=1e-300)
        change.addcmul_(shifted, length)
        residual.addcmul_(curved, length, value=-1)
        before = now
    return change[..., None]
