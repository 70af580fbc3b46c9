"""suite2p's folders and its Fall.mat. Only the latter has the frame rate and the positions outside a pickle."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from torchclust._utils.errors import InputError
from torchclust._utils.types import Unchecked
from torchclust.data._labels import verdicts
from torchclust.data._readers import containers, imaging
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.containers import Variables

MARKERS = "spks.npy", "F.npy", "Fall.mat"
_ARRAYS = "spks", "F", "Fneu", "iscell"
_SERIES = {"spks": "deconvolved", "F": "raw", "Fneu": "raw"}


def is_fall(variables: Variables) -> bool:
    return "iscell" in variables and ("spks" in variables or "F" in variables)


def _has_traces(folder: Path) -> bool:
    return any((folder / name).is_file() for name in MARKERS)


def _planes(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("plane*") if re.fullmatch(r"plane\d+", path.name) and _has_traces(path)]
    return sorted(found, key=lambda path: int(path.name.removeprefix("plane")))


def is_folder(folder: Path) -> bool:
    return any(_has_traces(place) or _has_traces(place / "combined") or _planes(place) for place in _places(folder))


def _places(folder: Path) -> tuple[Path, Path]:
    """suite2p makes a folder of its own name inside that of the session."""
    return folder, folder / "suite2p"


def _number(value: Unchecked) -> float | None:
    is_number = value is not None and np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
    return float(np.ravel(value)[0]) if is_number and np.isfinite(value).all() else None


def _details(path: Path, cells: int) -> tuple[dict[str, Unchecked], dict[str, np.ndarray]]:
    """The options in a Fall.mat, and the cells' positions, which it gives as row and column."""
    if path.suffix != ".mat" or not path.is_file() or h5py.is_hdf5(path):
        return {}, {}
    content = scipy.io.loadmat(path, variable_names=["ops", "stat"], simplify_cells=True)
    stat = content.get("stat", [])
    stat = [stat] if isinstance(stat, dict) else stat
    metadata = {}
    if len(stat) == cells and all(isinstance(cell, dict) and "med" in cell for cell in stat):
        y, x = np.array([cell["med"][:2] for cell in stat], np.float64).T
        metadata = {"x": x, "y": y}
        if all("iplane" in cell for cell in stat):
            metadata["plane"] = np.array([int(cell["iplane"]) for cell in stat])
    return content["ops"] if isinstance(content.get("ops"), dict) else {}, metadata


def _accepted(iscell: np.ndarray, cells: int, where: Path) -> np.ndarray:
    """Its first column is the verdict, and its second the classifier's probability."""
    accepted = np.atleast_2d(np.asarray(iscell).T)[0] > 0
    if len(accepted) != cells:
        raise InputError(f"{where} has {cells} rows of activity and {len(accepted)} in iscell. Take both from one run.")
    return verdicts(accepted)


def _chosen(variables: Variables, options: Options, where: Path) -> str:
    """Without deconvolution, suite2p leaves spks at zero."""
    present = [name for name in _SERIES if name in variables]
    if options.variable is not None and options.variable not in present:
        raise InputError(f"{where} has no variable {options.variable!r}. Choose from: {', '.join(present)}.")
    is_empty = "spks" in present and "F" in present and not np.any(variables["spks"][:, :])
    return options.variable or present[is_empty]


def from_variables(variables: Variables, options: Options, fall: Path) -> Binned:
    """One plane, or the combined ones. ``fall`` is its Fall.mat, which need not exist."""
    where = fall if fall.is_file() else fall.parent
    name = _chosen(variables, options, where)
    cells = variables[name].shape[0]
    ops, metadata = _details(fall, cells)
    stated = _number(ops.get("fs", variables.get("ops.fs")))
    width, notes = imaging.frame_seconds(options, stated or None, f"{where} states no frame rate outside a pickle.")
    if np.size(variables.get("iscell", ())):
        metadata["quality"] = _accepted(variables["iscell"], cells, where)
    found = Binned(variables[name], width, metadata=metadata, notes=notes, kind=_SERIES[name])
    if name != "F":
        return found
    if "Fneu" not in variables:
        return replace(found, notes=(*notes, "There is no Fneu, so no neuropil was subtracted."))
    share = _number(ops.get("neucoeff", variables.get("ops.neucoeff")))
    return imaging.without_neuropil(found, variables["Fneu"], imaging.NEUROPIL_SHARE if share is None else share)


def _read_plane(folder: Path, options: Options) -> Binned:
    """The .npy files win, because curation rewrites iscell.npy and leaves Fall.mat as it was."""
    paths = {name: folder / f"{name}.npy" for name in _ARRAYS}
    variables = {name: containers.read_npy(path) for name, path in paths.items() if path.is_file()}
    if not variables.keys() & {"spks", "F"}:
        variables = containers.read_matlab(folder / "Fall.mat") | variables
    return from_variables(variables, options, folder / "Fall.mat")


def read_suite2p(folder: Path, options: Options) -> Binned:
    """A plane's folder, or that of all planes. Cells that were curated in the combined view count as they are there."""
    if _has_traces(folder):
        return _read_plane(folder, options)
    place = next(place for place in _places(folder) if _planes(place) or _has_traces(place / "combined"))
    combined = place / "combined"
    if not (planes := _planes(place)):
        return _read_plane(combined, options)
    found = imaging.stacked([_read_plane(plane, options) for plane in planes])
    if len(planes) == 1 or not (combined / "iscell.npy").is_file():
        return found
    quality = _accepted(containers.read_npy(combined / "iscell.npy"), found.counts.shape[0], combined)
    differing = int(np.sum(quality != found.metadata.get("quality", quality)))
    note = f"Took the accepted cells from combined/iscell.npy. The planes' own files differ on {differing:,}."
    return replace(found, metadata=found.metadata | {"quality": quality}, notes=found.notes + (note,) * bool(differing))
