"""The search over partitions: reassignments, splits, merges, births and deletions, accepted by the bound."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._smoothing import principal_components
from torchclust.models.mixdpfa._variational import ascent, proposals, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.placing import Placing
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.steps import Piece
from torchclust.models.mixdpfa.state import Neurons, State

_FORBIDDEN = 1e7  # nats for each breach of what the user or the test against shifts demands
_LEAST_GAIN = 0.05
_FRESH_MOVES, _HOSTS = 2, 2  # neurons, and small clusters, that a round tries afresh; and in how many clusters each
_NEAR = 20.0  # nats by which such a neuron may prefer its own cluster
_SMALL, _MANY = 3, 20  # neurons


class Move(NamedTuple):
    """Neurons of the removed clusters that are in none of the added ones become independent."""

    removed: frozenset[int]
    added: list[Piece]


def _name(kind: str, *parts: Tensor) -> str:
    return kind + hashlib.sha1(repr([part.tolist() for part in parts]).encode(), usedforsecurity=False).hexdigest()


class Search:
    """One round of moves, with the shared term and the drift held still.

    ``tried`` names the proposals that earlier rounds have turned down; this round adds to it. With a ``target``, the
    search insists on that number of clusters.
    """

    def __init__(
        self,
        data: Counts,
        state: State,
        settings: Settings,
        scope: Scope,
        tried: set[str] | None = None,
        target: int | None = None,
    ) -> None:
        self.data = data
        self.settings = settings
        self.scope = scope
        self.target = target
        self.tried = set() if tried is None else tried
        self.fitter = Fitter(data, state, settings)
        self._state = state
        self.view = self.fitter.view
        self.alone = None if state.n_shared else scope.alone  # a neuron that follows shared factors is not independent
        self.pieces = [ascent.measure(self.view.take(c.rows), c, state.neurons.take(c.rows)) for c in state.clusters]
        self.changed = False

    @property
    def pieces(self) -> list[Piece]:
        return self._pieces

    @pieces.setter
    def pieces(self, pieces: list[Piece]) -> None:
        self._pieces = pieces
        for name in ("state", "_signals"):
            vars(self).pop(name, None)

    @cached_property
    def state(self) -> State:
        state = whole.with_clusters(self._state, self.pieces)
        if self.alone is None or not len(free := (state.labels < 0).nonzero()[:, 0]):
            return state
        return state._replace(neurons=state.neurons.put([free], [self.alone.neurons.take(free)]))

    @property
    def _insists(self) -> bool:
        """Whether the partition has to change, even for the worse."""
        return self.target is not None or any(len(piece.term.rows) == 1 for piece in self.pieces)

    @cached_property
    def _signals(self) -> Tensor:
        """The (neurons, bins) activity that the clusters have to explain."""
        return whole.unshared_signal(self.data, self.state)

    def start(self, labels: np.ndarray, signals: Tensor | None = None) -> None:
        """Replace all clusters. The label -1 is independence."""
        neurons = self.state.neurons

        def new(members: np.ndarray) -> Piece:
            rows = torch.from_numpy(members).to(self.data.device)
            look = self.fitter.first_look(rows, neurons) if signals is None else signals[rows]
            return self.fitter.new(rows, look, neurons, 2)

        groups = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
        self.pieces = self.fitter.each(new, [rows for rows in groups if len(rows) > 1 or self.alone is None])

    def polish(self) -> None:
        """Let each cluster converge, and find its number of factors."""
        tasks = [(piece, self._claim(_name("factors", piece.term.rows))) for piece in self.pieces]
        self.pieces = self.fitter.each(lambda task: self.fitter.polished(*task), tasks)
        for new, (old, resize) in zip(self.pieces, tasks, strict=True):
            self.changed |= resize and new.term.process.size != old.term.process.size

    def reassign(self) -> None:
        """Move the neurons that would do better elsewhere, or else try to dissolve weak clusters."""
        count = len(self.pieces)
        if not count or count + (self.alone is not None) < 2:
            return
        state = self.state
        placing = Placing(self.fitter, state, self.scope)
        table = placing.preferences()
        labels = state.labels % (count + 1)
        own = table.gather(1, labels[:, None])[:, 0]
        best, elsewhere = table.scatter(1, labels[:, None], -math.inf).max(1)
        margin = (best - own).nan_to_num(-math.inf, neginf=-math.inf)
        moves = [self._moved(labels, movers, elsewhere)] if len(movers := (margin > 0).nonzero()[:, 0]) else []
        if self._apply([*moves, *self._exodus(table - placing.prior, labels)]):
            return
        moves = list(self._fresh_moves(table, labels))
        for rows in (piece.term.rows for piece in self.pieces):
            if margin[rows].sum() > -5 * len(rows) ** 0.5 and self._claim(_name("dissolve", rows, elsewhere[rows])):
                moves.append(self._moved(labels, rows, elsewhere))
        self._apply(moves)

    def _exodus(self, likelihoods: Tensor, labels: Tensor) -> Iterator[Move]:
        """While few are independent, the prior holds each neuron back. So all that only it holds leave at once."""
        count = len(self.pieces)
        leaving = (likelihoods[:, -1] > likelihoods.gather(1, labels[:, None])[:, 0]) & (labels < count)
        if leaving.sum() > 2 and self._claim(_name("exodus", leaving)):
            yield self._moved(labels, leaving.nonzero()[:, 0], torch.full_like(labels, count))

    def _fresh_moves(self, table: Tensor, labels: Tensor) -> Iterator[Move]:
        """A misplaced neuron may have claimed a factor where it is, and need a new one where it belongs.

        The scores miss that. So the best other clusters are fitted afresh with the neurons that gain least from their
        own, with the smallest clusters, and with the independent neurons if those are few.
        """
        count = len(self.pieces)
        is_own = torch.nn.functional.one_hot(labels, count + 1) > 0
        others = table.masked_fill(is_own, -math.inf)
        loss = table[is_own] - others.amax(1)
        groups = [row for row in loss.argsort()[:_FRESH_MOVES].split(1) if loss[row] < _NEAR]
        groups += [piece.term.rows for piece in self.pieces if len(piece.term.rows) <= _SMALL][:_FRESH_MOVES]
        if 0 < len(lone := (labels == count).nonzero()) <= _SMALL:
            groups += list(lone)
        for rows in groups:
            totals = others[rows, :-1].sum(0)
            left = None
            for host in totals.argsort(descending=True)[:_HOSTS].tolist():
                touched = (labels == host) | (labels == labels[rows[0]])
                if totals[host].isfinite() and self._claim(_name("move", rows, touched)):
                    left = left or self._moved(labels, rows, torch.full_like(labels, count))
                    yield self._rehoused(left, rows, host)

    def _rehoused(self, left: Move, movers: Tensor, host: int) -> Move:
        """Move neurons that have left their place to a cluster, which is fitted afresh with room for a factor more."""
        rows = torch.cat([self.pieces[host].term.rows, movers]).sort().values
        removed = left.removed | {host}
        rival = self._rival(removed, [len(rows), *(len(piece.term.rows) for piece in left.added)])
        rival -= sum(piece.bound for piece in left.added)
        if not left.removed and self.alone is not None:
            rival += float(self.alone.bounds[movers].sum())
        factors = self.pieces[host].term.process.size + len(movers) - 1
        grown = self.fitter.new(rows, self._signals[rows], self.state.neurons, factors, rival)
        return Move(removed, [*left.added, grown])

    def restructure(self) -> None:
        """Try splits, merges and a birth."""
        signals = self._signals
        neurons = self.state.neurons
        self._apply([*self._merges(signals, neurons), *self._splits(signals, neurons), *self._birth(signals, neurons)])

    def _claim(self, name: str) -> bool:
        """Record a proposal as tried, and return whether it is the first time."""
        first = name not in self.tried
        self.tried.add(name)
        return first or (self.target is not None and name.startswith(("merge", "split")))

    def _rival(self, removed: frozenset[int], sizes: list[int]) -> float:
        """The bound that new clusters of these sizes must reach to replace the removed ones."""
        if self._insists:
            return -math.inf
        old = [len(piece.term.rows) for piece in self.pieces]
        new = [size for index, size in enumerate(old) if index not in removed] + sizes
        return sum(self.pieces[index].bound for index in removed) + self._log_prior(old) - self._log_prior(new)

    def _moved(self, labels: Tensor, movers: Tensor, destination: Tensor) -> Move:
        """Move some neurons; the label after the last cluster's is independence."""
        new = labels.index_copy(0, movers, destination[movers])
        neurons = self.state.neurons
        added = []
        touched = sorted({*labels[movers].tolist(), *new[movers].tolist()} - {len(self.pieces)})
        for label in touched:
            if len(rows := (new == label).nonzero()[:, 0]) > (self.alone is not None):
                added.append(self.fitter.regrouped(self.pieces[label].term, rows, neurons))
        return Move(frozenset(touched), added)

    def _merges(self, signals: Tensor, neurons: Neurons) -> Iterator[Move]:
        groups = [piece.term.rows for piece in self.pieces]
        paths = [piece.term.process.paths for piece in self.pieces]
        for joined in sorted({*proposals.merges(signals, groups, self._insists), *proposals.one_subspace(paths)}):
            rows = torch.cat([groups[k] for k in joined]).sort().values
            removed = frozenset(joined)
            if self.scope.permits(rows) and self._claim(_name("merge", rows)):
                factors = max(2, *(self.pieces[k].term.process.size for k in joined))
                rival = self._rival(removed, [len(rows)])
                yield Move(removed, [self.fitter.new(rows, signals[rows], neurons, factors, rival)])

    def _splits(self, signals: Tensor, neurons: Neurons) -> Iterator[Move]:
        for index, piece in enumerate(self.pieces):
            rows = piece.term.rows
            factors = piece.term.process.size - 1
            removed = frozenset([index])
            # Without factors, only many members with few spikes each can still hide a difference.
            hidden = factors == 0 and len(rows) >= _MANY
            alike = factors == 0 and not hidden and self.target is None and self.settings.latent_dim is None
            if len(rows) < 2 or alike or not self._claim(_name("split", rows)):
                continue
            parts = (
                (piece.term.loadings, piece.term.process.paths) if factors else principal_components(signals[rows], 2)
            )
            for side in proposals.splits(*parts, self._insists or hidden):
                smaller, larger = sorted((rows[side], rows[~side]), key=len)
                if len(smaller) > 1 or self.target is not None:
                    first = self.fitter.new(smaller, signals[smaller], neurons, factors)
                    rival = self._rival(removed, [len(smaller), len(larger)]) - first.bound
                    yield Move(removed, [first, self.fitter.new(larger, signals[larger], neurons, factors, rival)])

    def _birth(self, signals: Tensor, neurons: Neurons) -> Iterator[Move]:
        """A new cluster of neurons that have in common what their clusters miss, or leave to their bursts."""
        state = self.state
        if (missed := whole.missed_signal(self.data, state)) is None:
            return
        rows = proposals.birth(missed)
        if len(rows) > 1 and self.scope.permits(rows) and self._claim(_name("birth", rows)):
            touched = sorted(set(state.labels[rows].tolist()) - {-1})
            rest = state.labels.index_fill(0, rows, -1)
            left = [
                self.fitter.regrouped(self.pieces[k].term, (rest == k).nonzero()[:, 0], neurons)
                for k in touched
                if (rest == k).sum() > (self.alone is not None)
            ]
            yield Move(frozenset(touched), [*left, self.fitter.new(rows, signals[rows], neurons, 2)])

    def _after(self, moves: Sequence[Move]) -> list[Piece]:
        removed = {index for move in moves for index in move.removed}
        kept = [piece for index, piece in enumerate(self.pieces) if index not in removed]
        return kept + [piece for move in moves for piece in move.added]

    def _log_prior(self, sizes: list[int]) -> float:
        log_prior = self.scope.log_prior(self.settings.prior, sizes, self.data.n_neurons - sum(sizes))
        return max(log_prior, -_FORBIDDEN * len(sizes))

    def objective(self, moves: Sequence[Move] = ()) -> float:
        """The bound after some moves, less a prohibitive charge for whatever is not permitted."""
        pieces = self._after(moves)
        sizes = [len(piece.term.rows) for piece in pieces]
        places = torch.zeros(self.data.n_neurons, dtype=torch.int64, device=self.data.device)
        for piece in pieces:
            places[piece.term.rows] += 1
        if places.max() > 1:  # two moves have claimed one independent neuron
            return -math.inf
        total = sum(piece.bound for piece in pieces) + self._log_prior(sizes)
        breaches = sum(not self.scope.permits(piece.term.rows) for piece in pieces)
        if self.alone is not None:
            total += float(self.alone.bounds[places == 0].sum())
            breaches += int((~self.scope.may_be_alone()[places == 0]).sum())
        if self.target is not None:
            breaches += abs(len(pieces) - self.target)
        elif not self.settings.frozen:
            breaches += sizes.count(1)
        return total - _FORBIDDEN * breaches

    def _apply(self, moves: list[Move]) -> bool:
        """Accept the best moves that do not overlap. A fixed number of clusters may need two at once."""
        options = [[move] for move in moves]
        if self.target is not None:
            options += [
                [a, b]
                for a, b in itertools.combinations(moves, 2)
                if not a.removed & b.removed and len(self._after([a, b])) == len(self.pieces)
            ]
        accepted: list[Move] = []
        for option in sorted(options, key=self.objective, reverse=True):
            overlaps = any(a.removed & b.removed for a in option for b in accepted)
            if not overlaps and self.objective(accepted + option) > self.objective(accepted) + _LEAST_GAIN:
                accepted += option
        if accepted:
            self.pieces = self._after(accepted)
            self.changed = True
        return bool(accepted)
