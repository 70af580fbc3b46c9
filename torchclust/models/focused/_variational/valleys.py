"""Telling units from pieces of one unit.

No real unit's cloud is quite Gaussian, so with enough spikes the bound cuts it into several components. Those pieces
touch: along the direction that best tells two of them apart, the density of spikes has no valley.
"""

from __future__ import annotations

import numpy as np

_DEEPEST_RIDGE = 0.8  # a valley lies below this share of the lower peak
_SIGMAS = 2.0
_WIDER = 1.7  # components whose variances differ by more hold different things, such as overlapping spikes


def has_valley(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a kernel density of two samples on a line dips clearly between their centres."""
    bandwidth = max(0.5 * min(first.std(), second.std()), 0.06 * abs(first.mean() - second.mean()), 1e-12)
    places = np.linspace(np.median(first), np.median(second), 25)
    density = np.exp(-0.5 * ((np.concatenate([first, second]) - places[:, None]) / bandwidth) ** 2).sum(1)
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool(
        ((density < _DEEPEST_RIDGE * peak) & (peak - density > _SIGMAS * np.sqrt((peak + density) / 2**0.5))).any()
    )


def units(features: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The unit of each of ``count`` components: touching ones are joined, the closest first."""
    unit = np.arange(count)
    used = np.unique(labels)
    centres = np.zeros((count, features.shape[1]))
    centres[used] = [features[labels == k].mean(0) for k in used]
    power, axes = np.linalg.eigh(np.atleast_2d(np.cov((features - centres[labels]).T, bias=True)))
    white = features @ axes / np.sqrt(np.maximum(power, 1e-3 * power.mean() + 1e-12))
    groups = {int(k): white[labels == k] for k in used}
    apart: set[tuple[int, int]] = set()
    scatter = {k: ((points - points.mean(0)) ** 2).sum() for k, points in groups.items()}
    freedom = {k: len(points) - 1 + 1e-9 for k, points in groups.items()}
    while True:
        means = {k: points.mean(0) for k, points in groups.items()}
        for _, a, b in sorted(
            (np.linalg.norm(means[a] - means[b]), a, b) for a in groups for b in groups if a < b and (a, b) not in apart
        ):
            narrow, wide = sorted(scatter[k] / freedom[k] for k in (a, b))
            if (wide < _WIDER * narrow or narrow == 0) and not has_valley(
                groups[a] @ (means[b] - means[a]), groups[b] @ (means[b] - means[a])
            ):
                groups[a] = np.concatenate([groups[a], groups.pop(b)])
                unit[unit == b] = a
                scatter[a] = scatter[a] + scatter[b]
                freedom[a] = freedom[a] + freedom[b]
                apart = {pair for pair in apart if a not in pair}
                break
            apart.add((a, b))
        else:
            unit[~np.isin(np.arange(count), used)] = unit[used[0]]
            return np.unique(unit, return_inverse=True)[1]
