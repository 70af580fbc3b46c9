"""suite2p's folders and its Fall.mat. Only the latter has the frame rate and the positions outside a pickle."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError
from torchclust._utils.types import Unchecked
from torchclust.data._labels import verdicts
from torchclust.data._readers import containers, imaging, matlab
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.containers import Variables

MARKERS = "spks.npy", "F.npy", "Fall.mat"
_ARRAYS = "spks", "F", "Fneu", "iscell"
_OPTIONS = "ops", "settings"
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


def _option(variables: Variables, *names: str) -> float | None:
    """From version 1, they are in groups, and may be called settings."""
    found = (_number(variables.get(f"{top}.{name}")) for name in names for top in _OPTIONS)
    return next((value for value in found if value is not None), None)


def _positions(variables: Variables, cells: int) -> dict[str, np.ndarray]:
    """Its stat is a cell of structs, or an array of them. It gives the row and then the column."""

    def field(name: str) -> np.ndarray | None:
        own = variables.get(f"stat.{name}", [variables.get(f"stat.{cell + 1}.{name}") for cell in range(cells)])
        own = own if isinstance(own, list) else [own]
        is_whole = len(own) == cells and all(isinstance(each, np.ndarray) and each.size for each in own)
        return np.array([each.ravel()[:2] for each in own], np.float64) if is_whole else None

    if (centres := field("med")) is None:
        return {}
    planes = field("iplane")
    return {"x": centres[:, 1], "y": centres[:, 0]} | ({} if planes is None else {"plane": planes[:, 0].astype(int)})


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


def _from_variables(variables: Variables, options: Options, where: Path) -> Binned:
    """One plane, or the combined ones."""
    name = _chosen(variables, options, where)
    cells = variables[name].shape[0]
    metadata = _positions(variables, cells)
    stated = _option(variables, "fs")
    width, notes = imaging.frame_seconds(options, stated or None, f"{where} states no frame rate outside a pickle.")
    if np.size(variables.get("iscell", ())):
        metadata["quality"] = _accepted(variables["iscell"], cells, where)
    found = Binned(variables[name], width, metadata=metadata, notes=(f"Read {name}.", *notes), kind=_SERIES[name])
    if name != "F":
        return found
    if "Fneu" not in variables:
        return replace(found, notes=(*found.notes, "There is no Fneu, so no neuropil was subtracted."))
    share = _option(variables, "extraction.neuropil_coefficient", "neucoeff")
    return imaging.without_neuropil(found, variables["Fneu"], imaging.NEUROPIL_SHARE if share is None else share)


def read_fall(variables: Variables, options: Options, path: Path) -> Binned:
    """Curation rewrites iscell.npy, and leaves the Fall.mat beside it as it was."""
    found = _from_variables(variables, options, path)
    beside = path.with_name("iscell.npy")
    if path.name.lower() != "fall.mat" or not beside.is_file():
        return found
    return _curated(found, beside, "iscell.npy", f"Those in {path.name}")


def _curated(found: Binned, path: Path, name: str, others: str) -> Binned:
    iscell = containers.read_npy(path)
    if len(iscell) != found.counts.shape[0]:
        return replace(found, notes=(*found.notes, f"Ignored {name}, which has {len(iscell):,} cells."))
    quality = _accepted(iscell, len(iscell), path)
    differing = int(np.sum(quality != found.metadata.get("quality", quality)))
    note = f"Took the accepted cells from {name}. {others} differ on {differing:,}."
    return replace(found, metadata=found.metadata | {"quality": quality}, notes=found.notes + (note,) * bool(differing))


def _read_plane(folder: Path, options: Options) -> Binned:
    """The .npy files win over a Fall.mat, which still gives the options and the positions."""
    paths = {name: folder / f"{name}.npy" for name in _ARRAYS}
    variables = {name: containers.read_npy(path) for name, path in paths.items() if path.is_file()}
    if not (fall := folder / "Fall.mat").is_file():
        return _from_variables(variables, options, folder)
    names = [*_OPTIONS, "stat"] if variables.keys() & {"spks", "F"} else None
    return _from_variables(matlab.read(fall, names) | variables, options, fall)


def read_suite2p(folder: Path, options: Options) -> Binned:
    """A plane's folder, or that of all planes. Cells that were curated in the combined view count as they are there."""
    if _has_traces(folder):
        return _read_plane(folder, options)
    place = next(place for place in _places(folder) if _planes(place) or _has_traces(place / "combined"))
    combined = place / "combined"
    if not (planes := _planes(place)):
        return _read_plane(combined, options)
    found = imaging.stacked([_read_plane(plane, options) for plane in planes], [plane.name for plane in planes])
    if len(planes) == 1 or not (combined / "iscell.npy").is_file():
        return found
    return _curated(found, combined / "iscell.npy", "combined/iscell.npy", "The planes' own files")
