"""The sections on what each population does, and where it lies."""

from __future__ import annotations

from functools import partial

import numpy as np

from torchclust import findings, plot
from torchclust._report import markup
from torchclust.base._estimator import Estimator
from torchclust.base._views import FitView
from torchclust.findings._chance import LEVEL
from torchclust.findings._places import POSITION

_METADATA = "area", "depth", "location", "channel", "plane"
_MOST_SENTENCES = 8


def _p(value: float) -> str:
    return "" if np.isnan(value) else "p < 0.002" if value < 0.002 else f"p = {value:.2g}"


def events(averages: findings.EventAverages) -> str:
    caption = (
        "Each population's activity around the events; the number of each condition is in brackets. The bands take the "
        "events to be independent. Activity is smoothed in both directions, so it may seem to rise before an event."
    )
    some = f" These are the 24 largest of {len(averages.populations)}." * (len(averages.populations) > 24)
    rows = max(round(4 * len(averages.populations[:24]) ** 0.5), 9)
    return markup.figure(partial(plot.event_averages, averages), caption + some, rows, 11)


def behaviour(found: findings.Correlations) -> str:
    clear = np.argwhere(found.p_value <= LEVEL)
    clear = clear[np.argsort(-np.abs(found.correlation[tuple(clear.T)]), kind="stable")]
    lines = [
        f"Population {found.populations[row]} {'rises' if found.correlation[row, column] > 0 else 'falls'} with "
        f"{found.names[column]} (r = {found.correlation[row, column]:.2f}, {_p(found.p_value[row, column])})."
        for row, column in clear[:_MOST_SENTENCES]
    ]
    lines += [f"{len(clear) - len(lines)} weaker ones are marked in the picture."] * (len(clear) > len(lines))
    caption = (
        "A dot marks a correlation that shifts in time do not explain, with the number of pairs allowed for. "
        "Two things that follow the same task correlate as well."
    )
    sentences = markup.paragraphs(lines or ["No population follows a signal more closely than chance would have it."])
    return markup.panels(
        [markup.figure(partial(plot.correlations, found), caption, len(found.names)), f"<div>{sentences}</div>"]
    )


def _described(found: findings.Places) -> list[str]:
    cells = []
    for centre, spread, p_value in zip(found.centre, found.spread, found.p_value, strict=True):
        if found.centre.dtype.kind == "f":
            where = f"{', '.join(f'{each:.4g}' for each in np.atleast_1d(centre))} ± {spread:.3g}"
        else:
            where = f"{1 - spread:.0%} in {centre}"
        cells.append("" if np.isnan(spread) else where + f"; compact ({_p(p_value)})" * bool(p_value <= LEVEL))
    return cells


def places(fit: Estimator) -> str:
    view = FitView(fit)
    metadata = view.result.source.metadata
    names = [name for name in _METADATA if len(np.unique(metadata.get(name, []))) > 1]
    unseen = "." if view.result.labels_given else " played no part in the fit."
    figures = [markup.figure(partial(plot.against, fit, name), f"The {name} of each unit{unseen}") for name in names]
    if all(
        name in metadata and metadata[name].dtype.kind in "fiu" and np.isfinite(metadata[name]).any() for name in "xy"
    ):
        caption = "Where each cluster's neurons lie. Positions played no part in the fit."
        figures.append(markup.figure(partial(plot.positions, fit), caption))
        names.append(POSITION)
    if not names or not view.populations:
        return ""
    columns = {name: _described(findings.places(fit, name)) for name in names}
    meaning = "Compact: closer together than in shuffles of the neurons, with the number of groups allowed for."
    return markup.section(
        "Where they lie",
        markup.table({view.group: view.populations, **columns}),
        markup.paragraphs([meaning], "quiet"),
        markup.panels(figures),
    )
