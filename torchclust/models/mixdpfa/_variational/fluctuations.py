"""Each neuron's own fluctuations, which would otherwise claim a cluster or a shared factor.

Bursts and drift are the same kind of process, on short and on long segments of time. Given the rest of the log rate,
the neurons' processes are independent, so each neuron keeps a step only if it raises its own bound. The steps are
those of ``ascent`` for a loading of one: a segment's potential moves toward ``precision = h``, ``shift = g + h u``,
with the gradient ``g`` and the curvature ``h`` summed over its bins.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchclust._utils import parallel, trees
from torchclust.data._counts import Counts
from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa import _segments as segments
from torchclust.models.mixdpfa import constants
from torchclust.models.mixdpfa._variational import passes
from torchclust.models.mixdpfa._variational.view import Chunk, View
from torchclust.models.mixdpfa.state import Neurons, Own, Term

_BURST_BINS = 2  # what is confined to one bin is the negative binomial's job
_MOST_CELLS = 1 << 20  # neurons x segments; a larger recording gets longer segments
DRIFT_BINS = 16
_DRIFT_SEGMENTS = 32, 256  # the fewest and the most
FASTEST_DRIFT = 0.5  # decay per segment
# The grid on which a new process's kernel is chosen: time scales in segments, and variances in log rate.
_TIME_SCALES = 0.7, 2.0, 6.0, 20.0, 60.0, 200.0
_VARIANCES = 0.002, 0.006, 0.02, 0.05, 0.12, 0.3, 0.7, 1.5
_KEPT = 1.0, 0.5, 0.1  # shares of the dispersion
_BANDS = 16
STEP_SIZES = 0.9, 0.3
ROUNDING = 1e-4  # nats
_Result = TypeVar("_Result")


class Background:
    """Some neurons' counts, and their log rates without the process. Kept, where the data fit in memory."""

    def __init__(self, data: Counts, during: Callable[[slice], Chunk], emission: Emission) -> None:
        self.data = data
        self.emission = emission
        self._spans = list(data.spans(len(emission.parameters)))
        self._during = during
        self._kept = list(parallel.mapped(during, self._spans)) if data.is_resident else None

    def map(self, function: Callable[[Chunk], _Result]) -> Iterator[_Result]:
        """Walk through time, on all cores."""
        if self._kept is not None:
            return parallel.mapped(function, self._kept)
        return parallel.mapped(lambda span: function(self._during(span)), self._spans)

    def take(self, rows: Tensor) -> Background:
        twin = copy.copy(self)
        twin.emission = self.emission.take(rows)
        twin._during = lambda span: self._during(span).take(rows)  # noqa: SLF001
        twin._kept = self._kept and [chunk.take(rows) for chunk in self._kept]  # noqa: SLF001
        return twin


def beside_term(view: View, term: Term, neurons: Neurons) -> Background:
    """What the neurons' bursts have to improve on."""
    added = passes.log_rates(term, neurons)
    return Background(view.data, lambda span: added(view.chunk(span)), neurons.emission)


class _Measured(NamedTuple):
    """Arrays of shape (neurons, ...)."""

    process: Process
    bound: Tensor  # up to a constant
    curvature: Tensor  # (neurons, segments): minus the second derivative of the expected log-likelihood
    gradient: Tensor


def _width(segment: Tensor) -> int:
    return int(torch.searchsorted(segment, 1))


@lru_cache(maxsize=4)
def _first(segments: int, device: torch.device) -> Tensor:
    """A neuron's own process runs on through the gaps between trials."""
    with torch.inference_mode(False):
        return torch.arange(segments, device=device) == 0


def _solved(kernel: Kernel, potentials: Potentials) -> Process:
    return infer(kernel, potentials, _first(potentials.shift.shape[1], kernel.decay.device))


