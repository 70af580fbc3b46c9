"""ALF folders, as the International Brain Laboratory publishes them.

A file is named ``object.attribute.npy``, perhaps after a ``_namespace_`` and with further parts, such as a UUID. All
attributes of an object have one row per item, and ``spikes.clusters`` counts the rows of ``clusters``. Corrected files
lie in folders named like ``#2024-05-06#``.
"""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing, require
from torchclust.data import _labels as labels
from torchclust.data._arrays import plain_column
from torchclust.data._readers import phy
from torchclust.data._readers.common import Options
from torchclust.data._readers.containers import read_npy
from torchclust.data._spikes import Spikes

_NAME = re.compile(r"(?:_[a-zA-Z0-9]+_)?(\w+\.\w+)(?:\.[\w-]+)*\.(?:npy|pqt|csv|tsv)")
_RENAMED = {"depths": "depth", "channels": "channel"}
_Files = dict[str, list[Path]]


def files_of(folder: Path) -> _Files:
    """By ``object.attribute``, each from its latest revision, and the latest last. A new sorting has new clusters."""
    found: _Files = {}
    for place in (folder, *sorted(folder.glob("#*#/"))):
        own: _Files = {}
        for path in sorted(place.iterdir()):
            if match := _NAME.fullmatch(path.name):
                own.setdefault(match[1], []).append(path)
        outdated = ("clusters.",) if "spikes.clusters" in own else ()
        found = {
            name: paths for name, paths in found.items() if name not in own and not name.startswith(outdated)
        } | own
    return found


def _table(path: Path) -> dict[str, np.ndarray]:
    import pandas as pd

    if path.suffix == ".pqt":
        require("pyarrow", f"Reading {path.name}")
    frame = (
        pd.read_parquet(path)
        if path.suffix == ".pqt"
        else pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",")
    )
    return {str(name): plain_column(frame[name].to_numpy()) for name in frame.columns}


def _metrics(path: Path, ids: np.ndarray) -> dict[str, np.ndarray]:
    """The label is the share of the laboratory's checks that a cluster passes."""
    table = _table(path)
    listed = table.get("cluster_id", np.arange(len(next(iter(table.values()), ()))))
    if not np.isin(ids, listed).all():
        raise InputError(f"{path} lacks some of the clusters that have spikes. Take all files from one sorting.")
    rows = np.argsort(listed)[np.searchsorted(np.sort(listed), ids)]
    found: dict[str, np.ndarray] = {name: table[name][rows] for name in ("label", "ks2_label") if name in table}
    if "label" in found and found["label"].dtype.kind in "iuf":
        found["quality"] = np.where(found["label"] >= 1, "good", "failed")
    return found


def _areas(files: _Files, clusters: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], set[str]]:
    """Those of the clusters' channels. ``peakChannel`` counts from one, as MATLAB does."""
    channels = clusters["peakChannel"] - 1 if "peakChannel" in clusters else clusters.get("channel")
    for name, (path, *_) in files.items():
        if channels is not None and re.match(r"channels\.(brainLocation|acronym)", name):
            table = {"acronym": _vector(path)} if path.suffix == ".npy" else _table(path)
            column = table.get("allen_ontology", table.get("acronym"))
            if column is not None and np.isin(channels, range(len(column))).all():
                key = "atlas_id" if column.dtype.kind in "iuf" else "area"
                return {key: plain_column(column[channels.astype(np.int64)])}, {name}
    return {}, set()


