"""A saved fit holds the potentials of its latents, in float32. Their moments are inferred again when it is opened."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from torchclust.data._counts import first_bins
from torchclust.dynamics._process import Process, compacted
from torchclust.models.mixdpfa.state import Part


def completed(parts: Sequence[Part], lengths: np.ndarray) -> tuple[Part, ...]:
    """With the moments that an opened fit has. ``lengths`` holds the bins per trial."""
    first = first_bins(lengths)

    def complete(process: Process, is_own: bool) -> Process:
        if not is_own:
            return compacted(process, first)
        return compacted(process, torch.arange(process.potentials.shift.shape[1]) == 0).double()

    return tuple(Part(rows, state.with_processes(complete)) for rows, state in parts)


def stripped(parts: Sequence[Part]) -> tuple[Part, ...]:
    return tuple(Part(rows, state.with_processes(lambda process, _: process.stripped())) for rows, state in parts)