def _resting(data: Counts, kernel: Kernel, width: int, active: Tensor | None) -> Own:
    zeros = kernel.decay.new_zeros(len(kernel.decay), math.ceil(data.n_bins / width), 1)
    potentials = Potentials(zeros[..., None], zeros)
    covariance = zeros[..., None] + kernel.variance[:, None, None]
    process = Process(kernel, potentials, zeros, covariance, zeros[:, 0, 0], kernel)
    return Own(process, torch.arange(data.n_bins, device=data.device) // width, active)


def new_drift(data: Counts, old: Own | None = None) -> Own:
    """Drift that has seen no data, with the kernel of an old one."""
    ones = torch.ones_like(data.log_mean)[:, None]
    kernel = Kernel.of(0.8 * ones, 0.02 * ones, AR1()) if old is None else old.process.kernel
    fewest, most = _DRIFT_SEGMENTS
    segments = min(max(_MOST_CELLS // data.recording.n_neurons, fewest), most)
    return _resting(data, kernel, max(DRIFT_BINS, math.ceil(data.n_bins / segments)), None)


def new_bursts(data: Counts, old: Own | None = None) -> Own:
    """Bursts that have seen no data: of no neuron yet, or with an old one's neurons and time scales."""
    width = max(_BURST_BINS, math.ceil(data.recording.n_neurons * data.n_bins / _MOST_CELLS / 2))
    if old is None:
        nothing = data.log_mean.new_zeros(0, 1)
        return _resting(
            data, Kernel.of(nothing, nothing, AR1()), width, torch.zeros_like(data.log_mean, dtype=torch.bool)
        )
    kernel = old.process.kernel
    return _resting(
        data, kernel._replace(decay=(kernel.decay ** (width / _width(old.segment))).clamp(min=0.01)), width, old.active
    )


def _sums(own: Own, width: int, background: Background) -> tuple[Tensor, Tensor, Tensor]:
    """Each neuron's expected log-likelihood, and per segment its curvature and gradient."""

    def of_chunk(chunk: Chunk) -> tuple[int, Tensor, Tensor, Tensor]:
        assert chunk.mean is not None and chunk.variance is not None
        moments = chunk.mean, chunk.variance
        if len(own.process.mean):
            moments = chunk.mean.clone(), chunk.variance.clone()
            own.add_to(*moments, chunk.span)
        expectation = background.emission.expect(chunk.counts, chunk.observed, *moments)
        curvature, gradient = (
            segments.sums(each, chunk.span, width) for each in (expectation.curvature, expectation.gradient)
        )
        return chunk.span.start // width, expectation.value, curvature, gradient

    parts = background.map(of_chunk)
    _, fit, curvature, gradient = next(parts)
    if missing := own.process.mean.shape[1] - curvature.shape[1]:
        curvature, gradient = (torch.nn.functional.pad(each, (0, missing)) for each in (curvature, gradient))
    for start, value, own_curvature, own_gradient in parts:
        fit = fit + value
        curvature[:, start : start + own_curvature.shape[1]] += own_curvature
        gradient[:, start : start + own_curvature.shape[1]] += own_gradient
    return fit.nan_to_num(nan=-math.inf), curvature, gradient


def _toward(old: _Measured, size: float) -> Potentials:
    precision, shift = old.process.potentials
    curvature = old.curvature.double()[..., None]
    gradient = old.gradient.minimum(2 * old.curvature + 2)  # a longer Newton step on exp overshoots
    target = (curvature * old.process.mean).add_(gradient[..., None])
    return Potentials(precision.lerp(curvature[..., None], size), shift.lerp(target, size))


class _Ascent:
    """Steps on the processes of neurons that all have one."""

    def __init__(self, segment: Tensor, learn: bool) -> None:
        self._segment = segment
        self._width = _width(segment)
        self._learn = learn

    def measure(self, process: Process, background: Background) -> _Measured:
        fit, curvature, gradient = _sums(Own(process, self._segment), self._width, background)
        return _Measured(process, fit - process.divergence, curvature, gradient)

    def _tried(self, old: _Measured, background: Background, size: float) -> _Measured:
        process = old.process
        kernel = process.kernel.toward(process.better_kernel, size * self._learn)
        if self._width >= DRIFT_BINS and self._learn:
            kernel = kernel._replace(decay=kernel.decay.clamp(min=FASTEST_DRIFT))
        return self.measure(_solved(kernel, _toward(old, size)), background)

    def step(self, old: _Measured, background: Background, sizes: tuple[float, ...] = STEP_SIZES) -> _Measured:
        """A natural-gradient step. The neurons whose bound it lowers take a shorter one, or else none."""
        new = self._tried(old, background, sizes[0])
        if not len(rows := (new.bound < old.bound - ROUNDING).nonzero()[:, 0]):
            return new
        kept = trees.mapped(old, lambda values: values.index_select(0, rows))
        if sizes[1:]:
            kept = self.step(kept, background.take(rows), sizes[1:])
        return trees.zipped([new, kept], lambda pair: pair[0].index_copy(0, rows, pair[1]))


def improved(own: Own, background: Background, learn: bool = True, steps: int = 1) -> Own:
    """Raise the bound of neurons that all have the process."""
    ascent = _Ascent(own.segment, learn)
    measured = ascent.measure(own.process, background)
    for _ in range(steps):
        measured = ascent.step(measured, background)
    return own._replace(process=measured.process)


def without(own: Own) -> Own:
    """The same neurons, none of them with the process."""
    if not len(own.process.mean):
        return own
    return Own(trees.mapped(own.process, lambda values: values[:0].clone()), own.segment, torch.zeros_like(own.has))


class Prospect(NamedTuple):
    """What a new process would do for each neuron, by Whittle's approximation."""

    kernel: Kernel
    gain: Tensor  # nats
    kept: Tensor  # the share of the dispersion that it would not replace
    curvature: Tensor  # (neurons, segments)

    def begun(self, which: Tensor, segment: Tensor) -> Own:
        """The processes of some neurons, still at zero, but already as certain as their data will make them."""
        kernel = trees.mapped(self.kernel, lambda values: values[which])
        curvature = self.curvature[which].double()
        process = _solved(kernel, Potentials(curvature[..., None, None], 0 * curvature[..., None]))
        return Own(process, segment, torch.ones_like(process.divergence, dtype=torch.bool))


class _Grid(NamedTuple):
    """The kernels among which a new process's is chosen, and the bands of frequencies in which they are compared."""

    decay: Tensor  # (kernels,)
    variance: Tensor
    kept: Tensor
    spectrum: Tensor  # (kernels, bands)
    in_band: Tensor  # (frequencies, bands)
    counts: Tensor  # (bands,)


@lru_cache(maxsize=4)
def _grid(length: int, device: torch.device) -> _Grid:
    harmonics = torch.arange(1.0, length // 2 + 1, dtype=torch.float32, device=device)
    band = (harmonics.log() * (_BANDS / math.log(len(harmonics) + 2))).long()
    in_band = (band[:, None] == torch.arange(_BANDS, device=device)).float()
    counts = in_band.sum(0)
    angle = 2 * math.pi / length * (harmonics @ in_band) / counts.clamp(min=1)
    time_scale, variance, kept = torch.cartesian_prod(*map(counts.new_tensor, (_TIME_SCALES, _VARIANCES, _KEPT))).T
    decay = (-1 / time_scale).exp()[:, None]
    spectrum = variance[:, None] * (1 - decay**2) / (1 + decay**2 - 2 * decay * angle.cos())
    return _Grid(decay[:, 0].double(), variance.double(), kept, spectrum, in_band, counts)


def prospect(own: Own, background: Background) -> Prospect:
    """Choose each neuron's kernel from a grid.

    Without a process, the gradient over the root of the mean curvature h is white, of variance one. A process of
    spectrum S adds h S to that, and may replace a part of the white variance that the dispersion stands for.
    """
    width = _width(own.segment)
    _, curvature, gradient = _sums(without(own), width, background)
    grid = _grid(curvature.shape[1], curvature.device)
    mean_curvature = curvature.mean(1, keepdim=True).clamp(min=1e-9)
    spectrum = torch.fft.rfft(gradient, norm="ortho")[:, 1:]
    power = (spectrum.real.square() + spectrum.imag.square()) @ grid.in_band / mean_curvature
    dispersion = 0.0 if background.emission.dispersion is None else background.emission.dispersion.float()[:, None]
    replaceable = (dispersion * mean_curvature / width).clamp(max=0.9)
    total = (1 - replaceable * (1 - grid.kept))[..., None].addcmul(mean_curvature[..., None], grid.spectrum)
    gain, best = (((1 - 1 / total) @ power[..., None])[..., 0] - total.log_() @ grid.counts).max(1)
    kernel = Kernel.of(grid.decay[best, None], grid.variance[best, None], AR1())
    return Prospect(kernel, gain.double().nan_to_num(0.0) - constants.PROCESS_COST, grid.kept[best].double(), curvature)
