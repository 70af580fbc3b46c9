"""The search over partitions: reassignments, splits, merges, births and deletions, accepted by the bound."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._data.counts import Counts
from torchclust._inference.dpfa import ascent, building, proposals, scores, whole
from torchclust._inference.dpfa.ascent import Piece
from torchclust._inference.dpfa.settings import MOST_FACTORS, Settings
from torchclust._inference.dpfa.view import View
from torchclust._inference.engine import join_log_prior
from torchclust._inference.smoothing import principal_components
from torchclust._models.dpfa.state import Neurons, State

_WRONG_NUMBER = 1e9  # nats per cluster too many or too few, when their number is given
_PRUNING_ALLOWANCE = 6.0  # nats that a fit may still gain for each factor it sheds
_LEAST_GAIN = 0.05
_SINGLE_MOVES = 6
_FOLDS = 5


class Move(NamedTuple):
    removed: frozenset[int]
    added: list[Piece]


class Search:
    """One round of moves, with the shared term and the drift held still.

    ``tried`` names the proposals that earlier rounds have turned down; this round adds to it.
    """

    def __init__(
        self, data: Counts, state: State, settings: Settings, width: int, tried: set[str], exact: bool = False
    ) -> None:
        self.data, self.settings, self.width, self.tried = data, settings, width, tried
        self.target = settings.n_clusters if exact else None
        self.view, self._state = View(data, state, "clusters"), state
        self.pieces = [ascent.measure(self.view.take(c.rows), c, state.neurons.take(c.rows)) for c in state.clusters]
        self.changed, self.first_objective = False, self.objective()

    @property
    def state(self) -> State:
        return whole.with_clusters(self._state, self.pieces)

    def signals(self) -> tuple[Tensor, Tensor]:
        """The (neurons, bins) activity that the clusters have to explain, and the part that they have missed."""
        total, missed = self.data.covariates.new_empty(2, self.data.n_neurons, self.data.n_bins)
        for term, neurons, *_ in self.pieces:
            missed[term.rows] = building.unexplained(self.view.take(term.rows), term, neurons, self.width)
            total[term.rows] = missed[term.rows] + building.fitted(term)
        return total - total.mean(1, keepdim=True), missed

    def fit(self, rows: Tensor, signals: Tensor, neurons: Neurons, factors: int, rival: float = -math.inf) -> Piece:
        """Fit a new cluster, giving up early if it cannot reach the rival bound."""
        view, tolerance, fixed = self.view.take(rows), whole.tolerance(self.data, len(rows)), self.settings.latent_dim
        factors = min(factors, MOST_FACTORS, len(rows) - 1) if fixed is None else fixed
        piece = building.new_cluster(view, signals[rows], neurons.take(rows), factors, self.settings.matern)
        rival -= _PRUNING_ALLOWANCE * factors
        piece = ascent.settle(view, piece, 10, 2 * tolerance, rival)
        hopeless = piece.bound + 8 * piece.gain < rival
        return piece if hopeless or fixed is not None else building.prune(view, piece, tolerance)

    def start(self, labels: np.ndarray, signals: Tensor, factors: int = 2) -> None:
        """Replace all clusters."""
        neurons = self.state.neurons
        groups = [torch.from_numpy(np.flatnonzero(labels == label)).to(self.data.device) for label in np.unique(labels)]
        self.pieces = [self.fit(rows, signals, neurons, factors) for rows in groups]

    def polish(self) -> None:
        """Let each cluster converge, and find its number of factors."""
        for index, piece in enumerate(self.pieces):
            rows = piece.term.rows
            view, tolerance = self.view.take(rows), whole.tolerance(self.data, len(rows))
            piece = ascent.settle(view, piece, 6, tolerance)
            piece = building.without_dead(view, piece) if self.settings.latent_dim is None else piece
            if self.settings.latent_dim is None and self._is_new("factors", rows):
                size, piece = piece.term.process.size, building.prune(view, piece, tolerance)
                if piece.term.process.size == size:
                    piece = building.grow(view, piece, min(MOST_FACTORS, len(rows) - 1), self.width, tolerance)
                self.changed |= piece.term.process.size != size
            self.pieces[index] = piece

    def add_private_latents(self) -> None:
        """Give clusters without latents their own, wherever the shared factors have left enough to explain."""
        missed = self.signals()[1]
        for index, piece in enumerate(self.pieces):
            rows = piece.term.rows
            if self.settings.latent_dim is not None:
                self.pieces[index] = self.fit(rows, missed, self._state.neurons, 0)
            elif len(rows) > 1:
                view, tolerance = self.view.take(rows), whole.tolerance(self.data, len(rows))
                richer = self.fit(rows, missed, self._state.neurons, 1, piece.bound)
                if richer.bound > piece.bound:
                    self.pieces[index] = building.grow(
                        view, richer, min(MOST_FACTORS, len(rows) - 1), self.width, tolerance
                    )

    def preferences(self) -> Tensor:
        """The (neurons, clusters) unnormalised log probability of each label, given all the others."""
        state = self.state
        return scores.assignment_scores(self.view, state.clusters, state.neurons) + join_log_prior(
            self.settings.prior, state.labels, len(self.pieces)
        )

    def membership(self) -> Tensor:
        """The (neurons, clusters) probability of each label.

        Leaving a neuron out of the latents still leaves its mark on the dynamics and on other neurons' loadings.
        So where labels are in doubt, the clusters are refitted without each fold of the neurons, which are then
        scored as newcomers.
        """
        state, labels = self.state, self.state.labels
        if self.settings.frozen or len(self.pieces) == 1:
            return torch.nn.functional.one_hot(labels).double()
        table, prior = self.preferences(), join_log_prior(self.settings.prior, labels, len(self.pieces))
        if (1 - table.softmax(1).amax(1)).sum() > 0.5:
            in_company = torch.tensor(state.sizes, device=labels.device)[labels] > 1
            fold = torch.where(in_company, labels.argsort(stable=True).argsort() % _FOLDS, -1)
            for number in fold[in_company].unique():
                held = (fold == number).nonzero()[:, 0]
                rest = [
                    self._regrouped(p, p.term.rows[fold[p.term.rows] != number], state.neurons, prune=False).term
                    for p in self.pieces
                ]
                table[held] = (
                    scores.assignment_scores(self.view.take(held), tuple(rest), state.neurons.take(held), members=False)
                    + prior[held]
                )
        return table.softmax(1)

    def reassign(self) -> bool:
        """Move the neurons that would do better elsewhere, or else try to dissolve weak clusters."""
        if len(self.pieces) < 2:
            return False
        table, labels = self.preferences(), self.state.labels
        own = table.gather(1, labels[:, None])[:, 0]
        best, elsewhere = table.scatter(1, labels[:, None], -math.inf).max(1)
        margin = best - own
        movers = margin.argsort(descending=True)[: int((margin > 0).sum())]
        if len(movers) and self._apply([self._moved(labels, movers, elsewhere)]):
            return True
        # A misplaced neuron may have claimed a factor where it is, and need a new one where it belongs.
        doubtful = margin.argsort(descending=True)[: int((margin > margin.median().clamp(max=0) / 4).sum())]
        groups = list(doubtful[:_SINGLE_MOVES].split(1)) if len(doubtful) else []
        groups += [
            p.term.rows
            for p in self.pieces
            if len(p.term.rows) > 1 and margin[p.term.rows].sum() > -10 * len(p.term.rows) ** 0.5
        ]
        keys = [
            (rows, elsewhere[rows], (labels == elsewhere[rows[0]]) | (labels == labels[rows[0]])) for rows in groups
        ]
        groups, signals = [key[0] for key in keys if self._is_new("move", *key)], self.signals()[0]
        return self._apply(
            [self._moved(labels, rows, elsewhere, signals if len(rows) == 1 else None) for rows in groups]
        )

    def restructure(self) -> None:
        """Try splits, merges and a birth."""
        (signals, missed), neurons = self.signals(), self.state.neurons
        self._apply(
            [*self._merges(signals, neurons), *self._splits(signals, neurons), *self._birth(signals, missed, neurons)]
        )

    def _is_new(self, kind: str, *parts: Tensor) -> bool:
        name = kind + hashlib.sha1(repr([part.tolist() for part in parts]).encode(), usedforsecurity=False).hexdigest()
        new = name not in self.tried
        self.tried.add(name)
        return new or (self.target is not None and kind in ("merge", "split"))

    def _rival(self, removed: frozenset[int], sizes: list[int]) -> float:
        """The bound that new clusters of these sizes must reach to replace the removed ones."""
        if self.target is not None:
            return -math.inf
        old = [len(piece.term.rows) for piece in self.pieces]
        new = [size for index, size in enumerate(old) if index not in removed] + sizes
        return (
            sum(self.pieces[index].bound for index in removed)
            + self.settings.prior.log_prob(old)
            - self.settings.prior.log_prob(new)
        )

    def _regrouped(self, piece: Piece, rows: Tensor, neurons: Neurons, prune: bool = True) -> Piece:
        """A cluster's latents with other members."""
        view, tolerance = self.view.take(rows), whole.tolerance(self.data, len(rows))
        term, fitted, _ = scores.adopt(view, piece.term, neurons.take(rows))
        piece = ascent.settle(view, ascent.measure(view, term, fitted), 8, tolerance)
        return building.prune(view, piece, tolerance) if prune and self.settings.latent_dim is None else piece

    def _moved(self, labels: Tensor, movers: Tensor, destination: Tensor, signals: Tensor | None = None) -> Move:
        """Move some neurons.

        With ``signals``, the clusters that gain any are fitted afresh, with room for a factor more.
        """
        new, neurons, added = labels.index_copy(0, movers, destination[movers]), self.state.neurons, []
        touched = sorted({*labels[movers].tolist(), *new[movers].tolist()})
        for label in touched:
            piece, rows = self.pieces[label], (new == label).nonzero()[:, 0]
            if signals is not None and len(rows) > len(piece.term.rows):
                added.append(self.fit(rows, signals, neurons, piece.term.process.size))
            elif len(rows):
                added.append(self._regrouped(piece, rows, neurons))
        return Move(frozenset(touched), added)

    def _merges(self, signals: Tensor, neurons: Neurons) -> Iterator[Move]:
        groups = [piece.term.rows for piece in self.pieces]
        for joined in proposals.merges(signals, groups):
            rows, removed = torch.cat([groups[k] for k in joined]).sort().values, frozenset(joined)
            if self._is_new("merge", rows):
                factors = max(2, *(self.pieces[k].term.process.size for k in joined))
                yield Move(removed, [self.fit(rows, signals, neurons, factors, self._rival(removed, [len(rows)]))])

    def _splits(self, signals: Tensor, neurons: Neurons) -> Iterator[Move]:
        for index, piece in enumerate(self.pieces):
            rows, factors = piece.term.rows, piece.term.process.size - 1
            if (
                len(rows) < 2
                or (factors == 0 and self.target is None and self.settings.latent_dim is None)
                or not self._is_new("split", rows)
            ):
                continue  # without factors, the members differ in nothing that a split could use
            parts = (
                (piece.term.loadings, piece.term.process.mean[0]) if factors else principal_components(signals[rows], 2)
            )
            for side in proposals.splits(*parts):
                smaller, larger = sorted((rows[side], rows[~side]), key=len)
                rival = self._rival(frozenset([index]), [len(smaller), len(larger)])
                first = self.fit(smaller, signals, neurons, factors)
                yield Move(
                    frozenset([index]), [first, self.fit(larger, signals, neurons, factors, rival - first.bound)]
                )

    def _birth(self, signals: Tensor, missed: Tensor, neurons: Neurons) -> Iterator[Move]:
        rows, labels = proposals.birth(missed), self.state.labels
        if len(rows) and self._is_new("birth", rows):
            rest, touched = labels.index_fill(0, rows, -1), sorted(set(labels[rows].tolist()))
            left = [
                self._regrouped(self.pieces[k], (rest == k).nonzero()[:, 0], neurons)
                for k in touched
                if (rest == k).any()
            ]
            yield Move(frozenset(touched), [*left, self.fit(rows, signals, neurons, 2)])

    def _after(self, moves: list[Move]) -> list[Piece]:
        removed = {index for move in moves for index in move.removed}
        return [p for index, p in enumerate(self.pieces) if index not in removed] + [
            p for move in moves for p in move.added
        ]

    def objective(self, moves: list[Move] | None = None) -> float:
        pieces = self._after(moves or [])
        log_prior = max(self.settings.prior.log_prob([len(p.term.rows) for p in pieces]), -_WRONG_NUMBER * len(pieces))
        excess = 0 if self.target is None else abs(len(pieces) - self.target)
        return sum(piece.bound for piece in pieces) + log_prior - _WRONG_NUMBER * excess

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
        self.pieces = self._after(accepted)
        self.changed |= bool(accepted)
        return bool(accepted)
