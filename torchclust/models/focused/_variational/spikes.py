"""Waveforms as the engines read them: scaled, without duplicates, and in an order that ignores the order given."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch

from torchclust.data._waveforms import Waveforms, totals
from torchclust.models.focused._calibration import Calibration, shifted
from torchclust.models.focused._variational.cuts import FEWEST_SPIKES
from torchclust.models.focused.state import Batch, Layout

_BATCH_VALUES = 1 << 20
_MOST_WITH_GAPS = 400  # spikes in a batch, each of which has a matrix for every component
_LARGE = 4.0  # times the median spike
_MOST_STRAYS = 2000


class SpikeSet:
    """The order is pseudo-random, so that any first part is a fair sample.

    ``inverse`` maps each given row to its place. With ``joint``, all channels are read as one long one.
    """

    def __init__(self, waveforms: Waveforms, sessions: np.ndarray, joint: bool, scale: float | None = None) -> None:
        """A ``scale`` is given for new spikes, none of which is then set aside as a stray."""
        self.array = waveforms.array
        self.device = torch.device("cpu")
        count, samples, channels = self.array.shape
        self.layout = Layout(samples, channels, joint)
        weights = np.random.default_rng(0).uniform(1, 2, samples * channels)
        keys = []
        power = []
        self.batch_size = max(64, _BATCH_VALUES // len(weights))
        if (totals(waveforms).present < len(weights)).mean() > 0.2:
            self.batch_size = min(self.batch_size, _MOST_WITH_GAPS)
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
        self.days = sessions[self.rows]  # the rows of a calibration
        self.sessions = self.days  # those of the usage
        self.n_sessions = int(sessions.max()) + 1
        squares = np.concatenate(power)[self.rows] / np.maximum(totals(waveforms).present[self.rows], 1)
        self.scale = scale or float(np.sqrt(np.median(squares))) or 1.0
        self.is_stray = self._strays(squares / self.scale**2 * (scale is None))
        self.calibrate(None)

    def __len__(self) -> int:
        return len(self.rows)

    def raw(self, places: slice | np.ndarray) -> np.ndarray:
        """(spikes, samples, channels), scaled but not calibrated."""
        return np.asarray(self.array[self.rows[places]], dtype=np.float64) / self.scale

    def calibrate(self, calibration: Calibration | None) -> None:
        """From now on, read the spikes shifted back and divided by their days' gains."""
        self.calibration = calibration
        self.shifts = np.zeros(len(self), np.int64)
        if calibration is not None and calibration.has_shifts:
            for span in self.spans():
                self.shifts[span] = calibration.shifts(self.raw(span), self.days[span])

    def read(self, places: slice | np.ndarray) -> Batch:
        values = self.raw(places)
        values[self.is_stray[places]] = np.nan
        levels = factors = None
        if (calibration := self.calibration) is not None:
            values = shifted(values, -self.shifts[places]) / calibration.gains[self.days[places], None]
            if (calibration.precisions != 1).any():
                distinct, level_of = np.unique(calibration.precisions, axis=0, return_inverse=True)
                levels = torch.from_numpy(level_of[self.days[places]]).to(self.device)
                factors = self.packed(distinct[:, None].repeat(self.layout.samples, 1))
        packed = self.packed(values)
        present = ~packed.isnan()
        sessions = torch.from_numpy(self.sessions[places]).to(self.device)
        return Batch(packed.nan_to_num_(0.0), None if present.all() else present, sessions, levels, factors)

    def packed(self, waveforms: np.ndarray) -> torch.Tensor:
        return self.layout.packed(torch.from_numpy(waveforms)).contiguous().to(self.device)

    def recorded(self, values: np.ndarray) -> np.ndarray:
        """From all (spikes, samples, channels) values as they are read, back to the data's unit, gains and timing."""
        if self.calibration is not None:
            values = shifted(values * self.calibration.gains[self.days, None], self.shifts)
        return (values * self.scale).astype(np.float32)

    def spans(self) -> Iterator[slice]:
        return (slice(start, start + self.batch_size) for start in range(0, len(self), self.batch_size))

    def batched(self, places: np.ndarray) -> list[np.ndarray]:
        return np.array_split(places, -(-len(places) // self.batch_size))

    def _strays(self, power: np.ndarray) -> np.ndarray:
        """The waveforms that are far larger than most, and like hardly any other. They would bend the whole model."""
        largest = np.argsort(-power)[:_MOST_STRAYS]
        large = largest[power[largest] > _LARGE**2]
        result = np.zeros(len(self), bool)
        if len(large):
            values = torch.from_numpy(np.nan_to_num(self.raw(large))).flatten(1)
            is_like = torch.cdist(values, values) < values.norm(dim=1, keepdim=True) / 2
            result[large] = (is_like.sum(1) < FEWEST_SPIKES).numpy()
        return result
