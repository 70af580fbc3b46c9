"""Rough looks at the data, from which starting points and proposals are made."""

from __future__ import annotations

import torch
from torch import Tensor


def blur(values: Tensor, width: int) -> Tensor:
    """Sum along time under a triangular window of peak one, which falls to zero ``width`` bins away."""
    if width == 1:
        return values
    total = torch.nn.functional.pad(values.double(), (width + 1, width - 1)).cumsum(1).cumsum(1)
    second_difference = total[:, 2 * width :] - 2 * total[:, width:-width] + total[:, : -2 * width]
    return (second_difference / width).clamp_(min=0).to(values.dtype)


def log_ratio(counts: Tensor, expected: Tensor, width: int) -> Tensor:
    """The smoothed log ratio of counts to their expectation, shrunk to zero where spikes are few."""
    return ((blur(counts, width) + 1.5) / (blur(expected, width) + 1.5)).log_()


def best_width(counts: Tensor, observed: Tensor | None) -> int:
    """Choose the window under which each bin is best predicted from its neighbours in time."""
    every = 1 + counts.numel() // 500_000
    counts = counts[::every]
    observed = torch.ones_like(counts) if observed is None else observed[::every]
    mean = (counts.sum(1, keepdim=True) + 0.5) / (observed.sum(1, keepdim=True) + 1)

    def fit(width: int) -> float:
        rate = (blur(counts, width) - counts + 1.5) / (blur(observed, width) - observed + 1.5 / mean)
        return float((counts * rate.clamp(min=1e-9).log() - observed * rate).sum())

    return max((2, 4, 8, 16, 32, 64), key=fit)


def principal_components(signals: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return (rows, count) loadings of mean square one and (bins, count) paths; beyond the rank, zeros."""
    rows, bins = signals.shape
    signals, kept = signals.double(), min(count, rows, bins)
    if rows <= bins:
        vectors = torch.linalg.eigh(signals @ signals.T).eigenvectors.flip(1)[:, :kept]
    else:
        vectors = torch.linalg.svd(signals, full_matrices=False).U[:, :kept]
    loadings = torch.nn.functional.pad(vectors * rows**0.5, (0, count - kept))
    return loadings, signals.T @ loadings / rows


def correlations(signals: Tensor) -> Tensor:
    """The cosines between rows."""
    unit = torch.nn.functional.normalize(signals, dim=1)
    return (unit @ unit.T).clamp_(-1, 1)
