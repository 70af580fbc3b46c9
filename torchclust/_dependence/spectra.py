"""From a recording to its bands: without its moments, and within a bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torchclust._dependence import moments
from torchclust._dependence.bands import FEWEST, Band, whitened
from torchclust._dependence.residuals import Activity, Expected
from torchclust._utils import parallel
from torchclust.data._counts import Counts

_TILE_CELLS = 1 << 19
_KEPT_CELLS = 1 << 23  # neurons x samples in a band; a longer recording gives an excerpt to its fast bands
_FEWEST_SAMPLES = 2048
_EXCERPTS = 8
_WATCHED = 256  # neurons, among which moments are looked for


class Bins(NamedTuple):
    """Which of a recording's bins the test uses; positions count among those of its ``Counts``."""

    kept: np.ndarray
    moments: np.ndarray  # (moments, 2): each one's first position, and the one after its last
    padded: int = 0  # trials whose silent ends are left out


def _tiles(rows: np.ndarray, bins: int) -> list[np.ndarray]:
    return np.array_split(rows, min(len(rows), 1 + len(rows) * bins // _TILE_CELLS))


def usable_bins(data: Counts, expected: Expected | None) -> Bins:
    """All that some neuron is observed in, but for padding and moments."""
    read = partial(Activity.read, data, expected=expected)
    first = data.first.cpu().numpy()
    watched = np.arange(data.n_neurons)[:: 1 + (data.n_neurons - 1) // _WATCHED]
    tiles = _tiles(watched, data.n_bins)
    kept = np.flatnonzero(data.store.any_observed[data.bins])
    spikes = np.sum([read(rows).counts.sum(0) for rows in tiles], 0)
    padded = moments.padding(spikes[kept], first[kept]) & (data.recording.n_trials > 1)
    trials = len(np.unique(first.cumsum()[kept[padded]]))
    kept = kept[~padded]
    mask = moments.pauses(spikes[kept])
    active = kept[~mask]
    changes = parallel.mapped(lambda rows: moments.changes(read(rows).during(active)), tiles)
    mask[~mask] = moments.jolts([np.sum(each, 0) for each in zip(*changes, strict=True)], len(watched), len(active))
    starts, stops = moments.runs(mask).T
    return Bins(kept[~mask], np.column_stack([kept[starts], kept[stops - 1] + 1]), trials)


def _excerpt(samples: int, most: int) -> np.ndarray:
    width = most // _EXCERPTS
    return (np.linspace(0, samples - width, _EXCERPTS).astype(np.int64)[:, None] + np.arange(width)).ravel()


def bands(read: Callable[[np.ndarray], Activity], neurons: int, bins: Bins, freedom: float = 1.0) -> list[Band]:
    """From the fastest to the slowest. ``read`` gives some rows in all bins.

    Bins are summed in pairs until they are few enough. The spectrum of those sums gives all the slower bands.
    """
    most = max(_FEWEST_SAMPLES, 1 << (_KEPT_CELLS // neurons).bit_length() - 1)
    samples = len(bins.kept)
    if samples <= FEWEST:
        return []
    excerpts = []
    while samples > most:
        excerpts.append(_excerpt(samples, most))
        samples //= 2
    steps = np.searchsorted(bins.kept, bins.moments[:, 0])
    spectra = [np.empty((neurons, size - 1), np.float32) for size in [most] * len(excerpts) + [samples]]

    def fill(rows: np.ndarray) -> None:
        activity = read(rows).during(bins.kept)
        for level, excerpt in enumerate(excerpts):
            spectra[level][rows] = whitened(activity.during(excerpt).residuals(), excerpt.searchsorted(steps >> level))
            activity = activity.coarser()
        spectra[-1][rows] = whitened(activity.residuals(), steps >> len(excerpts))

    parallel.each(fill, _tiles(np.arange(neurons), len(bins.kept)), "batches")
    found = [Band(spectrum, most, freedom) for spectrum in spectra[:-1]]
    while samples > FEWEST:
        found.append(Band(spectra[-1], samples, freedom))
        samples //= 2
    return found
