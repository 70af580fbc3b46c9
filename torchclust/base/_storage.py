"""Saved fits: one .npz file of arrays and a JSON header, without pickle."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchclust._utils import trees
from torchclust._utils.errors import DamagedFitError, InputError
from torchclust._utils.files import atomically
from torchclust._utils.types import Plain
from torchclust.data._readers.containers import header_of

FORMAT_VERSION = 3
_Fit = TypeVar("_Fit")


def write(path: str | os.PathLike[str], content: dict[str, Any], overwrite: bool) -> None:
    """Store a tree; in the header, the name of an array stands in its place."""
    arrays: dict[str, Any] = {}

    def put(leaf: Tensor | np.ndarray) -> str:
        name = f"array_{len(arrays)}"
        arrays[name] = leaf.numpy() if isinstance(leaf, Tensor) else leaf
        return name

    header = json.dumps({"format": "torchclust", "version": FORMAT_VERSION, **trees.pack(content, put)})
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    # As np.savez_compressed does it, but at a level that is several times faster.
    with (
        atomically(path, overwrite) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def read(
    path: str | os.PathLike[str], build: Callable[[dict[str, Plain], Callable[[Plain], np.ndarray]], _Fit]
) -> _Fit:
    """Call ``build`` with the header and a function that fetches arrays; any damage becomes one error."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:  # noqa: PTH123
            for entry in stored.zip.infolist():
                header_of(stored.zip, entry)  # NumPy would allocate whatever one declares
            header = json.loads(stored["header"].tobytes())
            if header["format"] != "torchclust":
                raise ValueError(header["format"])
            if header["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this torchclust reads up to {FORMAT_VERSION}. "
                    "Upgrade torchclust to open it."
                )
            # A migration puts arrays of its own among the names.
            return build(header, lambda name: stored[name] if isinstance(name, str) else name)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(
            f"Cannot open {path}: {error.strerror}. Give the path of a saved fit, such as out/fit.npz."
        ) from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory, or is damaged. Open it on a larger machine.") from error
    except (
        OSError,
        IndexError,
        RuntimeError,
        OverflowError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DamagedFitError(
            f"{path} is damaged, or is not a saved torchclust fit. Restore it from a copy, or fit again."
        ) from error
