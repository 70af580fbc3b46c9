"""How far a correlation lies beyond those of the same two signals, shifted against each other in time.

Over all circular shifts, the correlation r of two signals with spectra U and V, each of unit
power, has mean zero and the variance

    s^2 = sum_f |U_f|^2 |V_f|^2 / 2,

which is large for slow or rhythmic signals. Its tails are long where the signals are rare bursts, because a shift can
make two bursts coincide. The same sum over the spectra of the squared signals measures that excess kurtosis, k. The
tail is then taken to be that of a Poisson count of mean 1 / k, the number of coincidences that chance provides.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.models.mixdpfa._dependence.scales import Scale, squared_size

_FINEST_STEPS = 16  # shifts per sample, at most
_ENOUGH_SHIFTS = 1 << 14
_CELLS = 1 << 19


class Comparison(NamedTuple):
    """Arrays of shape (left, right)."""

    correlation: Tensor
    chi_square: Tensor  # of one degree of freedom, between independent signals


class _Signals(NamedTuple):
    """One segment of some signals; arrays of shape (signals, ...)."""

    spectra: Tensor  # real and imaginary parts, side by side
    power: Tensor
    envelope_power: Tensor  # the power spectrum of the squared signal, in the same units


def _weighted(spectra: Tensor, weights: Tensor) -> Tensor:
    return torch.view_as_complex((weights @ torch.view_as_real(spectra).flatten(1)).unflatten(1, (-1, 2)))


def _mixed(spectra: Tensor, weights: Tensor | None, length: int) -> _Signals:
    spectra = spectra if weights is None else _weighted(spectra, weights)
    envelope = torch.fft.rfft(torch.fft.irfft(spectra, length).square_())[:, 1:] * (length / 2)
    return _Signals(torch.view_as_real(spectra).flatten(1), squared_size(spectra), squared_size(envelope))


def compare(scale: Scale, left: Tensor | None, right: Tensor | None) -> Comparison:
    """Compare weighted sums of neurons, given as (signals, neurons) weights; None stands for the neurons themselves."""
    product = variance = burstiness = left_power = right_power = torch.zeros((), device=scale.data.device)
    for spectra in scale.spectra():
        ours = _mixed(spectra, left, scale.length)
        theirs = ours if right is left else _mixed(spectra, right, scale.length)
        product = product + ours.spectra @ theirs.spectra.T
        variance = variance + ours.power @ theirs.power.T / 2
        burstiness = burstiness + 2 * ours.envelope_power @ theirs.envelope_power.T
        left_power = left_power + ours.power.sum(1)
        right_power = right_power + theirs.power.sum(1)
    powers = (left_power[:, None] * right_power).double().clamp(min=1e-30)
    correlation = (product / powers.sqrt()).clamp(-1 + 1e-6, 1 - 1e-6)
    variance = variance.clamp(min=1e-30) / powers * _overlap(scale, left, right)
    # The number of independent samples that gives this variance, to which the unshifted r itself adds the share r^2.
    samples = ((1 + correlation**2) * (1 / variance - 1)).clamp(1, max(scale.n_samples - 1, 1))
    z = (-(samples - 1.5).clamp(min=0) * torch.log1p(-(correlation**2))).sqrt()
    # Gaussian signals have 4 / samples here, which the t distribution behind z has allowed for.
    kurtosis = 3 * (burstiness / powers**2 * scale.n_segments**2 - 4 / samples)
    return Comparison(correlation.float(), _poisson_deviance(z, kurtosis.clamp(min=1e-9)).float())


def _overlap(scale: Scale, left: Tensor | None, right: Tensor | None) -> Tensor | float:
    """Signals that are observed at the same times overlap more than they would after a shift."""
    overlap = scale.coverage
    if overlap is None:
        return 1.0
    if left is not None:
        overlap = torch.nn.functional.normalize(left.square(), p=1) @ overlap
    if right is not None:
        overlap = overlap @ torch.nn.functional.normalize(right.square(), p=1).T
    return overlap.clamp(min=1.0)


def _poisson_deviance(z: Tensor, kurtosis: Tensor) -> Tensor:
    """The deviance of a count that lies z standard deviations above its mean; z^2 where the mean is large."""
    excess = z * kurtosis.sqrt()  # relative to the mean
    return 2 * ((1 + excess) * torch.log1p(excess) - excess) / kurtosis


def fits_by_shift(scale: Scale, weights: Tensor, signals: Tensor, neurons: Tensor) -> Iterator[Tensor]:
    """How well neurons fit their signals at every circular shift, the first of which is none.

    ``neurons[j]`` is compared with row ``signals[j]`` of the (signals, neurons) weights; ``neurons`` is sorted. Yields
    rows of summed squared correlations, one for each distinct neuron, a bounded number at a time.
    """
    crossed = power = torch.zeros((), device=scale.data.device)
    for spectra in scale.spectra():
        products = _weighted(spectra, weights)[signals] * spectra[neurons].conj()
        crossed = crossed + products
        power = power + squared_size(products).sum(1, keepdim=True)
    crossed = crossed / power.sqrt().clamp(min=1e-30)
    steps = min(scale.width, _FINEST_STEPS, max(1, _ENOUGH_SHIFTS // scale.length))
    owner = neurons.unique_consecutive(return_inverse=True)[1]
    for some in torch.arange(int(owner[-1]) + 1, device=owner.device).split(max(1, _CELLS // (steps * scale.length))):
        inside = (owner >= some[0]) & (owner <= some[-1])
        yield (some[:, None] == owner[inside]).float() @ torch.fft.irfft(crossed[inside], steps * scale.length) ** 2
