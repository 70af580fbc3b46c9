"""Each neuron's own fluctuations, which would otherwise claim a cluster or a shared factor.

Bursts and drift are the same kind of process, on short and on long segments of time. Given the rest of the log rate,
the neurons' processes are independent, so each neuron keeps a step only if it raises its own bound. The steps are
those of ``ascent`` for a loading of one: a segment's potential moves toward ``precision = h``, ``shift = g + h u``,
with the gradient ``g`` and the curvature ``h`` summed over its bins.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust._utils import trees
from torchclust.data._counts import Counts
from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational.view import Chunk
from torchclust.models.mixdpfa.state import Own

_BURST_BINS = 2  # what is confined to one bin is the negative binomial's job
_MOST_BURST_CELLS = 1 << 20  # neurons x segments; a larger recording gets longer segments
_DRIFT_BINS = 16
_MOST_DRIFT_SEGMENTS = 256
_FASTEST_DRIFT = 0.5  # decay per segment
# The grid on which a new process's kernel is chosen: time scales in segments, and variances in log rate.
_TIME_SCALES = 0.7, 2.0, 6.0, 20.0, 60.0, 200.0
_VARIANCES = 0.002, 0.006, 0.02, 0.05, 0.12, 0.3, 0.7, 1.5
_KEPT = 1.0, 0.5, 0.1  # shares of the dispersion
_BANDS = 16


class Background:
    """Some neurons' counts, and their log rates without the process. Kept, where the data fit in memory."""

    def __init__(self, data: Counts, walk: Callable[[], Iterable[Chunk]], emission: Emission) -> None:
        self.data = data
        self.emission = emission
        kept = list(walk()) if data.is_resident else None
        self.walk = walk if kept is None else lambda: kept

    def take(self, which: Tensor) -> Background:
        """The neurons of a mask."""
        if which.all():
            return self
        rows = which.nonzero()[:, 0]
        return Background(self.data, lambda: (chunk.take(rows) for chunk in self.walk()), self.emission.take(rows))


class _Measured(NamedTuple):
    """Arrays of shape (neurons, ...)."""

    process: Process
    bound: Tensor  # up to a constant
    curvature: Tensor  # (neurons, segments): minus the second derivative of the expected log-likelihood
    gradient: Tensor


def _width(own: Own) -> int:
    return int((own.segment == 0).sum())


def _solved(kernel: Kernel, potentials: Potentials) -> Process:
    """A neuron's own process runs on through the gaps between trials."""
    segments = potentials.shift.shape[1]
    return infer(kernel, potentials, torch.arange(segments, device=kernel.decay.device) == 0)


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
    return _resting(data, kernel, max(_DRIFT_BINS, math.ceil(data.n_bins / _MOST_DRIFT_SEGMENTS)), None)


def new_bursts(data: Counts, old: Own | None = None) -> Own:
    """Bursts that have seen no data: of no neuron yet, or with an old one's neurons and time scales."""
    width = max(_BURST_BINS, math.ceil(data.recording.n_neurons * data.n_bins / _MOST_BURST_CELLS / 2))
    if old is None:
        nothing = data.log_mean.new_zeros(0, 1)
        return _resting(
            data, Kernel.of(nothing, nothing, AR1()), width, torch.zeros_like(data.log_mean, dtype=torch.bool)
        )
    kernel = old.process.kernel
    return _resting(
        data, kernel._replace(decay=(kernel.decay ** (width / _width(old))).clamp(min=0.01)), width, old.active
    )


