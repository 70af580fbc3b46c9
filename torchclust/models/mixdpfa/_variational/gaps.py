"""Gaps between groups of loadings."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import cdist

from torchclust._utils import summaries
from torchclust.models.mixdpfa import _rules as rules

_FEWEST = 3  # members, for a group to have a spread
_FIRST_SIZE = 8  # of the groups from which the merges start
_RIDGE = 0.1  # of the mean variance


def _centres(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.eye(labels.max() + 1)[labels].T @ points / np.bincount(labels)[:, None]


def between(points: np.ndarray, labels: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """The distance between each two centres, in their members' standard deviations along the line that joins them.

    ``noise`` is a point's expected squared distance from its centre, by which chance lengthens these lines.
    """
    sizes = np.bincount(labels)
    centres = _centres(points, labels)
    projections = (points - centres[labels]) @ centres.T
    along = projections - projections[np.arange(len(labels)), labels, None]
    squares = np.eye(len(sizes))[labels].T @ along**2
    variance = (squares + squares.T) / np.maximum(sizes + sizes[:, None] - 2, 1)
    gaps = (cdist(centres, centres, "sqeuclidean") - noise / sizes - noise / sizes[:, None]) / np.sqrt(variance + 1e-18)
    np.fill_diagonal(gaps, np.inf)
    return gaps


def narrowest(points: np.ndarray, labels: np.ndarray) -> float:
    sizes = np.bincount(labels)
    return 0.0 if len(sizes) < 2 or sizes.min() < _FEWEST else float(between(points, labels).min())


def _whitened(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """On axes along which the groups have a spread of about one."""
    residuals = points - _centres(points, labels)[labels]
    power, axes = np.linalg.eigh(residuals.T @ residuals / (len(points) - labels.max() - 1))
    return points @ axes / np.sqrt(power + _RIDGE * power.mean() + 1e-18)


def _are_many(labels: np.ndarray) -> bool:
    """Groups count by their size, so that a few outliers beside one cloud are not many."""
    return bool(len(labels) ** 2 >= rules.MANY_GRADED * (np.bincount(labels) ** 2).sum())


def many_apart(points: np.ndarray) -> np.ndarray | None:
    """The labels of many groups with gaps between all of them, if there are such.

    Signals that all groups follow scatter each along the same few axes, and so hide the gaps on the others. Here those
    axes count for less. Fine groups are merged across the narrowest gaps, which in a continuum goes on to the end.
    """
    if len(points) < rules.MANY_GRADED * _FIRST_SIZE:
        return None
    tree = ward(_whitened(points, np.zeros(len(points), np.int64)))
    labels = summaries.by_size(fcluster(tree, len(points) // _FIRST_SIZE, "maxclust"))
    while _are_many(labels):
        white = _whitened(points, labels)
        for _ in range(2):
            centres = _centres(white, labels)[np.bincount(labels) >= _FEWEST]
            labels = summaries.by_size(cdist(white, centres).argmin(1))
        gaps = between(white, labels, points.shape[1])
        if gaps.min() > rules.GAP and np.bincount(labels).min() >= _FEWEST:
            return labels if _are_many(labels) else None
        groups = np.arange(len(gaps))
        partner = gaps.argmin(1)
        merges = (partner[partner] == groups) & (gaps.min(1) <= max(rules.GAP, gaps.min()))
        labels = summaries.by_size(np.where(merges, np.minimum(groups, partner), groups)[labels])
    return None
