"""Objects of pandas, pynapple, Neo and SpikeInterface. They are told by their classes, so none of those is imported."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError, in_unit, listing
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign
from torchclust.data._arrays import plain_column
from torchclust.data._readers import columns, rows
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.sortings import check_segments
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms


def _columns(found: dict[str, Any], count: int) -> dict[str, np.ndarray]:
    """What has one value per unit."""
    return {name: plain_column(column) for name, column in found.items() if np.shape(column) == (count,)}


def _supported(spikes: Spikes, support: np.ndarray) -> Spikes:
    if not support.size:
        raise InputError("The TsGroup has an empty time support. Give it one that covers the recording.")
    return replace(spikes, intervals=[support] * len(spikes.unit_ids), span=(support.min(), support.max()))


def is_saved_group(variables: dict[str, Any]) -> bool:
    """Whether these are the arrays of ``TsGroup.save``."""
    return {"type", "t", "index", "start", "end"} <= variables.keys() and "TsGroup" in np.ravel(
        variables["type"]
    ).tolist()


def saved_group(variables: dict[str, Any]) -> Spikes:
    spikes = Spikes.collect(variables["t"], variables["index"], None, variables.get("keys"))
    others = {
        name: value
        for name, value in variables.items()
        if name not in ("type", "t", "index", "keys", "start", "end", "d")
    }
    notes = ("The metadata is pickled, and was not opened. For it, load the TsGroup with pynapple.",) * (
        "_metadata" in others
    )
    spikes = replace(spikes, metadata=_columns(others, len(spikes.unit_ids)), notes=notes)
    return _supported(spikes, np.stack([variables["start"], variables["end"]], 1))


def _pynapple(group: Foreign) -> Spikes:
    spikes = Spikes.from_trains([group[key].t for key in group], list(group))
    metadata = _columns(
        {name: np.asarray(group.get_info(name)) for name in group.metadata_columns if name != "rate"}, len(group)
    )
    return _supported(replace(spikes, metadata=metadata), np.asarray(group.time_support.values))


def _neo(trains: list[Any]) -> Spikes:
    names = [
        train.name if train.name is not None else train.annotations.get("unit_id", train.annotations.get("id"))
        for train in trains
    ]
    ids = names if None not in names and len(set(names)) == len(names) else None
    spikes = Spikes.from_trains([train.times.rescale("s").magnitude for train in trains], ids)
    ranges = np.array([[[float(train.t_start.rescale("s")), float(train.t_stop.rescale("s"))]] for train in trains])
    keys = [key for key in trains[0].annotations if all(np.isscalar(train.annotations.get(key)) for train in trains)]
    metadata = _columns({key: [train.annotations[key] for train in trains] for key in keys}, len(trains))
    return replace(spikes, metadata=metadata, intervals=list(ranges), span=(ranges.min(), ranges.max()))


def _sorting(sorting: Foreign, timer: Foreign, samples: int | None) -> Spikes:
    """``timer`` turns samples into seconds. They stay exact where it only divides by the rate."""
    check_segments(sorting.get_num_segments())
    vector = sorting.to_spike_vector()
    ids = plain_column(sorting.unit_ids)
    rate = sorting.get_sampling_frequency()
    times = vector["sample_index"]
    spikes = Spikes.collect(times, ids[vector["unit_index"]], rate, ids)
    span = None if samples is None else (0.0, samples / rate)
    if hasattr(timer, "sample_index_to_time") and len(times):
        seconds = np.asarray(timer.sample_index_to_time(times), np.float64)
        if not np.allclose(seconds, times / rate, rtol=0, atol=0.5 / rate):
            spikes = replace(spikes, times=seconds, sample_rate=None)
            first, last = timer.sample_index_to_time(np.array([0, (samples or 1) - 1]))
            span = None if samples is None else (float(first), float(last + 1 / rate))
    metadata = _columns({key: sorting.get_property(key) for key in sorting.get_property_keys()}, len(ids))
    return replace(spikes, metadata=metadata, span=span)


def _frame(frame: Foreign, options: Options) -> Spikes | Binned:
    """A pandas table with a row per spike. Its index counts as a column, if it has a name."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    found = {str(name): in_unit(str(name), frame[name].to_numpy(), "seconds") for name in frame.columns}
    table = columns.Table.of(found, "the table")
    if (roles := columns.roles_of(table.names, options.columns, "The table")) is None:
        raise InputError(
            f"Cannot tell which of these columns hold the units and the times: {listing(table.names)}. Name them, as "
            "columns='unit_id,spike_time'; for counts, use Recording."
        )
    has_unit = frame.dtypes.iloc[roles.time].kind == "m"
    return rows.read(table, roles, options, (lambda: None) if has_unit else None)


def _analyzer_waveforms(analyzer: Foreign) -> Waveforms:
    if not analyzer.has_extension("waveforms") or analyzer.is_sparse():
        raise InputError(
            "For waveforms, make the analyzer with sparse=False and call compute(['random_spikes', 'waveforms']). "
            "For spike counts, give bin_width."
        )
    spikes = analyzer.get_extension("random_spikes").get_random_spikes()
    sessions = spikes["segment_index"] if analyzer.get_num_segments() > 1 else None
    result = Waveforms(
        analyzer.get_extension("waveforms").get_data(), sessions, spikes["sample_index"] / analyzer.sampling_frequency
    )
    if (total := len(analyzer.sorting.to_spike_vector())) > len(spikes):
        result.notes = (
            f"The analyzer holds waveforms of {len(spikes):,} of its {total:,} spikes; "
            "random_spikes with method='all' keeps all.",
        )
    return result


def read_object(source: Foreign, options: Options) -> Spikes | Binned | Waveforms:
    if is_instance(source, "TsGroup"):
        return _pynapple(source)
    if is_instance(source, "SortingAnalyzer"):
        if options.bin_width is None:
            return _analyzer_waveforms(source)
        return _sorting(
            source.sorting, source.recording if source.has_recording() else source.sorting, source.get_num_samples(0)
        )
    if is_instance(source, "BaseSorting"):
        return _sorting(source, source, source.get_num_samples(0) if source.has_recording() else None)
    if is_instance(source, "DataFrame"):
        return _frame(source, options)
    trains = source
    if is_instance(source, "Segment"):
        trains = source.spiketrains
    elif is_instance(source, "SpikeTrain"):
        trains = [source]
    if (
        (isinstance(trains, list | tuple) or is_instance(trains, "SpikeTrainList"))
        and len(trains)
        and all(is_instance(t, "SpikeTrain") for t in trains)
    ):
        return _neo(list(trains))
    raise InputError(
        f"load cannot read a {type(source).__name__}. "
        "Give a path, a pandas table of spikes, a pynapple TsGroup, Neo spike trains, or a SpikeInterface "
        "sorting or analyzer; for arrays, use Recording or Waveforms."
    )
