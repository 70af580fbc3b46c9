"""Objects of pynapple, Neo and SpikeInterface. They are told by their classes, so none of those is imported."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError
from torchclust._utils.types import Foreign
from torchclust.data._arrays import plain_column
from torchclust.data._readers.common import Options
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms

_OTHER_NAMES = {"area": ("brain_area", "location", "region"), "quality": ("KSLabel",)}


def _is(value: Foreign, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(value).__mro__)


def _columns(found: dict[str, Any], count: int) -> dict[str, np.ndarray]:
    """Keep what has one value per unit, and give areas and labels the names by which units are chosen."""
    columns = {name: plain_column(column) for name, column in found.items() if np.shape(column) == (count,)}
    for name, others in _OTHER_NAMES.items():
        if name not in columns and (other := next((other for other in others if other in columns), None)):
            columns[name] = columns.pop(other)
    return columns


def _pynapple(group: Foreign) -> Spikes:
    spikes = Spikes.from_trains([group[key].t for key in group], list(group))
    support = np.asarray(group.time_support.values)
    if not support.size:
        raise InputError("The TsGroup has an empty time support. Give it one that covers the recording.")
    metadata = _columns(
        {name: np.asarray(group.get_info(name)) for name in group.metadata_columns if name != "rate"}, len(group)
    )
    return replace(spikes, metadata=metadata, intervals=[support] * len(group), span=(support.min(), support.max()))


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


def _sorting(sorting: Foreign) -> Spikes:
    if sorting.get_num_segments() != 1:
        raise InputError(
            f"The sorting has {sorting.get_num_segments()} segments. "
            "Choose one with spikeinterface.select_segment_sorting."
        )
    vector = sorting.to_spike_vector()
    ids = plain_column(sorting.unit_ids)
    spikes = Spikes.collect(vector["sample_index"], ids[vector["unit_index"]], sorting.get_sampling_frequency(), ids)
    if sorting.has_recording():
        spikes = replace(spikes, span=(0.0, sorting.get_num_samples() / sorting.get_sampling_frequency()))
    return replace(
        spikes, metadata=_columns({key: sorting.get_property(key) for key in sorting.get_property_keys()}, len(ids))
    )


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


def read_object(source: Foreign, options: Options) -> Spikes | Waveforms:
    if _is(source, "TsGroup"):
        return _pynapple(source)
    if _is(source, "SortingAnalyzer"):
        if options.bin_width is None:
            return _analyzer_waveforms(source)
        return replace(_sorting(source.sorting), span=(0.0, source.get_num_samples() / source.sampling_frequency))
    if _is(source, "BaseSorting"):
        return _sorting(source)
    trains = source.spiketrains if _is(source, "Segment") else [source] if _is(source, "SpikeTrain") else source
    if (
        (isinstance(trains, list | tuple) or _is(trains, "SpikeTrainList"))
        and len(trains)
        and all(_is(t, "SpikeTrain") for t in trains)
    ):
        return _neo(list(trains))
    raise InputError(
        f"load cannot read a {type(source).__name__}. "
        "Give a path, a pynapple TsGroup, Neo spike trains, or a SpikeInterface "
        "sorting or analyzer; for arrays, use Recording or Waveforms."
    )
