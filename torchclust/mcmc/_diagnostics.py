"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021), and HPD intervals."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

STUCK = math.inf, 0.0


def mixing(trace: np.ndarray) -> tuple[float, float]:
    """R-hat and the effective sample size of a (chains, samples) trace. A constant one has not mixed."""
    half = trace.shape[1] // 2
    split = np.concatenate([trace[:, :half], trace[:, -half:]])
    if half < 2 or np.ptp(split) == 0:
        return STUCK
    scores = ndtri((rankdata(split).reshape(split.shape) - 0.375) / (split.size + 0.25))
    spectrum = np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * half)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :half].mean(0) / half
    within = autocovariance[0] * half / (half - 1)
    pooled = autocovariance[0] + scores.mean(1).var(ddof=1)
    correlation = np.append(1.0, 1 - (within - autocovariance[1:]) / pooled)
    pairs = np.minimum.accumulate(
        correlation[: half // 2 * 2].reshape(-1, 2).sum(1)
    )  # Geyer's initial monotone sequence
    time = max(2 * pairs[pairs > 0].sum() - 1, 1 / math.log10(split.size))
    return math.sqrt(pooled / within) if within > 1e-12 else math.inf, float(split.size / time)


def disagreement(labels: np.ndarray, others: np.ndarray) -> int:
    """The number of pairs that are together in one of two partitions and not in the other (Binder, 1978)."""
    both = labels.astype(np.int64) * (int(others.max()) + 1) + others
    first, second, common = (int(np.square(np.bincount(each)).sum()) for each in (labels, others, both))
    return (first + second - 2 * common) // 2


def partition_traces(labels: np.ndarray) -> list[np.ndarray]:
    """From (chains, samples, items) labels, every sample's disagreement with the last one of each chain.

    Chains that are held in different partitions then differ in some trace, whatever their densities.
    """
    return [np.array([[disagreement(sample, last) for sample in chain] for chain in labels]) for last in labels[:, -1]]


def shortest_interval(samples: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The highest posterior density interval of a unimodal quantity, along the first axis."""
    ordered = np.sort(samples, axis=0)
    inside = int(level * len(samples))
    start = (ordered[inside:] - ordered[: len(ordered) - inside]).argmin(0)[None]
    return np.take_along_axis(ordered, start, 0)[0], np.take_along_axis(ordered, start + inside, 0)[0]
