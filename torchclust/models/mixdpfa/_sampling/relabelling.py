"""A finished variational fit in the form that is sampled, and with another partition within each of its parts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from torchclust._utils import summaries
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._fit import Variational
from torchclust.models.mixdpfa._progress import Outcome
from torchclust.models.mixdpfa._results import courses
from torchclust.models.mixdpfa._search import starts
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import updates
from torchclust.models.mixdpfa.state import State, labels_of


def is_graded(state: State) -> bool:
    """The sampler gives latents of their own to all of a part's populations, or to none. Most neurons decide.

    On one shared factor, directions cannot tell populations apart.
    """
    graded = sum(size for label, size in enumerate(state.sizes) if courses.is_graded(state, label))
    return state.n_shared > 1 and 2 * graded > sum(state.sizes)


def refitted(data: Counts, state: State, labels: np.ndarray, settings: Settings) -> State:
    """The same state, if it has these labels and that form. The label -1 is independence."""
    old = state.labels.numpy()
    is_same = np.array_equal(summaries.by_size(old), summaries.by_size(labels)) and ((old < 0) == (labels < 0)).all()
    if is_same and all(bool(cluster.process.size) != is_graded(state) for cluster in state.clusters):
        return state
    if is_graded(state):
        state = starts.with_bare_clusters(data, state, labels, settings)
    else:
        signals = updates.unshared_signal(data, state)
        state = starts.with_clusters(data, state, labels, signals, replace(settings, bare_clusters=False))
    return updates.converge(data, state, 5)[0]


def relabelled(engine: Variational, labels: np.ndarray) -> Outcome:
    """The memberships of the result are all or nothing."""
    outcome = engine.outcome()
    parts = tuple(
        part._replace(
            state=refitted(engine.full.take(part.rows), part.state, labels[part.rows.numpy()], engine.settings)
        )
        for part in outcome.parts
    )
    flat = labels_of(parts)
    if torch.equal(flat, labels_of(outcome.parts)):
        return outcome._replace(parts=parts)
    certain = np.eye(int(flat.max()) + 2)[flat.numpy()]
    return Outcome(parts, outcome.bound, certain, 0 * certain[:, :-1], engine.screen.of_populations(flat.numpy()))
