"""Colours, ordering and labelling that all plots share."""

from __future__ import annotations

import itertools
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

_PALETTE = [*mpl.colormaps["tab10"](np.arange(10)), *mpl.colormaps["tab20b"](np.arange(0, 20, 2))]


def colour(cluster: int) -> Any:
    return _PALETTE[cluster % len(_PALETTE)]


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 5), layout="constrained")[1]
    return ax


def literal(text: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def row_order(fit: Any) -> np.ndarray:
    """Rows by cluster; within one, in the fit's own order if it has one, else the surest first."""
    if hasattr(fit, "order_"):
        return np.asarray(fit.order_)
    return np.lexsort((-fit._columns()["probability"], fit.labels_))


def mark_clusters(ax: Axes, labels: np.ndarray, both: bool = False) -> None:
    """Mark the clusters beside an image whose rows are sorted by them. Thin ones get a colour but no number."""
    sizes = np.bincount(labels)
    edges = np.concatenate([[0], sizes.cumsum()])
    for cluster, (top, bottom) in enumerate(itertools.pairwise(edges)):
        ax.axhspan(top, bottom, -0.015, 0, color=colour(cluster), linewidth=0, clip_on=False)
        for line in (ax.axhline, ax.axvline)[: 1 + both] if cluster else ():
            line(top, color="tab:red", linewidth=0.5, alpha=0.6)
    centres, named, last = edges[:-1] + sizes / 2, [], -np.inf
    for cluster, centre in enumerate(centres):
        if centre - last > len(labels) / 28:
            named.append(cluster)
            last = centre
    ax.set_yticks(centres[named], [str(cluster) for cluster in named])
    ax.tick_params(axis="y", length=0, pad=10)
    ax.set_ylabel("cluster")


def time_axis(ax: Axes, timeline: Any) -> tuple[float, float]:
    """Label the time axis, and return its limits in seconds."""
    continuous = len(timeline.lengths) == 1
    start = float(timeline.starts[0]) if continuous else 0.0
    ax.set_xlabel("time (s)" if continuous else f"time (s), {len(timeline.lengths)} trials end to end")
    return start, start + float(timeline.lengths.sum() * timeline.bin_width)
