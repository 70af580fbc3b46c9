"""Random windows of a recording: the minibatches of amortized training."""

from __future__ import annotations

import numpy as np
import torch

from torchclust.data._counts import Counts
from torchclust.data._recording import Recording
from torchclust.inference._encoder import Window
from torchclust.training._data import DataModule

WINDOW_BINS = 128
WINDOWS = 4  # per minibatch
_BATCHES_PER_EPOCH = 13


def read_window(data: Counts, spans: list[slice]) -> Window:
    parts = [data.read(slice(None), span) for span in spans]
    observed = None
    if any(mask is not None for _, mask in parts):
        observed = torch.cat([torch.ones_like(counts) if mask is None else mask for counts, mask in parts], 1)
    first = torch.cat([data.first[span].index_fill(0, data.first.new_zeros(1).long(), True) for span in spans])
    covariates = torch.cat([data.covariates[span] for span in spans])
    return Window(torch.cat([counts for counts, _ in parts], 1), observed, covariates, first)


def draw_window(data: Counts, rng: np.random.Generator, count: int) -> Window:
    """The windows wrap around, so every bin is as likely as any."""
    width = min(WINDOW_BINS, data.n_bins)
    spans = []
    for start in rng.integers(data.n_bins, size=count).tolist():
        spans += [slice(start, min(start + width, data.n_bins)), slice(0, max(0, start + width - data.n_bins))]
    return read_window(data, [span for span in spans if span.stop > span.start])


class Windows(DataModule):
    """Each process draws its own. They depend on the seed and the step alone, so a resumed run sees the same ones."""

    _length = _BATCHES_PER_EPOCH

    def __init__(self, data: Recording, seed: int) -> None:
        super().__init__(data)
        self._counts = Counts(data)
        self._seed = seed

    def _batch(self, index: int) -> Window:
        place = [index]
        if (trainer := self.trainer) is not None:
            place = [trainer.global_step, index * (trainer.accumulate_grad_batches > 1), trainer.global_rank]
        return draw_window(self._counts, np.random.default_rng([self._seed, 1, *place]), WINDOWS)
