"""Waveforms as the engines read them: scaled, without duplicates, and in an order that ignores the order given."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch

from torchclust.data._waveforms import Waveforms, totals
from torchclust.models.focused.state import Batch, Layout

_BATCH_VALUES = 1 << 20


class SpikeSet:
    """The order is pseudo-random, so that any first part is a fair sample.

    ``inverse`` maps each given row to its place. With ``joint``, all channels are read as one long one.
    """

    def __init__(self, waveforms: Waveforms, sessions: np.ndarray, joint: bool, scale: float | None = None) -> None:
        self.array = waveforms.array
        self.device = torch.device("cpu")
        count, samples, channels = self.array.shape
        self.layout = Layout(samples, channels, joint)
        weights = np.random.default_rng(0).uniform(1, 2, samples * channels)
        keys = []
        power = []
        self.batch_size = max(
            64, _BATCH_VALUES // len(weights) // (8 if (totals(waveforms).present < len(weights)).mean() > 0.2 else 1)
        )
        for start in range(0, count, self.batch_size):
            rows = np.asarray(self.array[start : start + self.batch_size], dtype=np.float64).reshape(-1, len(weights))
            keys.append((np.nan_to_num(rows) * weights).sum(1))
            power.append(np.nansum(rows**2, 1))
        distinct, first, inverse = np.unique(
            np.column_stack([np.concatenate(keys), sessions]), axis=0, return_index=True, return_inverse=True
        )
        order = np.random.default_rng(0).permutation(len(distinct))
        self.rows = first[order]
        self.inverse = np.argsort(order)[inverse]
        self.sessions = sessions[self.rows]
        self.n_sessions = int(sessions.max()) + 1
        typical = np.median(np.concatenate(power)[self.rows] / np.maximum(totals(waveforms).present[self.rows], 1))
        self.scale = scale or float(np.sqrt(typical)) or 1.0

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, places: slice | np.ndarray) -> Batch:
        values = torch.from_numpy(np.asarray(self.array[self.rows[places]], dtype=np.float64) / self.scale)
        values = self.layout.packed(values).contiguous().to(self.device)
        present = ~values.isnan()
        return Batch(
            values.nan_to_num_(0.0),
            None if present.all() else present,
            torch.from_numpy(self.sessions[places]).to(self.device),
        )

    def spans(self) -> Iterator[slice]:
        return (slice(start, start + self.batch_size) for start in range(0, len(self), self.batch_size))
