"""Fitting one cluster to a set of neurons, with everything else held still."""

from __future__ import annotations

import math

from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.inference._smoothing import common_gains
from torchclust.models.mixdpfa import constants
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import ascent, bursts, new_terms, updates
from torchclust.models.mixdpfa._variational.steps import Piece
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import Neurons, State

_PRUNING_ALLOWANCE = 6.0  # nats that a fit may still gain for each factor it sheds


class Fitter:
    """Fits clusters against a state's shared term and drift."""

    def __init__(self, data: Counts, state: State, settings: Settings) -> None:
        self.data = data
        self.settings = settings
        self.view = View(data, state, "clusters")
        self._may_be_bare = bool(state.n_shared) and settings.latent_dim is None and settings.bare_clusters

    def _most_factors(self, rows: Tensor) -> int:
        return min(constants.MOST_FACTORS, len(rows) - 1)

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
        tolerance = updates.tolerance(self.data, len(rows))
        fixed = self.settings.latent_dim
        factors = min(factors, self._most_factors(rows)) if fixed is None else fixed
        members = neurons.take(rows) if keep_bursts else bursts.quiet(neurons.take(rows))
        piece = new_terms.new_cluster(view, signals, members, factors, self.settings.dynamics)
        rival -= _PRUNING_ALLOWANCE * factors
        # The latents have the first pick, or else bursts would take up what the neurons have in common.
        piece = ascent.settle(view, piece, 3, 2 * tolerance)
        piece = ascent.settle(view, piece if keep_bursts else bursts.renewed(view, piece), 8, 2 * tolerance, rival)
        hopeless = piece.bound + ascent.REACH * piece.gain < rival
        return piece if hopeless or fixed is not None else new_terms.prune(view, piece, tolerance, not keep_bursts)

    def bare(self, rows: Tensor, neurons: Neurons) -> Piece:
        term = new_terms.bare_cluster(rows, self.data.n_bins, self.settings.dynamics)
        return ascent.measure(self.view.take(rows), term, neurons.take(rows))

    def fresh(self, rows: Tensor, signals: Tensor, neurons: Neurons, factors: int, rival: float = -math.inf) -> Piece:
        """``new``; or, beside shared factors, a cluster without latents if that does as well."""
        if not self._may_be_bare:
            return self.new(rows, signals, neurons, factors, rival)
        bare = self.bare(rows, neurons)
        if not self._has_more_in_common(self.view.take(rows), bare):
            return bare
        richer = self.new(rows, signals, neurons, factors, max(rival, bare.bound))
        return richer if richer.bound > bare.bound else bare

    @staticmethod
    def _has_more_in_common(view: View, piece: Piece) -> bool:
        expected = new_terms.expected_counts(view, piece.term, bursts.quiet(piece.neurons))
        return max(common_gains(view.whole().counts, expected), default=0.0) > 0

    def polished(self, piece: Piece, resize: bool) -> Piece:
        """Let a cluster converge; with ``resize``, find its number of factors as well."""
        rows = piece.term.rows
        view = self.view.take(rows)
        tolerance = updates.tolerance(self.data, len(rows))
        piece = ascent.settle(view, piece, 6, tolerance)
        piece = bursts.renewed(view, piece) if resize else piece
        if self.settings.latent_dim is not None:
            return piece
        piece = new_terms.without_dead(view, piece)
        if not resize:
            return piece
        smaller = new_terms.prune(view, piece, tolerance, for_bursts=False)  # those had their chance when it was made
        if smaller.term.process.size < piece.term.process.size:
            return smaller
        return new_terms.grow(view, piece, self._most_factors(rows), tolerance)