def _segment_sums(values: Tensor, span: slice, width: int, totals: Tensor) -> None:
    """Add a chunk's (neurons, bins) values to the totals of the segments that they lie in."""
    padded = torch.nn.functional.pad(values, (span.start % width, -span.stop % width))
    sums = padded[:, 0::2] + padded[:, 1::2] if width == 2 else padded.unflatten(1, (-1, width)).sum(2)
    totals[:, span.start // width : span.start // width + sums.shape[1]] += sums


def _sums(own: Own, background: Background, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each neuron's expected log-likelihood, and per segment its curvature and gradient."""
    width = _width(own)
    curvature, gradient = torch.zeros(2, count, own.process.mean.shape[1], device=own.segment.device)
    fit = torch.zeros(count, dtype=torch.float64, device=own.segment.device)
    for chunk in background.walk():
        mean = chunk.mean
        variance = chunk.variance
        if len(own.process.mean):
            mean = mean.clone()
            variance = variance.clone()
            own.add_to(mean, variance, chunk.span)
        expectation = background.emission.expect(chunk.counts, chunk.observed, mean, variance)
        fit += expectation.value
        _segment_sums(expectation.curvature, chunk.span, width, curvature)
        _segment_sums(expectation.gradient, chunk.span, width, gradient)
    return fit.nan_to_num(nan=-math.inf), curvature, gradient


def _measure(process: Process, segment: Tensor, background: Background) -> _Measured:
    fit, curvature, gradient = _sums(Own(process, segment), background, len(process.mean))
    return _Measured(process, fit - process.divergence, curvature, gradient)


def _step(old: _Measured, segment: Tensor, background: Background, size: float, learn: bool) -> _Measured:
    """A natural-gradient step of this size, kept by the neurons whose bound it raises."""
    process = old.process
    kernel = process.kernel.toward(process.better_kernel, size * learn)
    if int((segment == 0).sum()) >= _DRIFT_BINS and learn:
        kernel = kernel._replace(decay=kernel.decay.clamp(min=_FASTEST_DRIFT))
    curvature = old.curvature.double()[..., None]
    gradient = torch.minimum(old.gradient[..., None], 2 * curvature + 2)  # a longer Newton step on exp would overshoot
    potentials = Potentials(
        process.potentials.precision.lerp(curvature[..., None], size),
        process.potentials.shift.lerp(gradient + curvature * process.mean, size),
    )
    new = _measure(_solved(kernel, potentials), segment, background)
    better = new.bound > old.bound
    if better.all():
        return new
    return trees.zipped([new, old], lambda pair: torch.where(better.view(-1, *[1] * (pair[0].dim() - 1)), *pair))


def _short_step(old: _Measured, which: Tensor, segment: Tensor, background: Background, learn: bool) -> _Measured:
    rows = which.nonzero()[:, 0]
    new = _step(trees.mapped(old, lambda values: values[rows]), segment, background.take(which), 0.3, learn)
    return trees.zipped([old, new], lambda pair: pair[0].index_copy(0, rows, pair[1]))


def _steps(process: Process, segment: Tensor, background: Background, count: int, learn: bool) -> _Measured:
    """Full steps, then a short one for the neurons that overshot."""
    measured = _measure(process, segment, background)
    for _ in range(count):
        before = measured.bound
        measured = _step(measured, segment, background, 0.9, learn)
        if (stuck := measured.bound <= before).any():
            measured = _short_step(measured, stuck, segment, background, learn)
    return measured


def improved(own: Own, background: Background, learn: bool = True, steps: int = 1) -> Own:
    """Raise the bound of neurons that all have the process."""
    return own._replace(process=_steps(own.process, own.segment, background, steps, learn).process)


def without(own: Own) -> Own:
    """The same neurons, none of them with the process."""
    nobody = torch.zeros_like(own.has)
    return Own(own.process.take(nobody.nonzero()[:, 0]), own.segment, nobody)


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


def prospect(own: Own, background: Background) -> Prospect:
    """Choose each neuron's kernel from a grid.

    Without a process, the gradient over the root of the mean curvature h is white, of variance one. A process of
    spectrum S adds h S to that, and may replace a part of the white variance that the dispersion stands for.
    """
    _, curvature, gradient = _sums(without(own), background, len(own.has))
    segments = curvature.shape[1]
    device = curvature.device
    mean_curvature = curvature.mean(1).clamp(min=1e-9)
    power = torch.fft.rfft(gradient)[:, 1:].abs().square() / (segments * mean_curvature[:, None])
    harmonics = torch.arange(1.0, power.shape[1] + 1, device=device)
    band = (harmonics.log() * (_BANDS / math.log(len(harmonics) + 2))).long()
    in_band = (band[:, None] == torch.arange(_BANDS, device=device)).float()
    counts = in_band.sum(0)
    power = (power @ in_band)[:, None]
    angle = 2 * math.pi / segments * (harmonics @ in_band) / counts.clamp(min=1)
    grid = torch.cartesian_prod(*(torch.tensor(axis, device=device) for axis in (_TIME_SCALES, _VARIANCES, _KEPT)))
    time_scale, variance, kept = grid.T
    decay = (-1 / time_scale).exp()[:, None]
    spectrum = variance[:, None] * (1 - decay**2) / (1 + decay**2 - 2 * decay * angle.cos())
    dispersion = 0.0 if background.emission.dispersion is None else background.emission.dispersion.float()
    replaceable = (dispersion * mean_curvature / _width(own)).clamp(max=0.9)
    total = (1 - replaceable[:, None] * (1 - kept))[..., None] + mean_curvature[:, None, None] * spectrum
    gain, best = (power * (1 - 1 / total) - counts * total.log()).sum(2).max(1)
    kernel = Kernel.of(decay[best].double(), variance[best, None].double(), AR1())
    return Prospect(kernel, gain.double().nan_to_num(0.0) - rules.BURST_COST, kept[best].double(), curvature)
