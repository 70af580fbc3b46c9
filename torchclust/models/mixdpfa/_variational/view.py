"""What one term sees while everything else is held still."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.likelihoods._base import Tally
from torchclust.models.mixdpfa.state import State, background


class Chunk(NamedTuple):
    """A stretch of time; all but the first two fields have shape (neurons, bins)."""

    span: slice
    known: Tensor  # (bins, regressors): a constant, then the covariates that the term uses
    counts: Tensor
    observed: Tensor | None
    mean: Tensor  # of the other terms' sum
    variance: Tensor

    def take(self, rows: Tensor) -> Chunk:
        observed = None if self.observed is None else self.observed[rows]
        return Chunk(self.span, self.known, self.counts[rows], observed, self.mean[rows], self.variance[rows])


class View:
    """Some neurons' counts, and their log rates without their baselines, bursts and one part of the model."""

    def __init__(
        self, data: Counts, state: State, part: str, rows: Tensor | None = None, whole: Chunk | None = None
    ) -> None:
        self.data = data
        self.state = state
        self.part = part
        self.rows = torch.arange(data.n_neurons, device=data.device) if rows is None else rows
        self.tally = Tally(data.tally[0], data.tally[1][self.rows])
        self._whole = self._chunk(slice(0, data.n_bins)) if whole is None and data.is_resident else whole

    def take(self, rows: Tensor) -> View:
        """Narrow the view to some of its neurons, given by their positions in it."""
        if len(rows) == len(self.rows) and torch.equal(self.rows[rows], self.rows):
            return self
        whole = None if self._whole is None else self._whole.take(rows)
        return View(self.data, self.state, self.part, self.rows[rows], whole)

    def whole(self) -> Chunk:
        """All bins at once; only for an excerpt that fits in memory."""
        return self._whole or self._chunk(slice(0, self.data.n_bins))

    def __iter__(self) -> Iterator[Chunk]:
        for span in self.data.spans(len(self.rows)):
            if self._whole is None:
                yield self._chunk(span)
            elif span == self._whole.span:
                yield self._whole
            else:
                _, known, *arrays = self._whole
                yield Chunk(span, known[span], *(None if array is None else array[:, span] for array in arrays))  # type: ignore[arg-type]

    def _chunk(self, span: slice) -> Chunk:
        covariates = self.data.covariates[span] if self.part == "shared" else self.data.covariates[span, :0]
        known = torch.nn.functional.pad(covariates, (1, 0), value=1.0)
        others = background(self.state, self.data.covariates, self.rows, span, ("baseline", "bursts", self.part))
        return Chunk(span, known, *self.data.read(self.rows, span), *others)
