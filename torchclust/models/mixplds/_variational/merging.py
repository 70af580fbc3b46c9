"""Merging away the groups that no neuron needs.

The bound cannot judge this alone. A further group brings further latents, and the dynamics can use them as memory,
such as the velocity of an oscillation. Within a group, such a latent costs every member a loading; as a group of its
own it costs none, and EM also climbs faster with it. So a piece split from a population can raise the bound.

Here the latents are held fixed, memory included, and only the partition ``z`` is judged, by

    log p(z) + sum_n log p(y_n | the latents of group z_n, inferred without neuron n).
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust.priors import PartitionPrior


def _worth(labels: Tensor, scores: Tensor, prior: PartitionPrior) -> float:
    sizes = labels.unique(return_counts=True)[1]
    return prior.log_prob(sizes.cpu().numpy()) + float(scores.gather(1, labels[:, None]).sum())


def _dissolved(labels: Tensor, scores: Tensor, group: Tensor) -> Tensor:
    """The labels after each member of one group has joined the other group that predicts it best."""
    others = labels[labels != group].unique()
    best = others[scores[:, others].argmax(1)]
    return torch.where(labels == group, best, labels)


def merged(labels: Tensor, scores: Tensor, prior: PartitionPrior) -> Tensor:
    """Dissolve one group after another, for as long as the partition gains.

    Parameters
    ----------
    labels
        (neurons,) groups. Those that remain keep their numbers.
    scores
        (neurons, groups) log predictive probabilities, from ``coefficients.left_out_scores``.
    prior
        Over partitions.
    """
    while len(labels.unique()) > 1:
        trials = [_dissolved(labels, scores, group) for group in labels.unique()]
        best = max(trials, key=lambda trial: _worth(trial, scores, prior))
        if not _worth(best, scores, prior) > _worth(labels, scores, prior):
            break
        labels = best
    return labels
