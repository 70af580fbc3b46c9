"""Speed and memory. Name the benchmarks to run, or none for all. Set OMP_NUM_THREADS to fix the threads.

``hour``, ``wide`` and ``brain`` need Rastermap.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import probes
import torch
from common import table, timed
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust.dynamics._chains import Dynamics, Potentials, smooth
from torchclust.inference._engine import finished
from torchclust.models.mixdpfa._loops import ahead

Rows = Iterator[tuple[str, Any]]


@cache
def _folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def _saved(counts: np.ndarray, name: str = "counts") -> str:
    np.save(path := f"{_folder().name}/{name}.npy", counts)
    return path


def _python(*arguments: str, **variables: str) -> str:
    environment = os.environ | {"TORCHCLUST_QUIET": "1"} | variables
    return subprocess.run(
        [sys.executable, *arguments], env=environment, check=True, capture_output=True, text=True
    ).stdout


def _probe(*call: Any, **variables: str) -> dict[str, Any]:
    return json.loads(_python(probes.__file__, json.dumps(call), **variables).splitlines()[-1])


def _large_rows(name: str, path: str, truth: np.ndarray, rival: float | None = None) -> Rows:
    found = _probe("fit", path, False)
    yield f"{name}: s", found["seconds"]
    yield from [] if rival is None else [("over Rastermap's", found["seconds"] / rival)]
    yield "in passes over the data", found["seconds"] / _probe("one_pass", path)["seconds"]
    yield "its ARI", adjusted_rand_score(truth, found["labels"])
    yield "peak GiB", found["gib"]
    yield "saved fit, MB", found["mb"]


def kernel() -> Rows:
    identity, bins = torch.eye(3, dtype=torch.float64).repeat(10, 1, 1), 1023
    dynamics = Dynamics(0.9 * identity, 0.1 * identity, identity, 0 * identity[:, 0])
    potentials = Potentials(identity[:, None].repeat(1, bins, 1, 1), torch.randn(10, bins, 3).double())
    best = min(timeit.repeat(partial(smooth, dynamics, potentials, torch.arange(bins) == 0), number=1, repeat=200))
    yield "chain solver, state size 3: ns per bin", best / (10 * bins) * 1e9


def paper() -> Rows:
    """The number of rounds in the search varies with the data, and the time with it."""
    paths = [_saved(tc.simulate.populations(seed=seed)[0].counts, f"paper{seed}") for seed in range(5)]
    seconds = [_probe("fit", path, True)["seconds"] for path in paths]
    yield "mixDPFA, 50 x 1,000, warm: mean s", float(np.mean(seconds))
    yield "the slowest of five: s", max(seconds)


def hour() -> Rows:
    counts, truth = probes.session(400, 72_000, 12)
    path = _saved(counts)
    yield from _large_rows("400 x 72,000", path, truth, _probe("rastermap", path)["seconds"])


def threads() -> Rows:
    path = _saved(probes.session(400, 72_000, 12)[0])
    one, two = (_probe("fit", path, False, OMP_NUM_THREADS=count, MKL_NUM_THREADS=count) for count in "12")
    yield "400 x 72,000: the time on two threads, over that on one", two["seconds"] / one["seconds"]
    yield "the ARI between their labels", adjusted_rand_score(one["labels"], two["labels"])


def wide() -> Rows:
    for populations in (30, 60):
        counts, truth = probes.session(10_000, 5_000, populations)
        path = _saved(counts)
        name = f"10,000 x 5,000, {populations} populations"
        yield from _large_rows(name, path, truth, _probe("rastermap", path)["seconds"])


def brain() -> Rows:
    """Rastermap gets a fifth of the neurons."""
    counts, truth = probes.session(50_000, 5_000, 60)
    rival = _probe("rastermap", _saved(counts[:10_000]))["seconds"]
    yield from _large_rows("50,000 x 5,000, 60 populations", _saved(counts), truth, rival)


def large() -> Rows:
    recording, truth = tc.simulate.populations((50,) * 20, 100_000, baseline=-1.5, seed=0)
    yield from _large_rows("1,000 x 100,000", _saved(recording.counts.astype(np.int16)), truth)


def checks() -> Rows:
    """What --held-out and --stability add."""
    recording = tc.Recording(probes.session(120, 6000, 6)[0], 0.05)
    fit, seconds = min((timed(tc.MixDPFA(seed=0).fit, recording) for _ in range(2)), key=lambda each: each[1])
    yield "120 x 6,000, held-out prediction: in fits", timed(tc.evaluation.compare_groupings, recording)[1] / seconds
    yield "stability: in fits", timed(tc.evaluation.stability, fit, recording)[1] / seconds


def floor() -> Rows:
    """The time in the passes' own arithmetic, which only fewer passes or a faster machine can shorten."""
    spent = []

    def clocked(loop: Any, *arguments: Any) -> Any:
        result, seconds = timed(loop, *arguments)
        spent.append(seconds)
        return result

    for counts in (tc.simulate.populations(seed=0)[0].counts, probes.session(400, 72_000, 12)[0]):
        fit = partial(tc.MixDPFA(seed=0).fit, tc.Recording(counts, 0.05))
        seconds = min(timed(fit)[1] for _ in range(2))
        spent.clear()
        with ExitStack() as stack, torch.profiler.profile() as profile:
            for loop in ahead.LOOPS:
                stack.enter_context(mock.patch(f"{loop.__module__}.{loop.__name__}", partial(clocked, loop)))
            fit()
        heavy = [each for each in profile.key_averages() if re.search("mm$|_fft_", each.key)]
        name = " x ".join(f"{size:,}" for size in counts.shape)
        yield f"{name}: share in compiled loops", sum(spent) / seconds
        yield "in matrix products and FFTs", sum(each.self_cpu_time_total for each in heavy) / 1e6 / seconds


