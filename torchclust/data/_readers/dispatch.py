"""Picking the reader by what an input holds, not by its name."""

from __future__ import annotations

import lzma
import os
import re
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
from scipy.io.matlab import MatReadError

from torchclust._utils.errors import InputError, listing
from torchclust._utils.types import Unchecked
from torchclust.data._readers import (
    alf,
    caiman,
    containers,
    hdf5,
    matlab,
    minian,
    neuralynx,
    neuroscope,
    nwb,
    nwb_zarr,
    objects,
    phy,
    sortings,
    stores,
    suite2p,
    text,
    variables,
    workbook,
)
from torchclust.data._readers.common import Binned, Options
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms

_DAMAGE = (
    OSError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    tokenize.TokenError,
    MatReadError,
)
_SURPRISES = ValueError, TypeError, LookupError, RuntimeError, AttributeError, ArithmeticError
_MARKERS = "spike_times.npy", "spks.npy", "*spikes.times*.npy", "numpysorting_info.json"


def read(source: Unchecked, options: Options) -> Spikes | Binned | Waveforms:
    if not isinstance(source, str | os.PathLike):
        return objects.read_object(source, options)
    path = Path(source).expanduser()
    with reading(path):
        return _read_folder(path, options) if path.is_dir() else _read_file(path, options)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever is raised into one message. Only the errors that the formats' libraries keep for it mean damage."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(
            f"Cannot open {error.filename or path}: {error.strerror}. Check the path and its permissions."
        ) from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory. Save it as .npy, which is mapped.") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or cut short ({str(error)[:200]}). Copy or export it again.") from error
    except _SURPRISES as error:
        raise InputError(
            f"Reading {path} failed ({type(error).__name__}: {str(error)[:200]}). If other programs open it, the fault "
            "is torchclust's: export the recording again by itself, as .npz or NWB."
        ) from error


def _read_folder(folder: Path, options: Options) -> Spikes | Binned:
    if (folder / "spike_times.npy").is_file():
        return phy.read_phy(folder, options)
    if "spikes.times" in alf.files_of(folder):
        return alf.read_alf(folder, options)
    if suite2p.is_folder(folder):
        return suite2p.read_suite2p(folder, options)
    if nwb_zarr.is_nwb(folder):
        return nwb.read_zarr(folder, options)
    if sortings.is_folder(folder):
        return sortings.read_folder(folder, options)
    if neuroscope.groups_in(folder):
        return neuroscope.read_neuroscope(folder, options)
    if minian.is_folder(folder):
        return minian.read_minian(folder, options)
    if stores.is_store(folder):
        raise InputError(
            f"{folder} is a Zarr store, but neither NWB nor a SpikeInterface sorting. Save its arrays as .npz."
        )
    inner = {str(path.parent) for depth in (1, 2, 3) for name in _MARKERS for path in folder.glob("*/" * depth + name)}
    kinds = "Phy, Kilosort, ALF, SpikeInterface, Neuroscope, suite2p or Minian"
    remedy = f"Give one of: {listing(sorted(inner))}." if inner else f"Give a folder of {kinds}, or a single file."
    raise InputError(f"{folder} holds no spike_times.npy, spks.npy or the like. {remedy}")


def _stands_for_its_folder(path: Path) -> bool:
    """Without their folder, a spike_times.npy may be any array, and a spikes.npy lacks its sample rate."""
    if path.name == "spike_times.npy":
        return containers.read_npy(path).squeeze().ndim < 2
    if path.name == "spikes.npy":
        return sortings.is_folder(path.parent)
    return (
        path.name in ("params.py", "spks.npy") or re.match(r"(_\w+_)?spikes\.(times|clusters)\.", path.name) is not None
    )


def _read_file(path: Path, options: Options) -> Spikes | Binned | Waveforms:
    with path.open("rb") as file:
        head = file.read(128)
    suffix = path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if _stands_for_its_folder(path):
        return _read_folder(path.parent, options)
    if neuroscope.is_group(path):
        return neuroscope.read_neuroscope(path, options)
    if path.name == "F.npy" and (path.parent / "Fneu.npy").is_file():
        return suite2p.read_suite2p(path.parent, replace(options, variable="F"))
    if suffix == ".ntt":
        return neuralynx.read_ntt(path)
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            is_nwb = "nwb_version" in file.attrs or suffix == ".nwb"
            is_caiman = caiman.is_caiman(file)
        if is_caiman:
            return caiman.read_caiman(path, options)
        if is_nwb:
            return nwb.read_nwb(path, options)
        found = matlab.read(path) if head.startswith(b"MATLAB") else hdf5.read(path)
    elif head.startswith(b"\x93NUMPY"):
        found = dict(containers.flattened(path.stem.replace(".", "_"), containers.read_npy(path)))
    elif head.startswith(b"PK") and workbook.is_workbook(path):
        return text.read_text(path, options)
    elif head.startswith(b"PK") and suffix not in (".xlsx", ".ods"):
        found = containers.read_npz(path)
    elif head.startswith(b"MATLAB") or suffix == ".mat":
        found = matlab.read(path)
    elif head.startswith(b"\x80") or suffix in (".pkl", ".pickle", ".xls", ".ods"):
        raise InputError(
            f"{path} is a pickle, or an .xls or .ods workbook; none is opened. Save it as .npz, .xlsx or CSV."
        )
    elif suffix in (".npy", ".npz", ".nwb", ".h5", ".hdf5", ".xlsx"):
        raise InputError(f"{path} is damaged, or not what its name says. Copy or export it again.")
    else:
        return text.read_text(path, options)
    if objects.is_saved_group(found):
        return objects.saved_group(found)
    if sortings.is_npz(found):
        return sortings.from_npz(found, options)
    if suite2p.is_fall(found):
        return suite2p.read_fall(found, options, path)
    return variables.interpret(found, options, str(path))
