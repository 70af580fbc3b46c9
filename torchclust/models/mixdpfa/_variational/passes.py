"""The passes over a term's neurons and bins, which give its bound and the targets of ``ascent``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchclust._utils.host import Array, double, either, identity, library
from torchclust.dynamics._chains import Potentials
from torchclust.likelihoods import Expectation
from torchclust.models.mixdpfa._moments import Coefficients, coefficients, features, packing
from torchclust.models.mixdpfa._variational.view import Chunk, View
from torchclust.models.mixdpfa.state import Neurons, Term

_Result = TypeVar("_Result")


def _coefficients(term: Term, neurons: Neurons) -> Coefficients:
    return coefficients(term.loadings, term.covariance, term.process, (neurons.baseline, neurons.baseline_variance))


def log_rates(view: View, term: Term, neurons: Neurons) -> Callable[[slice], Chunk]:
    """A function from a stretch of time to the moments of its log rates, but for the bursts."""
    weights = _coefficients(term, neurons)

    def during(span: slice) -> Chunk:
        chunk = view.chunk(span)
        mean, variance = weights.added_to(chunk.mean, chunk.variance, features(term.process, chunk.known, span))
        return chunk._replace(mean=mean, variance=variance)

    return during


def _expect(chunk: Chunk, weights: Coefficients, stack: Tensor, neurons: Neurons) -> Expectation:
    mean, variance = weights.added_to(chunk.mean, chunk.variance, stack)
    if neurons.bursts is not None:
        neurons.bursts.add_to(mean, variance, chunk.span)
    return neurons.emission.expect(chunk.counts, chunk.observed, mean, variance)


def evaluate(view: View, term: Term, neurons: Neurons, read: Callable[[Expectation], _Result]) -> Iterator[_Result]:
    """Walk through time, and read something off the expected log-likelihood of each stretch."""
    weights = _coefficients(term, neurons)
    return view.map(
        lambda chunk: read(_expect(chunk, weights, features(term.process, chunk.known, chunk.span), neurons))
    )


def total(parts: Iterator[Tensor]) -> Tensor:
    return sum(parts, next(parts).double())


class Pooled(NamedTuple):
    """What the neurons say of the latents."""

    expected: Tensor  # (neurons,): the expected log-likelihood, without its constant
    target: Potentials
    crossed: Tensor | None  # (pairs, bins): the precision between the latents, which a factorised guide leaves out


@either
def _potentials(weighted: Array, pulled: Array, stack: Array, latents: int, diagonal: bool) -> tuple[Array, Array]:
    """From the sums over neurons of ``h`` times the coefficients of the variance, and of ``g m``."""
    count = len(pulled)
    known = count - latents
    u = stack[:count]
    if diagonal:
        precision = weighted[:latents]
        shift = pulled[known:] + (precision - weighted[latents + known :]) * u[known:]
        return double(precision)[..., None, None], double(shift)[..., None]
    squares = len(packing(latents).left)
    weighted[latents:squares] /= 2
    weighted[squares + count :] /= 2
    precision = weighted[packing(latents).entry]
    spread = weighted[squares + packing(count).entry[known:]]
    shift = pulled[known:] - (spread * u).sum(1) + (precision * u[known:]).sum(1)
    return double(precision.swapaxes(0, 2))[None], double(shift.T)[None]


def pooled(view: View, term: Term, neurons: Neurons) -> Pooled:
    weights = _coefficients(term, neurons)
    process = term.process
    means = weights.of_mean[:, :-1].T
    squares = weights.of_variance[:, 1:].T
    products = None
    if process.is_factorised:
        left, right = (side[process.size :] + term.n_known for side in packing(process.size)[:2])
        products = means[left] * means[right]

    def pool(chunk: Chunk) -> Pooled:
        stack = features(process, chunk.known, chunk.span)
        expectation = _expect(chunk, weights, stack, neurons)
        curvature = expectation.curvature
        sums = squares @ curvature, means @ expectation.gradient
        target = Potentials(*_potentials(*sums, stack, process.size, process.is_factorised))
        return Pooled(expectation.value, target, None if products is None else products @ curvature)

    parts = list(view.map(pool))
    if len(parts) == 1:
        return parts[0]
    target = Potentials(*(torch.cat(each, 1) for each in zip(*(part.target for part in parts), strict=True)))
    crossed = None if products is None else torch.cat([part.crossed for part in parts], 1)  # type: ignore[misc]
    return Pooled(total(part.expected for part in parts), target, crossed)


class Regression(NamedTuple):
    """The target of the potential on each neuron's baseline and loadings."""

    precision: Tensor  # (neurons, coefficients, coefficients)
    shift: Tensor
    statistics: Tensor | None  # for the likelihood's parameters


@either
def _regression(
    weighted: Array, pulled: Array, baseline: Array, loadings: Array, latents: int, diagonal: bool
) -> tuple[Array, Array]:
    """From the sums over bins of ``h`` times the features, and of ``g`` times the first few."""
    xp = library(weighted)
    count = loadings.shape[1]
    within = packing(latents, diagonal)
    products = count + 1 + len(within.left)
    precision = xp.empty((len(weighted), count + 1, count + 1), dtype=weighted.dtype, device=weighted.device)
    precision[:, 0, 0] = weighted[:, count]
    precision[:, 0, 1:] = precision[:, 1:, 0] = weighted[:, :count]
    precision[:, 1:, 1:] = weighted[:, products + packing(count).entry]
    current = xp.concatenate([baseline[:, None], loadings], 1)
    shift = xp.concatenate([pulled[:, count:], pulled[:, :count]], 1) + (precision @ current[..., None])[..., 0]
    of_covariances = weighted[:, count + 1 + within.entry]
    start = count + 1 - latents
    precision[:, start:, start:] += of_covariances * identity(latents, weighted) if diagonal else of_covariances
    return precision, shift


def regression(view: View, term: Term, neurons: Neurons, with_statistics: bool = False) -> Regression:
    """The target of the potential on ``(delta, c)``, in which the two terms with ``h V m`` cancel."""
    weights = _coefficients(term, neurons)
    process = term.process
    with_statistics = with_statistics and neurons.emission.n_parameters > 0

    def sums(chunk: Chunk) -> list[Tensor]:
        stack = features(process, chunk.known, chunk.span, all_products=True)
        expectation = _expect(chunk, weights, stack, neurons)
        found = [expectation.curvature @ stack.T, expectation.gradient @ stack[: weights.of_mean.shape[1]].T]
        return [*found, expectation.statistics] if with_statistics else found

    parts = view.map(sums)
    totals = [each.double() for each in next(parts)]
    for part in parts:
        totals = [old + new for old, new in zip(totals, part, strict=True)]
    arguments = neurons.baseline, term.loadings, process.size, process.is_factorised
    precision, shift = _regression(totals[0], totals[1], *arguments)
    return Regression(precision, shift, totals[2] if with_statistics else None)
