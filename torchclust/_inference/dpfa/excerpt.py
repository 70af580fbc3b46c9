"""The bins on which a long recording is searched: evenly spaced stretches, and those in which blocks are active."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchclust._data import counts as counts_module
from torchclust._data.counts import Counts
from torchclust._inference.dependence.evidence import Groups, LeftOut

_BINS = 2_000, 12_000  # the least and the most in the even stretches
_SPIKES = 600  # of the median neuron: enough for the search on a large recording
_WINDOW = 32  # bins, or more for a slow block
_ENOUGH_EVIDENCE = 40.0  # nats that the excerpt should hold for a block's median member
_MOST_ADDED = 2_000  # bins per block


def even(data: Counts) -> Counts:
    affordable = counts_module.RESIDENT_CELLS // data.n_neurons
    needed = _SPIKES / float(data.log_mean.median().exp())
    return data.excerpt(int(np.clip(affordable if data.is_resident else min(affordable, needed), *_BINS)))


def _coactivity(data: Counts, width: int, window: int) -> Tensor:
    """Per window, the sum over pairs of neurons of the products of their standardised counts at one time scale."""
    rate, totals = data.log_mean.exp().float()[:, None], []
    step = window * max(1, counts_module.RESIDENT_CELLS // (8 * window * data.n_neurons))
    for start in range(0, data.n_bins, step):
        counts, observed = data.read(slice(None), slice(start, min(start + step, data.n_bins)))
        residuals = (counts - rate * (1 if observed is None else observed)) / rate.sqrt()
        padded = torch.nn.functional.pad(residuals, (0, -residuals.shape[1] % window))
        summed = padded.unflatten(1, (-1, window // width, width)).sum(3)
        totals.append((summed.sum(0).square() - summed.square().sum(0)).sum(1))
    return torch.cat(totals).cpu()


def with_events(data: Counts, groups: Groups, found: LeftOut | None) -> np.ndarray:
    """Positions in ``data``. A block that the even stretches show too little of adds the windows that show most."""
    chosen = np.isin(data.bins, even(data).bins)
    for number, rows in enumerate(groups if found is not None and not chosen.all() else ()):
        assert found is not None
        width = 1 << int(np.median(np.log2(found.width[rows])))
        window = max(_WINDOW, 4 * width)
        scores = _coactivity(data.take(torch.from_numpy(rows)), width, window).double().numpy()
        covered = np.add.reduceat(chosen, np.arange(0, data.n_bins, window), dtype=np.int64) / window
        wanted = scores.sum() * min(0.7, _ENOUGH_EVIDENCE / max(float(np.median(found.evidence[rows, number])), 1.0))
        best = np.argsort(-scores * (1 - covered))[: _MOST_ADDED // window]
        reached = scores @ covered + np.cumsum((scores * (1 - covered))[best]) - (scores * (1 - covered))[best]
        chosen |= np.isin(np.arange(data.n_bins) // window, best[reached < wanted])
    return np.flatnonzero(chosen)
