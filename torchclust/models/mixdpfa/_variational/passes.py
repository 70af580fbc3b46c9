"""The passes over a term's neurons and bins, which give its bound and the targets of ``ascent``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchclust._utils import trees
from torchclust.dynamics._chains import Potentials
from torchclust.likelihoods import Expectation
from torchclust.models.mixdpfa._variational.sums import Sums, sums_of
from torchclust.models.mixdpfa._variational.view import Chunk, View
from torchclust.models.mixdpfa.state import Neurons, Term

_Result = TypeVar("_Result")


def log_rates(view: View, term: Term, neurons: Neurons) -> Callable[[slice], Chunk]:
    """A function from a stretch of time to the moments of its log rates, but for the bursts."""
    sums = sums_of(term, neurons)

    def during(span: slice) -> Chunk:
        chunk = view.chunk(span)
        mean, variance, _ = sums.log_rates(chunk)
        return chunk._replace(mean=mean, variance=variance)

    return during


def _expect(chunk: Chunk, sums: Sums, neurons: Neurons) -> tuple[Tensor, Expectation]:
    mean, variance, stack = sums.log_rates(chunk)
    if neurons.bursts is not None:
        neurons.bursts.add_to(mean, variance, chunk.span)
    return stack, neurons.emission.expect(chunk.counts, chunk.observed, mean, variance)


def evaluate(view: View, term: Term, neurons: Neurons, read: Callable[[Expectation], _Result]) -> Iterator[_Result]:
    """Walk through time, and read something off the expected log-likelihood of each stretch."""
    sums = sums_of(term, neurons)
    return view.map(lambda chunk: read(_expect(chunk, sums, neurons)[1]))


def total(parts: Iterator[Tensor]) -> Tensor:
    return sum(parts, next(parts).double())


class Pooled(NamedTuple):
    """What the neurons say of the latents."""

    expected: Tensor  # (neurons,): the expected log-likelihood, without its constant
    target: Potentials
    crossed: Tensor | None  # (pairs, bins): the precision between the latents, which a factorised guide leaves out


def pooled(view: View, term: Term, neurons: Neurons) -> Pooled:
    sums = sums_of(term, neurons)

    def pool(chunk: Chunk) -> Pooled:
        stack, expectation = _expect(chunk, sums, neurons)
        return Pooled(expectation.value, *sums.over_neurons(stack, expectation))

    spans = list(view.data.spans(len(view.rows)))
    if len(spans) == 1:
        return pool(view.chunk(spans[0]))
    shapes = pool(view.chunk(slice(0, 1)))[1:]
    target, crossed = trees.mapped(shapes, lambda part: part.new_empty(len(part), view.data.n_bins, *part.shape[2:]))

    def fill(chunk: Chunk) -> Tensor:
        part = pool(chunk)
        for values, own in zip((*target, crossed), (*part.target, part.crossed), strict=True):
            if own is not None:
                values[:, chunk.span] = own
        return part.expected

    return Pooled(total(view.map(fill)), target, crossed)


class Regression(NamedTuple):
    """The target of the potential on each neuron's baseline and loadings."""

    precision: Tensor  # (neurons, coefficients, coefficients)
    shift: Tensor
    statistics: Tensor | None  # for the likelihood's parameters


def regression(
    view: View, term: Term, neurons: Neurons, with_statistics: bool = False, exact: bool = False
) -> Regression:
    """The target of the potential on ``(delta, c)``, in which the two terms with ``h V m`` cancel.

    Unless it has to be ``exact``, the precision may be approximate in the entries that the guide leaves out.
    """
    sums = sums_of(term, neurons, exact)
    with_statistics = with_statistics and neurons.emission.n_parameters > 0

    def add_up(chunk: Chunk) -> list[Tensor]:
        stack, expectation = _expect(chunk, sums, neurons)
        found = sums.over_bins(stack, expectation)
        return [expectation.statistics, *found] if with_statistics else [*found]

    parts = view.map(add_up)
    totals = [each.double() for each in next(parts)]
    for part in parts:
        totals = [old + new for old, new in zip(totals, part, strict=True)]
    return Regression(*sums.regression(totals[with_statistics:]), totals[0] if with_statistics else None)
