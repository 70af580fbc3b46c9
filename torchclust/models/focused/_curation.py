"""What a curator asks of a sorting: how well each unit stands apart, and which two may be one."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from torchclust.models.focused._artifacts import REFRACTORY_SECONDS
from torchclust.models.focused._calibration import shifted
from torchclust.models.focused.state import State

_ALIKE = 0.95  # the cosine between two templates
_BURST_SECONDS = 0.015
_ENOUGH_INTERVALS = 5


def distances(state: State, member: Tensor) -> np.ndarray:
    """(clusters, clusters) Mahalanobis distances under each pair's mean covariance; infinite on the diagonal."""
    elements, noise = state.dictionary
    mean, precision, _ = state.components.gaussians()
    shares = torch.nn.functional.normalize(member * state.usage.counts.sum(0)[:, None], p=1, dim=0).T
    centres = torch.tensordot(shares, mean, 1)
    second = torch.tensordot(shares, torch.linalg.inv(precision) + mean[..., None] * mean[..., None, :], 1)
    covariance = second - centres[..., None] * centres[..., None, :] + torch.linalg.pinv(elements.T / noise @ elements)
    gaps = centres[:, None] - centres
    solved = torch.linalg.solve((covariance[:, None] + covariance) / 2, gaps[..., None])[..., 0]
    return (gaps * solved).sum((2, 3)).sqrt().fill_diagonal_(torch.inf).numpy()


def _following(trains: list[tuple[np.ndarray, np.ndarray]], first: int, second: int, within: float) -> np.ndarray:
    """How often the second cluster fires within some seconds after the first, and how often it would by chance."""
    total = np.zeros(2)
    for times, labels in trains:
        before, after = times[labels == first], times[labels == second]
        total[0] += (np.searchsorted(after, before + within) - np.searchsorted(after, before)).sum()
        total[1] += len(before) * len(after) * within / max(np.ptp(times), within)
    return total


def similar_pairs(
    templates: np.ndarray, is_unit: np.ndarray, present: np.ndarray, trains: list[tuple[np.ndarray, np.ndarray]]
) -> list[tuple[int, int, str]]:
    """Units of one shape that do not fire within each other's refractory period, with the reasons in words."""
    shapes = templates / (np.linalg.norm(templates, axis=(1, 2), keepdims=True) + 1e-300)
    cosines = np.max([np.tensordot(shapes, shifted(shapes, shift), ((1, 2), (1, 2))) for shift in range(-2, 3)], 0)
    sizes = np.linalg.norm(templates, axis=(1, 2))
    found = []
    for a, b in sorted(itertools.combinations(np.flatnonzero(is_unit).tolist(), 2), key=lambda pair: -cosines[pair]):
        if cosines[a, b] < _ALIKE:
            break
        close, by_chance = _following(trains, a, b, REFRACTORY_SECONDS) + _following(trains, b, a, REFRACTORY_SECONDS)
        if close >= _ENOUGH_INTERVALS and close > by_chance / 2:
            continue
        larger, smaller = (a, b) if sizes[a] > sizes[b] else (b, a)
        follows, expected = _following(trains, larger, smaller, _BURST_SECONDS)
        reasons = {
            f"one shape, at {sizes[smaller] / sizes[larger]:.0%} of the size": True,
            "the smaller follows the larger, as in a burst": follows > 3 * expected + _ENOUGH_INTERVALS,
            "never in the same session": not (present[:, a] & present[:, b]).any(),
            "a common refractory period": by_chance >= 2 * _ENOUGH_INTERVALS,
        }
        found.append((a, b, "; ".join(words for words, holds in reasons.items() if holds)))
    return found
