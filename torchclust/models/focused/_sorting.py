"""From the components of a fitted mixture to each spike's unit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust.models.focused._variational import overlaps, readout
from torchclust.models.focused._variational.engine import Variational
from torchclust.models.focused.state import Batch, Layout, Scores, State

_JUDGED = 40_000  # spikes, whose density shows the valleys between units


class Sorting(NamedTuple):
    shares: np.ndarray  # (spikes, components)
    membership: np.ndarray  # (spikes, units + 1), with the outliers last
    units: overlaps.Units


def matched(
    state: State, layout: Layout, units: overlaps.Units, batches: Iterable[tuple[Batch, Scores, Tensor]]
) -> Sorting:
    """``batches`` come with their shares in the components."""
    matcher = overlaps.Matcher(state, layout, units.of_component)
    typical = torch.from_numpy(units.misfit)
    parts = [
        (shares, matcher.membership(readout.filled(batch, scores, shares.argmax(1), state), shares, typical))
        for batch, scores, shares in batches
    ]
    shares, membership = (torch.cat(part).numpy() for part in zip(*parts, strict=True))
    return Sorting(shares, membership, units)


def sorting_of(engine: Variational) -> Sorting:
    state = engine.progress.state
    if engine.settings.labels is not None:
        shares = np.eye(len(state.usage.shapes))[engine.settings.labels]
        return Sorting(
            shares,
            np.pad(shares, ((0, 0), (0, 1))),
            overlaps.Units(np.arange(shares.shape[1]), np.ones(shares.shape[1])),
        )
    layout = engine.spikes.layout
    judged = np.union1d(engine.places, np.arange(min(len(engine.spikes), _JUDGED)))
    clusters = readout.find_units(engine.spikes, state, engine.kind, judged)
    scores, shares = engine.assign(engine.sample, state)
    components = shares.argmax(1)
    units = overlaps.real_units(
        state, layout, clusters, readout.filled(engine.sample, scores, components, state), components
    )
    sorting = matched(state, layout, units, engine.batches(state, whole=True))
    sorting.membership[engine.spikes.is_stray] = np.eye(sorting.membership.shape[1])[-1]
    return sorting
