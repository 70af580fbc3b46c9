"""report.html: one self-contained page, with no scripts and nothing fetched."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchclust import plot
from torchclust._utils.errors import listing
from torchclust._utils.files import atomically
from torchclust.base._estimator import Estimator
from torchclust.base._views import FitView
from torchclust.evaluation import Stability, Validation

_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1d2430;max-width:1240px;margin:2rem auto;padding:0 1rem}
h1{margin-bottom:.2rem}h2{margin-top:2.2rem;border-bottom:1px solid #d8dde6}
.finding{background:#f2f6fb;border-left:4px solid #1f77b4;padding:.4rem 1rem}.finding p{margin:.35rem 0}
.panels{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(480px,100%),1fr));gap:1rem}
figure{margin:0}img{width:100%;max-width:720px}figcaption,.quiet{color:#5a6475;font-size:.88rem}
table{border-collapse:collapse;font-size:.92rem}
td,th{padding:.2rem .8rem;border-bottom:1px solid #e4e8ee;text-align:left}
.wide{overflow-x:auto}pre{background:#f5f6f8;padding:.7rem;white-space:pre-wrap;overflow-wrap:anywhere}
"""
_CAPTIONS = {
    "raster": "Counts or events, grouped by cluster. Each row has its own scale; unobserved bins are blue.",
    "rates": "What the model expects, in the same order and on the same scales.",
    "latents": (
        "Each cluster's first latent in colour, with its band; its other latents in grey. The bar gives the scale."
    ),
    "similarity": "The probability that two share a cluster. Solid blocks are clusters that the data support well.",
    "convergence": (
        "The course of the fit. The bound is comparable only between steps that use the same data and model."
    ),
    "positions": "Where each cluster's neurons lie. Positions played no part in the fit.",
    "influence": "How far one group's typical state moves another's in one bin.",
    "responses": "Mean rate of each cluster's neurons, relative to their baselines.",
    "response_rasters": "The spikes of each cluster's neurons, overlaid; one row per trial.",
    "response_parameters": "Each cluster's fold change with its 95% interval, against how fast its response changes.",
    "templates": "Each cluster's mean waveform on every channel, with one standard deviation of its spikes.",
    "presence": "Spikes per cluster and session.",
    "features": "A sample of the spikes along their first two principal components.",
}
_METADATA = "area", "depth", "location", "channel", "plane"


def _figure(draw: Callable[..., Any], caption: str, rows: int) -> str:
    figure = Figure(figsize=(7, float(np.clip(0.3 * rows + 1.5, 4.6, 9.5))), layout="constrained")
    buffer = io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    source = base64.b64encode(buffer.getvalue()).decode()
    return (
        f'<figure><img alt="{escape(caption)}" '
        f'src="data:image/png;base64,{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _table(columns: dict[str, Sequence[Any]]) -> str:
    def row(tag: str, cells: Iterable[Any]) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    return f'<div class="wide"><table>{row("th", columns)}{body}</table></div>'


def _clusters(fit: Estimator, stability: Stability | None) -> str:
    view = FitView(fit)
    members = [fit.labels_ == k for k in range(fit.n_clusters_)]
    probability = view.columns["probability"]
    columns: dict[str, Any] = {
        "cluster": [f"{k} (no population)" if k == view.independent_label else k for k in range(fit.n_clusters_)],
        f"{view.item}s": [int(rows.sum()) for rows in members],
    }
    columns["mean probability"] = [float(probability[rows].mean()) for rows in members]
    if stability is not None:
        columns["stability"] = stability.clusters
    columns |= view.cluster_columns
    if view.item == "neuron":
        columns["units"] = [listing(fit.unit_ids_[rows].tolist(), 12) for rows in members]
    return _table(columns)


def _checks(held_out: Validation | None, stability: Stability | None) -> str:
    parts = []
    if held_out is not None:
        parts.append("<p>Prediction of hidden stretches from the other neurons; higher is better.</p>")
        parts.append(
            _table({"grouping": held_out.settings, "bits per spike or event": held_out.scores.mean(1).tolist()})
        )
    if stability is not None:
        parts.append(
            f"<p>Refits on two halves of the data agree with an adjusted Rand index of {stability.halves.mean():.2f} "
            "(0 is chance, 1 is identical). "
            f"{np.sum(stability.neurons >= 0.75)} of {len(stability.neurons)} neurons stay "
            "in their cluster in at least three quarters of the refits. "
            "A cluster's stability, above, is its overlap with its match.</p>"
        )
    return "<h2>Does it hold up?</h2>" + "".join(parts) if parts else ""


def write_report(
    path: Path,
    fit: Estimator,
    command: str = "",
    held_out: Validation | None = None,
    stability: Stability | None = None,
) -> None:
    view = FitView(fit)
    result = view.result
    heading, *finding = fit.summary().split("\n")
    tall = {"latents", "templates", "response_rasters", "raster", "rates"}
    has_positions = all(np.asarray(result.source.metadata.get(name, "")).dtype.kind in "fiu" for name in "xy")
    figures = [
        _figure(partial(getattr(plot, name), fit), _CAPTIONS[name], min(fit.n_clusters_, 30) * (name in tall))
        for name in (*view.panels, *["positions"] * has_positions)
    ]
    for name in (name for name in _METADATA if len(np.unique(result.source.metadata.get(name, []))) > 1):
        caption = f"The {name} of each unit" + ("." if result.labels_given else " played no part in the fit.")
        figures.append(_figure(partial(plot.against, fit, name), caption, 0))
    figures.append(_figure(partial(plot.convergence, fit), _CAPTIONS["convergence"], 0))
    options = view.options | {"seed": result.seed}
    sections = [
        f'<h1>torchclust report</h1><p class="quiet">{escape(heading)} Fitted in {result.seconds:.1f} s.</p>',
        '<div class="finding">' + "".join(f"<p>{escape(line)}</p>" for line in finding) + "</div>",
        '<h2>Figures</h2><div class="panels">' + "".join(figures) + "</div>",
        "<h2>Clusters</h2>" + _clusters(fit, stability),
        _checks(held_out, stability),
        "<h2>What was read</h2><ul>"
        + "".join(f"<li>{escape(note)}</li>" for note in result.source.notes or ["Nothing was left out."])
        + "</ul>",
        "<h2>To repeat it</h2>" + (f"<pre>{escape(command)}</pre>" if command else ""),
        '<div class="panels">'
        + _table({"option": list(options), "value": [json.dumps(value)[:200] for value in options.values()]}),
        _table({"library": list(result.versions), "version": list(result.versions.values())}) + "</div>",
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>torchclust '
        f"report</title><style>{_STYLE}</style>"
    )
    with atomically(path) as temporary:
        temporary.write_text(
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>{"".join(sections)}</body></html>\n', "utf-8"
        )
