"""MixDPFA on real recordings: does it predict, does it come back, and does it find nothing where there is nothing?

Shifting each neuron by itself keeps its bursts, rhythm and drift, and leaves no populations. Shifting thirds of the
neurons leaves populations, but none that spans two thirds. Run it through figures.py.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from common import Rows, groups, k_means, smoothed
from peers import leiden
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import pair_confusion_matrix

import torchclust as tc
from torchclust import evaluation

_BLOCK = 40  # bins


def _flat(recording: tc.Recording) -> np.ndarray:
    return np.asarray(recording.counts) if recording.n_trials == 1 else np.hstack(list(recording.counts))


def _fitted(counts: np.ndarray, width: float, observed: np.ndarray | None = None) -> np.ndarray:
    return groups(tc.MixDPFA(seed=0).fit(tc.Recording(counts, width, observed)))


def _agreement(first: np.ndarray, second: np.ndarray) -> float:
    both = (first >= 0) & (second >= 0)
    return adjusted_rand_score(first[both], second[both]) if both.any() else np.nan


def validation(paths: list[Path]) -> Rows:
    for path in paths:
        recording = tc.load(path)
        counts = _flat(recording)
        is_odd = np.broadcast_to(np.arange(recording.n_bins) // _BLOCK % 2 == 1, counts.shape)
        ours = [_fitted(counts, recording.bin_width, half) for half in (is_odd, ~is_odd)]
        halves = [smoothed(counts[:, half[0]], 2) for half in (is_odd, ~is_odd)]
        number = round(np.mean([len(np.unique(labels[labels >= 0])) for labels in ours]))
        peers = (_agreement(*(method(rows, max(number, 2)) for rows in halves)) for method in (k_means, leiden))
        bits = evaluation.compare_groupings(recording).scores[:, 0]
        size = f"{recording.n_neurons:,} x {recording.n_bins:,}"
        yield path.stem, size, *bits, float(np.mean(np.minimum(*ours) >= 0)), _agreement(*ours), *peers


def _shifted(counts: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return np.stack([np.roll(row, lag) for row, lag in zip(counts, lags, strict=True)])


def shifts(paths: list[Path], seeds: range) -> Rows:
    for path in paths:
        recording = tc.load(path)
        counts = _flat(recording)
        neurons, bins = counts.shape
        runs = []
        for rng in map(np.random.default_rng, seeds):
            apart = _fitted(_shifted(counts, rng.integers(bins, size=neurons)), recording.bin_width)
            part = rng.permutation(neurons) % 3
            found = _fitted(_shifted(counts, part * (bins // 3)), recording.bin_width)
            across, within = pair_confusion_matrix(part[found >= 0], found[found >= 0])[:, 1]
            runs.append((np.mean(apart >= 0), np.mean(found >= 0), within / max(within + across, 1)))
        yield path.stem, *np.mean(runs, 0)
