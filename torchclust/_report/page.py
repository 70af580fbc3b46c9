"""report.html: one page that fetches nothing, and shows still pictures where scripts do not run."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchclust import findings, plot
from torchclust._report import markup, roles, verdict, viewer
from torchclust._utils.errors import InputError
from torchclust._utils.types import Unchecked
from torchclust.base._estimator import Estimator
from torchclust.base._populations import PopulationEstimator
from torchclust.base._spiking import SpikingEstimator
from torchclust.base._views import FitView, SpikingView
from torchclust.data import _signals
from torchclust.data._loading import onsets
from torchclust.data._recording import Recording
from torchclust.evaluation import Comparison, Stability, Validation
from torchclust.findings._courses import bins_of
from torchclust.findings._events import OUTSIDE, nearest, outside_notes, windows

_MOST_BYTES = 14_500_000
_LEAST_FOR_VIEWER = 4_000_000
_TALL = "latents", "templates", "response_rasters", "raster", "rates", "activity"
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
    "activity": "Each population's time course, in the raster's order. The bar gives the scale.",
    "influence": "How far one group's typical state moves another's in one bin.",
    "responses": "Mean rate of each cluster's neurons, relative to their baselines.",
    "response_rasters": "The spikes of each cluster's neurons, overlaid; one row per trial.",
    "response_parameters": "Each cluster's fold change with its 95% interval, against how fast its response changes.",
    "templates": "Each cluster's mean waveform on every channel, with one standard deviation of its spikes.",
    "presence": "Spikes per cluster and session.",
    "features": "A sample of the spikes along their first two principal components.",
}
_BY_CONDITION = {
    "responses": "Mean rate of each cluster's neurons in each condition, relative to their baselines.",
    "response_parameters": "Each cluster's jump in each condition. A dot marks a response, which may also come later.",
}


def _figures(fit: Estimator, names: list[str]) -> str:
    rows = max(fit.n_clusters_, 10)
    captions = _CAPTIONS | (_BY_CONDITION if getattr(fit, "conditions_", None) is not None else {})
    return markup.panels(
        markup.figure(partial(getattr(plot, name), fit), captions[name], rows * (name in _TALL)) for name in names
    )


class _Doings(NamedTuple):
    text: str
    signals: dict[str, np.ndarray]  # per bin
    marks: np.ndarray  # the bins of the events


def _doings(
    fit: PopulationEstimator,
    events: Unchecked,
    window: Unchecked,
    conditions: Unchecked,
    behaviour: Unchecked,
    angles: Unchecked,
) -> _Doings:
    if isinstance(events, str | os.PathLike):
        events, conditions = onsets(events, conditions)
    courses = findings.courses(fit)
    bins = bins_of(SpikingView(fit).timeline)
    given = {} if behaviour is None else _signals.gathered(behaviour)
    angles = _signals.angles_among(angles, given)
    signals = _signals.on_bins(given, bins, angles)
    has_events = events is not None or len(bins.lengths) > 1
    notes = [] if events is None else outside_notes(windows(bins, events, window)[0])
    text = markup.section(
        "What they do",
        markup.paragraphs(notes + _signals.gap_notes(signals), "quiet"),
        roles.events(courses.around(events, window, conditions)) if has_events else "",
        roles.behaviour(courses.correlate(signals, angles)) + roles.tuning(courses, signals, angles) if signals else "",
    )
    marks = np.zeros(0) if events is None else np.setdiff1d(nearest(bins, events, np.zeros(1, np.int64)), OUTSIDE)
    return _Doings(text, signals, marks)


def _provenance(fit: Estimator, command: str) -> str:
    result = FitView(fit).result
    options = FitView(fit).options | {"seed": result.seed}
    notes = "".join(f"<li>{escape(note)}</li>" for note in result.source.notes or ["Nothing was left out."])
    tables = (
        markup.table({"option": list(options), "value": [json.dumps(value)[:200] for value in options.values()]}),
        markup.table({"library": list(result.versions), "version": list(result.versions.values())}),
    )
    return markup.section("What was read", f"<ul>{notes}</ul>") + markup.section(
        "To repeat it", f"<pre>{escape(command)}</pre>" if command else "", markup.panels(tables)
    )


def _check(fit: Estimator, recording: Recording | None, has_signals: bool) -> None:
    if has_signals and not isinstance(fit, PopulationEstimator):
        raise InputError(
            f"A {type(fit).__name__} has no time courses to relate to events or behaviour. Leave them out."
        )
    if isinstance(fit, SpikingEstimator) and recording is not None:
        SpikingView(fit).check_same_neurons(recording)
        if recording.n_bins != SpikingView(fit).timeline.lengths.sum():
            raise InputError("This is not the recording that was fitted. Give that one, or none.")


def write_report(
    path: str | os.PathLike[str],
    fit: Estimator,
    recording: Recording | None = None,
    *,
    events: Unchecked = None,
    window: tuple[float, float] | None = None,
    conditions: Unchecked = None,
    behaviour: Unchecked = None,
    held_out: Validation | None = None,
    stability: Stability | None = None,
    command: str = "",
    angles: Sequence[str] = (),
    reactivation: findings.Reactivation | None = None,
    comparison: Comparison | None = None,
) -> None:
    """Write the page that ``torchclust fit`` writes: one HTML file that works offline.

    Parameters
    ----------
    recording
        The one that was fitted. Without it, the raster does not zoom down to single bins.
    events, window, conditions
        As in ``Courses.around``. A recording's own trials are averaged without them.
    behaviour, angles
        As in ``Courses.correlate``.
    held_out, stability
        Results of ``evaluation.compare_groupings`` and ``evaluation.stability``.
    reactivation, comparison
        Results of ``findings.reactivation`` and ``evaluation.compare_fits``.
    command
        Shown at the end, to say how the fit was made.
    """
    _check(fit, recording, events is not None or behaviour is not None)
    doings = _Doings("", {}, np.zeros(0))
    stills = ["raster"] * isinstance(fit, SpikingEstimator)
    if isinstance(fit, PopulationEstimator) and fit.n_populations_:
        doings = _doings(fit, events, window, conditions, behaviour, angles)
        stills.append("activity")
    others = _figures(fit, [name for name in (*FitView(fit).panels, "convergence") if name not in stills])
    before = verdict.opening(fit, stability) + verdict.checks(held_out, stability)
    after = doings.text + ("" if reactivation is None else roles.reactivation(reactivation))
    after += ("" if comparison is None else roles.change(comparison)) + roles.places(fit)
    if isinstance(fit, PopulationEstimator):
        after += markup.section("The fit", others)
    else:  # there, these pictures are the finding
        before += markup.section("The clusters", others)
    after += _provenance(fit, command)
    if not isinstance(fit, SpikingEstimator):
        markup.write(Path(path), "torchclust report", before + after)
        return
    pictures = f'<div id="stills">{_figures(fit, stills)}</div>'
    room = max(_MOST_BYTES - len((before + pictures + after).encode(errors="replace")), _LEAST_FOR_VIEWER)
    zooming = viewer.viewer(fit, recording, doings.signals, doings.marks, room)
    body = before + markup.section("The recording", pictures, zooming) + after
    markup.write(Path(path), "torchclust report", body, viewer.script())
