"""suite2p folders. The frame rate lives in ops.npy, a pickle, so it has to be given."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data._readers.common import Binned, Options
from torchclust.data._readers.containers import read_npy


def read_suite2p(folder: Path, options: Options) -> Binned:
    activity = read_npy(folder / "spks.npy")
    accepted = folder / "iscell.npy"
    if options.bin_width is None and options.sample_rate is None:
        raise InputError(
            f"{folder} states its frame rate only in a pickle. "
            "Give sample_rate in frames per second (--sample-rate), or bin_width."
        )
    metadata = {}
    if accepted.is_file():
        is_cell = np.atleast_2d(read_npy(accepted).T)[0] > 0
        if len(is_cell) != len(activity):
            raise InputError(
                f"{folder} has {len(activity)} rows in spks.npy and {len(is_cell)} in iscell.npy. "
                "Take both from one run."
            )
        metadata["quality"] = np.where(is_cell, "good", "noise")
    return Binned(activity, options.sample_rate and 1 / options.sample_rate, metadata=metadata)
