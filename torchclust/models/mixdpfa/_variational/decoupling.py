"""Newton's step on the means of latents whose guide factorises.

Each latent's own step solves ``P d = r``, with ``P`` its prior's precision plus its potentials'. Taken together, such
steps overshoot wherever loadings are correlated, because the bound's curvature is ``P + C``, with the precision ``C``
between latents. A few conjugate gradients, preconditioned by ``P``, solve that system instead. The potentials' shift
has to change by ``P d``, which they keep track of, so the prior's precision is never applied.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchclust._loops import terms as loops
from torchclust._utils import parallel
from torchclust._utils.host import as_array, is_host
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import infer
from torchclust.models.mixdpfa._moments import packing

_ITERATIONS = 3
_BINS_PER_PIECE = 8192


def crossed_times(crossed: Tensor, values: Tensor) -> Tensor:
    """``C`` times (latents, bins) values."""
    size, bins = values.shape
    if not is_host(values):
        whole = torch.cat([crossed.new_zeros(size, bins), crossed])[packing(size).entry]
        return (whole * values.float()).sum(1).double()
    arrays = as_array(crossed), as_array(values.float())
    result = np.zeros((size, bins), np.float32)
    starts = range(0, bins, _BINS_PER_PIECE)
    parallel.each(lambda start: loops.crossed_times(*arrays, start, min(start + _BINS_PER_PIECE, bins), result), starts)
    return torch.from_numpy(result).double()


def decoupled(gradient: Tensor, kernel: Kernel, precision: Tensor, crossed: Tensor, first: Tensor) -> Tensor:
    """The change in the (latents, bins, 1) shift, from the bound's ``gradient`` in the means."""
    residual = gradient[..., 0]
    change = direction = shifted = torch.zeros_like(residual)  # P d; the search direction; P times that
    before = residual.new_ones(())
    for _ in range(_ITERATIONS):
        own_step = infer(kernel, Potentials(precision, residual[..., None]), first).mean[..., 0]
        now = torch.dot(residual.flatten(), own_step.flatten()).clamp(min=1e-300)
        direction = own_step.addcmul_(direction, now / before)
        shifted = residual.addcmul(shifted, now / before)
        curved = crossed_times(crossed, direction).add_(shifted)
        length = now / torch.dot(direction.flatten(), curved.flatten()).clamp(min=1e-300)
        change = change.addcmul(shifted, length)
        residual = residual.addcmul(curved, length, value=-1)
        before = now
    return change[..., None]
