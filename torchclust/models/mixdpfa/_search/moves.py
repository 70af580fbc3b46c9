"""Changes to a part's clusters that the bound accepts or refuses: their numbers of latents, merges and splits."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.host import in_one_copy
from torchclust.data._counts import Counts
from torchclust.inference._smoothing import principal_components
from torchclust.models.mixdpfa._search import proposals
from torchclust.models.mixdpfa._search.clusters import Fitter
from torchclust.models.mixdpfa._search.directions import Directions, Mixture
from torchclust.models.mixdpfa._search.starts import LogPrior
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import ascent, coupling, updates
from torchclust.models.mixdpfa._variational.steps import Piece
from torchclust.models.mixdpfa._variational.view import side_by_side
from torchclust.models.mixdpfa.state import State

FORBIDDEN = 1e7  # nats for each cluster too many or too few
_NEAR = 8.0  # nats; a move that loses more leaves no doubt worth keeping


class Doubt(NamedTuple):
    """Two sets of a recording's rows, and the log odds that they are one population, by a move that was refused."""

    first: np.ndarray
    second: np.ndarray
    log_odds: float


class _Move(NamedTuple):
    removed: tuple[int, ...]  # labels
    added: tuple[np.ndarray, ...]  # rows
    factors: int


class Moves:
    """One round on one part, with its shared factors held still.

    ``may_merge`` tells whether two sets of the recording's rows show any sign of dependence.
    ``tried`` names what earlier rounds have refused, and this one adds to it. With a ``target``, nothing is left
    untried until the part has that many clusters.
    """

    def __init__(
        self,
        data: Counts,
        state: State,
        settings: Settings,
        log_prior: LogPrior,
        may_merge: Callable[[np.ndarray, np.ndarray], bool],
        tried: set[str],
        target: int | None = None,
    ) -> None:
        self._data = data
        self._state = state
        self._log_prior = log_prior
        self._may_merge = may_merge
        self._tried = tried
        self._target = target
        self._fewest = 1 if settings.places_all else 2
        self._fitter = Fitter(data, state, settings)
        self._members = in_one_copy([cluster.rows for cluster in state.clusters])
        self._insists = target not in (None, len(state.clusters)) or log_prior(state.sizes) <= -FORBIDDEN
        is_new = [self._is_new("latents", rows) for rows in self._members]
        self._pieces = side_by_side(data, lambda label: self._polished(label, is_new[label]), range(len(is_new)))
        self.polished = updates.with_clusters(state, self._pieces)

    def _is_new(self, kind: str, rows: np.ndarray) -> bool:
        name = kind + hashlib.sha1(np.sort(self._data.rows[rows]).tobytes(), usedforsecurity=False).hexdigest()
        is_new = name not in self._tried
        self._tried.add(name)
        return is_new

    def _polished(self, label: int, resize: bool) -> Piece:
        cluster = self._state.clusters[label]
        piece = ascent.measure(self._fitter.view.take(cluster.rows), cluster, self._state.neurons.take(cluster.rows))
        return self._fitter.polished(piece, resize) if cluster.process.size else piece

    @cached_property
    def _signals(self) -> Tensor:
        """The (neurons, bins) activity that the clusters' own latents have to explain."""
        return updates.unshared_signal(self._data, self.polished)

    @cached_property
    def _directions(self) -> Directions:
        return Directions.of(self._data, self.polished)

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self._directions)

    def _merges(self) -> Iterator[_Move]:
        """Of clusters that are alike in their own latents, or in the shared ones."""
        own = [label for label, piece in enumerate(self._pieces) if piece.term.process.size]
        found = set()
        if len(own) > 1:
            alike = proposals.merges(self._signals, [self._members[label] for label in own], self._insists)
            alike += proposals.one_subspace([self._pieces[label].term.process.paths for label in own])
            found = {tuple(own[index] for index in joined) for joined in alike}
        if self._state.coupling is not None:
            found |= set(proposals.neighbours(self._directions.mean, self._members))
        for joined in sorted(found):
            rows = np.sort(np.concatenate([self._members[label] for label in joined]))
            overshoots = self._target is not None and len(joined) > 2
            if not overshoots and (self._insists or (self._is_new("merge", rows) and self._are_related(joined, rows))):
                yield _Move(joined, (rows,), max(2, *(self._pieces[label].term.process.size for label in joined)))

    def _are_related(self, joined: tuple[int, ...], rows: np.ndarray) -> bool:
        """Unrelated drifts look like factors, so the bound may gain from a merge that the test does not support."""
        sides = [(self._members[label], np.setdiff1d(rows, self._members[label])) for label in joined]
        return self._state.coupling is not None or all(
            self._may_merge(*(self._data.rows[s] for s in each)) for each in sides
        )

    def _splits(self) -> Iterator[_Move]:
        for label, rows in enumerate(self._members):
            if len(rows) < 2 or not (self._is_new("split", rows) or self._insists):
                continue
            term = self._pieces[label].term
            factors = term.process.size - 1
            sides = [] if self._state.coupling is None else [proposals.two_means(self._directions.mean[rows])]
            if factors > 0:
                sides += proposals.splits(term.loadings, term.process.paths, self._insists)
            elif factors == 0:
                sides += proposals.splits(*principal_components(self._signals[term.rows], 2), self._insists)
            for side in sides:
                if min(side.sum(), (~side).sum()) >= self._fewest:
                    yield _Move((label,), (rows[side], rows[~side]), max(factors, 0))

    def _of_directions(self, rows: np.ndarray) -> float:
        return 0.0 if self._state.coupling is None else self._mixture.log_evidence(rows)

    def _prior_after(self, moves: list[_Move]) -> float:
        removed = {label for move in moves for label in move.removed}
        sizes = [len(rows) for label, rows in enumerate(self._members) if label not in removed]
        sizes += [len(rows) for move in moves for rows in move.added]
        return self._log_prior(sizes) - FORBIDDEN * abs(len(sizes) - (self._target or len(sizes)))

    def _fitted(self, move: _Move) -> tuple[float, list[Piece]]:
        """What a move gains but for the prior, and its clusters. The last gives up once it is out of reach."""
        gain = sum(map(self._of_directions, move.added))
        gain -= sum(self._pieces[label].bound + self._of_directions(self._members[label]) for label in move.removed)
        wanted = -math.inf if self._insists else self._prior_after([]) - self._prior_after([move]) - _NEAR
        pieces = []
        for rows in move.added:
            some = torch.from_numpy(rows).to(self._data.device)
            rival = wanted - gain if rows is move.added[-1] else -math.inf
            if any(self._pieces[label].term.process.size for label in move.removed):
                pieces.append(self._fitter.fresh(some, self._signals[some], self.polished.neurons, move.factors, rival))
            else:
                pieces.append(self._fitter.bare(some, self.polished.neurons))
            gain += pieces[-1].bound
        return gain, pieces

    def restructured(self) -> tuple[State | None, list[Doubt]]:
        """After the best moves that do not overlap, or None if there are none; and the close calls among the rest."""
        moves = [*self._merges(), *self._splits()]
        if moves:
            _ = self._signals, self._of_directions(self._members[0])  # once, and not in each thread
        fitted = side_by_side(self._data, self._fitted, moves)
        gains = [
            gain + self._prior_after([m]) - self._prior_after([]) for m, (gain, _) in zip(moves, fitted, strict=True)
        ]
        accepted: list[_Move] = []
        pieces: list[Piece] = []
        removed: set[int] = set()
        doubts = []
        for index in np.argsort(np.negative(gains), kind="stable")[: 1 if self._insists else None]:
            move = moves[index]
            gain, new = fitted[index]
            if not removed & {*move.removed} and gain + self._prior_after([*accepted, move]) > self._prior_after(
                accepted
            ):
                accepted.append(move)
                pieces += new
                removed |= {*move.removed}
            elif -_NEAR < gains[index] <= 0 and len(move.added) + len(move.removed) == 3:
                is_split = len(move.added) == 2
                sides = move.added if is_split else [self._members[label] for label in move.removed]
                first, second = (self._data.rows[rows] for rows in sides)
                doubts.append(Doubt(first, second, -gains[index] if is_split else gains[index]))
        if not accepted:
            return None, doubts
        kept = [piece for label, piece in enumerate(self._pieces) if label not in removed]
        return coupling.improve(updates.with_clusters(self.polished, kept + pieces)), doubts
