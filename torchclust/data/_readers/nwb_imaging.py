"""The ROI series of an NWB file. Those in one container are the planes of one recording."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust._utils.quantities import is_instance
from torchclust._utils.types import Foreign
from torchclust.data import _labels as labels
from torchclust.data._readers import frames, imaging, nwb_tables
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.hdf5 import whole

_PREFERRED = "deconvolved", "dff"
_MASKS = "pixel_mask", "voxel_mask", "image_mask"
_GLIMPSE = 1000  # frames


def all_series(file: Foreign) -> dict[str, Foreign]:
    """By their names, as ``container.series``."""
    named = nwb_tables.by_name(item for item in file.objects.values() if is_instance(item, "RoiResponseSeries"))
    return dict(sorted(named.items(), key=lambda pair: (len(pair[0]), pair[0])))  # plane10 comes after plane9


def _kind(name: str) -> str:
    """The series' own name says more than its container's."""
    kinds = [imaging.kind_by_name(part) for part in name.split(".")[:-3:-1]]
    return next((kind for kind in kinds if kind in _PREFERRED), "auto") or "auto"


def _is_neuropil(name: str) -> bool:
    return "neuropil" in name.lower() and "corr" not in name.lower()


def _is_cells(name: str, series: Foreign) -> bool:
    """suite2p exports zeros for what it has not computed."""
    is_other = _is_neuropil(name) or "chan2" in name or re.search(r"(^|\.)background[^.]*$", name.lower())
    return not is_other and bool(np.any(series.data[:_GLIMPSE]) or np.any(whole(series.data)))


def _chosen(series: dict[str, Foreign], variable: str | None, path: Path) -> list[str]:
    if variable is None:
        cells = [name for name in series if _is_cells(name, series[name])]
        kind = next((kind for kind in _PREFERRED if kind in map(_kind, cells)), "auto")
        names = [name for name in cells if _kind(name) == kind]
    else:
        names = nwb_tables.matches(variable, series)
        names = [name for name in names if _is_cells(name, series[name])] or names
    cells_of = [
        (series[name].rois.table.object_id, row) for name in names for row in series[name].rois.data[:].tolist()
    ]
    if not names or len(set(cells_of)) < len(cells_of):
        problem = (
            "holds several ROI series of the same cells" if names else f"has no ROI series {variable or 'of cells'!r}"
        )
        raise InputError(f"{path} {problem}. Choose one with variable (--variable): {listing(list(series), 30)}.")
    return names


def _centre(mask: np.ndarray, is_image: bool) -> list[float]:
    if is_image:
        columns = [*np.nonzero(mask), mask[np.nonzero(mask)]]
    else:
        columns = [mask[name] for name in mask.dtype.names] if mask.dtype.names else list(mask.T)
    *axes, weights = (np.asarray(column, np.float64) for column in columns)
    total = np.abs(weights).sum()
    return [float(axis @ np.abs(weights) / total) if total else np.nan for axis in axes]


def _metadata(table: Foreign, rows: np.ndarray) -> dict[str, np.ndarray]:
    found = {name: column[rows] for name, column in nwb_tables.plain_columns(table, _MASKS).items()}
    paired = (name for name in table.colnames if name.lower() in labels.VERDICTS and name not in found)
    # As in suite2p's iscell, beside a probability.
    accepted = labels.accepted(found | {name: np.atleast_2d(whole(table[name].data).T)[0][rows] for name in paired})
    if accepted is not None:
        found["quality"] = labels.verdicts(accepted)
    mask = next((name for name in _MASKS if name in table.colnames), None)
    if mask is not None and not {"x", "y"} <= found.keys():
        centres = [_centre(np.asarray(table[mask][int(row)]), mask == "image_mask") for row in rows]
        if len({len(centre) for centre in centres}) == 1:
            found |= dict(zip("xyz", np.transpose(centres), strict=False))
    location = getattr(getattr(table, "imaging_plane", None), "location", None)
    return found | ({"area": np.full(len(rows), location)} if location and "area" not in found else {})


def _values(series: Foreign, name: str) -> tuple[np.ndarray, float, float, tuple[str, ...]]:
    """The (cells, frames) values in their unit, their rate, their start and notes. Some writers put the cells first."""
    data = whole(series.data)
    data = data.reshape(len(data), -1)
    if (series.conversion, series.offset) != (1, 0):
        data = data * series.conversion + series.offset
    cells = len(series.rois.data)
    if cells not in data.shape:
        raise InputError(f"{name} has shape {data.shape}, for {cells} ROIs. Export it again.")
    values = data.T if data.shape[1] == cells else data
    if series.timestamps is None:
        return values, float(series.rate), float(series.starting_time), ()
    times = whole(series.timestamps).astype(np.float64)
    values, width, notes = frames.on_a_grid(values, times, name)
    return values, 1 / width, float(times[0]), notes


def _neuropil(name: str, series: dict[str, Foreign]) -> str | None:
    """The series of the same cells that holds their neuropil, unless this one has been corrected."""
    if _kind(name) != "auto" or _is_neuropil(name) or "corr" in name.lower():
        return None
    own = series[name].rois
    for other, item in series.items():
        is_match = _is_neuropil(other) and ("chan2" in other) == ("chan2" in name)
        if is_match and item.rois.table is own.table and np.array_equal(item.rois.data[:], own.data[:]):
            return other
    return None


def _plane(name: str, series: dict[str, Foreign], options: Options) -> Binned:
    values, rate, start, gaps = _values(series[name], name)
    width, notes = imaging.frame_seconds(options, rate if rate > 0 else None, f"{name} states no frame rate.")
    rows = whole(series[name].rois.data).astype(np.int64)
    table = series[name].rois.table
    ids = whole(table.id.data)[rows]
    found = Binned(values, width, None, ids, None, _metadata(table, rows), gaps + notes, kind=_kind(name), start=start)
    neuropil = _neuropil(name, series)
    return found if neuropil is None else imaging.without_neuropil(found, _values(series[neuropil], neuropil)[0])


def _without(found: Binned, invalid: np.ndarray) -> Binned:
    assert found.bin_width is not None
    edges = np.round((invalid - found.start) / found.bin_width, 6).clip(0, found.counts.shape[1])
    is_valid = np.ones(found.counts.shape[1], bool)
    for first, last in zip(np.floor(edges[:, 0]), np.ceil(edges[:, 1]), strict=True):
        is_valid[int(first) : int(last)] = False
    note = f"{np.sum(~is_valid):,} frames lie in invalid_times, and count as unobserved."
    return replace(found, counts=np.where(is_valid, found.counts, np.float32("nan")), notes=(*found.notes, note))


def read_series(series: dict[str, Foreign], invalid: np.ndarray | None, options: Options, path: Path) -> Binned:
    """Deconvolved activity if there is any, else dF/F, else the fluorescence."""
    names = _chosen(series, options.variable, path)
    found = imaging.stacked([_plane(name, series, options) for name in names], names)
    if invalid is not None and np.isfinite(invalid).all():
        found = _without(found, invalid)
    others = [name for name in series if name not in names]
    note = f"Read {listing(names)}." + f" The other ROI series are {listing(others)}." * bool(others)
    return replace(found, notes=(note, *found.notes))
