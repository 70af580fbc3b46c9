"""Rough looks at the data, from which starting points and proposals are made."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_WIDTHS = 2, 4, 8, 16, 32, 64
_NOTICEABLE = 5.0  # nats
_BLURRED_CELLS = 1 << 18  # at a time
_SPARE_VECTORS, _ITERATIONS = 8, 4


def _blurrer(values: Tensor, widest: int) -> Callable[[int], Tensor]:
    """Any window is a second difference of the second running sum."""
    total = torch.nn.functional.pad(values.double(), (widest + 1, widest - 1)).cumsum(1).cumsum(1)

    def over(width: int) -> Tensor:
        early, middle, late = (total[:, widest + lag :][:, : values.shape[1]] for lag in (-width, 0, width))
        return (early + late).sub_(middle, alpha=2).to(values.dtype).clamp_(min=0).div_(width)

    return over


def blur(values: Tensor, width: int) -> Tensor:
    """Sum along time under a triangular window of peak one, which falls to zero ``width`` bins away."""
    if width == 1:
        return values
    if len(values) > (rows := max(1, _BLURRED_CELLS // values.shape[1])):
        return torch.cat([blur(some, width) for some in values.split(rows)])
    return _blurrer(values, width)(width)


def log_ratio(counts: Tensor, expected: Tensor, width: int) -> Tensor:
    """The smoothed log ratio of counts to their expectation, shrunk to zero where spikes are few."""
    pseudo_count = 1.5 if width > 2 else 0.5  # more would flatten a brief event, which has only a spike or two
    return ((blur(counts, width) + pseudo_count) / (blur(expected, width) + pseudo_count)).log_()


def best_width(counts: Tensor, observed: Tensor | None) -> int:
    """Choose the window under which each bin is best predicted from its neighbours in time."""
    every = 1 + counts.numel() // 500_000
    counts = counts[::every]
    observed = torch.ones_like(counts[:1]) if observed is None else observed[::every]
    mean = (counts.sum(1, keepdim=True) + 0.5) / (observed.sum(1, keepdim=True) + 1)

    spikes = _blurrer(counts, max(_WIDTHS))
    exposure = _blurrer(observed, max(_WIDTHS))

    def fit(width: int) -> Tensor:
        rate = spikes(width).sub_(counts).add_(1.5).div_(exposure(width).sub_(observed) + 1.5 / mean)
        return rate.clamp(min=1e-9).log_().mul_(counts).addcmul_(observed, rate, value=-1).sum()

    return _WIDTHS[int(torch.stack([fit(width) for width in _WIDTHS]).argmax())]


def common_gains(counts: Tensor, expected: Tensor) -> list[float]:
    """How much the rows' residuals have in common over 1, 2, 4, ... bins, in nats.

    Each window is judged by the differences between neighbouring sums, which slower signals do not reach. The measure
    is the Gaussian log-likelihood that their first principal component gains, less its gain by chance.
    """
    every = 1 + len(counts) // 256
    residuals = (counts - expected)[::every]
    variance = expected[::every]
    products = []
    lengths = []
    while (bins := residuals.shape[1] // 2) >= 8:
        early = residuals[:, 0 : 2 * bins : 2]
        late = residuals[:, 1::2]
        residuals = early + late
        variance = variance[:, 0 : 2 * bins : 2] + variance[:, 1::2]
        steps = (early - late).mul_((variance + 0.5).rsqrt_())
        products.append(steps @ steps.T)
        lengths.append(bins)
    if not products:
        return []
    stacked = torch.stack(products)
    scale = stacked.diagonal(0, 1, 2).clamp(min=1e-24).rsqrt()
    largest = torch.linalg.eigvalsh(stacked * scale[:, None] * scale[..., None])[:, -1].cpu().numpy()
    chance = (1 + np.sqrt(len(residuals) / np.array(lengths))) ** 2
    return (lengths * (largest - chance - np.log(np.maximum(largest, 1.0) / chance)) / 2).tolist()


def clearest_width(counts: Tensor, expected: Tensor) -> int:
    """Choose the narrowest window, from one bin up, at which the rows' residuals have much in common."""
    gains = common_gains(counts, expected)
    if max(gains, default=0.0) < _NOTICEABLE:
        return best_width(counts, (expected > 0).float())
    return 1 << next(level for level, gain in enumerate(gains) if gain > max(gains) / 3)


def clearest_ratio(counts: Tensor, expected: Tensor) -> Tensor:
    """``log_ratio`` at the clearest width, with each row's mean taken out."""
    ratio = log_ratio(counts, expected, clearest_width(counts, expected))
    return ratio - ratio.mean(1, keepdim=True)


def leading_eigenvectors(matrices: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Of (..., size, size) positive matrices: up to so many eigenvalues, largest first, and their vectors as columns.

    Large ones take subspace iteration, which costs the square of their size and not its cube.
    """
    size = matrices.shape[-1]
    basis = None
    if size > 6 * (count + _SPARE_VECTORS):
        basis = matrices.new_tensor(np.random.default_rng(0).standard_normal((size, count + _SPARE_VECTORS)))
        for _ in range(_ITERATIONS):
            basis = torch.linalg.qr(matrices @ (matrices @ basis)).Q
        matrices = basis.mT @ matrices @ basis
    power, axes = (each.flip(-1)[..., :count] for each in torch.linalg.eigh(matrices))
    return power, axes if basis is None else basis @ axes


def principal_components(signals: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return (rows, count) loadings of mean square one and (bins, count) paths; beyond the rank, zeros."""
    rows, bins = signals.shape
    kept = min(count, rows, bins)
    if rows <= bins:
        vectors = leading_eigenvectors((signals @ signals.T).double(), kept)[1]
    else:
        vectors = torch.linalg.qr(signals.double() @ leading_eigenvectors((signals.T @ signals).double(), kept)[1]).Q
    loadings = torch.nn.functional.pad(vectors * rows**0.5, (0, count - kept))
    return loadings, (signals.T @ loadings.to(signals.dtype)).double() / rows


def correlations(signals: Tensor) -> Tensor:
    """The cosines between rows."""
    unit = torch.nn.functional.normalize(signals, dim=1)
    return (unit @ unit.T).clamp_(-1, 1)


def affinity(signals: Tensor, rank: int) -> np.ndarray:
    """How nearly each two neurons' signals lie in one subspace, from 0 to 1. A rank of zero is read off the spectrum.

    Whitening makes the subspaces of independent populations orthogonal, and keeps a strong common drive
    from making all neurons look alike.
    """
    power, vectors = leading_eigenvectors(signals.double() @ signals.double().T, rank or len(signals))
    power = power.clamp(min=1e-12)
    rank = rank or max(1, int((power > 4 * power.median()).sum()))
    whitened = vectors[:, :rank] * (power[:rank] / (power[:rank] + power[:rank].median() / 4)).sqrt()
    return correlations(whitened).abs().cpu().numpy()
