"""Partitions from which chains start, far enough apart that their agreement means something."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchclust.inference._partition import within_prior
from torchclust.mcmc._partitions import compact
from torchclust.priors import PartitionPrior

_STRAYS = 0.1  # the share of items that start in a cluster picked at random


def scattered(
    labels: np.ndarray, rng: np.random.Generator, prior: PartitionPrior | None = None, fixed_number: bool = False
) -> np.ndarray:
    """Other labels from 0: two clusters are joined, one is cut in two at random, and some items go astray.

    One item of each cluster stays, so a ``fixed_number`` is kept by leaving out the first two changes.
    """
    labels = compact(labels)
    count = labels.max() + 1
    order = rng.permutation(len(labels))
    strays = np.setdiff1d(order, order[np.unique(labels[order], return_index=True)[1]], assume_unique=True)
    strays = strays[: int(np.ceil(_STRAYS * len(labels)))]
    labels[strays] = (labels[strays] + rng.integers(1, max(count, 2), len(strays))) % count
    if not fixed_number:
        cut, *joined = rng.permutation(count)[:3]
        if len(labels) == count:  # nothing can be cut
            return compact(np.maximum(labels, 1))
        labels[np.isin(labels, joined)] = joined[:1]
        labels[rng.permutation(np.flatnonzero(labels == cut))[1::2]] = count
    return compact(labels) if prior is None else within_prior(compact(labels), prior)


class Starts(NamedTuple):
    """How a fit's chains begin."""

    chains: int
    seed: int
    frozen: bool = False  # the labels are known
    fixed_number: bool = False

    def around(
        self, labels: np.ndarray, prior: PartitionPrior | None = None
    ) -> Iterator[tuple[np.ndarray, np.random.Generator]]:
        """Each chain's first partition, and a generator for the rest of its start. The first chain has these labels."""
        for chain in range(self.chains):
            rng = np.random.default_rng([self.seed, chain])
            yield labels if chain == 0 or self.frozen else scattered(labels, rng, prior, self.fixed_number), rng
