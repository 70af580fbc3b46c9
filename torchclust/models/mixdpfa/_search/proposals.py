"""Partitions worth trying, read off the neurons' signals. The bound decides between them."""

from __future__ import annotations

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster
from scipy.spatial.distance import cdist
from torch import Tensor

from torchclust._utils import summaries
from torchclust.inference._smoothing import affinity, correlations

_ALIKE = 0.35  # a first guess joins neurons down to this share of the absolute correlation of close pairs
_GAP = 5.0  # standard deviations
_INSEPARABLE = 0.6  # the mean correlation between two sides, above which a split is not worth a fit
_UNRELATED = 0.12  # the mean squared correlation between two clusters, below which a merge is not
_ONE_SUBSPACE = 0.35  # the mean squared canonical correlation between their latents, above which it is after all
_COMMON = 0.33  # the mean correlation along one direction, from which a shared factor is worth a fit


def first_guess(signals: Tensor, rank: int) -> np.ndarray:
    """Group neurons by their affinity."""
    if len(signals) == 1:
        return np.zeros(1, np.int64)
    alike = affinity(signals, rank)
    tree = summaries.tree(alike)
    closest = 1 - float(np.quantile(tree[:, 2], 0.25))  # noise lowers all correlations alike
    labels = summaries.by_size(fcluster(tree, 1 - _ALIKE * closest, "distance"))
    sizes = np.bincount(labels)
    groups = max(1, int((sizes > 1).sum()))
    closeness = alike @ np.eye(len(sizes))[labels][:, :groups] / sizes[:groups]
    return np.where(labels < groups, labels, closeness.argmax(1))


def _cosines(rows: np.ndarray) -> np.ndarray:
    unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    return (unit @ unit.T).clip(-1, 1)


def _fiedler_cut(affinity: np.ndarray) -> np.ndarray:
    """The two-way split along the second eigenvector with the least normalised cut."""
    affinity = affinity * (1 - np.eye(len(affinity))) + 1e-6
    degree = affinity.sum(1)
    order = (np.linalg.eigh(affinity / np.sqrt(degree[:, None] * degree))[1][:, -2] / np.sqrt(degree)).argsort()
    volume = degree[order].cumsum()[:-1]
    cut = volume - affinity[order][:, order].cumsum(0).cumsum(1).diagonal()[:-1]
    return order.argsort() <= (cut / volume + cut / (degree.sum() - volume)).argmin()


def _signals(loadings: Tensor, paths: Tensor) -> np.ndarray:
    """Loadings on axes along which their inner products are those of the neurons' fitted signals."""
    products, on_host = np.split(torch.cat([paths.T @ paths, loadings]).cpu().numpy(), [paths.shape[1]])
    power, axes = np.linalg.eigh(products)
    return on_host @ axes * np.sqrt(power.clip(0))


def _has_gap(points: np.ndarray, side: np.ndarray) -> bool:
    """Whether two sides, of three or more each, lie far apart for their spread along the line between them."""
    if min(side.sum(), (~side).sum()) < 3:
        return False
    along = points @ (points[side].mean(0) - points[~side].mean(0))
    spread = np.sqrt((along[side].var(ddof=1) + along[~side].var(ddof=1)) / 2)
    return bool(along[side].mean() - along[~side].mean() > _GAP * spread)


def two_means(points: np.ndarray) -> np.ndarray:
    """A mask that cuts (neurons, axes) points in two, started across their longest axis."""
    centred = points - points.mean(0)
    side = np.linalg.svd(centred, full_matrices=False)[0][:, 0] > 0
    for _ in range(5):
        if side.any() and not side.all():
            side = cdist(centred, [centred[side].mean(0), centred[~side].mean(0)]).argmin(1) == 0
    return side


def splits(loadings: Tensor, paths: Tensor, insist: bool) -> list[np.ndarray]:
    """Masks that cut a cluster in two, from its (neurons, latents) loadings and (bins, latents) paths.

    Two populations in one cluster span two subspaces. Whitening makes those orthogonal, whatever the
    loadings' signs; the second cut, between two means, serves populations that differ in little else. Unless the
    caller must ``insist``, sides that plainly move together are offered only if a gap lies between them.
    """
    signals = _signals(loadings, paths)
    left, values, _ = np.linalg.svd(signals, full_matrices=False)
    whitened = left * values / np.sqrt(values**2 + (0.15 * values[0]) ** 2 + 1e-12)
    found = [_fiedler_cut(_cosines(whitened) ** 2)]
    side = two_means(signals)
    if side.any() and not side.all() and 0 < (side == found[0]).sum() < len(side):
        found.append(side)
    cosines = _cosines(signals)
    return [
        side for side in found if insist or cosines[side][:, ~side].mean() < _INSEPARABLE or _has_gap(signals, side)
    ]


def merges(signals: Tensor, groups: list[np.ndarray], insist: bool) -> list[tuple[int, ...]]:
    """Pair each cluster with the one most like it; and join all that a fresh guess would, as pairs may gain nothing."""
    if len(groups) < 2:
        return []
    member = np.zeros((len(signals), len(groups)))
    for label, rows in enumerate(groups):
        member[rows, label] = 1 / len(rows)
    affinity = member.T @ correlations(signals).square().cpu().numpy() @ member
    np.fill_diagonal(affinity, -1)
    pairs = {
        (min(a, b), max(a, b))
        for a, b in enumerate(affinity.argmax(1).tolist())
        if insist or affinity[a, b] > _UNRELATED
    }
    guess = first_guess(signals, 0)
    homes = np.array([np.bincount(guess[rows]).argmax() for rows in groups])
    return sorted(
        pairs | {tuple(np.flatnonzero(homes == home).tolist()) for home in homes if np.sum(homes == home) > 2}
    )


def one_subspace(paths: list[Tensor]) -> list[tuple[int, ...]]:
    """Pairs of clusters whose (bins, latents) paths share a direction, though their neurons may hardly correlate."""
    if len(paths) < 2:
        return []
    bases = [torch.linalg.qr(path - path.mean(0)).Q for path in paths]
    sizes = np.array([basis.shape[1] for basis in bases])
    columns = torch.cat(bases, 1)
    owner = np.repeat(np.eye(len(paths)), sizes, 0)
    overlap = owner.T @ (columns.T @ columns).square().cpu().numpy() @ owner / np.minimum.outer(sizes, sizes)
    np.fill_diagonal(overlap, 0)
    best = overlap.argmax(1).tolist()
    return [(a, b) for a, b in enumerate(best) if a < b and best[b] == a and overlap[a, b] > _ONE_SUBSPACE]


def common_path(paths: list[Tensor]) -> Tensor | None:
    """The (bins,) path that clusters' (bins, latents) paths have most in common, if a third of them have it."""
    if len(paths) < 2:
        return None
    bases = torch.cat([torch.linalg.qr(path - path.mean(0)).Q for path in paths], 1)
    power, axes = torch.linalg.eigh(bases.T @ bases)
    return bases @ axes[:, -1] if power[-1] > 1 + _COMMON * (len(paths) - 1) else None


def neighbours(points: np.ndarray, groups: list[np.ndarray]) -> list[tuple[int, ...]]:
    """Pair each group of (neurons, axes) points with the one whose centre is nearest."""
    centres = np.array([points[rows].mean(0) for rows in groups])
    nearest = (cdist(centres, centres) + np.diag(np.full(len(groups), np.inf))).argmin(1)
    return [(min(a, b), max(a, b)) for a, b in enumerate(nearest.tolist()) if a != b]
