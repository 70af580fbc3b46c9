"""Where each neuron belongs, given the separate populations that a state has."""

from __future__ import annotations

import math
import operator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import scores
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.view import side_by_side
from torchclust.models.mixdpfa.state import State, Term

_FOLDS = 5


class _Scored(NamedTuple):
    state: State
    is_open: Tensor
    table: Tensor

    def answers(self, state: State, is_open: Tensor) -> bool:
        ours, theirs = ((each.shared, each.drift, *each.clusters) for each in (self.state, state))
        same_terms = len(ours) == len(theirs) and all(map(operator.is_, ours, theirs))
        return same_terms and self.is_open.equal(is_open) and self.state.neurons.baseline.equal(state.neurons.baseline)


_LAST: WeakKeyDictionary[Counts, _Scored] = WeakKeyDictionary()  # the veto asks again what the last round has asked


class Placing:
    """Tables of shape (neurons, clusters + 1) have independence last.

    ``prior`` is such a table of log weights, by default those of each label given all the others.
    """

    def __init__(self, fitter: Fitter, state: State, scope: Scope, prior: Tensor | None = None) -> None:
        self._fitter = fitter
        self._state = state
        self._labels = state.labels
        self._alone = None if state.n_shared else scope.alone  # a neuron that follows shared factors is not independent
        if prior is None and state.clusters:
            prior = scope.log_weights(self._labels, len(state.clusters), fitter.settings.prior)
            if self._alone is None:
                prior[:, -1] = -math.inf
        self.prior = torch.zeros_like(state.neurons.baseline[:, None]) if prior is None else prior
        self._is_open = self.prior.isfinite()
        self._has_choice = self._is_open.sum(1) > 1

    def _scores(self) -> Tensor:
        """Those of the neurons that have a choice, in the clusters that are open to them."""
        state = self._state
        last = _LAST.get(self._fitter.data)
        if last is None or not last.answers(state, self._is_open):
            allowed = self._is_open[:, :-1]
            table = scores.assignment_scores(
                self._fitter.view, state.clusters, state.neurons, allowed, self._has_choice
            )
            last = _LAST[self._fitter.data] = _Scored(state, self._is_open, table)
        return last.table

    def _with_independence(self, table: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        alone = table.new_zeros(len(table)) if self._alone is None else self._alone.bounds[rows]
        return torch.cat([table, alone[:, None]], 1)

    def preferences(self) -> Tensor:
        """The unnormalised log probability of each label."""
        return self._with_independence(self._scores()) + self.prior

    def leads(self) -> Tensor:
        """By how many nats each neuron's counts are likelier in its cluster than by themselves, the prior aside."""
        state = self._state
        if self._alone is None or not state.clusters:
            return torch.full_like(state.neurons.baseline, math.inf)
        nowhere = torch.zeros_like(self._is_open[:, :-1])
        rest = scores.assignment_scores(self._fitter.view, state.clusters, state.neurons, nowhere, ~self._has_choice)
        at_home = torch.where(rest.isfinite() & self._has_choice[:, None], self._scores(), rest)
        return at_home.amax(1) - self._alone.bounds

    def membership(self) -> Tensor:
        """The probability of each label.

        Leaving a neuron out of the latents still leaves its mark on the dynamics and on other neurons' loadings.
        So where labels are in doubt, the clusters are refitted without each fold of the neurons, which are then
        scored as newcomers.
        """
        state = self._state
        labels = self._labels
        count = len(state.clusters)
        if self._fitter.settings.frozen or not count or not self._has_choice.any():
            return torch.nn.functional.one_hot(labels % (count + 1), count + 1).double()
        table = self.preferences()
        if (1 - table.softmax(1).amax(1)).sum() > 0.5:
            in_company = torch.tensor([*state.sizes, 0], device=labels.device)[labels] > 1
            fold = torch.where(in_company, labels.argsort(stable=True).argsort() % _FOLDS, -1)
            for number in fold[in_company].unique():
                held = (fold == number).nonzero()[:, 0]
                table[held] = self._as_newcomers(held, fold != number)
        return table.softmax(1)

    def _as_newcomers(self, held: Tensor, stays: Tensor) -> Tensor:
        fitter = self._fitter
        neurons = self._state.neurons

        def without(cluster: Term) -> Term:
            return fitter.regrouped(cluster, cluster.rows[stays[cluster.rows]], neurons, prune=False).term

        rest = side_by_side(fitter.data, without, self._state.clusters)
        found = scores.assignment_scores(fitter.view.take(held), rest, neurons.take(held), self._is_open[held, :-1])
        return self._with_independence(found, held) + self.prior[held]
