"""The default encoder of amortized mixDPFA.

Each layer expands the likelihood around the log rates guessed so far, pools it over each cluster's neurons, and lets a
small network choose how far in time to smooth it for a better guess. The last pooling is the output. A guess costs a
matrix inverse, so with many latents in a group, several bins share one.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchclust._utils.parts import register
from torchclust.dynamics._chains import Potentials
from torchclust.inference._encoder import Bank, Encoder, Expansion, Pooled, Readout, Window, expanded

_LAYERS = 2
_HIDDEN = 16
_OWN_RADII = 1, 8  # bins
_POOLED_RADII = 1, 3, 9
_LATENTS_PER_BIN = 6  # one more bin shares a guess for every so many latents
_MOST_SHARING = 4


class _Neighbourhood:
    """Sums over nearby bins of the same stretch, along the last axis."""

    def __init__(self, first: Tensor) -> None:
        self.index = torch.arange(len(first), device=first.device)
        self.is_one_stretch = first.is_cpu and not first[1:].any()  # elsewhere, asking would cost more than it saves
        self.begin = torch.where(first, self.index, 0).cummax(0).values
        next_begins = torch.where(first, self.index, len(first)).roll(-1).index_fill(0, self.index[-1:], len(first))
        self.end = next_begins.flip(0).cummin(0).values.flip(0)

    def __call__(self, values: Tensor, radii: tuple[int, ...]) -> list[Tensor]:
        if self.is_one_stretch:
            widest = max(radii)
            total = nn.functional.pad(values, (widest + 1, widest)).cumsum(-1)
            bins = len(self.index)
            return [total.narrow(-1, widest + 1 + r, bins) - total.narrow(-1, widest - r, bins) for r in radii]
        total = nn.functional.pad(values.cumsum(-1), (1, 0))
        starts = (torch.maximum(self.index - radius, self.begin) for radius in radii)
        stops = (torch.minimum(self.index + radius + 1, self.end) for radius in radii)
        return [total.index_select(-1, b) - total.index_select(-1, a) for a, b in zip(starts, stops, strict=True)]


def _summed(values: Tensor, stride: int) -> Tensor:
    """Over every so many bins of the last axis."""
    if stride == 1:
        return values
    return nn.functional.avg_pool2d(values[None], (1, stride), ceil_mode=True, divisor_override=1)[0]


def _spread(values: Tensor, stride: int, bins: int) -> Tensor:
    return values if stride == 1 else values.repeat_interleave(stride, -1)[..., :bins]


class _Layer(nn.Module):
    """Guesses the latents by local regression, over a neighbourhood that a network picks for each bin."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(4, _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, len(_POOLED_RADII) + 1))

    def forward(self, bank: Bank, pooled: Pooled, around: _Neighbourhood, stride: int) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance that the guess adds to each neuron's log rate, once per ``stride`` bins."""
        precision, shift = pooled
        variance = bank.kernel.variance
        total_variance = variance.sum(1, keepdim=True)
        information = (precision.diagonal(dim1=1, dim2=2).mT * variance[..., None]).sum(1)
        surprise = (shift**2 * variance[..., None]).sum(1) / (information + 1)
        slowness = (variance * -(1 - bank.kernel.decay).log()).sum(1, keepdim=True) / total_variance
        features = torch.broadcast_tensors(information.log1p(), surprise.log1p(), slowness, total_variance.log())
        *shares, caution = (self.network(torch.stack(features, -1).float() / 3) - 1).sigmoid().double().unbind(-1)
        radii = tuple(radius // stride for radius in _POOLED_RADII)
        nearby = zip(shares, around(precision, radii), around(shift, radii), strict=True)
        for share, near_precision, near_shift in nearby:
            precision = precision.addcmul(share[:, None, None], near_precision)
            shift = shift + share[:, None] * near_shift
        mean, covariance = bank.regress(Pooled(precision, shift))
        return mean, bank.spread(2 * caution[..., None, None] * covariance)


@register
class PoolingEncoder(Encoder):
    """The names of its parameters are part of the saved format."""

    context = max(_OWN_RADII) + _LAYERS * (max(_POOLED_RADII) + _MOST_SHARING - 1)

    def __init__(self) -> None:
        super().__init__()
        self.own = nn.Parameter(torch.tensor([0.3, 0.6]))  # how a neuron's own recent counts make the first guess
        self.trust = nn.Parameter(torch.full((_LAYERS,), 2.0))  # logit of how far each layer replaces the guess
        self.layers = nn.ModuleList(_Layer() for _ in range(_LAYERS))

    def forward(self, window: Window, readout: Readout) -> list[Potentials]:
        bins = len(window.first)
        around = _Neighbourhood(window.first)
        observed = torch.ones_like(window.counts[:1]) if window.observed is None else window.observed
        with torch.no_grad():
            pairs = zip(around(window.counts, _OWN_RADII), around(observed, _OWN_RADII), strict=True)
            ratios = [
                spikes.add_(1).div_((exposure * readout.offset.exp()).add_(1)).log_() for spikes, exposure in pairs
            ]
        guess = (self.own[0] * ratios[0]).addcmul_(self.own[1], ratios[1])
        variance = torch.zeros_like(guess)
        shares: dict[int, Tensor] = {}
        for layer, trust in zip(self.layers, self.trust.sigmoid(), strict=True):
            curvature, working, banks = expanded(readout, guess, variance)
            stride = min(1 + max(bank.loadings.shape[2] for bank in banks) // _LATENTS_PER_BIN, _MOST_SHARING)
            expansion = Expansion(_summed(curvature, stride), _summed(working, stride), banks)
            around = _Neighbourhood(_summed(window.first[None].float(), stride)[0] > 0)
            variances = []
            for index, bank in enumerate(banks):
                shares[index], added = layer(bank, expansion.pooled(index, shares), around, stride)
                variances.append(added)
            variance, mean = (_spread(sum(rest, first), stride, bins) for first, *rest in (variances, shares.values()))
            guess = guess.addcmul(trust, (mean - guess).clamp(max=3))
        of_others = {index: _spread(share, stride, bins) for index, share in shares.items() if len(shares) > 1}
        return expanded(readout, guess, variance).potentials(of_others)
