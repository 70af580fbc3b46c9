"""The data of a fit, as Lightning wants them."""

from __future__ import annotations

from collections.abc import Callable

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset

from torchclust.data._recording import Recording
from torchclust.data._waveforms import Waveforms


class _Epoch(Dataset[object]):
    def __init__(self, batch: Callable[[int], object], length: int) -> None:
        self._batch = batch
        self._length = length

    def __getitem__(self, index: int) -> object:
        return self._batch(index)

    def __len__(self) -> int:
        return self._length


class DataModule(pl.LightningDataModule):
    """The batches of a fit. For the amortized engine they are random windows.

    The closed-form engines and the samplers use all the data in every step, and read them a stretch at a time. Their
    epoch is one batch: the data themselves.

    Attributes
    ----------
    data : Recording or Waveforms
    """

    _length = 1

    def __init__(self, data: Recording | Waveforms) -> None:
        super().__init__()
        self.data = data

    def _batch(self, index: int) -> object:
        return self.data

    def train_dataloader(self) -> DataLoader[object]:
        """Without a generator of its own, a loader would draw from the program's random numbers."""
        return DataLoader(_Epoch(self._batch, self._length), batch_size=None, generator=torch.Generator())

    def val_dataloader(self) -> DataLoader[object]:
        """One batch, on which the module scores all the hidden data."""
        return DataLoader(_Epoch(int, 1), batch_size=None, generator=torch.Generator())
