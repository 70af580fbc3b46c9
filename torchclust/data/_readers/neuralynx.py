"""Neuralynx tetrode files (.ntt): a text header of 16 KiB, then records of fixed size."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data._waveforms import Waveforms

HEADER_BYTES = 16_384
RECORD = np.dtype(
    [("microseconds", "<u8"), ("entity", "<u4"), ("cell", "<u4"), ("features", "<i4", 8), ("samples", "<i2", (32, 4))]
)


def _stated(header: str, name: str, default: list[float]) -> np.ndarray:
    match = re.search(rf"-{name}[ \t]+([-+.\deE \t]+)", header)
    try:
        values = np.array(match[1].split() if match else default, dtype=np.float64)
    except ValueError:
        values = np.array(default)
    return values if len(values) in (1, 4) and (values > 0).all() else np.array(default)


def read_ntt(path: Path) -> Waveforms:
    """Waveforms in microvolts; samples at the converter's limit are missing data."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES).decode("latin-1")
        size = path.stat().st_size - HEADER_BYTES
        if size <= 0 or size % RECORD.itemsize or "neuralynx" not in header.lower():
            raise InputError(
                f"{path} holds no spikes, is cut short, or is not a Neuralynx tetrode file. Copy it again."
            )
        records = np.fromfile(file, RECORD)
    if (stated := _stated(header, "RecordSize", [RECORD.itemsize])[0]) != RECORD.itemsize:
        raise InputError(f"{path} has records of {stated:g} bytes, and a tetrode's have 304. Give a tetrode file.")
    samples = records["samples"].astype(np.float32)
    clipped = np.abs(samples) >= _stated(header, "ADMaxValue", [32767])
    volts = _stated(header, "ADBitVolts", [0.0])
    sign = -1 if re.search(r"-InputInverted[ \t]+true", header, re.IGNORECASE) else 1
    samples *= sign * (1e6 * volts if volts.all() else 1)
    samples[clipped] = np.nan
    result = Waveforms(samples, times=records["microseconds"] / 1e6)
    if not volts.all():
        result.notes += ("The header states no ADBitVolts, so the waveforms are in steps of the converter.",)
    if clipped.any():
        result.notes += (
            f"{clipped.any((1, 2)).sum():,} spikes reach the amplifier's limit; those samples are treated as missing.",
        )
    return result
