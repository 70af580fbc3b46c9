"""Sortings and analyzers that SpikeInterface has saved.

They are read here, because its own ``load`` opens pickles and imports whatever classes a file names.
"""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data._arrays import plain_column
from torchclust.data._readers import containers, stores
from torchclust.data._readers.common import Options, sample_rate
from torchclust.data._readers.containers import Variables
from torchclust.data._spikes import Spikes

_INFO = "numpysorting_info.json"
_CACHED = "sorting_cached.npz"


def _is_sorting(folder: Path) -> bool:
    is_zarr = stores.is_store(folder) and (folder / "spikes" / "sample_index").is_dir()
    return is_zarr or (folder / _INFO).is_file() or (folder / _CACHED).is_file()


def is_folder(folder: Path) -> bool:
    return _is_sorting(folder) or _is_sorting(folder / "sorting")


def check_segments(count: int) -> None:
    if count != 1:
        raise InputError(f"The sorting has {count} segments. Choose one with spikeinterface.select_segment_sorting.")


def _of_samples(samples: np.ndarray, units: np.ndarray, ids: np.ndarray, stated: float, options: Options) -> Spikes:
    rate, notes = sample_rate(options, stated, "the sorting", "")
    return replace(Spikes.collect(np.array(samples), units, rate, ids), notes=notes)


def is_npz(variables: Variables) -> bool:
    return {"unit_ids", "num_segment", "sampling_frequency", "spike_indexes_seg0"} <= variables.keys()


def from_npz(variables: Variables, options: Options) -> Spikes:
    check_segments(int(variables["num_segment"][0]))
    spikes = variables["spike_indexes_seg0"], variables["spike_labels_seg0"]
    return _of_samples(*spikes, variables["unit_ids"], float(variables["sampling_frequency"][0]), options)


def _spikes(folder: Path, options: Options) -> Spikes:
    if (folder / _CACHED).is_file():
        return from_npz(containers.read_npz(folder / _CACHED), options)
    if stores.is_store(folder):
        info = stores.attributes(folder)
        ids, samples, rows = (
            stores.array(folder / name) for name in ("unit_ids", "spikes/sample_index", "spikes/unit_index")
        )
    else:
        info = json.loads((folder / _INFO).read_bytes())
        vector = containers.read_npy(folder / "spikes.npy")
        ids, samples, rows = np.array(info["unit_ids"]), vector["sample_index"], vector["unit_index"]
    check_segments(info["num_segments"])
    if ids is None or samples is None or rows is None:
        raise InputError(f"{folder} lacks its spikes or its unit ids. Save the sorting again with SpikeInterface.")
    return _of_samples(samples, ids[rows], ids, info["sampling_frequency"], options)


def _property(path: Path) -> np.ndarray | None:
    try:
        return stores.array(path) if path.is_dir() else np.array(containers.read_npy(path))
    except InputError:  # pickled
        return None


def _duration(folder: Path) -> int | None:
    """The number of samples in an analyzer's recording."""
    path = folder / "recording_info" / "recording_attributes.json"
    stated = json.loads(path.read_bytes()) if path.is_file() else stores.attributes(path.parent).get(path.stem, {})
    return stated.get("num_samples", [None])[0]


def read_folder(folder: Path, options: Options) -> Spikes:
    sorting = folder if _is_sorting(folder) else folder / "sorting"
    spikes = _spikes(sorting, options)
    paths = sorted(path for path in (sorting / "properties").glob("[!.]*") if path.suffix != ".json")
    found = {path.name.removesuffix(".npy"): _property(path) for path in paths}
    metadata = {
        name: plain_column(c) for name, c in found.items() if c is not None and c.shape == spikes.unit_ids.shape
    }
    samples = _duration(folder)
    notes = [f"The property {name} is pickled, and was not opened." for name, column in found.items() if column is None]
    return replace(
        spikes,
        metadata=metadata,
        span=None if samples is None else (0.0, samples / (spikes.sample_rate or 1.0)),
        notes=(*spikes.notes, *notes),
        unused=tuple(f"the property {name}" for name in found if name not in metadata),
    )
