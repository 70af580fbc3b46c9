"""Accuracy and time beside other methods, in one process and on the same data. The peers are told the number.

pip install rastermap elephant isosplit6
Set NUMBA_NUM_THREADS along with OMP_NUM_THREADS: Rastermap starts a pool of its own.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyro
import torch
from common import k_means, smoothed, spectral, table, timed
from sklearn.cluster import SpectralClustering
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import torchclust as tc

SCENARIOS: dict[str, dict[str, Any]] = {
    "paper": {},
    "factors": {"sizes": (12,) * 5, "population_sd": 0.0, "factor_sd": 0.5},
    "shared": {"sizes": (10,) * 6, "population_sd": 0.4, "factor_sd": 0.3, "shared_sd": 0.7},
    "sparse": {"baseline": -2.0},
}


def mixdpfa(counts: np.ndarray, clusters: int) -> np.ndarray:
    return tc.MixDPFA(seed=0).fit(tc.Recording(counts, 0.05)).labels_


def rastermap(counts: np.ndarray, clusters: int) -> np.ndarray:
    """Rastermap sorts neurons; the order is cut where neighbours are least alike."""
    from rastermap import Rastermap

    rows = smoothed(counts).astype(np.float32)
    order = Rastermap(n_clusters=None, n_PCs=32, locality=0.1, verbose=False).fit(rows).isort
    likeness = (rows[order[1:]] * rows[order[:-1]]).mean(1)
    return np.searchsorted(np.sort(likeness.argsort()[: clusters - 1]), order.argsort())


def gpfa(counts: np.ndarray, clusters: int) -> np.ndarray:
    """Elephant's GPFA on stretches of 50 bins, then spectral clustering of the fitted signals' correlations."""
    from elephant.gpfa import gpfa_core

    trials = np.array(
        [(50, part) for part in np.split(np.sqrt(counts), counts.shape[1] // 50, 1)], [("T", int), ("y", "O")]
    )
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        loadings = gpfa_core.fit(trials, x_dim=clusters, bin_width=50.0, em_max_iters=20)[0]["C"]
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    return SpectralClustering(clusters, affinity="precomputed", random_state=0).fit_predict(np.abs(unit @ unit.T))


def populations(seeds: int) -> Iterator[tuple[Any, ...]]:
    methods: list[Callable[[np.ndarray, int], np.ndarray]] = [mixdpfa, k_means, spectral, rastermap, gpfa]
    for method in methods[:4]:  # compile and import outside the timing
        method(tc.simulate.populations(seed=0)[0].counts, 10)
    for name, options in SCENARIOS.items():
        cases, ours = [tc.simulate.populations(**options, seed=seed) for seed in range(seeds)], None
        for method in methods:
            runs = [(truth, *timed(method, recording.counts, truth.max() + 1)) for recording, truth in cases]
            mean = np.mean([(adjusted_rand_score(truth, labels), seconds) for truth, labels, seconds in runs], 0)
            ours = mean if ours is None else ours
            yield name, method.__name__, *mean, *(mean / ours)


def plain_svi(steps: int = 300) -> Iterator[tuple[Any, ...]]:
    """Pyro's AutoNormal on our own model. It is given the true labels and the fitted dynamics."""
    recording, truth = tc.simulate.populations(seed=0)
    fit, ours = timed(
        tc.MixDPFA(latent_dim=2, n_shared=0, likelihood="poisson", prior="dp", seed=0).fit, recording, labels=truth
    )
    yield "structured guide", f"{fit.bound_:,.0f}", ours, 1.0
    pyro.set_rng_seed(0)
    pair = fit.to_pyro(recording).requires_grad_(False)
    discrete = {
        "components": torch.tensor(0),
        "any_independent": torch.tensor(0.0),
        "labels": torch.tensor(fit.labels_),
    }
    model = pyro.condition(pair.model, discrete)  # AutoNormal takes no discrete site
    latents = [name for name in pyro.poutine.trace(model).get_trace().stochastic_nodes if "latents" in name]
    trace = pyro.poutine.trace(model).get_trace()
    start = pyro.infer.autoguide.init_to_value(values={name: 0 * trace.nodes[name]["value"] for name in latents})
    guide = pyro.infer.autoguide.AutoNormal(model, init_loc_fn=start, init_scale=0.02)
    svi = pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.99}), pyro.infer.Trace_ELBO())
    losses, seconds = timed(lambda: [svi.step() for _ in range(steps)])
    yield f"AutoNormal, {steps} steps", f"{-np.mean(losses[-20:]):,.0f}", seconds, seconds / ours


def tetrode(seed: int) -> tuple[np.ndarray, np.ndarray]:
    from spikeinterface.core import generate_ground_truth_recording

    recording, sorting = generate_ground_truth_recording([60.0], num_channels=4, num_units=6, seed=seed)
    spikes, traces = sorting.to_spike_vector()[5:-5], recording.get_traces()
    return traces[spikes["sample_index"][:, None] + np.arange(-12, 28)], spikes["unit_index"]


def sorters(seeds: int) -> Iterator[tuple[Any, ...]]:
    from isosplit6 import isosplit6

    def scores(array: np.ndarray) -> np.ndarray:
        return PCA(10, random_state=0).fit_transform(array.reshape(len(array), -1))

    methods: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
        "focused mixture": lambda array, _: tc.FocusedMixture().fit(tc.Waveforms(array)).labels_,
        "PCA, Gaussian mixture": lambda array, k: GaussianMixture(k, n_init=3, random_state=0).fit_predict(
            scores(array)
        ),
        # isosplit6 does not return on duplicate rows, which coincident spikes give.
        "PCA, isosplit6": lambda array, _: isosplit6(
            scores(array) + np.random.default_rng(0).normal(0, 1e-3, (len(array), 10))
        ),
    }
    simulated = [tc.simulate.waveforms(7, 4, 150, amplitude=4.0, channels=8, seed=seed) for seed in range(seeds)]
    sets = {"days": [(w.array, z) for w, z in simulated], "SpikeInterface": list(map(tetrode, range(seeds)))}
    for name, cases in sets.items():
        for label, method in methods.items():
            runs = [(truth, *timed(method, array, truth.max() + 1)) for array, truth in cases]
            yield name, label, *np.mean([(adjusted_rand_score(z, found), seconds) for z, found, seconds in runs], 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["populations", "svi", "sorters"])
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    if "populations" in arguments.parts:
        header = "scenario", "method", "ARI", "seconds", "ARI / ours", "time / ours"
        table("Populations", header, populations(arguments.seeds))
    if "svi" in arguments.parts:
        table("The same model, known labels", ("guide", "bound", "seconds", "time / ours"), plain_svi())
    if "sorters" in arguments.parts:
        table("Spike sorting", ("data", "method", "ARI", "seconds"), sorters(arguments.seeds))


if __name__ == "__main__":
    main()
