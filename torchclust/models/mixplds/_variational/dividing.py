"""Groups whose coupling has hidden them.

Compared without coupling, a driver and its target pay twice for what they share, and so are better off as one group
with the latents of both. Given those latents, the two differ from the one only in that each neuron's loadings lie in
one of two subspaces. So the loadings alone decide, each with its sampling error.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from torchclust.models.mixplds._variational import subspaces
from torchclust.models.mixplds._variational.coefficients import Data, Group
from torchclust.models.mixplds.state import State
from torchclust.priors import PartitionPrior

FEWEST_MEMBERS = 4
_ROUNDS = 5


def _fits(loadings: np.ndarray, errors: np.ndarray, members: np.ndarray, rank: int) -> np.ndarray:
    """Every neuron's log density under the members' Gaussian of this rank, plus its own error's variance."""
    weights = members / (errors + np.median(np.square(loadings)))
    values, axes = np.linalg.eigh(loadings.T * weights @ loadings / weights.sum())
    spread = (values - np.average(errors, weights=weights)).clip(0) * (np.arange(len(values))[::-1] < rank)
    variances = spread + errors[:, None]
    return -((loadings @ axes) ** 2 / variances + np.log(variances)).sum(1) / 2


def divided(
    data: Data, state: State, prior: PartitionPrior, others: list[int], seed: int
) -> list[tuple[np.ndarray, int]]:
    """The two pieces of one group, as positions with a number of latents each; or none.

    Parameters
    ----------
    others
        The sizes of the other groups.
    """
    count, size = state.loadings.shape
    if size < 2 or count < 2 * FEWEST_MEMBERS:
        return []
    group = Group.of(data, state, 0)
    white = state.loadings @ torch.linalg.cholesky(
        group.mean.T.cov() + 1e-9 * torch.eye(size, device=group.mean.device)
    )
    loadings = white.cpu().numpy()
    errors = 1 / (1 + group.expectation().curvature.sum(1).double().cpu().numpy())
    whole = _fits(loadings, errors, np.ones(count), size).sum() + prior.log_prob([*others, count])
    best, pieces = whole + size * math.log(count) / 2, []  # the subspaces are point estimates
    start = subspaces.cut(subspaces.self_expression(white, nonnegative=False), 2, seed)
    for ranks in ((rank, size - rank) for rank in range(1, size)):
        labels = start
        for _ in range(_ROUNDS):
            fits = np.stack([_fits(loadings, errors, labels == k, rank) for k, rank in enumerate(ranks)], 1)
            labels = (fits + np.log(np.bincount(labels))).argmax(1)
            if (sizes := np.bincount(labels, minlength=2)).min() < FEWEST_MEMBERS:
                break
        else:
            if (value := fits[np.arange(count), labels].sum() + prior.log_prob([*others, *sizes])) > best:
                best, pieces = value, [(np.flatnonzero(labels == k), rank) for k, rank in enumerate(ranks)]
    return pieces
