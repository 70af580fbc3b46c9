"""The files of Neuroscope and Klusters. For each group of electrodes, ``name.res.N`` holds the spikes' samples.

``name.clu.N`` holds the number of clusters, and then each spike's. Cluster 0 is for artifacts and 1 for unsorted
spikes. The number may also come before the extension. The sample rate is in ``name.xml``.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust.data._readers import tables
from torchclust.data._readers.common import Options, sample_rate
from torchclust.data._spikes import Spikes

_NAMES = r"(.+)\.(res|clu)\.(\d+)", r"(.+)\.(\d{1,2})\.(res|clu)", r"(.+)\.(res|clu)"


class Group(NamedTuple):
    session: str
    number: int | None  # None for all electrodes together
    path: Path  # with {} for the extension

    def file(self, extension: str) -> Path:
        return self.path.with_name(extension.join(self.path.name.rsplit("{}", 1)))


def _group_of(path: Path) -> Group | None:
    """A number before the extension belongs to the session's name, if the settings have it too."""
    for pattern in _NAMES if not path.name.startswith("._") else ():  # macOS leaves those on other systems' drives
        found = re.fullmatch(pattern, path.name)
        if found and not (pattern == _NAMES[1] and path.with_suffix(".xml").is_file()):
            number = next((int(part) for part in found.groups()[1:] if part.isdecimal()), None)
            return Group(found[1], number, path.with_name(re.sub(r"\.(res|clu)(?=(\.\d+)?$)", ".{}", path.name)))
    return None


def is_group(path: Path) -> bool:
    """Other programs' files end in .res too."""
    return _group_of(path) is not None and (path.suffix != ".res" or path.with_suffix(".clu").is_file())


def groups_in(folder: Path) -> list[Group]:
    """Those that have times, in the order of their numbers."""
    found = {group for path in folder.iterdir() if (group := _group_of(path))}
    timed = (group for group in found if group.file("res").is_file() or group.file("fet").is_file())
    return sorted(timed, key=lambda group: (group.session, group.number or 0))


def _whole_numbers(path: Path) -> np.ndarray:
    try:
        return np.array(tables.decode(path).split(), np.int64)
    except ValueError as error:
        raise InputError(f"{path} holds something else than whole numbers. Export it again.") from error


def _spikes(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Without a .res, the times are the last of the features, whose number the .fet begins with."""
    times, features, clusters = map(group.file, ("res", "fet", "clu"))
    times = features if features.is_file() and not times.is_file() else times
    if missing := [each for each in (times, clusters) if not each.is_file()]:
        raise InputError(f"{missing[0]} is missing: the .res file has the times, and the .clu their units. Copy both.")
    samples, labels = _whole_numbers(times), _whole_numbers(clusters)[1:]
    if times == features and len(samples) and samples[0] > 0:
        samples = samples[samples[0] :: samples[0]]
    if len(samples) != len(labels):
        raise InputError(
            f"{times} has {len(samples):,} spikes, and {clusters.name} {len(labels):,} after its first line. "
            "Take both from one sorting."
        )
    return samples, labels


def _stated_rate(path: Path) -> float | None:
    try:
        return float(ElementTree.parse(path).findtext("acquisitionSystem/samplingRate", ""))
    except (OSError, ValueError, ElementTree.ParseError):
        return None


def read_neuroscope(path: Path, options: Options) -> Spikes:
    """One group's file, or a folder with all groups. There, the id ``3_7`` is cluster 7 of group 3."""
    folder = path if path.is_dir() else path.parent
    every = groups_in(folder)
    groups = every if path.is_dir() else [group for group in [_group_of(path)] if group]
    if len(sessions := sorted({group.session for group in groups})) > 1:
        raise InputError(f"{folder} holds several sessions: {listing(sessions)}. Keep each in its own folder.")
    settings = folder / f"{sessions[0]}.xml"
    missing = f"There is no {settings.name} in {folder} that states the sample rate."
    rate, notes = sample_rate(options, _stated_rate(settings), settings.name, missing)
    own = list(
        {group.number: group for group in every if group.session == sessions[0] and group.number is not None}.values()
    )
    if len(groups) > 1:
        notes += tuple(
            f"Left out {group.file('clu').name}, as each group has its own files."
            for group in groups
            if group not in own
        )
        groups = own
    elif len(own) > 1 and groups[0].number is not None:
        notes += (f"Read one of {len(own)} groups of electrodes. Give their folder to read all.",)
    trains: dict[tuple[int, int], np.ndarray] = {}
    for group in groups:
        samples, labels = _spikes(group)
        trains |= {(group.number or 0, label): samples[labels == label] for label in np.unique(labels).tolist()}
    shanks, clusters = np.array(list(trains), np.int64).reshape(-1, 2).T
    ids = clusters if len(groups) == 1 else [f"{shank}_{cluster}" for shank, cluster in trains]
    metadata = {"quality": np.array(["noise", "mua", "good"])[clusters.clip(0, 2)], "shank": shanks}
    return replace(Spikes.from_trains(list(trains.values()), ids, rate), metadata=metadata, notes=notes)


def is_events(path: Path) -> bool:
    return ".evt" in path.suffixes[-2:] and path.suffix not in (".csv", ".txt", ".tsv", ".npy", ".xlsx")


def read_events(path: Path, description: str | None) -> np.ndarray:
    """Each line has milliseconds, and a description."""
    lines = [[*line.split(maxsplit=1), ""] for line in tables.decode(path).splitlines() if line.strip()]
    if not all(tables.is_number(line[0]) for line in lines):
        raise InputError(f"Not every line of {path} begins with a time in milliseconds. Export it again.")
    kinds = sorted({line[1].strip() for line in lines})
    if description not in kinds and (description is not None or len(kinds) > 1):
        raise InputError(f"Choose the events of {path}, as {path.name}:DESCRIPTION. It has: {listing(kinds, 30)}.")
    return (
        np.array([float(line[0].replace(",", ".")) for line in lines if description in (None, line[1].strip())]) / 1000
    )
