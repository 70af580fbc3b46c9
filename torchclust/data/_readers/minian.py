"""Minian's folders. Each variable is a Zarr store of its own, such as ``C.zarr``, with the ids of its cells."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data._labels import verdicts
from torchclust.data._readers import imaging, stores
from torchclust.data._readers.common import Binned, Options

_SERIES = {"S": "deconvolved", "C": "raw"}


def _stores(folder: Path) -> dict[str, Path]:
    places = ((name, place) for name in _SERIES for place in (folder / f"{name}.zarr", folder))
    return {name: place for name, place in places if (place / name).is_dir() and (place / "unit_id").is_dir()}


def is_folder(folder: Path) -> bool:
    return bool(_stores(folder))


def read_minian(folder: Path, options: Options) -> Binned:
    """Its viewer marks a rejected cell with a ``unit_labels`` of minus one."""
    present = _stores(folder)
    name = options.variable or next(iter(present))
    if name not in present:
        raise InputError(f"{folder} has no traces named {name!r}. Choose with variable from: {', '.join(present)}.")
    store = present[name]
    values, ids, curated = (stores.array(store / part) for part in (name, "unit_id", "unit_labels"))
    if values is None or ids is None or values.ndim != 2:
        raise InputError(f"{store} does not hold cells by frames. Save it again with Minian.")
    width, notes = imaging.frame_seconds(options, None, "Minian does not store its frame rate.")
    metadata = {} if curated is None else {"quality": verdicts(np.asarray(curated) >= 0)}
    values = values.T if stores.dimensions(store / name)[:1] == ["frame"] else values
    return Binned(values, width, None, ids, None, metadata, (f"Read {name}.", *notes), kind=_SERIES[name])
