"""What one term sees while everything else is held still."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchclust._utils import parallel
from torchclust.data._counts import Counts
from torchclust.likelihoods._base import Tally
from torchclust.models.mixdpfa._rates import is_bare, log_rates
from torchclust.models.mixdpfa.state import State

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def side_by_side(data: Counts, fit: Callable[[_Item], _Result], clusters: Sequence[_Item]) -> list[_Result]:
    """Work on clusters that between them have about all of the neurons, on all cores."""
    return list(parallel.mapped(fit, clusters, data.n_neurons * data.n_bins / max(len(clusters), 1), "populations"))


class Chunk(NamedTuple):
    """A stretch of time; all but the first two fields have shape (neurons, bins)."""

    span: slice
    known: Tensor  # (bins, covariates): those that the term uses
    counts: Tensor
    observed: Tensor | None
    mean: Tensor | None  # of the other terms' sum; None where there are none
    variance: Tensor | None

    def take(self, rows: Tensor) -> Chunk:
        return self._changed(self.span, self.known, lambda values: values.index_select(0, rows))

    def during(self, span: slice) -> Chunk:
        """A part of a chunk that holds all bins."""
        return self._changed(span, self.known[span], lambda values: values[:, span])

    def _changed(self, span: slice, known: Tensor, change: Callable[[Tensor], Tensor]) -> Chunk:
        rest = (None if each is None else change(each) for each in (self.observed, self.mean, self.variance))
        return Chunk(span, known, change(self.counts), *rest)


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
        self.is_kept = whole is not None or data.is_resident or (rows is not None and data.holds(len(rows) // 2))
        self._whole = self._chunk(slice(0, data.n_bins)) if whole is None and self.is_kept else whole

    def take(self, rows: Tensor) -> View:
        """Narrow the view to some of its neurons, given by their positions in it."""
        if len(rows) == len(self.rows) and torch.equal(self.rows[rows], self.rows):
            return self
        whole = None if self._whole is None else self._whole.take(rows)
        return View(self.data, self.state, self.part, self.rows[rows], whole)

    def whole(self) -> Chunk:
        """All bins at once; only for an excerpt that fits in memory."""
        return self._whole or self._chunk(slice(0, self.data.n_bins))

    def chunk(self, span: slice) -> Chunk:
        if self._whole is None:
            return self._chunk(span)
        return self._whole if span == self._whole.span else self._whole.during(span)

    def map(self, function: Callable[[Chunk], _Result]) -> Iterator[_Result]:
        """Walk through time, on all cores."""
        return parallel.mapped(lambda span: function(self.chunk(span)), self.data.spans(len(self.rows)))

    @cached_property
    def _others(self) -> Callable[[slice], tuple[Tensor | None, Tensor | None]]:
        without = "baseline", "bursts", self.part
        if is_bare(self.state, without):
            return lambda span: (None, None)
        return log_rates(self.state, self.data.covariates, self.rows, without)

    def _chunk(self, span: slice) -> Chunk:
        known = self.data.covariates[span] if self.part == "shared" else self.data.covariates[span, :0]
        return Chunk(span, known, *self.data.read(self.rows, span), *self._others(span))
