"""Neurons that follow more than one population.

Each neuron's counts are regressed on the mean counts of every population's other members. Fitted latents would not do:
a neuron has shaped them itself, and those of overlapping populations are mixtures of each other.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._smoothing import clearest_width
from torchclust.models.mixdpfa import _rules as rules

_AT_A_TIME = 1024  # neurons
_CELLS = 1 << 20


def _standardized(data: Counts) -> Tensor:
    """The (neurons, samples) counts at their clearest time scale, with mean zero and length one."""
    span = slice(0, data.n_bins)
    rows = torch.arange(data.n_neurons, device=data.device)

    def read(some: Tensor) -> tuple[Tensor, Tensor]:
        counts, observed = data.read(some, span)
        return counts, data.log_mean[some, None].exp().float() * (
            torch.ones_like(counts) if observed is None else observed
        )

    width = min(clearest_width(*read(rows[:: 1 + len(rows) // _AT_A_TIME])), data.n_bins)
    parts = []
    for counts, expected in map(read, rows.split(_AT_A_TIME)):
        summed = torch.nn.functional.avg_pool1d(counts - expected, width)
        parts.append(torch.nn.functional.normalize(summed - summed.mean(1, keepdim=True), dim=1))
    return torch.cat(parts)


def _left_out(gram: Tensor, member: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Each neuron's weights, and the diagonal of the inverse of its own Gram matrix."""
    results = []
    for own, target in zip(*(each.split(1 + _CELLS // gram.numel()) for each in (member, targets)), strict=True):
        crossed = own[:, :, None] * target[:, None]
        inverse = torch.linalg.inv(gram - crossed - crossed.mT - torch.diag_embed(own))
        results.append(torch.stack([(inverse @ target[..., None])[..., 0], inverse.diagonal(0, 1, 2)]))
    weights, variances = torch.cat(results, 1)
    return weights, variances


def _second_weights(signals: Tensor, labels: Tensor, count: int, voting: Tensor) -> Tensor:
    """One regression, on the means of the members that are ``voting``."""
    home = torch.nn.functional.one_hot(labels % (count + 1), count + 1)[:, :-1].double()
    member = home * voting[:, None]
    sums = member.float().T @ signals
    products = (signals @ sums.T).double()
    gram = (sums @ sums.T).double()
    # Leave each neuron out of its own population's sum. That changes one row and one column of the Gram matrix.
    targets = products - member
    weights, variances = _left_out(gram + 1e-6 * torch.eye(count, device=gram.device), member, targets)
    noise = (1 - (weights * targets).sum(1, keepdim=True)).clamp(min=1e-9) / signals.shape[1]
    certain = weights > rules.SECOND_Z * (noise * variances).sqrt()
    sizes = member.sum(0)
    weights = weights * (sizes - member)
    relative = weights / ((weights * member).sum(0) / sizes.clamp(min=1)).clamp(min=1e-9)
    # The correlation of two populations' signals, from pairs of different neurons, so that noise does not lower it.
    within = ((gram.diagonal() - sizes) / (sizes * (sizes - 1)).clamp(min=1)).clamp(min=1e-9)
    alike = gram / (sizes[:, None] * sizes).clamp(min=1) / (within[:, None] * within).sqrt()
    distinct = (home @ alike < rules.SECOND_UNLIKE) & (home == 0) & (labels >= 0)[:, None] & (sizes > 1)
    return relative * (certain & distinct & (relative > rules.SECOND_SHARE))


def second_weights(data: Counts, labels: Tensor, count: int) -> Tensor:
    """The (neurons, clusters) weights, in which a typical member has one.

    They are zero in a neuron's own cluster and in those that resemble it, and where they are uncertain or slight.
    Neurons that turn out to overlap are left out of the means of a second regression.
    """
    if count < 2:
        return torch.zeros(len(labels), count, dtype=torch.float64, device=labels.device)
    signals = _standardized(data)
    first = _second_weights(signals, labels, count, torch.ones_like(labels, dtype=torch.bool))
    return _second_weights(signals, labels, count, ~first.any(1)) if first.any() else first
