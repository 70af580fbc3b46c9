"""Fitting one cluster to a set of neurons, with everything else held still."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._smoothing import clearest_ratio, have_much_in_common
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import ascent, building, bursts, scores, whole
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.steps import Piece
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import Neurons, State, Term

_MANY = 16  # neurons, among which a common signal would be plain to see
_PRUNING_ALLOWANCE = 6.0  # nats that a fit may still gain for each factor it sheds


class Fitter:
    """Fits clusters against a state's shared term and drift."""

    def __init__(self, data: Counts, state: State, settings: Settings) -> None:
        self.data = data
        self.settings = settings
        self.view = View(data, state, "clusters")

    def _most_factors(self, rows: Tensor) -> int:
        return min(rules.MOST_FACTORS, len(rows) - 1)

    def first_look(self, rows: Tensor, neurons: Neurons) -> Tensor:
        """The (rows, bins) activity of some neurons, at the time scale where they have most in common."""
        view = self.view.take(rows)
        expected = building.expected_counts(view, whole.bare_term(self.data, rows), bursts.quiet(neurons.take(rows)))
        return clearest_ratio(view.whole().counts, expected)

    def new(
        self,
        rows: Tensor,
        signals: Tensor,
        neurons: Neurons,
        factors: int,
        rival: float = -math.inf,
        keep_bursts: bool = False,
    ) -> Piece:
        """Start from the (rows, bins) signals, and give up early if the rival bound is out of reach.

        With ``keep_bursts``, the neurons that have bursts, and no others, have them in the result.
        """
        view = self.view.take(rows)
        tolerance = whole.tolerance(self.data, len(rows))
        fixed = self.settings.latent_dim
        factors = min(factors, self._most_factors(rows)) if fixed is None else fixed
        members = neurons.take(rows) if keep_bursts else bursts.quiet(neurons.take(rows))
        piece = building.new_cluster(view, signals, members, factors, self.settings.dynamics)
        rival -= _PRUNING_ALLOWANCE * factors
        # The latents have the first pick, or else bursts would take up what the neurons have in common.
        piece = ascent.settle(view, piece, 3, 2 * tolerance)
        piece = ascent.settle(view, piece if keep_bursts else bursts.renewed(view, piece), 8, 2 * tolerance, rival)
        hopeless = piece.bound + ascent.REACH * piece.gain < rival
        return piece if hopeless or fixed is not None else building.prune(view, piece, tolerance, not keep_bursts)

    def regrouped(self, cluster: Term, rows: Tensor, neurons: Neurons, prune: bool = True) -> Piece:
        """A cluster's latents with other members. Those that are new to it leave their bursts behind."""
        view = self.view.take(rows)
        tolerance = whole.tolerance(self.data, len(rows))
        members = neurons.take(rows)
        new = (~torch.isin(rows, cluster.rows)).nonzero()[:, 0]
        members = members.put([new], [bursts.quiet(members.take(new))])
        term, members = scores.adopt(view, cluster, members)
        piece = ascent.settle(view, ascent.measure(view, term, members), 2, tolerance)
        piece = ascent.settle(view, bursts.renewed(view, piece) if prune else piece, 6, tolerance)
        return building.prune(view, piece, tolerance) if prune and self.settings.latent_dim is None else piece

    def polished(self, piece: Piece, resize: bool) -> Piece:
        """Let a cluster converge; with ``resize``, find its number of factors as well."""
        rows = piece.term.rows
        view = self.view.take(rows)
        tolerance = whole.tolerance(self.data, len(rows))
        piece = ascent.settle(view, piece, 6, tolerance)
        piece = bursts.renewed(view, piece) if resize else piece
        if self.settings.latent_dim is not None:
            return piece
        piece = building.without_dead(view, piece)
        if not resize:
            return piece
        smaller = building.prune(view, piece, tolerance, for_bursts=False)  # those had their chance when it was made
        if smaller.term.process.size < piece.term.process.size:
            return smaller
        return building.grow(view, piece, self._most_factors(rows), tolerance)

    def with_private_latents(self, piece: Piece) -> Piece:
        """Give a graded cluster latents of its own, if the shared factors have left enough to explain."""
        rows = piece.term.rows
        neurons = self.view.state.neurons
        view = self.view.take(rows)
        residuals = view.whole().counts, building.expected_counts(view, piece.term, piece.neurons)
        if self.settings.latent_dim is None and len(rows) >= _MANY and not have_much_in_common(*residuals):
            return piece
        missed = clearest_ratio(*residuals)
        if self.settings.latent_dim is not None:
            return self.new(rows, missed, neurons, 0)
        richer = self.new(rows, missed, neurons, 1, piece.bound) if len(rows) > 1 else piece
        if richer.bound <= piece.bound:
            return piece
        return building.grow(view, richer, self._most_factors(rows), whole.tolerance(self.data, len(rows)))

    def alone(self, rows: Tensor, neurons: Neurons) -> tuple[Neurons, Tensor]:
        """Fit neurons that follow no population; also return each one's bound."""
        view = self.view.take(rows)
        tolerance = whole.tolerance(self.data, len(rows))
        piece = ascent.measure(view, whole.bare_term(self.data, rows), neurons.take(rows))
        for sweeps in (2, 4):
            piece = bursts.renewed(view, ascent.settle(view, piece, sweeps, tolerance))
        piece = ascent.settle(view, piece, 6, tolerance)
        return piece.neurons, ascent.bounds_given_latents(view, piece.term, piece.neurons)
