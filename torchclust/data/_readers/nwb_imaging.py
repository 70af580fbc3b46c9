"""The ROI series of an NWB file. Those in one container are the planes of one recording."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, listing
from torchclust._utils.types import Foreign
from torchclust.data._arrays import plain_column
from torchclust.data._labels import VERDICTS, verdicts
from torchclust.data._readers import imaging
from torchclust.data._readers.common import Binned, Options

_PREFERRED = "deconvolved", "dff"
_MASKS = "pixel_mask", "voxel_mask", "image_mask"
_JITTER = 0.4  # of the interval between two frames


def all_series(file: Foreign) -> dict[str, Foreign]:
    """By their names, as ``container.series``."""
    found = (item for item in file.objects.values() if type(item).__name__ == "RoiResponseSeries")
    named = {f"{item.parent.name}.{item.name}": item for item in found}
    return dict(sorted(named.items(), key=lambda pair: (len(pair[0]), pair[0])))  # plane10 comes after plane9


def _kind(name: str) -> str:
    """The series' own name says more than its container's."""
    kinds = [imaging.kind_by_name(part) for part in name.split(".")[::-1]]
    return next((kind for kind in kinds if kind in _PREFERRED), "auto") or "auto"


def _is_neuropil(name: str) -> bool:
    return "neuropil" in name.lower() and "corr" not in name.lower()


def _chosen(series: dict[str, Foreign], variable: str | None, path: Path) -> list[str]:
    if variable is None:
        cells = [name for name in series if not _is_neuropil(name) and "chan2" not in name]
        kind = next((kind for kind in _PREFERRED if kind in map(_kind, cells)), "auto")
        names = [name for name in cells if _kind(name) == kind]
    else:
        wanted = variable.replace("/", ".").strip(".")
        names = [name for name in series if wanted in (name, *name.split(".")) or wanted.endswith(f".{name}")]
    cells_of = [
        (series[name].rois.table.object_id, row) for name in names for row in series[name].rois.data[:].tolist()
    ]
    if not names or len(set(cells_of)) < len(cells_of):
        problem = "holds several ROI series of the same cells" if names else f"has no ROI series {variable!r}"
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
    plain = [name for name in table.colnames if name not in _MASKS and not hasattr(table[name], "target")]
    found = {name: plain_column(table[name].data[:])[rows] for name in plain if len(np.shape(table[name].data)) == 1}
    verdict = next((name for wanted in VERDICTS for name in plain if name.lower() == wanted), None)
    if verdict is not None:
        found["quality"] = verdicts(np.atleast_2d(np.asarray(table[verdict].data[:]).T)[0][rows] > 0.5)
    mask = next((name for name in _MASKS if name in table.colnames), None)
    if mask is not None and not {"x", "y"} <= found.keys():
        centres = [_centre(np.asarray(table[mask][int(row)]), mask == "image_mask") for row in rows]
        if len({len(centre) for centre in centres}) == 1:
            found |= dict(zip("xyz", np.transpose(centres), strict=False))
    location = getattr(getattr(table, "imaging_plane", None), "location", None)
    return found | ({"area": np.full(len(rows), location)} if location and "area" not in found else {})


def _on_a_grid(values: np.ndarray, times: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """Put frames at even intervals, with NaN for those that were dropped; also return the rate."""
    intervals = np.diff(times)
    steps = intervals / np.median(intervals) if len(intervals) and np.median(intervals) > 0 else np.zeros(1)
    if len(times) != values.shape[1] or not (steps > 1 - _JITTER).all() or steps.sum() > 20 * len(times):
        raise InputError(
            f"The timestamps of {name} are not those of evenly spaced frames. "
            "Resample it, and use Recording.from_activity."
        )
    interval = intervals[np.rint(steps) == 1].mean() if (np.rint(steps) == 1).any() else np.median(intervals)
    columns = np.concatenate([[0], np.rint(intervals / interval).cumsum()]).astype(np.int64)
    spread = np.full((len(values), columns[-1] + 1), np.nan, np.result_type(values, np.float32))
    spread[:, columns] = values
    return spread, float(columns[-1] / (times[-1] - times[0]))


def _values(series: Foreign, name: str) -> tuple[np.ndarray, float, float]:
    """The (cells, frames) values, their rate and their start. Some writers have put the cells first."""
    data = np.asarray(series.data[:])
    data = data.reshape(len(data), -1)
    cells = len(series.rois.data)
    if cells not in data.shape:
        raise InputError(f"{name} has shape {data.shape}, for {cells} ROIs. Export it again.")
    values = data.T if data.shape[1] == cells else data
    if series.timestamps is None:
        return values, float(series.rate), float(series.starting_time)
    times = np.asarray(series.timestamps[:], np.float64)
    return *_on_a_grid(values, times, name), float(times[0])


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
    values, rate, start = _values(series[name], name)
    width, notes = imaging.frame_seconds(options, rate if rate > 0 else None, f"{name} states no frame rate.")
    rows = np.asarray(series[name].rois.data[:], np.int64)
    table = series[name].rois.table
    ids = np.asarray(table.id.data[:])[rows]
    found = Binned(values, width, None, ids, None, _metadata(table, rows), notes, kind=_kind(name), start=start)
    neuropil = _neuropil(name, series)
    return found if neuropil is None else imaging.without_neuropil(found, _values(series[neuropil], neuropil)[0])


def read_series(series: dict[str, Foreign], options: Options, path: Path) -> Binned:
    """Deconvolved activity if there is any, else dF/F, else the fluorescence."""
    names = _chosen(series, options.variable, path)
    found = imaging.stacked([_plane(name, series, options) for name in names])
    others = [name for name in series if name not in names]
    note = f"Read {listing(names)}." + f" The other ROI series are {listing(others)}." * bool(others)
    return replace(found, notes=(note, *found.notes))
