"""The search over partitions: reassignments, splits, merges, births and deletions, accepted by the bound."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.host import in_one_copy
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import ascent, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.moves import Moves, Offer, Plan, Rows, Wanted
from torchclust.models.mixdpfa._variational.placing import Placing
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.steps import Piece
from torchclust.models.mixdpfa._variational.view import side_by_side
from torchclust.models.mixdpfa.state import State, Term

_FORBIDDEN = 1e7  # nats for each breach of what the user or the test against shifts demands
_LEAST_GAIN = 0.05


def _name(kind: str, *marks: np.ndarray) -> str:
    return kind + hashlib.sha1(repr([mark.tolist() for mark in marks]).encode(), usedforsecurity=False).hexdigest()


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
        self._allowed = scope.allowed.cpu().numpy()
        self._alone_bounds = None if self.alone is None else self.alone.bounds.cpu().numpy()
        self.pieces = side_by_side(self.data, self._measured, state.clusters)
        self.changed = False

    def _measured(self, cluster: Term) -> Piece:
        return ascent.measure(self.view.take(cluster.rows), cluster, self._state.neurons.take(cluster.rows))

    @property
    def pieces(self) -> list[Piece]:
        return self._pieces

    @pieces.setter
    def pieces(self, pieces: list[Piece]) -> None:
        self._pieces = pieces
        for name in ("state", "_signals", "_moves"):
            vars(self).pop(name, None)

    @cached_property
    def state(self) -> State:
        state = whole.with_clusters(self._state, self.pieces)
        if self.alone is None or sum(state.sizes) == self.data.n_neurons:
            return state
        free = (state.labels < 0).nonzero()[:, 0]
        return state._replace(neurons=state.neurons.put([free], [self.alone.neurons.take(free)]))

    @cached_property
    def _signals(self) -> Tensor:
        """The (neurons, bins) activity that the clusters have to explain."""
        return whole.unshared_signal(self.data, self.state)

    @cached_property
    def _moves(self) -> Moves:
        clusters = [piece.term for piece in self.pieces]
        members = in_one_copy([cluster.rows for cluster in clusters])
        return Moves(clusters, members, self.data.n_neurons, fewest=1 if self.alone is None else 2)

    @property
    def _insists(self) -> bool:
        """Whether the partition has to change, even for the worse."""
        return self.target is not None or any(len(rows) == 1 for rows in self._moves.members)

    def start(self, labels: np.ndarray, signals: Tensor | None = None) -> None:
        """Replace all clusters. The label -1 is independence."""
        neurons = self.state.neurons

        def new(members: np.ndarray) -> Piece:
            rows = torch.from_numpy(members).to(self.data.device)
            look = self.fitter.first_look(rows, neurons) if signals is None else signals[rows]
            return self.fitter.new(rows, look, neurons, 2)

        groups = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
        self.pieces = side_by_side(self.data, new, [rows for rows in groups if len(rows) > 1 or self.alone is None])

    def polish(self) -> None:
        """Let each cluster converge, and find its number of factors."""
        resizes = [self._claim("factors", rows) for rows in self._moves.members]
        tasks = list(zip(self.pieces, resizes, strict=True))
        self.pieces = side_by_side(self.data, lambda task: self.fitter.polished(*task), tasks)
        for new, (old, resize) in zip(self.pieces, tasks, strict=True):
            self.changed |= resize and new.term.process.size != old.term.process.size

    def reassign(self) -> None:
        """Move the neurons that would do better elsewhere, or else try to dissolve weak clusters."""
        count = len(self.pieces)
        if not count or count + (self.alone is not None) < 2:
            return
        placing = Placing(self.fitter, self.state, self.scope)
        preferences = placing.preferences()
        table, likelihoods = torch.stack([preferences, preferences - placing.prior]).cpu().numpy()
        moves = self._moves
        if not self._apply([*moves.reassignment(table), *self._untried(moves.exodus(likelihoods))]):
            self._apply([*self._untried(moves.fresh(table)), *self._untried(moves.dissolutions(table))])

    def restructure(self) -> None:
        """Try merges, splits and a birth."""
        merges = self._permitted(self._moves.merges(self._signals, self._insists))
        birth = self._permitted(self._moves.birth(whole.missed_signal(self.data, self.state)))
        self._apply([*self._untried(merges), *self._splits(), *self._untried(birth)])

    def _splits(self) -> Iterator[Plan]:
        is_free = self.target is None and self.settings.latent_dim is None
        for label, rows in enumerate(self._moves.members):
            if len(rows) > 1 and (self._moves.may_split(label) or not is_free) and self._claim("split", rows):
                yield from self._moves.splits(label, self._signals, self._insists, 2 if self.target is None else 1)

    def _claim(self, kind: str, *marks: np.ndarray) -> bool:
        """Record a proposal as tried, and return whether it is the first time."""
        name = _name(kind, *marks)
        first = name not in self.tried
        self.tried.add(name)
        return first or (self.target is not None and kind in ("merge", "split"))

    def _untried(self, offers: Iterable[Offer]) -> Iterator[Plan]:
        return (offer.plan for offer in offers if self._claim(offer.kind, *offer.marks))

    def _permits(self, rows: np.ndarray | Rows) -> bool:
        """Whether some block is open to all of these neurons."""
        return bool(self._allowed[np.asarray(rows), :-1].all(0).any())

    def _permitted(self, offers: Iterable[Offer]) -> Iterator[Offer]:
        return (offer for offer in offers if self._permits(offer.plan.added[-1].rows))

    def objective(self, plans: Sequence[Plan] = (), fitted: Mapping[Wanted, Piece] | None = None) -> float:
        """The bound after some plans, less a prohibitive charge for whatever is not permitted.

        Of their clusters, only those that are ``fitted`` add their bounds.
        """
        removed = {label for plan in plans for label in plan.removed}
        kept = [label for label in range(len(self.pieces)) if label not in removed]
        added = [wanted for plan in plans for wanted in plan.added]
        groups = [self._moves.members[label] for label in kept] + [np.array(wanted.rows) for wanted in added]
        places = np.bincount(np.concatenate([np.zeros(0, int), *groups]), minlength=self.data.n_neurons)
        if places.max() > 1:  # two plans have claimed one independent neuron
            return -math.inf
        sizes = [len(rows) for rows in groups]
        log_prior = self.scope.log_prior(self.settings.prior, sizes, self.data.n_neurons - sum(sizes))
        total = max(log_prior, -_FORBIDDEN * len(sizes)) + sum(self.pieces[label].bound for label in kept)
        total += sum(fitted[wanted].bound for wanted in added if fitted and wanted in fitted)
        breaches = sum(not self._permits(rows) for rows in groups)
        if self._alone_bounds is not None:
            total += float(self._alone_bounds[places == 0].sum())
            breaches += int((~self._allowed[places == 0, -1]).sum())
        if self.target is not None:
            breaches += abs(len(sizes) - self.target)
        elif not self.settings.frozen:
            breaches += sizes.count(1)
        return total - _FORBIDDEN * breaches

    def _fit_all(self, rivals: dict[Wanted, float]) -> dict[Wanted, Piece]:
        neurons = self.state.neurons
        signals = self._signals if any(wanted.like is None for wanted in rivals) else None

        def fit(wanted: Wanted) -> Piece:
            rows = self.view.rows.new_tensor(wanted.rows)
            if wanted.like is not None:
                return self.fitter.regrouped(self.pieces[wanted.like].term, rows, neurons)
            assert signals is not None
            return self.fitter.new(rows, signals[rows], neurons, wanted.factors, rivals[wanted])

        return dict(zip(rivals, side_by_side(self.data, fit, list(rivals)), strict=True))

    def _fitted(self, plans: list[Plan]) -> dict[Wanted, Piece]:
        """The clusters of all plans, side by side. A new one that comes last is told the bound that it has to reach."""
        waiting = [plan for plan in plans if plan.added and plan.added[-1].like is None and not self._insists]
        early = [wanted for plan in plans for wanted in (plan.added[:-1] if plan in waiting else plan.added)]
        fitted = self._fit_all(dict.fromkeys(early, -math.inf))
        now = self.objective()
        rivals: dict[Wanted, float] = {}
        for plan in waiting:
            if (last := plan.added[-1]) not in fitted:
                rivals[last] = min(rivals.get(last, math.inf), now - self.objective([plan], fitted))
        return fitted | self._fit_all(rivals)

    def _apply(self, plans: list[Plan]) -> bool:
        """Accept the best plans that do not overlap. A fixed number of clusters may need two at once."""
        fitted = self._fitted(plans)
        options = [[plan] for plan in plans]
        if self.target is not None:
            options += [
                [a, b]
                for a, b in itertools.combinations(plans, 2)
                if not a.removed & b.removed and len(a.added) + len(b.added) == len(a.removed | b.removed)
            ]
        accepted: list[Plan] = []
        best = self.objective()
        for option in sorted(options, key=lambda option: self.objective(option, fitted), reverse=True):
            overlaps = any(a.removed & b.removed for a in option for b in accepted)
            if not overlaps and (value := self.objective(accepted + option, fitted)) > best + _LEAST_GAIN:
                accepted += option
                best = value
        if accepted:
            removed = {label for plan in accepted for label in plan.removed}
            kept = [piece for label, piece in enumerate(self.pieces) if label not in removed]
            self.pieces = kept + [fitted[wanted] for plan in accepted for wanted in plan.added]
            self.changed = True
        return bool(accepted)
