"""ALF folders, as the International Brain Laboratory publishes them.

A file is named ``object.attribute.npy``, perhaps after a ``_namespace_`` and with further parts, such as a UUID. All
attributes of an object have one row per item, and ``spikes.clusters`` counts the rows of ``clusters``.
"""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing, require
from torchclust.data._arrays import plain_column
from torchclust.data._readers.common import Options
from torchclust.data._readers.containers import read_npy
from torchclust.data._spikes import Spikes

_NAME = re.compile(r"(?:_[a-zA-Z0-9]+_)?(\w+\.\w+)(?:\.[\w-]+)*\.(?:npy|pqt|csv)")
_RENAMED = {"depths": "depth", "channels": "channel"}


def files_of(folder: Path) -> dict[str, list[Path]]:
    """By ``object.attribute``."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if match := _NAME.fullmatch(path.name):
            found.setdefault(match[1], []).append(path)
    return found


def _table(path: Path) -> dict[str, np.ndarray]:
    pandas = require("pandas", f"Reading {path.name}")
    if path.suffix == ".pqt":
        require("pyarrow", f"Reading {path.name}")
    frame = pandas.read_parquet(path) if path.suffix == ".pqt" else pandas.read_csv(path)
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


def _clusters(files: dict[str, list[Path]], ids: np.ndarray) -> tuple[dict[str, np.ndarray], set[str]]:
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
    return found, used


def _vector(path: Path) -> np.ndarray | None:
    try:
        values = read_npy(path)
    except InputError:  # pickled, as lists of names often are
        return None
    return values.ravel() if values.ndim and values.size == len(values) else None


def _trials(folder: Path) -> dict[str, np.ndarray]:
    """The trials lie beside the spikes, or in the session's folder ``alf`` above the probe's."""
    above = [place for place in folder.resolve().parents[:3] if place.name == "alf"]
    found: dict[str, np.ndarray] = {}
    for name, (path, *_) in (item for place in (*above, folder) for item in files_of(place).items()):
        if name == "trials.table" and path.suffix == ".pqt":
            with contextlib.suppress(InputError):  # without the packages for it, there are just no such events
                table = _table(path)
                found |= {f"trials.{key}": column for key, column in table.items()}
                found["trials.intervals"] = np.stack([table["intervals_0"], table["intervals_1"]], 1)
        elif name.startswith("trials.") and path.suffix == ".npy":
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
    metadata, used = _clusters(files, spikes.unit_ids) if len(times) else ({}, set())
    revisions = sorted(path.name for path in folder.glob("#*#"))
    notes = (f"There are later revisions, which were not read: {listing(revisions)}.",) * bool(revisions)
    unused = tuple(name for name in files if name not in (*used, "spikes.times", "spikes.clusters"))
    trials = _trials(folder)
    events = {name: values for name, values in trials.items() if name.endswith(("times", "intervals"))}
    columns = {name: values for name, values in trials.items() if values.ndim == 1}
    return replace(spikes, metadata=metadata, events=events, columns=columns, notes=notes, unused=unused)
