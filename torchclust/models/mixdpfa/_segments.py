"""Between the bins and the segments of time within which a neuron's own process is constant."""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust._utils.host import as_array, is_host
from torchclust.models.mixdpfa._loops.terms import add_segments


def add(
    means: Tensor, variances: Tensor, active: Tensor | None, rows: Tensor | None, segment: Tensor, *totals: Tensor
) -> None:
    """Add (chains, segments) moments to the (rows, bins) totals of the neurons that have a chain, in place."""
    chains = torch.arange(len(means), device=means.device) if active is None else active.cumsum(0) * active - 1
    chains = chains if rows is None else chains[rows]
    for values, total in zip((means, variances), totals, strict=True):
        if is_host(total, values) and total.is_contiguous():
            add_segments(as_array(values), as_array(chains), as_array(segment), total.numpy())
        else:
            total += values[chains[:, None], segment].float() * (chains[:, None] >= 0)


def sums(values: Tensor, span: slice, width: int) -> Tensor:
    """Add up a chunk's (neurons, bins) values over the segments that they lie in."""
    margins = span.start % width, -span.stop % width
    padded = torch.nn.functional.pad(values, margins) if any(margins) else values
    if width <= 4:  # a sum along so short an axis is slow
        return sum((padded[:, offset::width] for offset in range(1, width)), padded[:, ::width])
    return padded.unflatten(1, (-1, width)).sum(2)
