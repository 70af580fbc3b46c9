"""Partitions worth trying, read off the neurons' signals. The bound decides between them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster
from torch import Tensor

from torchclust import _summaries as summaries
from torchclust._inference.smoothing import correlations

_ALIKE = 0.35  # a first guess joins neurons down to this share of the absolute correlation of close pairs


def affinity(signals: Tensor, rank: int) -> np.ndarray:
    """How nearly each two neurons' signals lie in one subspace, from 0 to 1. A rank of zero is read off the spectrum.

    Whitening makes the subspaces of independent populations orthogonal, and keeps a strong common drive
    from making all neurons look alike.
    """
    power, vectors = (part.flip(-1) for part in torch.linalg.eigh(signals.double() @ signals.double().T))
    power = power.clamp(min=1e-12)
    rank = rank or max(1, int((power > 4 * power.median()).sum()))
    whitened = vectors[:, :rank] * (power[:rank] / (power[:rank] + power[:rank].median() / 4)).sqrt()
    return correlations(whitened).abs().cpu().numpy()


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


def _fiedler_cut(affinity: Tensor) -> Tensor:
    """The two-way split along the second eigenvector with the least normalised cut."""
    affinity = affinity.double().clone().fill_diagonal_(0) + 1e-6
    degree = affinity.sum(1)
    order = (
        torch.linalg.eigh(affinity / (degree[:, None] * degree).sqrt()).eigenvectors[:, -2] / degree.sqrt()
    ).argsort()
    volume = degree[order].cumsum(0)[:-1]
    cut = volume - affinity[order][:, order].cumsum(0).cumsum(1).diagonal()[:-1]
    return order.argsort() <= (cut / volume + cut / (degree.sum() - volume)).argmin()


def splits(loadings: Tensor, paths: Tensor) -> list[Tensor]:
    """Masks that cut a cluster in two, from its (neurons, latents) loadings and (bins, latents) paths.

    Two populations in one cluster span two subspaces. Whitening makes those orthogonal, whatever the
    loadings' signs; the second cut, between two means, serves populations that differ in little else.
    """
    power, axes = torch.linalg.eigh(paths.T @ paths)
    signals = loadings @ axes * power.clamp(min=0).sqrt()
    left, values, _ = torch.linalg.svd(signals, full_matrices=False)
    whitened = left * values / (values**2 + (0.15 * values[0]) ** 2 + 1e-12).sqrt()
    found = [_fiedler_cut(correlations(whitened) ** 2)]
    centred = signals - signals.mean(0)
    side = torch.linalg.svd(centred, full_matrices=False).U[:, 0] > 0
    for _ in range(5):
        if side.any() and not side.all():
            side = torch.cdist(centred, torch.stack([centred[side].mean(0), centred[~side].mean(0)])).argmin(1) == 0
    if side.any() and not side.all() and 0 < int((side == found[0]).sum()) < len(side):
        found.append(side)
    return found


def merges(signals: Tensor, groups: list[Tensor]) -> list[tuple[int, ...]]:
    """Pair each cluster with the one most like it; and join all that a fresh guess would, as pairs may gain nothing."""
    if len(groups) < 2:
        return []
    member = signals.new_zeros(len(signals), len(groups))
    for label, rows in enumerate(groups):
        member[rows, label] = 1 / len(rows)
    affinity = (member.T @ correlations(signals).square() @ member).fill_diagonal_(-1)
    pairs = {(min(a, b), max(a, b)) for a, b in enumerate(affinity.argmax(1).tolist())}
    guess = first_guess(signals, 0)
    homes = np.array([np.bincount(guess[rows.cpu().numpy()]).argmax() for rows in groups])
    return sorted(
        pairs | {tuple(np.flatnonzero(homes == home).tolist()) for home in homes if np.sum(homes == home) > 2}
    )


def birth(residuals: Tensor) -> Tensor:
    """The neuron that is explained worst, with those whose residuals look like its own."""
    centred = residuals - residuals.mean(1, keepdim=True)
    unit = torch.nn.functional.normalize(centred, dim=1)
    return ((unit @ unit[centred.square().sum(1).argmax()]).abs() > _ALIKE).nonzero()[:, 0]


def _beyond_chance(
    paths: list[Tensor], statistic: Callable[[Tensor], Tensor], sigmas: float, rng: np.random.Generator
) -> Tensor | None:
    """Return the clusters' orthonormal paths side by side, if a statistic of their overlaps is higher than chance.

    Chance is judged by shifting each cluster in time at random.
    """
    bases = [torch.linalg.qr(path - path.mean(0)).Q for path in paths]
    if len(bases) < 2 or len(bases[0]) < 10:
        return None

    def joined(offsets: np.ndarray) -> Tensor:
        return torch.cat([basis.roll(int(offset), 0) for basis, offset in zip(bases, offsets, strict=True)], 1)

    aligned, *shifted = (joined(rng.integers(len(bases[0]), size=len(bases)) * (draw > 0)) for draw in range(31))
    found, *chance = (float(statistic(columns.T @ columns)) for columns in (aligned, *shifted))
    return aligned if found > np.mean(chance) + sigmas * np.std(chance) else None


def common_path(paths: list[Tensor], rng: np.random.Generator) -> Tensor | None:
    """The (bins,) path that clusters' (bins, latents) paths have most in common, if they have any."""
    aligned = _beyond_chance(paths, lambda overlaps: torch.linalg.eigvalsh(overlaps)[-1], 3.0, rng)
    return None if aligned is None else aligned @ torch.linalg.eigh(aligned.T @ aligned).eigenvectors[:, -1]


def step_together(paths: list[Tensor], first: Tensor, rng: np.random.Generator) -> bool:
    """Whether clusters' steps from bin to bin are correlated, which those of independent clusters are not."""
    steps = [path.diff(dim=0)[~first[1:]] for path in paths]
    return _beyond_chance(steps, lambda overlaps: overlaps.square().sum(), 4.0, rng) is not None
