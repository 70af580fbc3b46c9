"""Accuracy and time beside other methods, in one process and on the same data. Run it through figures.py.

A method takes standardised rows and the true number of clusters, and gives -1 to a neuron that it leaves out.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import known_answers
import numpy as np
import pyro
import torch
from common import Rows, groups, k_means, smoothed, spectral, timed
from sklearn.cluster import SpectralClustering
from sklearn.decomposition import PCA, FastICA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import normalize

import torchclust as tc

SCENARIOS: dict[str, dict[str, Any]] = {
    "Wei et al.": {},
    "only factors differ": {"sizes": (12,) * 5, "population_sd": 0.0, "factor_sd": 0.5},
    "a shared drive": {"sizes": (10,) * 6, "population_sd": 0.4, "factor_sd": 0.3, "shared_sd": 0.7},
    "low rates": {"baseline": -2.0},
}
WITH_INDEPENDENT = (
    "three assemblies of single bins among 60",
    "three populations among 30 that wander",
    "30 independent neurons that wander",
)
_SMOOTHINGS = 0.01, 2, 10  # bins


def pca_ica(rows: np.ndarray, _: int) -> np.ndarray:
    """Lopes-dos-Santos, Ribeiro and Tort (2013): ICA within the components above the Marchenko-Pastur edge.

    A neuron goes to the assembly in which its weight is largest, if that is above the weights' root mean square.
    """
    neurons, bins = rows.shape
    count = int(np.sum(np.linalg.eigvalsh(rows @ rows.T / bins) > (1 + np.sqrt(neurons / bins)) ** 2))
    if not count:
        return np.full(neurons, -1)
    weights = np.abs(normalize(FastICA(count, random_state=0, max_iter=500).fit(rows.T).components_))
    return np.where(weights.max(0) > neurons**-0.5, weights.argmax(0), -1)


def leiden(rows: np.ndarray, _: int) -> np.ndarray:
    """Communities of highest modularity in the graph of positive correlations (Traag, Waltman and van Eck, 2019)."""
    import igraph
    import leidenalg

    graph = igraph.Graph.Weighted_Adjacency(np.triu(rows @ rows.T / rows.shape[1], 1).clip(0), mode="upper")
    found = leidenalg.find_partition(graph, leidenalg.ModularityVertexPartition, weights="weight", seed=0)
    labels = np.array(found.membership)
    return np.where(np.bincount(labels)[labels] > 1, labels, -1)


def rastermap(rows: np.ndarray, clusters: int) -> np.ndarray:
    """Rastermap sorts neurons; the order is cut where neighbours are least alike."""
    from rastermap import Rastermap

    order = Rastermap(n_clusters=None, n_PCs=32, locality=0.1, verbose=False).fit(rows.astype(np.float32)).isort
    likeness = (rows[order[1:]] * rows[order[:-1]]).mean(1)
    return np.searchsorted(np.sort(likeness.argsort()[: clusters - 1]), order.argsort())


def gpfa(counts: np.ndarray, clusters: int) -> np.ndarray:
    """Elephant's GPFA on stretches of 50 bins, then spectral clustering of the fitted signals' correlations."""
    from elephant.gpfa import gpfa_core

    trials = np.array(
        [(50, part) for part in np.split(np.sqrt(counts), counts.shape[1] // 50, 1)], [("T", int), ("y", "O")]
    )
    np.random.seed(0)  # noqa: NPY002, Elephant draws from the global generator
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        loadings = gpfa_core.fit(trials, x_dim=clusters, bin_width=50.0, em_max_iters=20)[0]["C"]
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    return SpectralClustering(clusters, affinity="precomputed", random_state=0).fit_predict(np.abs(unit @ unit.T))


def mixdpfa(counts: np.ndarray, _: int) -> np.ndarray:
    return groups(tc.MixDPFA(seed=0).fit(tc.Recording(counts, 0.05)))


METHODS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "MixDPFA": mixdpfa,
    "PCA-ICA": pca_ica,
    "Leiden": leiden,
    "k-means": k_means,
    "spectral": spectral,
    "Rastermap": rastermap,
    "GPFA": gpfa,
}


def _scored(method: Callable[[np.ndarray, int], np.ndarray], cases: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The mean ARI and seconds."""
    runs = [(truth, *timed(method, values, len(np.unique(truth)))) for values, truth in cases]
    return np.mean([(adjusted_rand_score(truth, labels), seconds) for truth, labels, seconds in runs], 0)


def _bold_best(scores: list[float]) -> list[str]:
    best = np.nanmax(np.round(scores, 2))
    return ["" if np.isnan(each) else f"**{each:.2f}**" if round(each, 2) == best else f"{each:.2f}" for each in scores]


def populations(seeds: range) -> Rows:
    """Each peer that takes smoothed rows gets the smoothing that suits it best in each scenario."""
    sets = {
        name: [tc.simulate.populations(**options, seed=seed) for seed in seeds] for name, options in SCENARIOS.items()
    }
    cases = {name: [(recording.counts, truth) for recording, truth in each] for name, each in sets.items()}
    cases |= {name: [known_answers.PLAIN[name](seed) for seed in seeds] for name in WITH_INDEPENDENT}
    times = []
    for name, raw in cases.items():
        results = []
        for method in METHODS.values():
            inputs = (
                [raw] if method in (mixdpfa, gpfa) else [[(smoothed(y, sd), z) for y, z in raw] for sd in _SMOOTHINGS]
            )
            is_trivial = raw[0][1].max() < 0 and method not in (mixdpfa, pca_ica, leiden)  # it is told the answer
            results.append(
                [np.nan] * 2 if is_trivial else max((_scored(method, each) for each in inputs), key=itemgetter(0))
            )
        scores, seconds = np.transpose(results)
        times.append(seconds / seconds[0])
        yield name, *_bold_best(list(scores))
    yield "median time, over MixDPFA's", *(f"{ratio:.2g}" for ratio in np.nanmedian(times, 0))


def plain_svi(steps: int = 300) -> Rows:
    """Pyro's AutoNormal on our own model. It is given the true labels and the fitted dynamics."""
    recording, truth = tc.simulate.populations(seed=0)
    fit, ours = timed(
        tc.MixDPFA(latent_dim=2, n_shared=0, likelihood="poisson", prior="dp", seed=0).fit, recording, labels=truth
    )
    yield "structured guide", fit.bound_, 1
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
    yield f"AutoNormal, {steps} steps", -np.mean(losses[-20:]), seconds / ours


def tetrode(seed: int) -> tuple[np.ndarray, np.ndarray]:
    from spikeinterface.core import generate_ground_truth_recording

    recording, sorting = generate_ground_truth_recording([60.0], num_channels=4, num_units=6, seed=seed)
    spikes, traces = sorting.to_spike_vector()[5:-5], recording.get_traces()
    return traces[spikes["sample_index"][:, None] + np.arange(-12, 28)], spikes["unit_index"]


def sorters(seeds: range) -> Rows:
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
    simulated = [tc.simulate.waveforms(7, 4, 150, amplitude=4.0, channels=8, seed=seed) for seed in seeds]
    sets = {
        "four days, eight channels": [(w.array, z) for w, z in simulated],
        "SpikeInterface's tetrode": list(map(tetrode, seeds)),
    }
    for name, cases in sets.items():
        found, seconds = np.transpose([_scored(method, cases) for method in methods.values()])
        yield name, *(f"{text} ({time:.2g} s)" for text, time in zip(_bold_best(list(found)), seconds, strict=True))
