"""The twin of ``looped`` for other devices: each step waits for the other clusters', and all are taken in one batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchclust._utils import lockstep
from torchclust._utils.types import Foreign
from torchclust.dynamics._chains import Potentials
from torchclust.models.mixdpfa._variational import batch as all_at_once
from torchclust.models.mixdpfa._variational.batch import Batch, Rows
from torchclust.models.mixdpfa._variational.passes import Pooled
from torchclust.models.mixdpfa._variational.steps import Piece, Steps
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import Neurons, Term

_MOST_CELLS = 1 << 20  # neurons x bins of a term; a larger one keeps a device busy by itself


class _Point(NamedTuple):
    """A term's place in the batch that it last took a step in."""

    batch: Batch
    place: int

    @property
    def alone(self) -> Batch:
        return self.batch.term(self.place)


@dataclass(frozen=True)
class _Step:
    """A function of ``batch``, and its last arguments. Terms that ask for equal ones are served together."""

    function: Callable[..., Any]
    flags: tuple[bool, ...] = ()

    def __call__(self, asked: list[tuple[_Point, float | None]]) -> Sequence[Any]:
        """Each term gives its point, and its step size if the function takes those."""
        points, sizes = zip(*asked, strict=True)
        batch = points[0].batch
        is_same = all(point.batch is batch and point.place == place for place, point in enumerate(points))
        if not is_same or len(batch.sizes) > len(points) or batch.member is None:
            batch = all_at_once.joined([point.alone for point in points])
        result = self.function(batch, *(() if sizes[0] is None else (sizes,)), *self.flags)
        return [_Point(result, place) for place in range(len(points))] if isinstance(result, Batch) else result


def _measured(batch: Batch) -> list[tuple[_Point, float]]:
    batch, bounds = all_at_once.measured(batch)
    return [(_Point(batch, place), bound) for place, bound in enumerate(bounds)]


class InBatch(Steps[_Point]):
    @staticmethod
    def serves(view: View, term: Term) -> bool:
        is_small = view.is_kept and len(view.rows) * view.data.n_bins <= _MOST_CELLS
        is_plain = term.process.size and not (term.process.is_factorised or term.n_known) and term.gains is None
        return lockstep.is_running() and is_small and bool(is_plain)

    def __init__(self, view: View, term: Term, neurons: Neurons) -> None:
        super().__init__(view, term)
        chunk = view.whole()
        absent = tuple(each is None for each in (chunk.observed, chunk.mean, neurons.bursts))
        parts = term.process.kernel.dynamics, neurons.emission.likelihood
        self._kind = view.data, view.state.baseline_prior, term.process.size, absent, parts

    def point(self, piece: Piece) -> _Point:
        term, neurons = piece.term, piece.neurons
        bursts = neurons.bursts
        rows = Rows(
            *self.view.whole()[2:],
            self.view.tally.frequency,
            term.prior_mean,
            term.prior_sd.expand_as(term.loadings),
            bursts and bursts.has,
            term.loadings,
            term.covariance,
            neurons._replace(bursts=None),
        )
        bursting = 0 if bursts is None else len(bursts.process.mean)
        target = piece.pooled and piece.pooled.target
        bursts = bursts and bursts._replace(active=None)
        return _Point(Batch(self.view, (len(term.rows),), (bursting,), rows, term.widened().process, bursts, target), 0)

    def parts(self, point: _Point) -> tuple[Term, Neurons]:
        batch = point.alone
        rows = batch.rows
        bursts = batch.bursts and batch.bursts._replace(active=rows.has_bursts)
        return self._term(rows.loadings, rows.covariance, process=batch.latents), rows.neurons._replace(bursts=bursts)

    def _asked(self, step: _Step, point: _Point, size: float | None = None, patience: int = 0) -> Foreign:
        return lockstep.batched(step, (point, size), self._kind, patience)

    def pooled(self, point: _Point) -> Pooled:
        point = point if point.batch.target else self._asked(_Step(all_at_once.with_target), point, patience=1)
        assert point.batch.target is not None
        return Pooled(Potentials(*(each[point.place, None] for each in point.batch.target)), None)

    def bounds(self, point: _Point) -> Tensor:
        return self._asked(_Step(all_at_once.bounds), point, patience=1)

    def measured(self, point: _Point) -> tuple[_Point, float]:
        return self._asked(_Step(_measured), point, patience=4)

    def with_latents(self, point: _Point, step: float, learn: bool) -> _Point:
        return self._asked(_Step(all_at_once.with_latents, (learn,)), point, step, patience=5)

    def with_loadings(self, point: _Point, step: float, learn_emission: bool) -> _Point:
        return self._asked(_Step(all_at_once.with_loadings, (learn_emission,)), point, step, patience=1)

    def balanced(self, point: _Point) -> _Point:
        return self._asked(_Step(all_at_once.balanced), point)

    def with_bursts(self, point: _Point, learn: bool) -> _Point:
        return self._asked(_Step(all_at_once.with_bursts, (learn,)), point, patience=2)
