"""MixDPFA at its defaults, where the answer is known: simulations, and with --data a real recording shifted in time.

Shifting each neuron by itself keeps its bursts, rhythm and drift, and leaves no populations. Shifting thirds of the
neurons leaves populations, but none that spans two thirds.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import table, timed
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import pair_confusion_matrix

import torchclust as tc

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.models.mixdpfa import cases

Simulations = dict[str, Callable[[int], tuple[np.ndarray, np.ndarray]]]

PLAIN: Simulations = {
    "30 independent neurons that wander": lambda seed: cases.loners(seed, "wandering"),
    "30 that burst": lambda seed: cases.loners(seed, "bursting"),
    "30 with rhythms of one frequency": lambda seed: cases.loners(seed, "rhythmic"),
    "three populations among 30 that wander": lambda seed: cases.side_by_side(
        cases.separate(seed, (10, 8, 6)), cases.loners(seed, "wandering")
    ),
    "three assemblies of single bins among 60": lambda seed: cases.assemblies(seed, np.arange(24).reshape(3, 8), 60)[
        :2
    ],
    "five graded beside two separate": lambda seed: cases.side_by_side(cases.ring(seed), cases.separate(seed, (8, 8))),
}
DOUBTFUL: Simulations = {
    "separate, 30 spikes per neuron": lambda seed: cases.separate(seed, (30, 30, 30), 600, -3.0, smoothness=(3, 6)),
    "graded, overlapping": lambda seed: cases.ring(seed, 4, 30, scatter=0.42, bins=600),
}


def recovery(seeds: range) -> Iterator[tuple[Any, ...]]:
    for name, simulation in PLAIN.items():
        runs = []
        for counts, truth in map(simulation, seeds):
            fit, seconds = timed(cases.fit, counts)
            runs.append((adjusted_rand_score(truth, cases.groups(fit)), np.mean(~fit.independent_), seconds))
        yield name, float(np.mean(truth >= 0)), *np.mean(runs, 0)


def calibration(seeds: range) -> Iterator[tuple[Any, ...]]:
    for name, simulation in DOUBTFUL.items():
        fits = [(cases.fit(counts), truth) for counts, truth in map(simulation, seeds)]
        for result, read in ("membership_", cases.stated_and_right), ("similarity_", cases.stated_and_right_pairs):
            found = [read(fit, truth) for fit, truth in fits]
            stated, right = (np.concatenate(part) for part in zip(*found, strict=True))
            for low, high in (0.1, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, 0.9), (0.9, 1.0):
                if (chosen := (stated > low) & (stated <= high)).any():
                    means = float(stated[chosen].mean()), float(right[chosen].mean())
                    yield name, result, f"{low} to {high}", chosen.sum(), *means


def calcium(seeds: range) -> Iterator[tuple[Any, ...]]:
    for kind in ("dff", "raw", "deconvolved"):
        runs = []
        for seed in seeds:
            recording, truth = tc.simulate.calcium(kind=kind, independent=12, seed=seed)
            fit, seconds = timed(tc.MixDPFA(seed=0).fit, recording)
            runs.append((adjusted_rand_score(truth, cases.groups(fit)), np.mean(~fit.independent_), seconds))
        yield kind, 0.8, *np.mean(runs, 0)


def shifted(counts: np.ndarray, seeds: range) -> Iterator[tuple[Any, ...]]:
    neurons, bins = counts.shape
    for name, parts in ("each neuron", neurons), ("thirds", 3):
        for seed in seeds:
            rng = np.random.default_rng(seed)
            part = rng.permutation(neurons) % parts
            lags = rng.integers(bins, size=parts) if parts == neurons else np.arange(parts) * (bins // parts)
            fit = cases.fit(np.stack([np.roll(row, lag) for row, lag in zip(counts, lags[part], strict=True)]))
            placed = ~fit.independent_
            across, within = pair_confusion_matrix(part[placed], fit.labels_[placed])[:, 1] if placed.any() else (0, 0)
            yield name, seed, float(placed.mean()), float(within / (within + across)) if placed.any() else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["recovery", "calcium", "calibration"])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--data", type=Path, help="a continuous recording, in any format that torchclust.load reads")
    parser.add_argument("--bin-width", type=float)
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    if arguments.data is not None:
        counts = np.asarray(tc.load(arguments.data, bin_width=arguments.bin_width).counts)
        table("Shifted", ("shifted", "seed", "placed", "pairs within a part"), shifted(counts, seeds))
        return
    for part in (recovery, calcium):
        if part.__name__ in arguments.parts:
            table(part.__name__.title(), ("simulation", "truly placed", "ARI", "placed", "seconds"), part(seeds))
    if "calibration" in arguments.parts:
        table("Calibration", ("simulation", "result", "range", "cases", "stated", "right"), calibration(seeds))


if __name__ == "__main__":
    main()
