"""Colours, ordering and labelling that all plots share."""

from __future__ import annotations

import itertools

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from torchclust.base._result import Timeline
from torchclust.base._results import Results
from torchclust.base._views import FitView

_PALETTE = [*mpl.colormaps["tab10"](np.arange(10)), *mpl.colormaps["tab20b"](np.arange(0, 20, 2))]


def colour(cluster: int) -> ColorType:
    return _PALETTE[cluster % len(_PALETTE)]


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 5), layout="constrained")[1]
    return ax


def literal(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def row_order(fit: Results) -> np.ndarray:
    """Rows grouped by cluster: in the fit's own order if it has one, else by label and the surest first."""
    if hasattr(fit, "order_"):
        return np.asarray(fit.order_)
    return np.lexsort((-FitView(fit).columns["probability"], fit.labels_))


def cluster_colour(fit: Results, cluster: int) -> ColorType:
    return "0.75" if cluster == FitView(fit).independent_label else colour(cluster)


def cluster_name(fit: Results, cluster: int) -> str:
    return "none" if cluster == FitView(fit).independent_label else str(cluster)


def mark_clusters(ax: Axes, fit: Results, rows: np.ndarray, both: bool = False) -> None:
    """Mark the clusters beside an image of rows that are grouped by them. Thin ones get a colour but no number."""
    labels = fit.labels_[rows]
    edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1)).tolist()
    ticks: list[float] = []
    names = []
    for top, bottom in itertools.pairwise(edges):
        ax.axhspan(top, bottom, -0.015, 0, color=cluster_colour(fit, labels[top]), linewidth=0, clip_on=False)
        for line in (ax.axhline, ax.axvline)[: 1 + both] if top else ():
            line(top, color="tab:red", linewidth=0.5, alpha=0.6)
        if not ticks or (top + bottom) / 2 - ticks[-1] > len(labels) / 28:
            ticks.append((top + bottom) / 2)
            names.append(cluster_name(fit, labels[top]))
    ax.set_yticks(ticks, names)
    ax.tick_params(axis="y", length=0, pad=10)
    ax.set_ylabel("cluster")


def time_axis(ax: Axes, timeline: Timeline) -> tuple[float, float]:
    """Label the time axis, and return its limits in seconds."""
    continuous = len(timeline.lengths) == 1
    start = float(timeline.starts[0]) if continuous else 0.0
    ax.set_xlabel("time (s)" if continuous else f"time (s), {len(timeline.lengths)} trials end to end")
    return start, start + float(timeline.lengths.sum() * timeline.bin_width)
