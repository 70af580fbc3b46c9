"""What searches and samplers need of a prior over partitions."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import betaln

from torchclust._utils.errors import InputError
from torchclust._utils.parts import resolved
from torchclust._utils.types import Unchecked
from torchclust.priors import FiniteDirichlet, PartitionPrior


def resolved_prior(option: Unchecked, n_clusters: int | None = None) -> PartitionPrior:
    """Turn a name, a prior or a stored description into a prior that allows this many clusters."""
    if isinstance(option, str) and option == "finite":
        if n_clusters is None:
            raise InputError("prior='finite' needs a number of components. Give n_clusters, or FiniteDirichlet(k).")
        option = FiniteDirichlet(n_clusters)
    prior = resolved("prior", option, PartitionPrior)
    if n_clusters is not None and prior.log_v(n_clusters, n_clusters) == -math.inf:
        raise InputError(f"{prior} does not allow {n_clusters} clusters. Ask for fewer, or widen the prior.")
    return prior


def log_open(prior: PartitionPrior, items: int, clusters: int) -> float:
    """The log weight with which one of ``items`` opens a cluster beside ``clusters`` others."""
    before = prior.log_v(items, max(clusters, 1))
    after = prior.log_v(items, clusters + 1)
    return after - before + float(prior.log_w(np.ones(1))[0]) if after > -math.inf else after


def join_log_prior(prior: PartitionPrior, labels: torch.Tensor, clusters: int) -> torch.Tensor:
    """The (items, clusters) log prior weight of joining, given where the other items are."""
    member = torch.nn.functional.one_hot(labels, clusters).double()
    others = member.sum(0) - member
    return torch.where(others > 0, (others + prior.join_offset).log(), log_open(prior, len(labels), clusters - 1))


def log_prior_with_independent(prior: PartitionPrior, sizes: Sequence[int] | np.ndarray, independent: int) -> float:
    """The log probability of a partition that may leave items out.

    With probability one half it leaves none out. Otherwise each is left out with one probability, which is uniform.
    """
    return math.log(0.5) + float(betaln(independent + 1, np.sum(sizes) + 1)) * (independent > 0) + prior.log_prob(sizes)


def within_prior(labels: np.ndarray, prior: PartitionPrior) -> np.ndarray:
    """Join the last clusters until the prior allows their number. The label -1 is in none."""
    while prior.log_prob(np.bincount(labels[labels >= 0])) == -math.inf:
        labels = np.minimum(labels, labels.max() - 1)
    return labels
