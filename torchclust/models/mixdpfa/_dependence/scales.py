"""A recording at every time scale, as whitened spectra.

At the scale of ``width`` bins, a neuron's counts are summed over that many bins, put through a square root that evens
out their noise, and taken relative to what its mean rate and the covariates predict. Dividing by a power of the
neuron's own smoothed spectrum then keeps its bursts, rhythm or drift from outweighing all other frequencies.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust.data import _counts as counts_module
from torchclust.data._counts import Counts

_FEWEST_SAMPLES = 12  # at the slowest scale
_FEWEST_FREQUENCIES = 4  # in a band over which a spectrum is smoothed
_MOST_KEPT_CELLS = 1 << 27  # neurons x bins; the spectra of so many take 0.35 GiB
_SHORTEST_SEGMENT = 256  # samples, however many neurons there are
# Of the smoothed spectrum. One half would flatten it, and so lift the frequencies that hold only noise as well.
_WHITENING_POWER = 1 / 3
_OFFSET = 3 / 8  # Anscombe's

Expected = Callable[[Counts, slice], Tensor]  # the (neurons, bins) counts of a span, without any fluctuations


def _root(counts: Tensor) -> Tensor:
    return (counts + _OFFSET).sqrt_().sub_(math.sqrt(_OFFSET))


def _mean_root(expected: Tensor) -> Tensor:
    """The Poisson expectation of ``_root``: exact for small and for large rates, and within 4% between."""
    return expected / ((expected + 1 + _OFFSET).sqrt_() + math.sqrt(_OFFSET))


def _summed(values: Tensor, width: int) -> Tensor:
    return values if width == 1 else values.unflatten(1, (-1, width)).sum(2)


def squared_size(spectra: Tensor) -> Tensor:
    return spectra.real.square().addcmul_(spectra.imag, spectra.imag)


def _segments(data: Counts, width: int) -> int:
    longest = max(counts_module.RESIDENT_CELLS // data.n_neurons, _SHORTEST_SEGMENT)
    return max(1, math.ceil(data.n_bins // width / longest))


def _whitening(power: Tensor) -> Tensor:
    """Gains that are constant within octaves, and leave each neuron with unit power and without its mean."""
    edges = [power.shape[1]]
    while edges[-1] // 2 > _FEWEST_FREQUENCIES:
        edges.append(edges[-1] // 2)
    gains = torch.zeros_like(power)
    for high, low in itertools.pairwise([*edges, 1]):
        band = power[:, low:high].mean(1, keepdim=True)
        gains[:, low:high] = torch.where(band > 0, band, math.inf) ** -_WHITENING_POWER
    return gains / (gains**2 * power).sum(1, keepdim=True).sqrt().clamp(min=1e-30)


class _Sums(NamedTuple):
    """Of shape (neurons, samples)."""

    counts: Tensor
    expected: Tensor


class Scale:
    """One time scale. A recording that is too long for memory is cut into segments.

    Their spectra are kept at half precision if ``keep`` is true, and else read anew on each pass.
    """

    def __init__(self, data: Counts, expected: Expected, width: int, finer: _Sums | None, keep: bool) -> None:
        self.data = data
        self.expected = expected
        self.width = width
        self.n_segments = _segments(data, width)
        self.length = data.n_bins // width // self.n_segments
        self.n_samples = self.length * self.n_segments
        self._kept: list[Tensor] | None = None
        self.sums: _Sums | None = None  # for the next scale to start from
        if self.n_segments == 1:
            self.sums = self._read(0) if finer is None else _Sums(*(_summed(a[:, : 2 * self.length], 2) for a in finer))
        self._calibrate(keep)

    def _read(self, segment: int) -> _Sums:
        start, stop = (self.width * self.length * k for k in (segment, segment + 1))
        step = self.width * max(1, counts_module.RESIDENT_CELLS // (4 * self.width * self.data.n_neurons))
        counts = []
        expected = []
        for edge in range(start, stop, step):
            span = slice(edge, min(edge + step, stop))
            values, observed = self.data.read(slice(None), span)
            counts.append(_summed(values, self.width))
            rates = self.expected(self.data, span)
            expected.append(_summed(rates if observed is None else rates * observed, self.width))
        return _Sums(torch.cat(counts, 1), torch.cat(expected, 1))

    def _raw(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Per segment, the spectra of the residuals, and where each neuron is observed."""
        for segment in range(self.n_segments):
            counts, expected = self.sums or self._read(segment)
            roots = _root(counts)
            predicted = _mean_root(expected)
            level = roots.sum(1, keepdim=True) / predicted.sum(1, keepdim=True).clamp(min=1e-30)
            residuals = torch.addcmul(roots, level, predicted, value=-1)
            # A neuron that never varies leaves rounding errors, which whitening would blow up.
            varies = residuals.amax(1, keepdim=True) > 1e-4 * roots.amax(1, keepdim=True)
            yield torch.fft.rfft(residuals.mul_(varies), norm="ortho"), expected > 0

    def _calibrate(self, keep: bool) -> None:
        """Find the whitening gains, and the ``coverage``: how much more each pair overlaps than when shifted."""
        power = together = torch.zeros((), device=self.data.device)
        kept = []
        for spectra, observed in self._raw():
            power = power + squared_size(spectra)
            seen = observed[:, :: 1 + self.length // 512].float()
            together = together + (seen.new_ones(()) if seen.all() else seen @ seen.T / seen.shape[1])
            if keep or self.n_segments == 1:
                kept.append(torch.view_as_real(spectra).to(torch.float32 if self.n_segments == 1 else torch.bfloat16))
        self._kept = kept or None
        self._whitening = _whitening(power)
        self.coverage = None
        if together.dim():
            share = together.diagonal().clamp(min=1e-9)
            self.coverage = together * self.n_segments / (share[:, None] * share)

    def spectra(self) -> Iterator[Tensor]:
        """Per segment, the (neurons, frequencies) whitened spectra."""
        parts = (torch.view_as_real(raw) for raw, _ in self._raw()) if self._kept is None else self._kept
        return (torch.view_as_complex(part * self._whitening[..., None]) for part in parts)


def all_scales(data: Counts, expected: Expected) -> list[Scale]:
    """Scales of 1, 2, 4, ... bins, over the bins in which any neuron is observed.

    Those that need segments cost most of the time, so of them only every other one is taken.
    """
    seen = data.store.any_observed[data.bins]
    data = data if seen.all() else data.during(np.flatnonzero(seen))
    keep = data.n_neurons * data.n_bins <= _MOST_KEPT_CELLS
    scales: list[Scale] = []
    width = 1
    sums = None
    while data.n_bins // width >= _FEWEST_SAMPLES or not scales:
        scales.append(Scale(data, expected, width, sums, keep))
        sums = scales[-1].sums
        scales[-1].sums = None
        width *= 4 if _segments(data, 2 * width) > 1 else 2
    return scales
