"""A finished variational fit, with another partition within each of its parts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchclust._utils import summaries
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import directions, graded, veto, whole
from torchclust.models.mixdpfa._variational.engine import Outcome, Variational
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.search import Search
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State, labels_of


def _refitted(data: Counts, state: State, labels: np.ndarray, settings: Settings) -> State:
    settings = replace(settings, frozen=True)
    placed = labels >= 0
    if state.coupling is not None and placed.any():
        found = directions.loadings(data, state).take(np.flatnonzero(placed))
        return graded.fit(data, state, found, summaries.by_size(labels[placed]), placed, settings)[0]
    search = Search(data, state._replace(clusters=()), settings, Scope.unlimited(data.n_neurons, data.device))
    search.start(labels)
    search.polish()
    return whole.converge(data, search.state, 5)[0]


def relabelled(engine: Variational, labels: np.ndarray) -> Outcome:
    """The label -1 is independence. The memberships of the result are all or nothing."""
    outcome = engine.outcome()
    parts = list(outcome.parts)
    for number, part in enumerate(outcome.parts):
        old = part.state.labels.numpy()
        new = labels[part.rows.numpy()]
        if not np.array_equal(summaries.by_size(old), summaries.by_size(new)) or ((old < 0) != (new < 0)).any():
            parts[number] = part._replace(
                state=_refitted(engine.full.take(part.rows), part.state, new, engine.settings)
            )
    if all(new is old for new, old in zip(parts, outcome.parts, strict=True)):
        return outcome
    flat = labels_of(parts).numpy()
    dependence, worth = veto.dependence(engine.evidence, parts)
    verdict = outcome.verdict._replace(membership=np.eye(flat.max() + 2)[flat], dependence=dependence, worth=worth)
    return Outcome(tuple(parts), outcome.bound, verdict)
