"""A recording at every time scale, as whitened spectra.

At the scale of ``width`` bins, a neuron's counts are summed over that many bins, put through a square root that evens
out their noise, and taken relative to what its mean rate and the covariates predict. Dividing by a power of the
neuron's own smoothed spectrum then keeps its bursts, rhythm or drift from outweighing all other frequencies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchclust._utils import parallel
from torchclust.data import _counts as counts_module
from torchclust.data._counts import Counts

_FEWEST_SAMPLES = 12  # at the slowest scale
_FEWEST_FREQUENCIES = 4  # in a band over which a spectrum is smoothed
_MOST_KEPT_CELLS = 1 << 25  # neurons x samples at one scale; the spectra of so many take 64 MiB
_SHORTEST_SEGMENT = 256  # samples, however many neurons there are
# Of the smoothed spectrum. One half would flatten it, and so lift the frequencies that hold only noise as well.
_WHITENING_POWER = 1 / 3
_OFFSET = 3 / 8  # Anscombe's

_PADDED = 512  # samples, from which a segment is padded to a length that transforms fast
_ENVELOPE_BANDS = 256  # per segment, where there are several

# The counts of some rows in a span, without any fluctuations; a single column, where they are constant.
Expected = Callable[[slice, slice], Tensor]


def _root(counts: Tensor) -> Tensor:
    return (counts + _OFFSET).sqrt_().sub_(math.sqrt(_OFFSET))


def _mean_root(expected: Tensor) -> Tensor:
    """The Poisson expectation of ``_root``: exact for small and for large rates, and within 4% between."""
    return expected / ((expected + 1 + _OFFSET).sqrt_() + math.sqrt(_OFFSET))


def squared_size(spectra: Tensor) -> Tensor:
    return spectra.real.square().addcmul_(spectra.imag, spectra.imag)


def _segments(bins: int, neurons: int) -> int:
    return max(1, math.ceil(bins / max(counts_module.RESIDENT_CELLS // neurons, _SHORTEST_SEGMENT)))


def _whitening(power: Tensor) -> Tensor:
    """Gains that are constant within octaves, and leave each neuron with unit power and without its mean."""
    edges = [power.shape[1]]
    while edges[-1] // 2 > _FEWEST_FREQUENCIES:
        edges.append(edges[-1] // 2)
    octave = np.searchsorted([1, *edges[:0:-1]], np.arange(power.shape[1]), "right")  # the mean's is zero
    within = power.new_tensor(octave[:, None] == np.arange(1, len(edges) + 1))
    total = power @ within
    gains = torch.where(total > 0, total / within.sum(0), math.inf) ** -_WHITENING_POWER
    return gains / (gains**2 * total).sum(1, keepdim=True).sqrt().clamp(min=1e-30) @ within.T


class _Sums(NamedTuple):
    """Of shape (neurons, samples); ``expected`` may have one column."""

    counts: Tensor
    expected: Tensor
    width: int = 1

    def over(self, width: int) -> _Sums:
        if width == self.width:
            return self
        end = self.counts.shape[1] // 2 * 2

        def paired(values: Tensor) -> Tensor:
            return 2 * values if values.shape[1] == 1 else values[:, 0:end:2] + values[:, 1:end:2]

        return _Sums(paired(self.counts), paired(self.expected), 2 * self.width).over(width)


def _read(data: Counts, expected: Expected, rows: slice, span: slice) -> _Sums:
    counts, observed = data.read(rows, span)
    rates = expected(rows, span)
    return _Sums(counts, rates if observed is None else rates * observed)


def _row_blocks(neurons: int, bins: int) -> list[slice]:
    rows = max(1, counts_module.RESIDENT_CELLS // (8 * bins))
    return [slice(start, start + rows) for start in range(0, neurons, rows)]


def _side_by_side(spectra: Tensor) -> Tensor:
    return torch.cat([spectra.real, spectra.imag], -1)


def as_complex(spectra: Tensor) -> Tensor:
    """From real and imaginary parts that lie side by side."""
    return torch.complex(*spectra.chunk(2, -1))


class Scale:
    """One time scale. A recording that is too long for memory is cut into segments.

    Their spectra are kept at half precision, or, if even that is too much, computed anew on each pass. In that case
    the finest scale takes only every second to fourth, which leaves it as powerful as the next is on all of them.
    """

    def __init__(self, data: Counts, expected: Expected, width: int, n_segments: int) -> None:
        self.data = data
        self.width = width
        self._expected = expected
        self._used = data.n_bins // width // n_segments
        self._covered = self._used * n_segments
        cells = data.n_neurons * self._covered
        self._stride = (
            min(math.ceil(n_segments * counts_module.RESIDENT_CELLS / _MOST_KEPT_CELLS), 4) if width == 1 else 1
        )
        self.n_segments = math.ceil(n_segments / self._stride)
        self.n_samples = self._used * self.n_segments
        self.length = self._used if self._used < _PADDED else next_fast_len(self._used, real=True)
        frequencies = self.length // 2 + 1
        self._band = 1 if n_segments == 1 else math.ceil(frequencies / _ENVELOPE_BANDS)

        def room(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.empty(shape, dtype=dtype, device=data.device)

        neurons = data.n_neurons
        self._kept = None
        if cells <= _MOST_KEPT_CELLS:
            self._kept = room(
                self.n_segments, neurons, 2 * frequencies, dtype=torch.float32 if n_segments == 1 else torch.bfloat16
            )
        self._gains = room(neurons, frequencies) if self._kept is None else None
        self.envelopes = room(self.n_segments, neurons, math.ceil((frequencies - 1) / self._band))
        # Whether each neuron is observed at some times, over the share of those at which it is.
        self._every = 1 + self._covered // min(512 * n_segments, 2048)
        self.exposure = None if data.store.is_complete else room(neurons, math.ceil(self._covered / self._every))

    @property
    def filled(self) -> float:
        """The share of a segment's length that is not padding."""
        return self._used / self.length

    def _raw(self, sums: _Sums, samples: int) -> Tensor:
        """The (segments, rows, frequencies) spectra of the residuals."""

        def cut(values: Tensor) -> Tensor:
            return values[:, :samples].unflatten(1, (-1, self._used))[:, :: self._stride].transpose(0, 1)

        roots = _root(cut(sums.counts))
        predicted = _mean_root(sums.expected if sums.expected.shape[1] == 1 else cut(sums.expected))
        level = roots.mean(2, keepdim=True) / predicted.mean(-1, keepdim=True).clamp(min=1e-30)
        residuals = roots - level * predicted
        # A neuron that never varies leaves rounding errors, which whitening would blow up.
        varies = residuals.amax(2, keepdim=True) > 1e-4 * roots.amax(2, keepdim=True)
        return torch.fft.rfft(residuals.mul_(varies), self.length, norm="ortho")

    def fill(self, rows: slice, sums: _Sums) -> None:
        """Take in some neurons' sums over all bins."""
        raw = self._raw(sums, self._covered)
        gains = _whitening(squared_size(raw).sum(0))
        torch.view_as_real(raw).mul_(gains[..., None])
        self.envelopes[:, rows] = self.envelope_power(raw)
        if self._kept is not None:
            self._kept[:, rows] = _side_by_side(raw)
        if self._gains is not None:
            self._gains[rows] = gains
        if self.exposure is not None:
            seen = (sums.expected.expand_as(sums.counts)[:, : self._covered : self._every] > 0).float()
            self.exposure[rows] = seen / seen.mean(1, keepdim=True).clamp(min=1e-9)

    def envelope_power(self, spectra: Tensor) -> Tensor:
        """The power spectrum of the squared signals, in bands within which inner products take it to be flat."""
        squares = torch.fft.irfft(spectra, self.length).square_()
        power = squared_size(torch.fft.rfft(squares)[..., 1:]).mul_((self.length / 2) ** 2 / math.sqrt(self._band))
        if self._band == 1:
            return power
        return (
            torch.nn.functional.pad(power, (0, -power.shape[-1] % self._band)).unflatten(-1, (-1, self._band)).sum(-1)
        )

    def spectra(self, segment: int) -> Tensor:
        """The neurons' whitened spectra, with real and imaginary parts side by side."""
        if self._kept is not None:
            return self._kept[segment].float()
        assert self._gains is not None
        bins = self.width * self._used
        start = segment * self._stride * bins
        span = slice(start, start + bins)
        result = self._gains.new_empty(self.data.n_neurons, 2, self._gains.shape[1])
        for rows in _row_blocks(self.data.n_neurons, bins):
            raw = self._raw(_read(self.data, self._expected, rows, span).over(self.width), self._used)[0]
            torch.mul(torch.view_as_real(raw).mT, self._gains[rows, None], out=result[rows])
        return result.flatten(1)


def observed_part(data: Counts) -> Counts:
    """The bins in which any neuron is observed."""
    seen = data.store.any_observed[data.bins]
    return data if seen.all() else data.during(np.flatnonzero(seen))


def all_scales(data: Counts, expected: Expected, neurons: int | None = None) -> list[Scale]:
    """Scales of 1, 2, 4, ... bins, cut as they would be for so many ``neurons``.

    Those that need segments cost most of the time, so of them only every other one is taken.
    """
    neurons = neurons or data.n_neurons
    scales: list[Scale] = []
    width = 1
    while data.n_bins // width >= _FEWEST_SAMPLES or not scales:
        scales.append(Scale(data, expected, width, _segments(data.n_bins // width, neurons)))
        width *= 4 if _segments(data.n_bins // (2 * width), neurons) > 1 else 2

    def fill(rows: slice) -> None:
        sums = _read(data, expected, rows, slice(0, data.n_bins))
        for scale in scales:
            sums = sums.over(scale.width)
            scale.fill(rows, sums)

    parallel.each(fill, _row_blocks(data.n_neurons, data.n_bins), "spectra")
    return scales