def cold() -> Rows:
    def demo() -> float:
        command = "-m", "torchclust", "demo", "--overwrite", "--out", f"{_folder().name}/out"
        return timed(partial(_python, *command, NUMBA_CACHE_DIR=f"{_folder().name}/compiled"))[1]

    yield "torchclust demo, nothing compiled yet: s", demo()
    yield "torchclust demo, again: s", demo()
    yield "torchclust --help: s", timed(_python, "-m", "torchclust", "--help")[1]


def scaling() -> Rows:
    def seconds(neurons: int, bins: int) -> float:
        recording = tc.simulate.populations((neurons // 5,) * 5, bins, baseline=-1, seed=0)[0]
        return min(timed(tc.MixDPFA(seed=0).fit, recording)[1] for _ in range(2))

    base = seconds(50, 2000)
    yield "time for ten times the bins, from 50 x 2,000", seconds(50, 20_000) / base
    yield "time for ten times the neurons", (many := seconds(500, 2000)) / base
    yield "and for ten times as many again", seconds(5000, 2000) / many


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
    yield "peak GiB", probes.peak_gib()
    yield "s per Gibbs sweep", _sweep_seconds(tc.FocusedMixture("mcmc"), data, fit.labels_, 3)


def gaps() -> Rows:
    values = tc.simulate.waveforms(10, 2, 300, samples=40, channels=40, seed=0)[0].array
    missing = np.where(np.random.default_rng(0).random(values.shape) < 0.01, np.nan, values)
    whole, gappy = (timed(tc.FocusedMixture().fit, tc.Waveforms(each))[1] for each in (values, missing))
    yield f"focused mixture, {len(values):,} x 40 x 40: s", whole
    yield "with 1% of the samples missing: s", gappy


_MIXDPFA = kernel, paper, hour, threads, wide, brain, large, checks, floor, cold, scaling, transform
BENCHMARKS = {f.__name__: f for f in (waveforms, gaps, *_MIXDPFA, samplers, responses)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    names = parser.parse_args().names
    warnings.simplefilter("ignore", tc.DataWarning)

    table("Benchmarks", ("figure", "value"), (row for name in names for row in BENCHMARKS[name]()))
