"""Summaries of a posterior over partitions: similarities, point estimates and memberships."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform


def size_order(labels: np.ndarray) -> np.ndarray:
    """The labels that occur, largest cluster first; of equals, the one whose first item comes first."""
    values, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    return values[np.lexsort((first, -sizes))]


def by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber labels of any type from zero, largest cluster first."""
    codes = np.unique(labels, return_inverse=True)[1]
    return np.argsort(size_order(codes))[codes]


def similarity(samples: np.ndarray) -> np.ndarray:
    """How often each two items share a cluster, from (samples, items) labels."""
    items = samples.shape[1]
    total = np.zeros((items, items))
    for part in np.array_split(samples, 1 + len(samples) // 64):
        keys = part + (int(samples.max()) + 1) * np.arange(len(part))[:, None]
        columns = np.unique(keys, return_inverse=True)[1].reshape(part.shape)
        indicator = np.zeros((items, columns.max() + 1), np.float32)
        indicator[np.arange(items), columns] = 1
        total += indicator @ indicator.T
    return total / len(samples)


def similarity_of(membership: np.ndarray) -> np.ndarray:
    """The chance that two items share a cluster, when their labels are independent."""
    together = membership @ membership.T
    np.fill_diagonal(together, 1.0)
    return np.clip(together, 0.0, 1.0)


def tree(together: np.ndarray) -> np.ndarray:
    """Average linkage on a similarity matrix."""
    return linkage(squareform(np.clip(1 - together, 0, None), checks=False), "average")


def _pair_sums(labels: np.ndarray, together: np.ndarray) -> tuple[float, float]:
    """The number of pairs that share a cluster, and the sum of their similarities."""
    same = labels[:, None] == labels
    return (same.sum() - len(labels)) / 2, (together.sum(where=same) - np.trace(together)) / 2


def max_pear(together: np.ndarray, n_clusters: int | None = None, most: int = 100) -> np.ndarray:
    """The cut of the tree with the greatest expected adjusted Rand index (Fritsch and Ickstadt, 2009).

    Cuts into up to ``most`` clusters are tried.
    """
    items = len(together)
    pairs = items * (items - 1) / 2
    expected = (together.sum() - np.trace(together)) / 2
    # The index of one cluster is undefined, so that answer is given where no part of the items stands apart.
    if items == 1 or (n_clusters is None and expected > 0.9 * pairs and tree(together)[-1, 2] < 0.5):
        return np.zeros(items, np.int64)
    counts = [n_clusters] if n_clusters else list(range(1, min(items, most) + 1))
    cuts = [
        np.arange(items) if k == items else cut
        for k, cut in zip(counts, cut_tree(tree(together), counts).T, strict=True)
    ]

    def index(labels: np.ndarray) -> float:
        joined, agreeing = _pair_sums(labels, together)
        chance = joined * expected / pairs
        return (agreeing - chance + 1e-9) / ((joined + expected) / 2 - chance + 1e-9)

    return by_size(max(cuts, key=index))


def consensus(samples: np.ndarray, n_clusters: int | None = None) -> np.ndarray:
    """The maxPEAR partition, with a home for the items that it leaves alone only because their place is uncertain."""
    together = similarity(samples)
    labels = max_pear(together, n_clusters, max(100, 2 * (int(samples.max()) + 1)))
    sizes = np.bincount(labels)
    alone = np.mean([np.bincount(sample)[sample] == 1 for sample in samples], axis=0)
    closeness = together @ np.eye(len(sizes))[labels] / sizes * (sizes > 1)
    stray = (sizes[labels] == 1) & (alone < 0.5) & (closeness.max(1) > 0) & (n_clusters is None)
    return by_size(np.where(stray, closeness.argmax(1), labels))


def dahl(samples: np.ndarray, together: np.ndarray) -> int:
    """The index of the sample closest to the similarity matrix in least squares (Dahl, 2006)."""
    distinct, index = np.unique(samples, axis=0, return_index=True)
    losses = [joined - 2 * agreeing for joined, agreeing in (_pair_sums(labels, together) for labels in distinct)]
    return int(index[np.argmin(losses)])


def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Jaccard index of each cluster of one labelling with each of another."""
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first, second), 1)
    return table / np.maximum(table.sum(1, keepdims=True) + table.sum(0) - table, 1)


def matching(sample: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each sampled cluster, the reported cluster that is most like it."""
    return overlap(sample, labels).argmax(1)


def membership(samples: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """How often each item lies in a sampled cluster that matches each of the reported ones."""
    total = np.zeros((len(labels), labels.max() + 1))
    for sample in samples:
        total[np.arange(len(labels)), matching(sample, labels)[sample]] += 1
    return total / len(samples)
