"""Shared factors alone, on which every neuron of a block loads. Graded populations are groups of these loadings."""

from __future__ import annotations

from torch import Tensor

from torchclust._utils import pace
from torchclust.data._counts import Counts
from torchclust.dynamics._base import LatentDynamics
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import ascent, building, bursts, own, whole
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.steps import Piece
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import State

_MOST_ROUNDS = 12


def _is_costly(data: Counts, factors: int) -> bool:
    """Whether a joint guide over so many factors is, once it covers all bins."""
    return data.recording.n_bins * factors**2 * (data.n_neurons + 3 * factors) > rules.JOINT_WORK


def with_factors(
    data: Counts, state: State, signals: Tensor, factors: int, dynamics: LatentDynamics, factorised: bool | None = None
) -> State:
    """Replace all latents by this many shared factors, started from (neurons, bins) signals."""
    factorised = _is_costly(data, factors) if factorised is None else factorised
    state = state._replace(clusters=(), coupling=None)
    if factors == 0 and not data.covariates.shape[1]:
        return state._replace(shared=None)
    view = View(data, state, "shared")
    return whole.with_shared(state, building.new_shared(view, signals, state.neurons, factors, dynamics, factorised))


def _most_factors(neurons: int) -> int:
    return min(neurons // 3, max(rules.MOST_SHARED, neurons // rules.NEURONS_PER_SHARED))


def _first_factors(data: Counts, state: State, most: int, dynamics: LatentDynamics, factorised: bool) -> State:
    return with_factors(data, state, whole.total_signal(data, state), most - most // 3, dynamics, factorised)


def _with_fast_factors(view: View, piece: Piece, most: int) -> Piece:
    """The smoothing that found the first factors hides fast ones."""
    tolerance = whole.tolerance(view.data, view.data.n_neurons)
    return building.with_more(view, ascent.settle(view, piece, 2, tolerance), most // 3) if most >= 3 else piece


def rough(data: Counts, state: State, dynamics: LatentDynamics) -> State:
    """A few sweeps from a state without latents, which are all that a guess at the populations needs."""
    most = _most_factors(data.n_neurons)
    state = _first_factors(data, state, most, dynamics, factorised=True)
    if not state.n_shared:
        return state
    view, piece = whole.shared_piece(data, state)
    piece = ascent.settle(view, _with_fast_factors(view, piece, most), 2, whole.tolerance(data, data.n_neurons))
    return whole.with_shared(state, building.without_dead(view, piece))


def fit(data: Counts, state: State, settings: Settings) -> State:
    """Start from a state without latents."""
    tolerance = whole.tolerance(data, data.n_neurons)
    inferred = settings.n_shared is None
    most = _most_factors(data.n_neurons) if settings.n_shared is None else settings.n_shared
    state = _first_factors(data, state, most, settings.dynamics, _is_costly(data, most))
    bound = whole.bound(data, state)
    for number in pace.counted(range(1, _MOST_ROUNDS + 1), "rounds of shared factors"):
        if not state.n_shared:
            break
        view, piece = whole.shared_piece(data, state)
        if number == 1:
            piece = _with_fast_factors(view, piece, most)
        piece = ascent.settle(view, piece, 5, tolerance)
        if number in (1, 3):
            piece = bursts.renewed(view, piece)
        if number in (2, 4) and state.n_shared > 1:
            turned = ascent.settle(view, building.rotated(view, piece), 5, tolerance)
            piece = turned if turned.bound > piece.bound else piece
        state = whole.with_shared(state, building.without_dead(view, piece) if inferred else piece)
        if number == 1 and settings.drift is not False:
            state = state._replace(drift=own.new_drift(data))
        state = whole.improve_drift(data, state, steps=2)
        before = bound
        bound = whole.bound(data, state)
        if bound - before < 15 * tolerance:
            break
    return state
