"""The changes of the partition that the search tries. Nothing is fitted here, and the labels are on the host."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchclust.inference._smoothing import principal_components
from torchclust.models.mixdpfa._variational import proposals
from torchclust.models.mixdpfa.state import Term

_FRESH_MOVES, _HOSTS = 2, 2  # neurons, and small clusters, that a round tries afresh; and in how many clusters each
_NEAR = 20.0  # nats by which such a neuron may prefer its own cluster
_SMALL, _MANY = 3, 20  # neurons

Rows = tuple[int, ...]


class Wanted(NamedTuple):
    """A cluster to be fitted: from the latents of the one with the label ``like``, or else afresh."""

    rows: Rows
    like: int | None = None
    factors: int = 2


class Plan(NamedTuple):
    """Neurons of the removed clusters that are in none of the added ones become independent."""

    removed: frozenset[int]
    added: list[Wanted]


class Offer(NamedTuple):
    """A plan, and what it is known by if it is to be tried only once."""

    kind: str
    marks: tuple[np.ndarray, ...]
    plan: Plan


def _rows(*parts: np.ndarray) -> Rows:
    return tuple(np.sort(np.concatenate(parts)).tolist())


class Moves:
    """``members`` holds each cluster's rows. In ``labels`` and in tables, independence comes after the last cluster."""

    def __init__(self, clusters: Sequence[Term], members: list[np.ndarray], neurons: int, fewest: int) -> None:
        self.members = members
        self._clusters = clusters
        self._count = len(members)
        self._fewest = fewest  # neurons in a cluster that a move leaves behind
        self.labels = np.full(neurons, self._count)
        for label, rows in enumerate(members):
            self.labels[rows] = label

    def _moved(self, movers: np.ndarray, destinations: np.ndarray | int) -> Plan:
        new = self.labels.copy()
        new[movers] = destinations
        touched = sorted({*self.labels[movers].tolist(), *new[movers].tolist()} - {self._count})
        wanted = (Wanted(_rows(np.flatnonzero(new == label)), label) for label in touched)
        return Plan(frozenset(touched), [each for each in wanted if len(each.rows) >= self._fewest])

    def _best_other(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The table without each neuron's own label, its best other label, and by how much it prefers that."""
        neurons = np.arange(len(table))
        others = table.copy()
        others[neurons, self.labels] = -math.inf
        with np.errstate(invalid="ignore"):
            margin = others.max(1) - table[neurons, self.labels]
        return others, others.argmax(1), np.where(np.isnan(margin), -math.inf, margin)

    def reassignment(self, table: np.ndarray) -> Iterator[Plan]:
        """Move all neurons that would do better elsewhere."""
        _, elsewhere, margin = self._best_other(table)
        if len(movers := np.flatnonzero(margin > 0)):
            yield self._moved(movers, elsewhere[movers])

    def exodus(self, likelihoods: np.ndarray) -> Iterator[Offer]:
        """While few are independent, the prior holds each neuron back. So all that only it holds leave at once."""
        leaving = likelihoods[:, -1] > likelihoods[np.arange(len(likelihoods)), self.labels]
        if leaving.sum() > 2:
            yield Offer("exodus", (leaving,), self._moved(np.flatnonzero(leaving), self._count))

    def dissolutions(self, table: np.ndarray) -> Iterator[Offer]:
        _, elsewhere, margin = self._best_other(table)
        for rows in self.members:
            if margin[rows].sum() > -5 * len(rows) ** 0.5:
                yield Offer("dissolve", (rows, elsewhere[rows]), self._moved(rows, elsewhere[rows]))

    def fresh(self, table: np.ndarray) -> Iterator[Offer]:
        """A misplaced neuron may have claimed a factor where it is, and need a new one where it belongs.

        The scores miss that. So the best other clusters are fitted afresh, with room for a factor more, with the
        neurons that gain least from their own, with the smallest clusters, and with the independent neurons if few.
        """
        others, _, margin = self._best_other(table)
        groups = [row for row in np.argsort(-margin, kind="stable")[:_FRESH_MOVES, None] if margin[row[0]] > -_NEAR]
        groups += [rows for rows in self.members if len(rows) <= _SMALL][:_FRESH_MOVES]
        if len(lone := np.flatnonzero(self.labels == self._count)) <= _SMALL:
            groups += list(lone[:, None])
        for rows in groups:
            totals = others[rows, :-1].sum(0)
            left = self._moved(rows, self._count)
            for host in np.argsort(-totals, kind="stable")[:_HOSTS].tolist():
                if np.isfinite(totals[host]):
                    factors = self._clusters[host].process.size + len(rows) - 1
                    grown = Wanted(_rows(self.members[host], rows), factors=factors)
                    touched = np.isin(self.labels, [host, self.labels[rows[0]]])
                    yield Offer("move", (rows, touched), Plan(left.removed | {host}, [*left.added, grown]))

    def merges(self, signals: Tensor, insist: bool) -> Iterator[Offer]:
        paths = [cluster.process.paths for cluster in self._clusters]
        for joined in sorted({*proposals.merges(signals, self.members, insist), *proposals.one_subspace(paths)}):
            factors = max(2, *(self._clusters[label].process.size for label in joined))
            union = Wanted(_rows(*(self.members[label] for label in joined)), factors=factors)
            yield Offer("merge", (np.array(union.rows),), Plan(frozenset(joined), [union]))

    def may_split(self, label: int) -> bool:
        """Without factors, only many members with few spikes each can still hide a difference."""
        return self._clusters[label].process.size != 1 or len(self.members[label]) >= _MANY

    def splits(self, label: int, signals: Tensor, insist: bool, fewest: int) -> Iterator[Plan]:
        cluster = self._clusters[label]
        rows = self.members[label]
        factors = cluster.process.size - 1
        parts = (cluster.loadings, cluster.process.paths) if factors else principal_components(signals[cluster.rows], 2)
        for side in proposals.splits(*parts, insist or (factors == 0 and len(rows) >= _MANY)):
            halves = sorted((rows[side], rows[~side]), key=len)
            if len(halves[0]) >= fewest:
                yield Plan(frozenset([label]), [Wanted(_rows(half), factors=factors) for half in halves])

    def birth(self, missed: Tensor | None) -> Iterator[Offer]:
        """A new cluster of neurons that have in common what their clusters miss, or leave to their bursts."""
        if missed is not None and len(rows := proposals.birth(missed)) > 1:
            left = self._moved(rows, self._count)
            yield Offer("birth", (rows,), Plan(left.removed, [*left.added, Wanted(_rows(rows))]))
