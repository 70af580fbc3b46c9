"""Areas or probes that were recorded together and saved apart, as one recording."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust._utils.types import Matrix
from torchclust.data import _labels as labels
from torchclust.data._arrays import as_ids, as_trials
from torchclust.data._readers.common import Binned
from torchclust.data._spikes import Spikes


def _units(parts: dict[str, Spikes] | dict[str, Binned], ids: list[np.ndarray]) -> dict[str, Any]:
    """The ids and the metadata. A column that only some have is blank for the others."""
    sizes = list(map(len, ids))
    tables = [labels.settled(part.metadata)[0] for part in parts.values()]
    metadata = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        is_text = any(table[name].dtype.kind == "U" for table in tables if name in table)
        blank = labels.UNSORTED if name == "quality" else "" if is_text else np.nan
        own = [table.get(name, np.full(size, blank)) for table, size in zip(tables, sizes, strict=True)]
        metadata[name] = np.concatenate([column.astype(str) if is_text else column for column in own])
    names = np.repeat(list(parts), sizes)
    joined = [f"{name}_{unit}" for name, own in zip(parts, ids, strict=True) for unit in own.tolist()]
    return {"unit_ids": np.array(joined), "metadata": metadata | {labels.PART: names}}


def _beside(parts: dict[str, Spikes] | dict[str, Binned], note: str) -> dict[str, Any]:
    """Where two have events of one name, the first's count."""
    every: list[Spikes | Binned] = [parts[name] for name in parts]
    return {
        "notes": (note, *(f"{name}: {own}" for name, part in parts.items() for own in part.notes)),
        "events": {name: times for part in every[::-1] for name, times in part.events.items()},
        "columns": {name: column for part in every[::-1] for name, column in part.columns.items()},
        "unused": tuple(dict.fromkeys(name for part in every for name in part.unused)),
    }


def _spikes(parts: dict[str, Spikes]) -> Spikes:
    every = list(parts.values())
    first = every[0]
    if len({None if part.trials is None else part.trials.max() for part in every}) > 1:
        raise InputError(f"{listing(list(parts))} differ in their trials. Join only what was recorded together.")
    ranges = np.array([part.time_range(None, None) for part in every])
    named = listing([f"{name} ({start:g} s to {stop:g} s)" for name, (start, stop) in zip(parts, ranges, strict=True)])
    if ranges[:, 0].max() >= ranges[:, 1].min():
        raise InputError(f"{named} do not overlap in time. Join only what was recorded together, on one clock.")
    span = float(ranges.min()), float(ranges.max())
    is_one_rate = len({part.sample_rate for part in every}) == 1
    offsets = np.cumsum([0, *(len(part.unit_ids) for part in every)])
    gaps = [part.gaps for part in every if part.gaps is not None]
    stated = [part.intervals or [np.array([part.span or span])] * len(part.unit_ids) for part in every]
    return replace(
        first,
        times=np.concatenate([part.times if is_one_rate else part.seconds for part in every]),
        rows=np.concatenate([part.rows + offset for part, offset in zip(every, offsets, strict=False)]),
        sample_rate=first.sample_rate if is_one_rate else None,
        trials=None if first.trials is None else np.concatenate([np.asarray(part.trials) for part in every]),
        intervals=[own for part in stated for own in part] if any(p.intervals or p.span for p in every) else None,
        span=span if all(part.span for part in every) else None,
        gaps=np.concatenate(gaps) if gaps else None,
        **_units(parts, [part.unit_ids for part in every]),
        **_beside(parts, f"Joined {named}. Their clocks are taken to be the same."),
    )


def _trials(part: Binned) -> list[Matrix]:
    """With NaN where it is not observed."""
    trials = [np.asarray(trial[:, :]) for trial in as_trials(part.counts, "counts")[0]]
    if part.observed is None:
        return trials
    return [
        np.where(seen[:, :], own, np.nan)
        for own, seen in zip(trials, as_trials(part.observed, "observed")[0], strict=True)
    ]


def _binned(parts: dict[str, Binned]) -> Binned:
    every = list(parts.values())
    first = every[0]
    trials = list(map(_trials, every))
    widths = np.array([part.bin_width for part in every if part.bin_width] or [1.0])
    starts = [part.start for part in every]
    is_one_clock = np.ptp(widths) * trials[0][0].shape[1] < widths[0] and np.ptp(starts) < widths[0]
    lengths = {tuple(trial.shape[1] for trial in own) for own in trials}
    if len(lengths) > 1 or not is_one_clock or len({part.kind for part in every} - {None}) > 1:
        shapes = listing(
            [f"{name} ({own[0].shape[0]:,} x {own[0].shape[1]:,})" for name, own in zip(parts, trials, strict=True)]
        )
        raise InputError(
            f"{shapes} differ in their bins, their trials or their kind of values. Join only what was recorded "
            "together; if time runs down the rows, give transpose (--transpose)."
        )
    counts = [np.concatenate(own) for own in zip(*trials, strict=True)]
    form = as_trials(first.counts, "counts")[1]
    ids = [as_ids(part.unit_ids, own[0].shape[0]) for part, own in zip(every, trials, strict=True)]
    return replace(
        first,
        counts=counts[0] if form == "matrix" else np.stack(counts) if form == "stack" else counts,
        bin_width=next((part.bin_width for part in every if part.bin_width), None),
        observed=None,
        **_units(parts, ids),
        **_beside(parts, f"Joined {listing(list(parts))}."),
    )


def joined(parts: dict[str, object]) -> Spikes | Binned:
    """A unit's id begins with the name of its part. Matrices must have their neurons in rows."""
    spikes = {name: part for name, part in parts.items() if isinstance(part, Spikes)}
    binned = {name: part for name, part in parts.items() if isinstance(part, Binned)}
    if len(parts) not in (len(spikes), len(binned)):
        raise InputError(f"{listing(list(parts))} cannot be joined. Give spike times in all, or matrices in all.")
    return _spikes(spikes) if spikes else _binned(binned)