def _clusters(files: _Files, ids: np.ndarray) -> tuple[dict[str, np.ndarray], set[str]]:
    """The metadata, and the names of the files that it comes from."""
    found: dict[str, np.ndarray] = {}
    used = set()
    for name, (path, *_) in files.items():
        kind, attribute = name.split(".")
        if name == "clusters.metrics" and path.suffix != ".npy":
            found |= _metrics(path, ids)
            used.add(name)
        elif kind == "clusters" and path.suffix == ".npy" and (column := _vector(path)) is not None:
            if len(column) <= ids.max():
                raise InputError(f"{path} has no row for cluster {ids.max()}. Take all files from one sorting.")
            found[_RENAMED.get(attribute, attribute)] = plain_column(column[ids])
            used.add(name)
    if (marks := found.get("_phy_annotation")) is not None and marks.dtype.kind in "iuf":
        found["quality"] = np.select([marks >= 2, marks == 1], ["good", "mua"], "noise")
    areas, source = _areas(files, found) if labels.area_column(found) is None else ({}, set())
    return found | areas, used | source


def _curation(folder: Path, spikes: Spikes) -> tuple[dict[str, np.ndarray], list[str]]:
    """Phy saves its tables beside the spikes. A label that a person gave there counts before the metrics."""
    found, notes = phy.metadata_of(folder, spikes)
    if "quality" in found:
        found["group"] = found.pop("quality")
    return found, notes


def _vector(path: Path) -> np.ndarray | None:
    try:
        values = read_npy(path)
    except InputError:  # pickled, as lists of names often are
        return None
    return values.ravel() if values.ndim and values.size == len(values) else None


def _trial_files(folder: Path) -> _Files:
    """The trials lie beside the spikes, or in the session's folder ``alf`` above the probe's."""
    above = [place for place in folder.resolve().parents[:3] if place.name == "alf"]
    every = (item for place in (*above, folder) for item in files_of(place).items())
    return {name: paths for name, paths in every if name.startswith("trials.")}


def _trials(files: _Files) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, (path, *_) in files.items():
        if name == "trials.table" and path.suffix == ".pqt":
            with contextlib.suppress(InputError):  # without the packages for it, there are just no such events
                table = _table(path)
                found |= {f"trials.{key}": column for key, column in table.items()}
                if "intervals_0" in table and "intervals_1" in table:
                    found["trials.intervals"] = np.stack([table["intervals_0"], table["intervals_1"]], 1)
        elif path.suffix == ".npy":
            with contextlib.suppress(InputError):  # pickled
                found[name] = np.array(read_npy(path)).squeeze()
    return found


def read_alf(folder: Path, options: Options) -> Spikes:
    files = files_of(folder)
    for name in ("spikes.times", "spikes.clusters"):
        if len(files.get(name, ())) != 1:
            found = listing([path.name for path in files.get(name, ())]) or "none"
            raise InputError(f"{folder} must hold one file {name}.npy, and has: {found}. Keep those of one sorting.")
    if options.sample_rate not in (None, 1):
        raise InputError(f"The times in {folder} are in seconds, as all of ALF's are. Leave sample_rate out.")
    times, clusters = (np.array(read_npy(files[f"spikes.{name}"][0])).ravel() for name in ("times", "clusters"))
    spikes = Spikes.collect(times, clusters.astype(np.int64) if clusters.dtype.kind == "u" else clusters)
    curated, notes = _curation(files["spikes.clusters"][0].parent, spikes)
    try:
        metadata, used = _clusters(files, spikes.unit_ids) if len(times) else ({}, set())
    except InputError:
        if "group" not in curated:
            raise
        metadata, used = {}, set()
        notes.append("Ignored the files of clusters, which are from before the merges and splits in Phy.")
    metadata = curated | metadata
    trial_files = _trial_files(folder)
    places = {name: paths[0].parent.name for name, paths in (files | trial_files).items()}
    for revision in sorted({place for place in places.values() if place.startswith("#")} - {folder.name}):
        notes.append(
            f"Took {listing([name for name in places if places[name] == revision], 5)} from the revision {revision}."
        )
    unused = tuple(name for name in files if name not in (*used, "spikes.times", "spikes.clusters"))
    trials = _trials(trial_files)
    events = {name: values for name, values in trials.items() if name.endswith(("times", "intervals"))}
    columns = {name: values for name, values in trials.items() if values.ndim == 1}
    return replace(spikes, metadata=metadata, events=events, columns=columns, notes=tuple(notes), unused=unused)
