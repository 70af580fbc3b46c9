"""The text of ``torchclust inspect``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from torchclust._cli.reading import built, options_of, source_of
from torchclust._utils.errors import listing
from torchclust.data import _loading as loading
from torchclust.data._activity import KINDS
from torchclust.data._readers.common import Binned
from torchclust.data._recording import Recording, as_given
from torchclust.data._selection import tally
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms

_EXAMPLE_BIN_WIDTH = 0.05


def _columns(metadata: dict[str, np.ndarray]) -> list[str]:
    def content(column: np.ndarray) -> str:
        known = column[np.isfinite(column)] if column.dtype.kind in "fiu" else column[:0]
        return f"{known.min():g} to {known.max():g}" if len(known) else tally(column)

    return [f"  {name}: {content(column)}" for name, column in metadata.items()]


def _recording(recording: Recording, timed: bool) -> list[str]:
    lengths = as_given(recording).lengths
    bins = f"{lengths.min():,}" + (f" to {lengths.max():,}" if lengths.max() > lengths.min() else "")
    lines = [
        f"units: {recording.n_neurons:,} ({listing(recording.unit_ids.tolist(), 8)})",
        f"trials: {recording.n_trials:,}",
        f"bins: {bins}{' per trial' * (recording.n_trials > 1)}" + (f", of {recording.bin_width:g} s" if timed else ""),
        f"values: {KINDS[recording.kind]}"
        if recording.kind in KINDS
        else f"spikes: {as_given(recording).spikes.sum():,.0f}",
    ]
    if recording.conditions is not None:
        lines.append(f"conditions: {tally(recording.conditions)}")
    if timed and recording.kind == "counts":
        rates = as_given(recording).spikes / np.maximum(as_given(recording).exposure, 1) / recording.bin_width
        lines.append(f"rates: {rates.min():.3g} to {rates.max():.3g} Hz, median {np.median(rates):.3g} Hz")
    if (share := as_given(recording).exposure.mean() / recording.n_bins) < 1:
        lines.append(f"observed: {share:.1%} of the bins")
    return lines


def describe(options: dict[str, Any]) -> str:
    """What the input holds, and what a fit with these options would use."""
    reading = options_of(options)
    found = loading.read(source_of(options), reading)
    lines = []
    if isinstance(found, Waveforms):
        times = [] if found.times is None else [f"times: {found.times.min():g} s to {found.times.max():g} s"]
        return "\n".join([repr(found), *times, *found.notes])
    timed = bool(reading.bin_width or reading.sample_rate or not isinstance(found, Binned) or found.bin_width)
    if isinstance(found, Spikes):
        earliest, latest = found.time_range(None, options["stop"])
        lines += [
            f"The input holds {len(found.times):,} spikes of {len(found.unit_ids):,} units, from {earliest:g} s to "
            f"{latest:g} s."
        ]
    lines += _columns(found.metadata)
    if names := [
        name for name in found.events if len(found.events[name]) > 1 and name.rpartition(".")[2] not in found.metadata
    ]:
        lines.append(f"Possible --events: {listing([f'{name} ({len(found.events[name]):,})' for name in names], 20)}")
    if found.unused:
        lines.append(f"Not used: {listing(found.unused, 40)}.")
    in_seconds = any(options[name] is not None for name in ("min_rate", "start", "stop", "events"))
    if options["bin_width"] is None and (isinstance(found, Spikes) or not (timed or in_seconds)):
        reading = replace(reading, bin_width=_EXAMPLE_BIN_WIDTH)
        lines.append("A fit needs --bin-width." + f" With {_EXAMPLE_BIN_WIDTH} s:" * timed)
    recording, events, _, behaviour = built(found, reading, options)
    assert isinstance(recording, Recording)
    lines += _recording(recording, timed)
    if events is not None:
        lines.append(f"events: {len(events):,}")
    lines += [
        f"behaviour: {name}, known in {np.isfinite(each).mean():.0%} of the bins"
        for name, each in (behaviour or {}).items()
    ]
    return "\n".join([*lines, *recording.notes])
