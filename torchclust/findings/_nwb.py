"""Time courses and populations in an NWB file."""

from __future__ import annotations

import datetime
import uuid
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError, require
from torchclust._utils.types import Foreign

_MODULE = "torchclust"
_DESCRIPTION = "Results of torchclust. Times are on the recording's clock."


def add(file: Foreign, columns: dict[str, np.ndarray], units: dict[str, np.ndarray], times: np.ndarray) -> None:
    """``columns`` are the populations' time courses by name, and ``units`` the table of neurons."""
    nwb = require("pynwb", "Writing NWB")
    if _MODULE in file.processing:
        raise InputError(f"This NWB file has a module {_MODULE!r} already. Add the results to a copy without it.")
    module = file.create_processing_module(_MODULE, "Populations of neurons that work together.")
    order = np.argsort(times, kind="stable")
    clock: Foreign = times[order]
    for name, values in columns.items():
        meaning = "The change in a typical member's log rate."
        series = nwb.TimeSeries(name=name, data=values[order], unit="log rate", timestamps=clock, description=meaning)
        module.add(series)
        clock = series if isinstance(clock, np.ndarray) else clock  # the others link to its timestamps
    meanings = {
        "unit_id": "The unit's id in the recording.",
        "cluster": "Its label. A population's time course is population_ and that label.",
        "probability": "Of that label.",
        "independent": "Whether it is in no population.",
        "lag": "The seconds by which it trails its population.",
    }
    table = [
        nwb.core.VectorData(name=name, description=meaning, data=units[name].tolist())
        for name, meaning in meanings.items()
        if name in units
    ]
    module.add(nwb.core.DynamicTable(name="populations", description="Each unit's population.", columns=table))


def is_replaceable(path: Path) -> bool:
    """Whether there is no such file, or one that ``write`` has made. A session's own file must never be replaced."""
    if not path.exists():
        return True
    h5py = require("h5py", "Writing NWB")
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path) as file:
        return "session_description" in file and file["session_description"].asstr()[()] == _DESCRIPTION


def write(path: Path, columns: dict[str, np.ndarray], units: dict[str, np.ndarray], times: np.ndarray) -> None:
    """A file of its own. The session's start is not known, and is given as 1970."""
    nwb = require("pynwb", "Writing NWB")
    start = datetime.datetime.fromtimestamp(0, datetime.UTC)
    file = nwb.NWBFile(_DESCRIPTION, str(uuid.uuid4()), start)
    add(file, columns, units, times)
    with require("h5py", "Writing NWB").File(path, "w") as opened, nwb.NWBHDF5IO(file=opened, mode="w") as writer:
        writer.write(file)
