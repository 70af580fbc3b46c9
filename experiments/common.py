"""What the experiments share: arguments, configs, timing, scores and tables."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics.cluster import contingency_matrix

HERE = Path(__file__).resolve().parent


def setup(script: str, description: str | None) -> tuple[dict[str, Any], Path | None]:
    """The script's config, and the path of the real data if one was given."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--config", type=Path, default=HERE / "configs" / f"{Path(script).stem}.yaml")
    parser.add_argument("--data", type=Path, help="the recording described above")
    arguments = parser.parse_args()
    return yaml.safe_load(arguments.config.read_text()), arguments.data


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)


def save(figure: Figure, name: str) -> None:
    (HERE / "results").mkdir(exist_ok=True)
    figure.savefig(HERE / "results" / f"{name}.png", dpi=120)
    print(f"\nWrote experiments/results/{name}.png")


def smoothed(counts: np.ndarray, sd: float = 10) -> np.ndarray:
    """Each neuron's counts, smoothed and standardised, with any trials end to end."""
    rows = gaussian_filter1d(counts.astype(float), sd, axis=-1)
    rows = np.hstack(list(rows)) if rows.ndim == 3 else rows
    return (rows - rows.mean(1, keepdims=True)) / rows.std(1, keepdims=True).clip(1e-9)


def k_means(counts: np.ndarray, clusters: int) -> np.ndarray:
    return KMeans(clusters, n_init=10, random_state=0).fit_predict(smoothed(counts))


def spectral(counts: np.ndarray, clusters: int) -> np.ndarray:
    affinity = np.abs(np.corrcoef(smoothed(counts)))
    return SpectralClustering(clusters, affinity="precomputed", random_state=0).fit_predict(affinity)


def misclassified(truth: np.ndarray, labels: np.ndarray) -> float:
    """The share of items outside their cluster's majority."""
    return float(1 - contingency_matrix(truth, labels).max(0).sum() / len(truth))
