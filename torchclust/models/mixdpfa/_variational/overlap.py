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


def _standardized(data: Counts) -> Tensor:
    """The (neurons, samples) counts at their clearest time scale, with mean zero and length one."""
    counts, observed = data.read(slice(None), slice(0, data.n_bins))
    expected = data.log_mean.exp().float()[:, None] * (torch.ones_like(counts) if observed is None else observed)
    width = clearest_width(counts, expected)
    summed = torch.nn.functional.avg_pool1d(counts - expected, min(width, data.n_bins))
    return torch.nn.functional.normalize(summed - summed.mean(1, keepdim=True), dim=1)


def _second_weights(signals: Tensor, labels: Tensor, count: int, voting: Tensor) -> Tensor:
    """One regression, on the means of the members that are ``voting``."""
    home = torch.nn.functional.one_hot(labels % (count + 1), count + 1)[:, :-1].double()
    member = home * voting[:, None]
    sums = member.float().T @ signals
    products = (signals @ sums.T).double()
    gram = (sums @ sums.T).double()
    # Leave each neuron out of its own population's sum.
    crossed = member[:, :, None] * products[:, None]
    grams = gram - crossed - crossed.mT + torch.diag_embed(member + 1e-6)
    inverse = torch.linalg.inv(grams)
    targets = products - member
    weights = (inverse @ targets[..., None])[..., 0]
    noise = (1 - (weights * targets).sum(1, keepdim=True)).clamp(min=1e-9) / signals.shape[1]
    certain = weights > rules.SECOND_Z * (noise * inverse.diagonal(dim1=1, dim2=2)).sqrt()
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
