"""Single measurements, each in a process of its own. See benchmarks.py."""

from __future__ import annotations

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import torchclust as tc


def session(neurons: int, bins: int, populations: int) -> tuple[np.ndarray, np.ndarray]:
    """Sparse, overdispersed counts: a neuron follows its population, four shared signals, and one of its own."""
    rng = np.random.default_rng(0)

    def signals(count: int) -> np.ndarray:
        paths = [lfilter([1], np.poly([pole] * 2), rng.normal(size=bins)) for pole in rng.uniform(0.6, 0.95, count)]
        return np.array([path / path.std() for path in paths])

    own, shared, truth = signals(populations), signals(4), rng.integers(populations, size=neurons)
    counts = np.empty((neurons, bins), np.int16)
    for row, population in zip(counts, truth, strict=True):
        drive = rng.uniform(0.3, 0.7) * own[population] + rng.normal(0, 0.2, 4) @ shared + 0.3 * signals(1)[0]
        row[:] = rng.negative_binomial(4, 4 / (4 + rng.lognormal(-1.8, 0.7) * np.exp(drive)))
    return counts, truth


def peak_gib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # the other figure would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def fit(path: str, warm: bool) -> dict[str, Any]:
    """The time is without the imports; and, if ``warm``, without the loading of compiled loops."""
    model = tc.MixDPFA(seed=0)
    if warm:
        model.fit(tc.Recording(np.load(path), 0.05))
    start = time.perf_counter()
    result = model.fit(tc.Recording(np.load(path, mmap_mode="r"), 0.05))
    figures = {
        "seconds": time.perf_counter() - start,
        "gib": peak_gib(),
        "labels": result.labels_.tolist(),
    }
    with tempfile.TemporaryDirectory() as folder:
        result.save(saved := Path(folder) / "fit.npz")
        return figures | {"mb": saved.stat().st_size / 1e6}


def one_pass(path: str) -> dict[str, float]:
    """The least that any fit has to do: read each count, and evaluate its likelihood once."""
    from torchclust._loops.likelihoods import negative_binomial
    from torchclust.likelihoods._fused import run

    counts = np.load(path)
    zeros = np.zeros((1, counts.shape[1]), np.float32)
    dispersion = np.full((1, 1), 0.25)
    run(negative_binomial, zeros, None, (zeros, zeros), dispersion)
    start = time.perf_counter()
    for row in counts:
        run(negative_binomial, row[None].astype(np.float32), None, (zeros, zeros), dispersion)
    return {"seconds": time.perf_counter() - start}


def rastermap(path: str) -> dict[str, float]:
    from rastermap import Rastermap

    counts = np.load(path).astype(np.float32)
    Rastermap(n_PCs=128, verbose=False).fit(counts[:300, :1000])  # compiles
    start = time.perf_counter()
    Rastermap(n_PCs=128, verbose=False).fit(counts)
    return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"fit": fit, "rastermap": rastermap, "one_pass": one_pass}[name](*arguments)))
