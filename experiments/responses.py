"""DPnSSM on responses that vary between trials: how often its 95% intervals hold the true jump.

--data takes a file that ``torchclust.load`` reads, with the config's options under ``load``. The script then gives
the agreement between fits to its odd and even trials instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import setup, table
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


def halves(recording: tc.Recording, onset: float) -> Iterator[tuple[Any, ...]]:
    for name, options in (("default", {}), ("the paper's", PAPER)):
        fits = []
        for half in (slice(0, None, 2), slice(1, None, 2)):
            conditions = None if recording.conditions is None else recording.conditions[half]
            some = tc.Recording(recording.counts[half], recording.bin_width, conditions=conditions)
            fits.append(tc.DPnSSM(onset, **options).fit(some))
        jumps = np.corrcoef([fit.jump_[fit.labels_].ravel() for fit in fits])[0, 1]
        yield name, jumps, adjusted_rand_score(*(fit.labels_ for fit in fits))


def main() -> None:
    config, data = setup(__file__, __doc__)
    if data is not None:
        recording = tc.load(data, **config["load"])
        table("Odd and even trials", ("model", "correlation of the jumps", "ARI"), halves(recording, config["onset"]))
        return
    seeds = config["seeds"]
    rows = ((kind, *coverage(kind, seeds), *coverage(kind, seeds, trial_variation=False)) for kind in KINDS)
    table("Variation between trials", ("kind", "coverage", "ARI", "coverage without allowing for it", "ARI"), rows)


if __name__ == "__main__":
    main()
