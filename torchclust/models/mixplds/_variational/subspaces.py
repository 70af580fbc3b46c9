"""Poisson subspace clustering (section 2.3 of the paper), which starts the fit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from sklearn.cluster import spectral_clustering
from torch import Tensor


def _accelerated(start: Tensor, advance: Callable[[Tensor], Tensor], steps: int) -> Tensor:
    """Proximal gradient steps with momentum, restarted whenever it points uphill."""
    current = start
    ahead = start
    age = 0
    for _ in range(steps):
        new = advance(ahead)
        if (new - current).norm() < 1e-3 * new.norm():
            return new
        age = 0 if ((ahead - new) * (new - current)).sum() > 0 else age + 1
        current, ahead = new, new + age / (age + 3) * (new - current)
    return current


def low_rank(counts: Tensor, exposure: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
    """Nuclear-norm Poisson dimensionality reduction (Pfau et al., 2013).

    Returns the log rates, less each row's mean, as (neurons, rank) loadings, singular values and (bins, rank) paths.
    Rows are scaled so that their noise has unit variance, and the penalty is the largest singular value that noise
    alone would give. A negative value says by how much a direction falls short of that.
    """
    spikes = counts.sum(1, keepdim=True) + 0.5
    scale = (spikes / counts.shape[1]).sqrt()
    threshold = noise * sum(math.sqrt(size) for size in counts.shape)
    step = 1.0
    parts: list[Tensor] = []

    def loss(scaled: Tensor) -> tuple[Tensor, Tensor]:
        """With the baselines at their optimum, and its gradient."""
        log_rate = scaled / scale
        level = (log_rate + (exposure + 1e-30).log()).logsumexp(1, keepdim=True)
        return (spikes * level).sum() - (counts * log_rate).sum(), (
            spikes * exposure * (log_rate - level).clamp(max=50).exp() - counts
        ) / scale

    def advance(scaled: Tensor) -> Tensor:
        nonlocal step
        value, gradient = loss(scaled)
        gradient = gradient - gradient.mean(1, keepdim=True)
        step = 1.3 * step
        for _ in range(30):
            left, values, right = torch.linalg.svd(scaled - step * gradient, full_matrices=False)
            parts[:] = left, values - step * threshold, right
            new = left * parts[1].clamp(min=0) @ right
            if (
                loss(new)[0]
                <= value + ((new - scaled) * gradient).sum() + (new - scaled).square().sum() / (2 * step) + 1e-9
            ):
                break
            step /= 2
        return new

    _accelerated(torch.zeros_like(counts), advance, 25)
    left, values, right = parts
    return left / scale, torch.where(values > 0, values, values / step), right.T


def noise_level(counts: Tensor, exposure: Tensor) -> float:
    """The counts' noise relative to the Poisson's, from the median singular value; for activity in unknown units."""
    expected = exposure * (counts.sum(1, keepdim=True) + 1e-9) / (exposure.sum(1, keepdim=True) + 1e-9)
    residual = (counts - expected) / (expected.mean(1, keepdim=True) + 1e-9).sqrt()
    small, large = sorted(counts.shape)
    return float(torch.linalg.svdvals(residual).median()) / math.sqrt(large - small / 3)


def self_expression(loadings: Tensor, nonnegative: bool) -> Tensor:
    """Eq. (7): sparse weights that rebuild each row from the others, symmetrised as an affinity.

    A little ridge keeps each subspace's graph connected.
    """
    rows = torch.nn.functional.normalize(loadings, dim=1)
    ridge = 0.5
    lasso = 0.1
    step = 1 / (float(torch.linalg.matrix_norm(rows, 2)) ** 2 + ridge)

    def advance(weights: Tensor) -> Tensor:
        moved = weights - step * ((weights @ rows - rows) @ rows.T + ridge * weights)
        return (
            (moved - step * lasso).clamp(min=0) if nonnegative else torch.nn.functional.softshrink(moved, step * lasso)
        ).fill_diagonal_(0)

    weights = _accelerated(rows.new_zeros(len(rows), len(rows)), advance, 300).abs()
    return weights + weights.T


def cut(affinity: Tensor, groups: int, seed: int) -> np.ndarray:
    """Spectral clustering into exactly this many groups."""
    count = len(affinity)
    if groups in (1, count):
        return np.arange(count) % groups
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about graphs in pieces, which is what is hoped for, and duplicate rows
        labels = spectral_clustering(
            affinity.cpu().numpy() + 1e-3 / count, n_clusters=groups, random_state=seed % 2**32
        )
    for missing in np.setdiff1d(np.arange(groups), labels):
        labels[np.flatnonzero(labels == np.bincount(labels).argmax())[0]] = missing
    return labels.astype(np.int64)


def into_cone(loadings: Tensor, paths: Tensor) -> tuple[Tensor, Tensor]:
    """Change the basis to the loadings' most extreme rows, so that few coordinates are negative, and drop those."""
    residual = loadings * torch.sign(loadings[:, 0].sum() + 1e-12)
    corners = []
    candidates = residual[:, :1].sign().clamp(min=0) * loadings
    for _ in range(loadings.shape[1]):
        pick = candidates.norm(dim=1).argmax()
        corners.append(loadings[pick])
        direction = torch.nn.functional.normalize(candidates[pick], dim=0)
        candidates = candidates - (candidates @ direction).outer(direction)
    basis = torch.stack(corners)
    return (loadings @ torch.linalg.pinv(basis)).clamp(min=0.01), paths @ basis.T
