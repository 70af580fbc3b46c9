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

from torchclust._utils import parallel
from torchclust.models.mixdpfa._dependence.scales import Scale, as_complex

_FINEST_STEPS = 16  # shifts per sample, at most
_ENOUGH_SHIFTS = 1 << 14
_CELLS = 1 << 19
_SYMMETRIC_ROWS = 160


class Comparison(NamedTuple):
    """Arrays of shape (left, right)."""

    correlation: Tensor
    chi_square: Tensor  # of one degree of freedom, between independent signals


class _Signals(NamedTuple):
    """One segment of some signals; arrays of shape (signals, ...)."""

    spectra: Tensor  # real and imaginary parts, side by side
    power: Tensor
    envelope_power: Tensor  # the power spectrum of the squared signal, in the same units

    @classmethod
    def of(cls, spectra: Tensor, envelope_power: Tensor) -> _Signals:
        real, imaginary = spectra.chunk(2, 1)
        return cls(spectra, real.square().addcmul_(imaginary, imaginary), envelope_power)


class _Moments(NamedTuple):
    """Of shape (left, right), for signals of unit power."""

    correlation: Tensor
    variance: Tensor  # over the shifts
    burstiness: Tensor


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """All inner products. Of a large symmetric matrix, little more than half is computed."""
    if left is not right or len(left) < 2 * _SYMMETRIC_ROWS:
        return left @ right.T
    top, bottom = left.chunk(2)
    across = top @ bottom.T
    return torch.cat([torch.cat([_inner(top, top), across], 1), torch.cat([across.T, _inner(bottom, bottom)], 1)])


def _moments(scale: Scale, weights: Tensor | None, among: bool, others: Scale | None) -> _Moments:
    def of_segment(segment: int) -> list[Tensor]:
        spectra = scale.spectra(segment)
        if weights is None:
            ours = _Signals.of(spectra, scale.envelopes[segment])
        else:
            ours = _Signals.of(mixed := weights @ spectra, scale.envelope_power(as_complex(mixed)))
        sides = [ours] * among
        if others is not None:
            sides.append(
                _Signals.of(spectra if others is scale else others.spectra(segment), others.envelopes[segment])
            )
        products = [torch.cat([_inner(own, side[k]) for side in sides], 1) for k, own in enumerate(ours)]
        return [*products, ours.power.sum(1), torch.cat([side.power.sum(1) for side in sides])]

    product, variance, burstiness, left_power, right_power = parallel.summed(of_segment, range(scale.n_segments))
    powers = (left_power[:, None] * right_power).clamp(min=1e-15)
    overlap = _overlap(scale, weights, among, others) / scale.filled
    return _Moments(product / powers.sqrt(), variance / powers * (overlap / 2), 2 * burstiness / powers**2)


def _overlap(scale: Scale, weights: Tensor | None, among: bool, others: Scale | None) -> Tensor | float:
    """Signals that are observed at the same times overlap more than they would after a shift."""
    if (ours := scale.exposure) is None:
        return 1.0
    if weights is not None:
        ours = torch.nn.functional.normalize(weights.square(), p=1) @ ours
    sides = ours if among else None, None if others is None else others.exposure
    return (ours @ torch.cat([side for side in sides if side is not None]).T / ours.shape[1]).clamp(min=1.0)


def _chi_square(scale: Scale, moments: _Moments) -> Tensor:
    square = moments.correlation.square().clamp_(max=1 - 2e-6)
    # The number of independent samples that gives this variance, to which the unshifted r itself adds the share r^2.
    samples = ((1 + square) * (1 / moments.variance.clamp(min=1e-30) - 1)).clamp_(1, max(scale.n_samples - 1, 1))
    z = (1.5 - samples).clamp_(max=0).mul_(square.neg_().log1p_()).sqrt_()
    # Gaussian signals have 4 / samples here, which the t distribution behind z has allowed for.
    kurtosis = 3 * (moments.burstiness * scale.n_segments**2 - 4 / samples)
    return _poisson_deviance(z, kurtosis.clamp_(min=1e-9))


def _poisson_deviance(z: Tensor, kurtosis: Tensor) -> Tensor:
    """The deviance of a count that lies z standard deviations above its mean; z^2 where the mean is large."""
    excess = z * kurtosis.sqrt()  # relative to the mean
    exact = 2 * ((1 + excess) * torch.log1p(excess) - excess) / kurtosis
    return torch.where(excess > 0.01, exact, z * z * (1 - excess / 3))  # the series, where rounding would show


def compare(scale: Scale, weights: Tensor | None, among: bool = True, others: Scale | None = None) -> Comparison:
    """Compare weighted sums of neurons ``among`` themselves, and then with the neurons of ``others``.

    The weights have the shape (signals, neurons); None stands for the neurons themselves.
    """
    moments = _moments(scale, weights, among, others)
    return Comparison(moments.correlation, _chi_square(scale, moments))


def closest_partners(scale: Scale, others: Scale) -> tuple[Tensor, Tensor]:
    """For each neuron of either scale, the chi-square of a partner in the other that is likely to be its best."""
    is_one = others is scale
    moments = _moments(scale, None, is_one, None if is_one else others)
    rough = moments.correlation.square() / moments.variance.clamp(min=1e-30)
    if is_one:
        rough.fill_diagonal_(0)

    def along(axis: int) -> Tensor:
        largest, best = rough.max(axis, keepdim=True)
        return (_chi_square(scale, _Moments(*(each.gather(axis, best) for each in moments))) * (largest > 0)).flatten()

    return along(1), along(0)


def fits_by_shift(scale: Scale, weights: Tensor, signals: Tensor, neurons: Tensor) -> Iterator[Tensor]:
    """How well neurons fit their signals at every circular shift, the first of which is none.

    ``neurons[j]`` is compared with row ``signals[j]`` of the (signals, neurons) weights; ``neurons`` is sorted. Yields
    rows of summed squared correlations, one for each distinct neuron, a bounded number at a time.
    """
    used, signals = signals.unique(return_inverse=True)

    def of_segment(segment: int) -> list[Tensor]:
        spectra = scale.spectra(segment)
        products = as_complex(weights[used] @ spectra)[signals] * as_complex(spectra[neurons]).conj()
        return [products, torch.view_as_real(products).square().sum((1, 2))]

    crossed, power = parallel.summed(of_segment, range(scale.n_segments))
    crossed = crossed / power[:, None].sqrt().clamp(min=1e-30)
    steps = min(scale.width, _FINEST_STEPS, max(1, _ENOUGH_SHIFTS // scale.length))
    owner = neurons.unique_consecutive(return_inverse=True)[1]
    for some in torch.arange(int(owner[-1]) + 1, device=owner.device).split(max(1, _CELLS // (steps * scale.length))):
        inside = (owner >= some[0]) & (owner <= some[-1])
        yield (some[:, None] == owner[inside]).float() @ torch.fft.irfft(crossed[inside], steps * scale.length) ** 2
