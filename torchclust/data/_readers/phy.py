"""Kilosort and Phy folders."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data import _labels as labels
from torchclust.data._readers import tables
from torchclust.data._readers.common import Options, sample_rate
from torchclust.data._readers.containers import read_npy
from torchclust.data._spikes import Spikes

_INFO = "cluster_info.tsv"
# Earlier tables win: Phy rewrites cluster_group.tsv on every save.
_TABLES = "cluster_group.tsv", "cluster_groups.csv", _INFO, "cluster_KSLabel.tsv", "cluster_bc_unitType.tsv"
_COLUMNS = {
    "group": "quality",
    "kslabel": "KSLabel",
    "bc_unittype": "bc_unitType",
    "depth": "depth",
    "ch": "channel",
    "sh": "shank",
    **{name: name for name in labels.AREAS},
}
_MOST_TITLE_LINES = 50
_Entries = dict[int, dict[str, str]]  # by cluster, and then by heading


def stated_sample_rate(path: Path) -> float | None:
    """Parse params.py line by line, never running it; other lines often hold unescaped Windows paths."""
    rate = None
    for line in tables.decode(path).splitlines() if path.is_file() else ():
        name, _, value = line.partition("#")[0].partition("=")
        if name.strip().lower() == "sample_rate":
            value = re.sub(r"^(np\.|numpy\.)?float(32|64)?\((.*)\)$", r"\3", value.strip(" \t;"))
            try:
                rate = float(value.strip("'\""))
            except ValueError:
                rate = None
    return rate


def _entries(path: Path) -> tuple[_Entries, list[str]]:
    rows = tables.read_rows(path)[0]
    headers = [[cell.lower().replace(" ", "_") for cell in row.cells] for row in rows[:_MOST_TITLE_LINES]]
    begin = next((number for number, header in enumerate(headers) if {"cluster_id", "id"} & set(header)), None)
    if begin is None:
        return {}, [f"Ignored {path.name}, which has no column headed cluster_id or id."] if rows else []
    entries: _Entries = {}
    notes = []
    for line, cells in rows[begin + 1 :]:
        entry = dict(zip(headers[begin], cells, strict=False))
        unit = entry.get("cluster_id", entry.get("id", ""))
        if tables.is_missing(unit):
            notes.append(f"Ignored line {line} of {path.name}, which has no cluster id.")
            continue
        if not tables.is_number(unit) or not float(unit.replace(",", ".")).is_integer():
            raise InputError(f"Line {line} of {path} has {unit!r} as its cluster id. Correct it, or remove the line.")
        cluster = int(float(unit.replace(",", ".")))
        values = {name: v for name, v in entry.items() if name in (*_COLUMNS, "n_spikes") and not tables.is_missing(v)}
        if entries.setdefault(cluster, values) != values:
            raise InputError(f"Line {line} of {path} describes cluster {cluster} again, differently. Keep one line.")
        if any(tables.UNDECODED in value for value in values.values()):
            raise InputError(f"Line {line} of {path} is in an unknown code page. Save the table as UTF-8.")
    return entries, notes


def _is_stale(info: _Entries, others: list[_Entries], spikes: Spikes) -> bool:
    """Kilosort, run again, leaves Phy's summary of the earlier sorting. Its own tables then list exactly the units."""
    sizes = dict(zip(spikes.unit_ids.tolist(), np.bincount(spikes.rows).tolist(), strict=True))
    fresh = [table for table in others if sizes.keys() <= table.keys()]
    if not fresh or not info:
        return False

    def differs(unit: int, entry: dict[str, str]) -> bool:
        label = entry.get("kslabel")
        is_relabelled = label is not None and any(table[unit].get("kslabel", label) != label for table in fresh)
        return is_relabelled or entry.get("n_spikes", str(sizes[unit])).removesuffix(".0") != str(sizes[unit])

    is_other = any(unit not in sizes and not any(unit in table for table in fresh) for unit in info)
    changed = [differs(unit, entry) for unit, entry in info.items() if unit in sizes]
    return is_other or not changed or sum(changed) > 0.2 * len(changed)


def metadata_of(folder: Path, spikes: Spikes) -> tuple[dict[str, np.ndarray], list[str]]:
    read = {name: _entries(folder / name) for name in _TABLES if (folder / name).is_file()}
    notes = [note for _, own in read.values() for note in own]
    found = {name: entries for name, (entries, _) in read.items()}
    if _INFO in found and _is_stale(found[_INFO], [found[name] for name in found if name != _INFO], spikes):
        del found[_INFO]
        notes.append(f"Ignored {_INFO}, which describes another sorting than spike_clusters.npy.")
    columns: dict[str, dict[int, str]] = {}
    for cluster, entry in (item for entries in found.values() for item in entries.items()):
        for name in entry.keys() & _COLUMNS.keys():
            columns.setdefault(_COLUMNS[name], {}).setdefault(cluster, entry[name])
    result = {}
    for name in (name for name in _COLUMNS.values() if name in columns):
        texts = [columns[name].get(unit, "") for unit in spikes.unit_ids.tolist()]
        if name == "quality":
            result[name] = np.array([value.lower() or labels.UNSORTED for value in texts])
        elif all(tables.is_number(value) for value in columns[name].values()):
            result[name] = np.array([float(value.replace(",", ".") or "nan") for value in texts])
        else:
            result[name] = np.array(texts)
    return result, notes


def _units_file(folder: Path) -> Path | None:
    return next(
        (folder / name for name in ("spike_clusters.npy", "spike_templates.npy") if (folder / name).is_file()), None
    )


def all_clusters(folder: Path) -> tuple[set[int], set[int]]:
    """Those that have spikes, and those that the folder's tables list."""
    path = _units_file(folder)
    listed: set[int] = set()
    for table in folder.glob("cluster_*.[tc]sv"):
        with contextlib.suppress(InputError):
            listed.update(_entries(table)[0])
    return set() if path is None else set(np.unique(read_npy(path)).astype(np.int64).tolist()), listed


def read_phy(folder: Path, options: Options) -> Spikes:
    units = _units_file(folder)
    if units is None:
        raise InputError(
            f"{folder} has spike_times.npy, but neither spike_clusters.npy nor spike_templates.npy. Copy one there."
        )
    missing = f"{folder} has no params.py that states the sample rate."
    rate, rate_notes = sample_rate(options, stated_sample_rate(folder / "params.py"), "params.py", missing)
    times = np.array(read_npy(folder / "spike_times.npy")).ravel()
    clusters = np.array(read_npy(units)).ravel()
    if len(times) != len(clusters):
        raise InputError(
            f"{folder} has {len(times):,} spike times, but {len(clusters):,} entries in {units.name}. "
            "Export both from one sorting."
        )
    spikes = Spikes.collect(times, clusters.astype(np.int64) if clusters.dtype.kind == "u" else clusters, rate)
    if rate != 1 and (spikes.times % 1).any():
        raise InputError(f"The spike times in {folder} are not whole samples. If they are seconds, give sample_rate=1.")
    metadata, notes = metadata_of(folder, spikes)
    if metadata and units.name == "spike_templates.npy":
        notes.append("There is no spike_clusters.npy, so the units are Kilosort's templates, without merges or splits.")
    unused = sorted(path.name for path in folder.glob("*.[tc]sv") if path.name not in _TABLES)
    return replace(spikes, metadata=metadata, notes=(*notes, *rate_notes), unused=tuple(unused))
