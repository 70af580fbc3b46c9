"""DPnSSM on responses that vary between trials, simulated or real. Run it through figures.py."""

from __future__ import annotations

from typing import Any

import numpy as np
from common import Rows
from scipy.ndimage import gaussian_filter1d
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

LATENCIES = np.array([5, 25, 15, 0])  # bins of 10 ms
JUMPS = np.array([1.0, 0.6, -0.8, 0.0])
KINDS = "none", "gain", "size of the response", "the same, shared", "slow fluctuations", "bursts"
PAPER = {"max_latency": 0, "trial_variation": False}


def simulated(kind: str, seed: int, trials: int = 40) -> tuple[tc.Recording, np.ndarray]:
    """Four sustained types of eight neurons. Whatever varies has a mean of one, so the true jumps stay."""
    rng = np.random.default_rng(seed)
    labels = np.arange(32) % 4
    responding = np.arange(150) >= 50 + LATENCIES[labels, None]
    rate = rng.uniform(0.05, 0.2, (32, 1)) * np.exp(JUMPS[labels, None] * responding) * np.ones((trials, 1, 1))
    if kind == "gain":
        rate *= rng.gamma(4, 1 / 4, (trials, 32, 1))
    elif kind in ("size of the response", "the same, shared"):
        rate *= np.where(responding, rng.gamma(4, 1 / 4, (trials, 1 if "shared" in kind else 32, 1)), 1)
    elif kind == "slow fluctuations":
        wandering = gaussian_filter1d(rng.normal(size=rate.shape), 15, mode="wrap")
        rate *= np.exp(0.6 * wandering / wandering.std() - 0.18)
    counts = rng.poisson(rate / (3 if kind == "bursts" else 1))
    if kind == "bursts":
        counts += rng.poisson(2 * counts)
    return tc.Recording(counts, 0.01), labels


def coverage(kind: str, seeds: int, **options: Any) -> tuple[float, float]:
    covered = []
    agreement = []
    for recording, truth in (simulated(kind, seed) for seed in range(seeds)):
        fit = tc.DPnSSM(0.5, spike_resolution=1e-5, **options).fit(recording)  # so that odds are rates
        low, high = np.log(
            fit.fold_change_interval_[[np.bincount(fit.labels_[truth == k]).argmax() for k in range(4)]]
        ).T
        covered.append((low < JUMPS) & (high > JUMPS))
        agreement.append(adjusted_rand_score(truth, fit.labels_))
    return float(np.mean(covered)), float(np.mean(agreement))


def coverages(seeds: int) -> Rows:
    for kind in KINDS:
        yield kind, *coverage(kind, seeds), coverage(kind, seeds, trial_variation=False)[0]


def halves(name: str, recording: tc.Recording, onset: float) -> Rows:
    """Fits to the odd and the even trials of each condition."""
    conditions = recording.conditions
    order = np.arange(recording.n_trials) if conditions is None else np.argsort(conditions, kind="stable")
    parts = [
        tc.Recording(
            recording.counts[trials], recording.bin_width, conditions=None if conditions is None else conditions[trials]
        )
        for trials in (order[::2], order[1::2])
    ]
    for model, options in (("default", {}), ("paper's", PAPER)):
        fits = [tc.DPnSSM(onset, **options).fit(part) for part in parts]
        labels = np.array([fit.labels_ for fit in fits])
        sure = np.all([fit.membership_.max(1) >= 0.9 for fit in fits], 0)
        yield (
            name * (model == "default"),
            model,
            " and ".join(str(fit.n_clusters_) for fit in fits),
            adjusted_rand_score(*labels),
            f"{adjusted_rand_score(*labels[:, sure]):.2f} of {sure.sum()}",
            np.corrcoef([fit.jump_[fit.labels_].ravel() for fit in fits])[0, 1],
            np.corrcoef([fit.to_pandas().filter(regex="own_jump(?!_low|_high)").to_numpy().ravel() for fit in fits])[
                0, 1
            ],
        )
