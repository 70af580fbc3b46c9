"""Zarr stores. An array of Python objects may be pickled, so of those only text is opened."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchclust._utils.errors import InputError, require
from torchclust.data._arrays import plain_column
from torchclust.data._readers.containers import too_large

_OBJECT_CODECS = "pickle", "msgpack", "json"


def is_store(folder: Path) -> bool:
    return (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file()


def attributes(node: Path) -> dict[str, Any]:
    if (node / "zarr.json").is_file():
        return json.loads((node / "zarr.json").read_bytes()).get("attributes", {})
    return json.loads((node / ".zattrs").read_bytes()) if (node / ".zattrs").is_file() else {}


def _description(node: Path) -> dict[str, Any]:
    path = next((path for path in (node / ".zarray", node / "zarr.json") if path.is_file()), None)
    return {} if path is None else json.loads(path.read_bytes())


def dimensions(node: Path) -> list[str]:
    """Their names, as xarray stores them."""
    return _description(node).get("dimension_names") or attributes(node).get("_ARRAY_DIMENSIONS", [])


def is_plain(node: Path) -> bool:
    """Whether this is an array of numbers or of text."""
    stated = _description(node)
    codecs = json.dumps([stated.get(key) for key in ("filters", "compressor", "codecs")]).lower()
    is_compound = isinstance(stated.get("dtype"), list)
    return "shape" in stated and not is_compound and not any(word in codecs for word in _OBJECT_CODECS)


def array(node: Path) -> np.ndarray | None:
    if not is_plain(node):
        return None
    stored = require("zarr", "Reading Zarr stores").open_array(str(node), mode="r")
    if problem := too_large(math.prod(stored.shape) * stored.dtype.itemsize):
        raise InputError(f"{node} {problem.reason}. Export the part that you need.")
    return plain_column(np.asarray(stored[...]))


class Lazy:
    """A plain array that is read only when it is indexed."""

    def __init__(self, node: Path) -> None:
        self._node = node
        self.shape = tuple(_description(node)["shape"])

    def __getitem__(self, index: slice) -> np.ndarray:
        return np.asarray(array(self._node))[index]
