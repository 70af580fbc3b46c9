"""Kilosort and Phy folders."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, check_positive
from torchclust.data._readers import tables
from torchclust.data._readers.common import Options
from torchclust.data._readers.containers import read_npy
from torchclust.data._spikes import Spikes

# Earlier tables win: Phy rewrites cluster_group.tsv on every save.
_TABLES = "cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv"
_COLUMNS = {"group": "quality", "kslabel": "kslabel", "depth": "depth", "ch": "channel", "sh": "shank", "area": "area"}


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


def _metadata(folder: Path, ids: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
    columns: dict[str, dict[int, str]] = {}
    notes = []
    for path in (folder / name for name in _TABLES if (folder / name).is_file()):
        rows = tables.read_rows(path)[0]
        begin = next(
            (
                n
                for n, row in enumerate(rows)
                if {"cluster_id", "id"} & {c.lower().replace(" ", "_") for c in row.cells}
            ),
            None,
        )
        if begin is None:
            notes += [f"Ignored {path.name}, which has no column headed cluster_id or id."] if rows else []
            continue
        header = [cell.lower().replace(" ", "_") for cell in rows[begin].cells]
        seen: dict[int, dict[str, str]] = {}
        for line, cells in rows[begin + 1 :]:
            entry = dict(zip(header, cells, strict=False))
            unit = entry.get("cluster_id", entry.get("id", ""))
            if not tables.is_number(unit) or not float(unit.replace(",", ".")).is_integer():
                raise InputError(
                    f"Line {line} of {path} has {unit!r} as its cluster id. Correct it, or remove the line."
                )
            cluster = int(float(unit.replace(",", ".")))
            values = {name: value for name, value in entry.items() if name in _COLUMNS and not tables.is_missing(value)}
            if seen.setdefault(cluster, values) != values:
                raise InputError(
                    f"Line {line} of {path} describes cluster {cluster} again, differently. Keep one line."
                )
            for name, value in values.items():
                if tables.UNDECODED in value:
                    raise InputError(f"Line {line} of {path} is in an unknown code page. Save the table as UTF-8.")
                columns.setdefault(_COLUMNS[name], {}).setdefault(cluster, value)
    # Kilosort's own labels count only as long as nobody has curated.
    automatic = columns.pop("kslabel", None)
    if automatic and "quality" not in columns:
        columns["quality"] = automatic
    result = {}
    for name, column in columns.items():
        texts = [column.get(unit, "") for unit in ids.tolist()]
        if name == "quality":
            result[name] = np.array([value.lower() or "unsorted" for value in texts])
        elif all(tables.is_number(value) for value in column.values()):
            result[name] = np.array([float(value.replace(",", ".") or "nan") for value in texts])
        else:
            result[name] = np.array(texts)
    return result, notes


def read_phy(folder: Path, options: Options) -> Spikes:
    units = next(
        (folder / name for name in ("spike_clusters.npy", "spike_templates.npy") if (folder / name).is_file()), None
    )
    if units is None:
        raise InputError(
            f"{folder} has spike_times.npy, but neither spike_clusters.npy nor spike_templates.npy. Copy one there."
        )
    stated = stated_sample_rate(folder / "params.py")
    if options.sample_rate is None and stated is None:
        raise InputError(
            f"{folder} has no params.py that states the sample rate. "
            "Give sample_rate in Hz (--sample-rate), such as 30000."
        )
    rate = check_positive("sample_rate", stated if options.sample_rate is None else options.sample_rate, "Hz")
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
    metadata, notes = _metadata(folder, spikes.unit_ids)
    if metadata and units.name == "spike_templates.npy":
        notes.append("There is no spike_clusters.npy, so the units are Kilosort's templates, without merges or splits.")
    if stated not in (None, rate):
        notes.append(f"Used the given sample rate of {rate:g} Hz; params.py states {stated:g} Hz.")
    return replace(spikes, metadata=metadata, notes=tuple(notes))
