"""The files of Neuroscope and Klusters. For each group of electrodes, ``name.res.N`` holds the spikes' samples.

``name.clu.N`` holds the number of clusters, and then each spike's. Cluster 0 is for artifacts and 1 for unsorted
spikes. The sample rate is in ``name.xml``.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust.data._readers import tables
from torchclust.data._readers.common import Options, sample_rate
from torchclust.data._spikes import Spikes

NAME = re.compile(r"(.+)\.(?:res|clu)(\.\d+)?")


def groups_in(folder: Path) -> list[Path]:
    """The .res files, in the order of their numbers."""
    found = [path for path in folder.glob("*.res*") if NAME.fullmatch(path.name)]
    return sorted(found, key=lambda path: (len(path.name), path.name))


def _whole_numbers(path: Path) -> np.ndarray:
    try:
        return np.array(tables.decode(path).split(), np.int64)
    except ValueError as error:
        raise InputError(f"{path} holds something else than whole numbers. Export it again.") from error


def _group(path: Path) -> tuple[np.ndarray, np.ndarray]:
    name, number = NAME.findall(path.name)[0]
    times, clusters = (path.with_name(f"{name}.{kind}{number}") for kind in ("res", "clu"))
    if missing := [each.name for each in (times, clusters) if not each.is_file()]:
        raise InputError(f"{path} needs {missing[0]} beside it: the .res file has the times, and the .clu their units.")
    samples, labels = _whole_numbers(times), _whole_numbers(clusters)[1:]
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
    paths = groups_in(folder) if path.is_dir() else [path]
    names, numbers = zip(*(NAME.findall(each.name)[0] for each in paths), strict=True)
    if len(set(names)) > 1:
        raise InputError(
            f"{folder} holds several sessions: {listing(sorted(set(names)))}. Keep each in its own folder."
        )
    settings = folder / f"{names[0]}.xml"
    missing = f"There is no {settings.name} in {folder} that states the sample rate."
    rate, notes = sample_rate(options, _stated_rate(settings), settings.name, missing)
    trains: dict[tuple[int, int], np.ndarray] = {}
    for each, number in zip(paths, numbers, strict=True):
        samples, labels = _group(each)
        trains |= {(int(number[1:] or 0), label): samples[labels == label] for label in np.unique(labels).tolist()}
    shanks, clusters = np.array(list(trains), np.int64).reshape(-1, 2).T
    ids = clusters if len(paths) == 1 else [f"{shank}_{cluster}" for shank, cluster in trains]
    metadata = {"quality": np.array(["noise", "mua", "good"])[clusters.clip(0, 2)], "shank": shanks}
    if len(paths) < (count := sum(each.name.startswith(f"{names[0]}.res") for each in groups_in(folder))):
        notes += (f"Read one of {count} groups of electrodes. Give their folder to read all.",)
    return replace(Spikes.from_trains(list(trains.values()), ids, rate), metadata=metadata, notes=notes)
