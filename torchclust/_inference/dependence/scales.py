"""A recording at every time scale, as whitened spectra.

At the scale of ``width`` bins, a neuron's counts are summed over that many bins, put through a square root that evens
out their noise, and taken relative to what its mean rate and the covariates predict. Dividing by a power of the
neuron's own smoothed spectrum then keeps its bursts, rhythm or drift from outweighing all other frequencies.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchclust._data import counts as counts_module
from torchclust._data.counts import Counts

_FEWEST_SAMPLES = 12  # at the slowest scale
_FEWEST_FREQUENCIES = 4  # in a band over which a spectrum is smoothed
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


class Scale:
    """One time scale. A recording that is too long for memory is cut into segments, which are read on each pass."""

    def __init__(self, data: Counts, expected: Expected, width: int, finer: Scale | None) -> None:
        self.data, self.expected, self.width = data, expected, width
        samples = data.n_bins // width
        longest = max(counts_module.RESIDENT_CELLS // data.n_neurons, _SHORTEST_SEGMENT)
        self.n_segments = math.ceil(samples / longest)
        self.length = samples // self.n_segments
        self.n_samples = self.length * self.n_segments
        self.sums: tuple[Tensor, Tensor] | None = None  # of the counts and their expectation, where they fit in memory
        if self.n_segments == 1:
            self.sums = self._read(0) if finer is None or finer.sums is None else self._halved(finer.sums)
        self._whitening, self.coverage = self._calibrate()
        self._kept = list(self._whitened()) if self.n_segments == 1 else None

    def _halved(self, sums: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        counts, expected = (_summed(part[:, : 2 * self.length], 2) for part in sums)
        return counts, expected

    def _read(self, segment: int) -> tuple[Tensor, Tensor]:
        start, stop = (self.width * self.length * k for k in (segment, segment + 1))
        step = self.width * max(1, counts_module.RESIDENT_CELLS // (4 * self.width * self.data.n_neurons))
        counts, expected = [], []
        for edge in range(start, stop, step):
            span = slice(edge, min(edge + step, stop))
            values, observed = self.data.read(slice(None), span)
            counts.append(_summed(values, self.width))
            expected.append(_summed(self.expected(self.data, span) * (1 if observed is None else observed), self.width))
        return torch.cat(counts, 1), torch.cat(expected, 1)

    def _raw(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Per segment, the spectra of the residuals, and where each neuron is observed."""
        for segment in range(self.n_segments):
            counts, expected = self.sums or self._read(segment)
            roots, predicted = _root(counts), _mean_root(expected)
            level = roots.sum(1, keepdim=True) / predicted.sum(1, keepdim=True).clamp(min=1e-30)
            residuals = roots - level * predicted
            # A neuron that never varies leaves rounding errors, which whitening would blow up.
            varies = residuals.abs().amax(1, keepdim=True) > 1e-4 * roots.amax(1, keepdim=True)
            yield torch.fft.rfft(residuals * varies), expected > 0

    def _calibrate(self) -> tuple[Tensor, Tensor | None]:
        """Return the (neurons, frequencies) whitening gains, and how much more each pair overlaps than when shifted."""
        power = together = torch.zeros((), device=self.data.device)
        for spectra, observed in self._raw():
            power = power + spectra.abs().square()
            seen = observed[:, :: 1 + self.length // 512].float()
            together = together + (seen.new_ones(()) if seen.all() else seen @ seen.T / seen.shape[1])
        edges = [power.shape[1]]
        while edges[-1] // 2 > _FEWEST_FREQUENCIES:
            edges.append(edges[-1] // 2)
        gains = torch.zeros_like(power)  # and so it stays for the mean
        for high, low in itertools.pairwise([*edges, 1]):
            band = power[:, low:high].mean(1, keepdim=True)
            gains[:, low:high] = torch.where(band > 0, band, math.inf) ** -_WHITENING_POWER
        gains /= (gains**2 * power).sum(1, keepdim=True).sqrt().clamp(min=1e-30)  # every neuron gets unit power
        if together.dim() == 0:
            return gains, None
        share = together.diagonal().clamp(min=1e-9)
        return gains, together * self.n_segments / (share[:, None] * share)

    def _whitened(self) -> Iterator[Tensor]:
        return (spectra * self._whitening for spectra, _ in self._raw())

    def spectra(self) -> Iterator[Tensor]:
        """Per segment, the (neurons, frequencies) whitened spectra."""
        return self._whitened() if self._kept is None else iter(self._kept)


def all_scales(data: Counts, expected: Expected) -> list[Scale]:
    """Scales of 1, 2, 4, ... bins, over the bins in which any neuron is observed."""
    seen = data.recording._any_observed[data.bins]
    data = data if seen.all() else data.during(np.flatnonzero(seen))
    scales: list[Scale] = []
    while data.n_bins >> len(scales) >= _FEWEST_SAMPLES or not scales:
        scales.append(Scale(data, expected, 1 << len(scales), scales[-1] if scales else None))
    return scales
