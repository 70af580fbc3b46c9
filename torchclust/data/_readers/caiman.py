"""CaImAn's HDF5 results. It writes the text "NoneType" for whatever it has not computed."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np
import scipy.sparse

from torchclust._utils.errors import InputError
from torchclust.data import _labels as labels
from torchclust.data._readers import imaging
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.hdf5 import whole

# C is the denoised trace, and YrA what that leaves of the measured one.
_SERIES = {"F_dff": "dff", "C+YrA": "raw", "C": "raw", "S": "deconvolved"}
_VERDICTS = (
    {"idx_components": "keep", "idx_components_bad": "failed"},
    {"accepted_list": "accepted", "rejected_list": "rejected"},
)


def is_caiman(file: h5py.File) -> bool:
    has_traces = any(f"estimates/{name}" in file for name in _SERIES)
    return has_traces and ("params" in file or "estimates/idx_components" in file)


def _numbers(file: h5py.File, name: str) -> h5py.Dataset | None:
    node = file.get(name)
    return node if isinstance(node, h5py.Dataset) and node.dtype.kind in "biuf" and node.shape is not None else None


def _positions(file: h5py.File, cells: int) -> dict[str, np.ndarray]:
    """The footprints' centres. Each is a column of A, with the pixels in Fortran's order."""
    stated = (_numbers(file, name) for name in ("dims", "estimates/dims", "params/data/dims"))
    dims = next((tuple(node[()].astype(int)) for node in stated if node is not None and node.size > 1), None)
    if dims is None or "estimates/A/indptr" not in file:
        return {}
    stored = {name: node[()] for name, node in file["estimates/A"].items()}
    footprints = abs(
        scipy.sparse.csc_array((stored["data"], stored["indices"], stored["indptr"]), tuple(stored["shape"]))
    )
    if footprints.shape != (np.prod(dims), cells):
        return {}
    coordinates = np.unravel_index(np.arange(footprints.shape[0]), dims, order="F")
    weights = np.where(footprints.sum(0) > 0, footprints.sum(0), np.nan)
    return {name: footprints.T @ axis / weights for name, axis in zip("yxz", coordinates, strict=False)}


def _quality(file: h5py.File, cells: int) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Its tests fill idx_components; a person's verdicts in its viewer go into two lists of their own, and count more.

    Selecting the components removes the rejected ones, and can leave the indices of the earlier numbering.
    """
    removed = _numbers(file, "estimates/discarded_components/C")
    notes = [] if removed is None or not removed.size else [f"CaImAn has removed {len(removed):,} rejected components."]
    columns: labels.Columns = {}
    for lists in _VERDICTS:
        nodes = {name: _numbers(file, f"estimates/{name}") for name in lists}
        listed = {name: np.ravel(node[()]) for name, node in nodes.items() if node is not None}
        if any(own.max(initial=0) >= cells for own in listed.values()):
            notes.append(f"Ignored {next(iter(listed))}, which numbers more components than there are.")
        else:
            columns |= {lists[name]: np.isin(np.arange(cells), own) for name, own in listed.items()}
    accepted = labels.accepted(columns) if "keep" in columns or any(map(np.any, columns.values())) else None
    return {} if accepted is None else {"quality": labels.verdicts(accepted)}, tuple(notes)


def read_caiman(path: Path, options: Options) -> Binned:
    with h5py.File(path, "r") as file:
        series = {name: [_numbers(file, f"estimates/{part}") for part in name.split("+")] for name in _SERIES}
        present = [name for name, nodes in series.items() if all(node and node.ndim == 2 for node in nodes)]
        name = (options.variable or "".join(present[:1])).replace("/", ".").strip(".").removeprefix("estimates.")
        if name not in present:
            raise InputError(
                f"{path} has no traces named {name!r}. Choose with variable from: {', '.join(present) or 'none'}."
            )
        values = np.sum([whole(node) for node in series[name] if node is not None], axis=0)
        rate = _numbers(file, "params/data/fr")
        stated = None if rate is None else float(rate[()])
        width, notes = imaging.frame_seconds(options, stated or None, f"{path} states no frame rate.")
        quality, left_out = _quality(file, len(values))
        metadata = _positions(file, len(values)) | quality
    return Binned(values, width, metadata=metadata, notes=(f"Read {name}.", *notes, *left_out), kind=_SERIES[name])
