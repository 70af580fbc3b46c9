"""Telling artifacts from units.

What moves or switches reaches all wires alike. So does a neuron that is far from all of them, which is why one more
sign is needed that a cluster is no neuron.
"""

from __future__ import annotations

import numpy as np

REFRACTORY_SECONDS = 0.0015
_ALIKE = 0.1  # the share of a template by which its channels may differ from their mean
_ONE_PHASE = 0.1  # a spike swings back by more than this share of its peak
_SLOW = 2.0  # a width, over that of the other clusters' templates
_VARYING = 0.35  # the standard deviation of a peak beyond the noise, over its mean
_ENOUGH_INTERVALS = 5  # within the refractory period


def _is_alike(templates: np.ndarray) -> np.ndarray:
    difference = np.linalg.norm(templates - templates.mean(2, keepdims=True), axis=(1, 2))
    return (difference < _ALIKE * np.linalg.norm(templates, axis=(1, 2))) & (templates.shape[2] > 1)


def _lacks_refractory_period(gaps: np.ndarray) -> bool:
    """Whether short intervals are at least half as common as they would be at random times."""
    short = np.sum(gaps < REFRACTORY_SECONDS)
    return bool(short >= _ENOUGH_INTERVALS and 2 * short * gaps.mean() > len(gaps) * REFRACTORY_SECONDS)


def signs(templates: np.ndarray, sd: np.ndarray, gaps: list[np.ndarray]) -> list[str]:
    """For each cluster, why it looks like an artifact; empty if it does not. ``gaps`` are its spikes' intervals."""
    alike = _is_alike(templates)
    shapes = templates.mean(2)
    peak_at = np.arange(len(shapes)), np.abs(shapes).argmax(1)
    shapes = shapes / (shapes[peak_at][:, None] + 1e-300)
    width = (shapes > 0.5).sum(1)
    variance = (sd**2).mean(2)
    found = {
        "one phase": -shapes.min(1) < _ONE_PHASE,
        "slow": width > _SLOW * np.median(width[~alike] if not alike.all() else width),
        "of varying size": variance[peak_at] - np.median(variance, 1) > (_VARYING * templates.mean(2)[peak_at]) ** 2,
        "no refractory period": np.array([_lacks_refractory_period(each) for each in gaps]),
    }
    more = [", ".join(name for name, flags in found.items() if flags[k]) for k in range(len(templates))]
    return [
        f"alike on all channels, {words}" if words and is_alike else ""
        for words, is_alike in zip(more, alike, strict=True)
    ]
