"""What identifies data. Checkpoints hash it, so it must not change."""

from __future__ import annotations

import hashlib

import numpy as np

from torchclust.data._recording import Recording, as_given
from torchclust.data._waveforms import Waveforms, totals


def digest(data: Recording | Waveforms) -> str:
    if isinstance(data, Recording):
        conditions = (
            "" if data.conditions is None else hashlib.sha256(str(data.conditions.tolist()).encode()).hexdigest()
        )
        return as_given(data).digest(data.bin_width) + "traces" * (data.kind in ("dff", "raw")) + conditions
    sizes = None if data.sessions is None else np.unique(data.sessions, return_counts=True)[1].tolist()
    return repr((data.array.shape, totals(data).magnitude, sizes))
