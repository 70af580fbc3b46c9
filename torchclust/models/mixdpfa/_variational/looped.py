"""The steps of a term of few latents on the CPU: compiled loops, between which nothing becomes a tensor.

On ten neurons and a thousand bins, tensors would cost three times as much as the arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.host import as_array, as_doubles
from torchclust.dynamics._arrays import Chains
from torchclust.dynamics._chains import Potentials
from torchclust.likelihoods._arrays import Expected, on_arrays
from torchclust.models.mixdpfa import constants
from torchclust.models.mixdpfa._loops import terms as loops
from torchclust.models.mixdpfa._variational import fluctuations
from torchclust.models.mixdpfa._variational.passes import Pooled
from torchclust.models.mixdpfa._variational.steps import BALANCED, LARGEST_RISE, LEAP, SHORTENINGS, Piece, Steps
from torchclust.models.mixdpfa._variational.view import Chunk, View
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term

_Result = TypeVar("_Result")
_BLOCK_CELLS = 1 << 16  # five such arrays stay in the processor's second cache
_FEWEST_BINS = 256


class _Block(NamedTuple):
    """A stretch of a ``Chunk``."""

    start: int
    stop: int
    counts: np.ndarray
    observed: np.ndarray | None
    mean: np.ndarray | None
    variance: np.ndarray | None

    def take(self, rows: np.ndarray) -> _Block:
        rest = (None if each is None else each[rows] for each in (self.observed, self.mean, self.variance))
        return _Block(self.start, self.stop, self.counts[rows], *rest)


def _blocks(chunk: Chunk) -> Iterator[_Block]:
    counts = chunk.counts.numpy()
    rest = [None if each is None else each.numpy() for each in (chunk.observed, chunk.mean, chunk.variance)]
    neurons, bins = counts.shape
    width = 16 * math.ceil(bins / math.ceil(bins / max(_BLOCK_CELLS // neurons, _FEWEST_BINS)) / 16)
    for start in range(0, bins, width):
        stop = min(start + width, bins)
        observed, mean, variance = (None if each is None else each[:, start:stop] for each in rest)
        seen = np.ascontiguousarray(counts[:, start:stop]), None if observed is None else np.ascontiguousarray(observed)
        yield _Block(chunk.span.start + start, chunk.span.start + stop, *seen, mean, variance)


class _Point(NamedTuple):
    loadings: np.ndarray
    covariance: np.ndarray
    baseline: np.ndarray
    baseline_variance: np.ndarray
    parameters: np.ndarray  # of the likelihood
    latents: Chains
    bursts: Chains | None
    target: tuple[np.ndarray, np.ndarray] | None  # the precision and the shift

    def take(self, rows: np.ndarray, bursts: Chains) -> _Point:
        per_neuron = self.loadings, self.covariance, self.baseline, self.baseline_variance, self.parameters
        return _Point._make((*(values[rows] for values in per_neuron), self.latents, bursts, None))


class _Bursts(NamedTuple):
    """Of some neurons, measured like those of ``fluctuations``."""

    chains: Chains
    bound: np.ndarray
    curvature: np.ndarray
    gradient: np.ndarray


def _joined(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)


def _total(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return sum(parts[1:], parts[0])


class InLoops(Steps[_Point]):
    def __init__(self, view: View, term: Term, neurons: Neurons) -> None:
        super().__init__(view, term)
        self._own = neurons.bursts
        is_small = view.is_kept and view.rows.shape[0] * view.data.n_bins <= 4 * _BLOCK_CELLS
        self._kept = list(_blocks(view.whole())) if is_small else None
        self._likelihood = on_arrays(neurons.emission.likelihood, view.tally)
        self._prior = as_doubles(term.prior_mean), as_doubles(term.loading_sd)
        self._prior_sd = as_doubles(term.prior_sd)
        self._charge = term.occam_cost
        self._baseline_prior = view.state.baseline_prior, BASELINE_SD
        if neurons.bursts is not None and neurons.has_bursts:
            has = as_array(neurons.bursts.has)
            self._bursting = np.flatnonzero(has)
            self._chain_of = has.cumsum() * has - 1
            self._segment = as_array(neurons.bursts.segment)

    def point(self, piece: Piece) -> _Point:
        term, neurons = piece.term, piece.neurons
        bursts = Chains.of(neurons.bursts.process) if neurons.bursts is not None and neurons.has_bursts else None
        target = piece.pooled and tuple(map(as_doubles, piece.pooled.target))
        own = term.loadings, term.covariance, neurons.baseline, neurons.baseline_variance, neurons.emission.parameters
        return _Point._make((*map(as_doubles, own), Chains.of(term.process), bursts, target))

    def parts(self, point: _Point) -> tuple[Term, Neurons]:
        bursts = self._own
        if bursts is not None and point.bursts is not None:
            bursts = bursts._replace(process=point.bursts.process())
        loadings = torch.from_numpy(point.loadings), torch.from_numpy(point.covariance)
        baseline = torch.from_numpy(point.baseline), torch.from_numpy(point.baseline_variance)
        neurons = Neurons(*baseline, self._likelihood.emission(point.parameters), bursts)
        return self._term(*loadings, process=point.latents.process()), neurons

    def pooled(self, point: _Point) -> Pooled:
        return Pooled(Potentials(*map(torch.from_numpy, self._target(point))), None)

    def _target(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        return point.target or self._pooled(point)[1]

    def _map(self, function: Callable[[_Block], _Result]) -> list[_Result]:
        if self._kept is not None:
            return [function(block) for block in self._kept]
        by_chunk = self.view.map(lambda chunk: [function(block) for block in _blocks(chunk)])
        return [result for some in by_chunk for result in some]

    def _expect(
        self, point: _Point, block: _Block, with_statistics: bool = False, chain_of: np.ndarray | None = None
    ) -> tuple[np.ndarray, Expected]:
        """The stack of the latents' moments in a block, and the expected log-likelihood."""
        latents = point.latents.mean, point.latents.covariance, block.start, block.stop
        neurons = point.loadings, point.covariance, point.baseline, point.baseline_variance
        mean, variance, stack = loops.log_rates(*latents, *neurons)
        if block.mean is not None:
            mean += block.mean
            variance += block.variance
        if point.bursts is not None:
            where = self._chain_of if chain_of is None else chain_of, self._segment[block.start : block.stop]
            loops.add_segments(point.bursts.mean[..., 0], *where, mean)
            loops.add_segments(point.bursts.covariance[..., 0, 0], *where, variance)
        moments = mean, variance
        return stack, self._likelihood.expect(block.counts, block.observed, moments, point.parameters, with_statistics)

    def _shares(self, point: _Point, expected: np.ndarray) -> np.ndarray:
        baseline = point.baseline, point.baseline_variance, *self._baseline_prior
        divergences = loops.divergences(point.loadings, point.covariance, *self._prior, *baseline)
        if point.bursts is not None:
            divergences[self._bursting] += point.bursts.divergence + constants.PROCESS_COST
        return expected + self._likelihood.constant(point.parameters) - divergences

    def bounds(self, point: _Point) -> Tensor:
        expected = _total(tuple(self._map(lambda block: self._expect(point, block)[1].value)))
        return torch.from_numpy(self._shares(point, expected))

    def _pooled(self, point: _Point) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        def pool(block: _Block) -> tuple[np.ndarray, ...]:
            stack, found = self._expect(point, block)
            return found.value, *loops.pooled(stack, found.gradient, found.curvature, point.loadings, point.covariance)

        values, precisions, shifts = zip(*self._map(pool), strict=True)
        return _total(values), (_joined(precisions), _joined(shifts))

    def measured(self, point: _Point) -> tuple[_Point, float]:
        expected, target = self._pooled(point)
        bound = self._shares(point, expected).sum() - point.latents.divergence[0]
        return point._replace(target=target), float(bound) - self._charge

    def with_latents(self, point: _Point, step: float, learn: bool) -> _Point:
        old = point.latents
        if not old.mean.shape[2]:
            return point
        target = self._target(point)
        first = as_array(self.view.data.first)
        kernel = old.kernel_after(min(step, 1.0) * learn)
        precision, held, change = loops.toward(old.precision, old.shift, old.mean, *target, min(step, 1.0))
        for _ in range(SHORTENINGS):
            new = old.inferred(kernel, precision, held + step * change, first)
            rise = loops.rises(point.loadings, new.mean, old.mean, LARGEST_RISE)
            if not rise.max() > LEAP:
                break
            change *= (LARGEST_RISE / np.maximum(rise, LARGEST_RISE))[:, None]
        return point._replace(latents=new, target=None)

    def with_loadings(self, point: _Point, step: float, learn_emission: bool) -> _Point:
        learns = learn_emission and point.parameters.size > 0

        def add_up(block: _Block) -> tuple[np.ndarray, ...]:
            stack, found = self._expect(point, block, learns)
            sums = loops.regression(stack, found.gradient, found.curvature, point.baseline, point.loadings)
            return (*sums, found.statistics) if learns and found.statistics is not None else sums

        precision, shift, *statistics = map(_total, zip(*self._map(add_up), strict=True))
        target, variance, covariance = loops.newton(precision, shift, *self._prior, *self._baseline_prior)
        current = point.baseline, point.loadings
        baseline, loadings = loops.cautious(target, *current, point.latents.mean, step, LARGEST_RISE)
        if step < 1:
            covariance = point.covariance + step * (covariance - point.covariance)
            variance = point.baseline_variance + step * (variance - point.baseline_variance)
        parameters = point.parameters
        if learns:
            parameters = self._likelihood.improved(parameters, statistics[0], min(step, 1.0))
        return _Point(loadings, covariance, baseline, variance, parameters, point.latents, point.bursts, None)

    def balanced(self, point: _Point) -> _Point:
        is_free = ~self._prior[0].any(0)
        if not is_free.any():
            return point
        power = (point.covariance.diagonal(0, 1, 2) + point.loadings**2).sum(0) / len(point.loadings)
        factor = np.ones(len(power))
        factor[is_free] = np.sqrt(power[is_free]) / self._prior_sd[is_free]
        if abs(factor - 1).max() < BALANCED:
            return point
        covariance = point.covariance / (factor[:, None] * factor)
        latents = point.latents.scaled(factor)
        return point._replace(loadings=point.loadings / factor, covariance=covariance, latents=latents)

    def with_bursts(self, point: _Point, learn: bool) -> _Point:
        if point.bursts is None:
            return point
        old = self._measured_bursts(point, self._bursting, point.bursts)
        return point._replace(
            bursts=self._burst_step(point, self._bursting, old, learn, fluctuations.STEP_SIZES), target=None
        )

    def _measured_bursts(self, point: _Point, rows: np.ndarray, bursts: Chains) -> _Bursts:
        some = point.take(rows, bursts)
        chain_of = np.arange(len(rows))

        def add_up(block: _Block) -> tuple[int, np.ndarray, np.ndarray]:
            found = self._expect(some, block.take(rows), chain_of=chain_of)[1]
            segment = self._segment[block.start : block.stop]
            return segment[0], found.value, loops.sum_segments(found.curvature, found.gradient, segment)

        parts = self._map(add_up)
        sums = np.zeros((2, *bursts.mean.shape[:2]))
        for start, _, part in parts:
            sums[:, :, start : start + part.shape[2]] += part
        fit = _total(tuple(value for _, value, _ in parts))
        return _Bursts(bursts, np.where(np.isnan(fit), -np.inf, fit) - bursts.divergence, sums[0], sums[1])

    def _burst_step(
        self, point: _Point, rows: np.ndarray, old: _Bursts, learn: bool, sizes: tuple[float, ...]
    ) -> Chains:
        """The twin of the step in ``fluctuations``."""
        chains = old.chains
        kernel = chains.kernel_after(sizes[0] * learn).copy()  # the rows of those that do worse are overwritten
        if learn and self._segment.searchsorted(1) >= fluctuations.DRIFT_BINS:
            kernel[0] = np.maximum(kernel[0], fluctuations.FASTEST_DRIFT)
        target = old.curvature * chains.mean[..., 0] + np.minimum(old.gradient, 2 * old.curvature + 2)
        precision = chains.precision + sizes[0] * (old.curvature[..., None, None] - chains.precision)
        shift = chains.shift + sizes[0] * (target[..., None] - chains.shift)
        new = chains.inferred(kernel, precision, shift, np.arange(shift.shape[1]) == 0)
        if len(
            worse := np.flatnonzero(self._measured_bursts(point, rows, new).bound < old.bound - fluctuations.ROUNDING)
        ):
            kept = _Bursts(chains.take(worse), old.bound[worse], old.curvature[worse], old.gradient[worse])
            shorter = self._burst_step(point, rows[worse], kept, learn, sizes[1:]) if sizes[1:] else kept.chains
            new.overwrite(worse, shorter)
        return new
