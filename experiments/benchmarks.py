"""Speed and memory. Name the benchmarks to run, or none for all. Set OMP_NUM_THREADS to fix the threads."""

from __future__ import annotations

import argparse
import cProfile
import os
import pstats
import resource
import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from common import table, timed
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust.dynamics._chains import Dynamics, Potentials, smooth
from torchclust.inference._engine import finished

Rows = Iterator[tuple[str, Any]]


def kernel() -> Rows:
    identity, bins = torch.eye(3, dtype=torch.float64).repeat(10, 1, 1), 1023
    dynamics = Dynamics(0.9 * identity, 0.1 * identity, identity, 0 * identity[:, 0])
    potentials = Potentials(identity[:, None].repeat(1, bins, 1, 1), torch.randn(10, bins, 3).double())
    best = min(timeit.repeat(partial(smooth, dynamics, potentials, torch.arange(bins) == 0), number=1, repeat=200))
    yield "chain solver, state size 3: ns per bin", best / (10 * bins) * 1e9


def paper() -> Rows:
    recording, profile = tc.simulate.populations(seed=0)[0], cProfile.Profile()
    fit = tc.MixDPFA(seed=0).fit(recording)
    yield "mixDPFA, 50 x 1,000, warm: s", timed(fit.fit, recording)[1]
    profile.runcall(fit.fit, recording)
    stats = pstats.Stats(profile).get_stats_profile()
    for name in (
        "infer",
        "evaluate",
        "regression",
        "improve_loadings",
        "improve",
        "_improved",
    ):
        if name in stats.func_profiles:
            yield f"share of that in {name} and its callees", stats.func_profiles[name].cumtime / stats.total_tt


def cold() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torchclust", "demo", "--overwrite", "--out", f"{folder}/out"]
        run = partial(subprocess.run, env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True, capture_output=True)
        yield "torchclust demo, nothing compiled yet: s", timed(run, command)[1]
        yield "torchclust demo, again: s", timed(run, command)[1]
        yield "torchclust --help: s", timed(run, [*command[:3], "--help"])[1]


def scaling() -> Rows:
    def seconds(neurons: int, bins: int) -> float:
        recording = tc.simulate.populations((neurons // 5,) * 5, bins, baseline=-1, seed=0)[0]
        return timed(tc.MixDPFA(seed=0).fit, recording)[1]

    base = min(seconds(50, 2000) for _ in range(2))
    yield "time for ten times the bins, from 50 x 2,000", seconds(50, 20_000) / base
    yield "time for ten times the neurons", seconds(500, 2000) / base


def transform() -> Rows:
    counts = tc.simulate.populations((10,) * 5, 21_000, seed=0)[0].counts
    seen, later = tc.Recording(counts[:, :1000], 0.05), tc.Recording(counts[:, 1000:], 0.05)
    for inference in ("variational", "amortized"):
        fit = tc.MixDPFA(inference=inference, seed=0).fit(seen)
        yield f"transform of 50 x 20,000, {inference}: s", timed(fit.transform, later)[1]


def _sweep_seconds(model: Any, data: Any, labels: np.ndarray | None, sweeps: int) -> float:
    chains = model.build(data, labels)[0]._engine
    finished(chains.start)
    sampler, rng = chains.samplers[0], np.random.default_rng(0)
    sampler(rng, 0.0)
    return timed(lambda: [sampler(rng, 0.0) for _ in range(sweeps)])[1] / sweeps


def samplers() -> Rows:
    recording, labels = tc.simulate.populations((5,), seed=0)
    model = tc.MixDPFA(1, 2, 0, "poisson", inference="mcmc")
    yield "mixDPFA, 5 x 1,000: s per 1,000 Laplace sweeps", 1000 * _sweep_seconds(model, recording, labels, 1000)
    recording = tc.simulate.responses(seed=0)[0]
    yield "DPnSSM, 25 neurons: s per sweep", _sweep_seconds(tc.DPnSSM(0.5, inference="mcmc"), recording, None, 10)


def responses() -> Rows:
    recording, truth = tc.simulate.responses(200, seed=0)
    fit, seconds = timed(tc.DPnSSM(0.5).fit, recording)
    yield "DPnSSM, 1,000 neurons: s", seconds
    yield "its ARI", adjusted_rand_score(truth, fit.labels_)


def waveforms() -> Rows:
    """Run it by itself for a true figure of memory, which is the whole process's peak."""
    data, truth = tc.simulate.waveforms(7, 8, 3900, samples=40, channels=8, seed=0)
    fit, seconds = timed(tc.FocusedMixture().fit, data)
    yield f"focused mixture, {len(truth):,} x 40 x 8: s", seconds
    yield "its ARI", adjusted_rand_score(truth, fit.labels_)
    yield "peak GiB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    yield "s per Gibbs sweep", _sweep_seconds(tc.FocusedMixture("mcmc"), data, fit.labels_, 3)


BENCHMARKS = {f.__name__: f for f in (waveforms, kernel, paper, cold, scaling, transform, samplers, responses)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    names = parser.parse_args().names
    warnings.simplefilter("ignore", tc.DataWarning)

    table("Benchmarks", ("figure", "value"), (row for name in names for row in BENCHMARKS[name]()))
