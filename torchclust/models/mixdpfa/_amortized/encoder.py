"""The encoder of amortized mixDPFA: from a window of spikes to a Gaussian potential per cluster and bin.

Neurons enter only through sums weighted by their loadings, so their order and number do not matter. Each layer
expands the likelihood around the log rates guessed so far, pools it over each cluster's neurons, and lets a small
network choose how far in time to smooth it for a better guess. The last pooling is the output; the structured guide
then combines it with the dynamics.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Kernel

_LAYERS = 2
_HIDDEN = 16
_OWN_REACHES = (1, 8)
_POOLED_REACHES = (1, 3, 9)
CONTEXT = max(_OWN_REACHES) + _LAYERS * max(_POOLED_REACHES)  # bins to either side that an output depends on


class Window(NamedTuple):
    """Stretches of a recording, end to end."""

    counts: Tensor  # (neurons, bins)
    observed: Tensor | None
    covariates: Tensor  # (bins, covariates)
    first: Tensor


class Bank(NamedTuple):
    """Terms of equal size side by side; a neuron's entries are zero outside its own group."""

    loadings: Tensor  # (neurons, groups, size)
    squares: Tensor  # (neurons, groups, size, size): the loadings' second moments
    kernel: Kernel  # (groups, size)


class _Neighbourhood:
    """Sums over nearby bins of the same stretch, along the last axis."""

    def __init__(self, first: Tensor) -> None:
        self.index = torch.arange(len(first), device=first.device)
        self.begin = torch.where(first, self.index, 0).cummax(0).values
        self.end = (
            torch.where(first, self.index, len(first))
            .roll(-1)
            .index_fill(0, self.index[-1:], len(first))
            .flip(0)
            .cummin(0)
            .values.flip(0)
        )

    def __call__(self, values: Tensor, reaches: tuple[int, ...]) -> list[Tensor]:
        total = nn.functional.pad(values.cumsum(-1), (1, 0))
        ends = (
            (torch.minimum(self.index + reach + 1, self.end), torch.maximum(self.index - reach, self.begin))
            for reach in reaches
        )
        return [total.index_select(-1, stop) - total.index_select(-1, start) for stop, start in ends]


def _pool(bank: Bank, weight: Tensor, working: Tensor) -> tuple[Tensor, Tensor]:
    """Return (groups, size, size, bins) precisions and (groups, size, bins) shifts."""
    precision = bank.squares.flatten(1).T @ weight
    shift = bank.loadings.flatten(1).T @ working
    return precision.unflatten(0, bank.squares.shape[1:]).double(), shift.unflatten(0, bank.loadings.shape[1:]).double()


class _Layer(nn.Module):
    """Guesses the latents by local regression, over a neighbourhood that a network picks for each bin."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(4, _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, len(_POOLED_REACHES) + 1))

    def forward(self, bank: Bank, precision: Tensor, shift: Tensor, around: _Neighbourhood) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance that the guess adds to each neuron's log rate."""
        decay, variance = bank.kernel
        information = (precision.diagonal(dim1=1, dim2=2).mT * variance[..., None]).sum(1)
        surprise = (shift**2 * variance[..., None]).sum(1) / (information + 1)
        slowness = (variance * -(1 - decay).log()).sum(1, keepdim=True) / variance.sum(1, keepdim=True)
        features = (
            information.log1p(),
            surprise.log1p(),
            slowness.expand_as(information),
            variance.sum(1, keepdim=True).log().expand_as(information),
        )
        *shares, caution = (self.network(torch.stack(features, -1).float() / 3) - 1).sigmoid().double().unbind(-1)
        precision = sum(
            (
                share[:, None, None] * part
                for share, part in zip(shares, around(precision, _POOLED_REACHES), strict=True)
            ),
            precision,
        )
        shift = sum(
            (share[:, None] * part for share, part in zip(shares, around(shift, _POOLED_REACHES), strict=True)), shift
        )
        covariance = torch.linalg.inv_ex(
            precision.permute(0, 3, 1, 2) + torch.diag_embed(1 / variance)[:, None]
        ).inverse
        mean = (covariance * shift.mT[..., None, :]).sum(-1).mT.flatten(0, 1).float()
        doubt = (2 * caution[..., None, None] * covariance).permute(0, 2, 3, 1).flatten(0, 2).float()
        return bank.loadings.flatten(1) @ mean, bank.squares.flatten(1) @ doubt


class Encoder(nn.Module):
    """Maps a window to one ``Potentials`` per bank."""

    def __init__(self) -> None:
        super().__init__()
        self.own = nn.Parameter(torch.tensor([0.3, 0.6]))  # how a neuron's own recent counts make the first guess
        self.trust = nn.Parameter(torch.full((_LAYERS,), 2.0))  # logit of how far each layer replaces the guess
        self.layers = nn.ModuleList(_Layer() for _ in range(_LAYERS))

    def forward(self, window: Window, offset: Tensor, dispersion: Tensor | None, banks: list[Bank]) -> list[Potentials]:
        """``offset`` is the known part of the log rates, and broadcasts against the counts."""
        counts = window.counts
        around = _Neighbourhood(window.first)
        observed = torch.ones_like(counts[:1]) if window.observed is None else window.observed
        with torch.no_grad():
            pairs = zip(around(counts, _OWN_REACHES), around(observed, _OWN_REACHES), strict=True)
            ratios = [((spikes + 1) / (exposure * offset.exp() + 1)).log() for spikes, exposure in pairs]
        guess = self.own[0] * ratios[0] + self.own[1] * ratios[1]
        doubt = 0.0

        def expansion() -> tuple[Tensor, Tensor]:
            weight = (offset + guess + doubt / 2).clamp(max=12).exp() * observed
            if dispersion is not None:
                weight = weight * (1 + dispersion[:, None] * counts) / (1 + dispersion[:, None] * weight)
            return weight, counts + weight * (guess - 1)

        def pooled(index: int) -> tuple[Tensor, Tensor]:
            others = [part for other, (part, _) in parts.items() if other != index]
            return _pool(banks[index], weight, working - weight * sum(others) if others else working)

        parts: dict[int, tuple[Tensor, Tensor]] = {}
        for layer, trust in zip(self.layers, self.trust.sigmoid(), strict=True):
            weight, working = expansion()
            for index, bank in enumerate(banks):
                parts[index] = layer(bank, *pooled(index), around)
            mean, doubt = (sum(values[1:], values[0]) for values in zip(*parts.values(), strict=True))
            guess = guess + trust * (mean - guess).clamp(max=3)
        weight, working = expansion()
        return [
            Potentials(precision.permute(0, 3, 1, 2), shift.mT) for precision, shift in map(pooled, range(len(banks)))
        ]
