"""Partitions with a group fewer that are worth a fit."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchclust.priors import PartitionPrior

_RELATED = 0.3  # a canonical correlation
_PAIRS = 3


def _worth(labels: Tensor, scores: Tensor, prior: PartitionPrior) -> float:
    sizes = labels.unique(return_counts=True)[1]
    return prior.log_prob(sizes.cpu().numpy()) + float(scores.gather(1, labels[:, None]).sum())


def _without(labels: Tensor, scores: Tensor, group: Tensor) -> Tensor:
    """The labels after each member of one group has joined the other group that predicts it best."""
    others = labels[labels != group].unique()
    best = others[scores[:, others].argmax(1)]
    return torch.where(labels == group, best, labels)


def dissolved(labels: Tensor, scores: Tensor, prior: PartitionPrior) -> tuple[Tensor, float]:
    """The labels without the group that is needed least, and what that gains while the latents stay as they are.

    Parameters
    ----------
    labels
        (neurons,) groups. Those that remain keep their numbers.
    scores
        (neurons, groups) log predictive probabilities, from ``coefficients.left_out_scores``.
    prior
        Over partitions.
    """
    trials = [_without(labels, scores, group) for group in labels.unique()]
    best = max(trials, key=lambda trial: _worth(trial, scores, prior))
    return best, _worth(best, scores, prior) - _worth(labels, scores, prior)


def related_pairs(paths: list[Tensor], insist: bool) -> list[tuple[int, int]]:
    """The few pairs of groups whose (bins, latents) paths have most in common; with ``insist``, however little.

    Their steps count too, as two groups may be the phases of one oscillation.
    """
    both = (torch.cat([path[1:] + path[:-1], path.diff(dim=0)], 1) for path in paths)
    bases = [torch.linalg.qr(each - each.mean(0)).Q for each in both]
    pairs = itertools.combinations(range(len(paths)), 2)
    related = {(a, b): float(torch.linalg.matrix_norm(bases[a].T @ bases[b], 2)) for a, b in pairs}
    ranked = sorted(related, key=related.__getitem__, reverse=True)
    return ranked[: 2 * _PAIRS] if insist else [pair for pair in ranked[:_PAIRS] if related[pair] > _RELATED]
