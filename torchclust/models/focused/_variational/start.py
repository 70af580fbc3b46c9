"""The first dictionary, from the spikes' principal axes."""

from __future__ import annotations

import math

import torch
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from torchclust.models.focused._variational.updates import LEAST_NOISE
from torchclust.models.focused.state import Batch, Dictionary, Layout

_MOST_DENSE = 1024  # samples, beyond which their covariance is not formed


def most_elements(layout: Layout) -> int:
    return min(max(24, 3 * layout.channels), 48) if layout.joint and layout.channels > 1 else 16


def _leading(batch: Batch, count: int) -> tuple[Tensor, Tensor, float]:
    """The largest variances, their axes, and the sum of all variances."""
    rows = batch.values.flatten(0, 1)
    seen = torch.ones_like(rows) if batch.present is None else batch.present.flatten(0, 1).double()
    total = float((rows.square().sum(0) / seen.sum(0).clamp(min=1)).sum())
    if rows.shape[1] <= _MOST_DENSE:
        power, axes = (part.flip(-1) for part in torch.linalg.eigh(rows.T @ rows / (seen.T @ seen).clamp(min=1)))
        return power[:count], axes[:, :count], total
    _, values, axes = randomized_svd(rows.cpu().numpy(), count, random_state=0)
    return rows.new_tensor(values) ** 2 / len(rows), rows.new_tensor(axes.T), total


def first_dictionary(batch: Batch, most: int, fixed_noise: float | None) -> tuple[Dictionary, Tensor]:
    """The principal axes that stand out from the noise, and the variances along them."""
    spikes, channels, samples = batch.values.shape
    power, axes, total = _leading(batch, min(most + 1, samples, spikes * channels // 2))
    rest = (total - power.cumsum(0)[:-1]) / (samples - torch.arange(1, len(power), device=power.device))
    floors = [fixed_noise or max(each, LEAST_NOISE) for each in rest.tolist()]
    edge = 1.1 * (1 + math.sqrt(samples / spikes / channels)) ** 2  # noise alone gives variances up to this factor
    size = next((size for size, floor in enumerate(floors, 1) if power[size] < edge * floor), len(floors))
    floor = floors[size - 1]
    return Dictionary(axes[:, :size], power.new_full((samples,), floor)), (power[:size] - floor).clamp(min=floor / 10)
