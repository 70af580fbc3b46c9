"""Coordinate ascent on one term: its latents, their dynamics, its loadings and its neurons' own parameters.

Eq. (1) of Wei et al. gives neuron ``i`` in bin ``t`` the log rate

    eta[i, t] = delta[i] + c[i]' x[t] + (the other terms),

where ``x`` begins with the population baseline ``mu``, on which every loading is one. The guide is Gaussian, and
factorises into the path ``x ~ N(u[t], V[t])`` and each neuron's ``delta`` and ``c ~ N(m[i], S[i])``. The term's share
of the bound is

    sum over i, t of F(E eta, Var eta)  -  KL(x)  -  sum over i of (KL(c[i]) + KL(delta[i]))  -  Occam's charges,

with ``F`` the expected log-likelihood. Write ``g`` for its gradient and ``h`` for its curvature. Each factor of the
guide is its prior times a Gaussian potential, and the bound is stationary where (Khan and Lin, 2017)

    x[t]:  precision = sum_i h (S[i] + m[i] m[i]'),    shift = sum_i (g m[i] - h S[i] u[t]) + precision u[t]
    c[i]:  precision = sum_t h (V[t] + u[t] u[t]'),    shift = sum_t (g u[t] - h V[t] m[i]) + precision m[i].

Moving a potential toward this target is a natural-gradient step. A sweep that lowers the bound is taken again at half
the step. For the shared factors, which can be many, ``V`` and ``S`` are diagonal; their means still move together.
"""

from __future__ import annotations

import math
from operator import attrgetter
from typing import NamedTuple

from torch import Tensor

from torchclust._utils.host import Array, either, identity, library, single, solve
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer
from torchclust.models.mixdpfa._variational import own, passes
from torchclust.models.mixdpfa._variational.decoupling import decoupled
from torchclust.models.mixdpfa._variational.divergences import baseline_divergence, loading_divergence
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term

_LARGEST_RISE = 2.0  # of a log rate in one step; a Newton step on exp overshoots beyond it
# Loadings and latents trade off along narrow ridges, which steps beyond one climb several times faster.
_SMALLEST_STEP = 0.05
_LARGEST_STEP = 1.6
_WATCHED_NEURONS = 64  # those with the longest loadings, whose log rates rise most
_WATCHED_CELLS = 1 << 21
_WATCHED_BINS = 8192
_BALANCED = 0.02  # the relative change of scale below which none is made


class Piece(NamedTuple):
    """A term with its neurons, and their share of the bound."""

    term: Term
    neurons: Neurons
    bound: float
    pooled: passes.Pooled | None  # where the latents' potentials should go next
    step: float = 1.0
    gain: float = math.inf  # of the last sweep


def beside_bursts(view: View, term: Term, neurons: Neurons) -> own.Background:
    """What the neurons' bursts have to improve on."""
    return own.Background(view.data, passes.log_rates(view, term, neurons), neurons.emission)


def _neuron_bounds(view: View, term: Term, neurons: Neurons, expected: Tensor) -> Tensor:
    """Complete each neuron's expected log-likelihood to its share of the bound, latents aside."""
    penalty = loading_divergence(term) + baseline_divergence(neurons, view.state.baseline_prior)
    return expected + neurons.emission.constant(view.tally) - penalty - neurons.burst_penalty()


def bounds_given_latents(view: View, term: Term, neurons: Neurons) -> Tensor:
    """Each neuron's share of the bound; very low where it has overflowed."""
    expected = passes.total(passes.evaluate(view, term, neurons, attrgetter("value")))
    return _neuron_bounds(view, term, neurons, expected).nan_to_num(-1e30, neginf=-1e30)


def measure(view: View, term: Term, neurons: Neurons, step: float = 1.0) -> Piece:
    """Compute the bound, and in the same pass the target of the potentials on ``x``."""
    pooled = passes.pooled(view, term, neurons)
    shares = _neuron_bounds(view, term, neurons, pooled.expected)
    bound = float(shares.sum() - term.process.divergence.sum()) - term.occam_cost
    return Piece(term, neurons, bound if math.isfinite(bound) else -math.inf, pooled, step)


@either
def _newton(
    precision: Array, shift: Array, prior_mean: Array, prior_sd: Array, baseline_prior: float, diagonal: bool
) -> tuple[Array, Array, Array]:
    """The mean of ``(delta, c)``, the variance of the one and the covariance of the other.

    It is solved in units of the prior's standard deviations, so that a pinned loading, which has none, stays put.
    """
    xp = library(shift)
    prior_mean = xp.concatenate([xp.full_like(shift[:, :1], baseline_prior), prior_mean], 1)
    prior_sd = xp.concatenate([xp.full_like(shift[: len(prior_sd), :1], BASELINE_SD), prior_sd], 1)
    prior_square = prior_sd[:, :, None] * prior_sd[:, None]
    unit = identity(shift.shape[1], shift)
    white_precision = precision * prior_square + unit
    white_shift = prior_sd[..., None] * (shift[..., None] - precision @ prior_mean[..., None])
    mean = prior_mean + prior_sd * solve(white_precision, white_shift)[..., 0]
    if diagonal or len(unit) < 3:
        white_covariance = unit[1:, 1:] / white_precision.diagonal(0, 1, 2)[:, 1:, None]
    else:
        white_covariance = solve(white_precision[:, 1:, 1:], unit[None, 1:, 1:])
    return mean, BASELINE_SD**2 / white_precision[:, 0, 0], white_covariance * prior_square[:, 1:, 1:]


@either
def _cautious(target: Array, baseline: Array, loadings: Array, known: Array, mean: Array, step: float) -> Array:
    """Step toward the target of ``(delta, c)``, but so that no neuron's log rate rises by more than the limit."""
    xp = library(target)
    current = xp.concatenate([baseline[:, None], loadings], 1)
    change = target - current
    regressors = xp.concatenate([known.T, single(mean.mT.reshape(-1, len(known)))])
    rise = xp.amax(single(change[:, 1:]) @ regressors, 1) + change[:, 0]
    return current + change * (_LARGEST_RISE / rise.clip(_LARGEST_RISE / step))[:, None]


def improve_loadings(
    view: View, term: Term, neurons: Neurons, step: float, learn_emission: bool = True
) -> tuple[Term, Neurons]:
    """Take a Newton step on every neuron's baseline and loadings together."""
    precision, shift, statistics = passes.regression(view, term, neurons, learn_emission)
    prior = term.prior_mean, term.loading_sd, view.state.baseline_prior
    target, variance, covariance = _newton(precision, shift, *prior, term.process.is_factorised)
    some = slice(None, None, 1 + view.data.n_bins // max(_WATCHED_BINS, _WATCHED_CELLS // len(target)))
    regressors = view.data.covariates[some, : term.n_known], term.process.mean[:, some]
    current = _cautious(target, neurons.baseline, term.loadings, *regressors, step)
    if step < 1:  # only the means are over-relaxed
        covariance = term.covariance.lerp(covariance, step)
        variance = neurons.baseline_variance.lerp(variance, step)
    emission = neurons.emission
    if statistics is not None:
        emission = emission.improved(statistics, view.tally, min(step, 1.0))
    term = term._replace(loadings=current[:, 1:], covariance=covariance)
    return term, Neurons(current[:, 0], variance, emission, neurons.bursts)


def improve_bursts(view: View, term: Term, neurons: Neurons, learn: bool = True) -> Neurons:
    """Take a step on the bursts of the neurons that have them."""
    if neurons.bursts is None or not len(neurons.bursts.process.mean):
        return neurons
    rows = neurons.bursts.has.nonzero()[:, 0]
    bursting = neurons._replace(bursts=None).take(rows)
    background = beside_bursts(view.take(rows), term.take(rows), bursting)
    improved = own.improved(neurons.bursts._replace(active=None), background, learn)
    return neurons._replace(bursts=neurons.bursts._replace(process=improved.process))


@either
def _toward(
    precision: Array, shift: Array, mean: Array, new_precision: Array, new_shift: Array, share: float
) -> tuple[Array, Array, Array]:
    """A precision part of the way; the shift that keeps the mean where it is under that; and the bound's gradient."""
    xp = library(mean)
    added = new_precision - precision
    holding = added[..., 0] * mean if mean.shape[2] == 1 else xp.einsum("ctij,ctj->cti", added, mean)
    gradient = new_shift - shift - holding
    if share == 1:
        return new_precision, shift + holding, gradient
    return precision + share * added, shift + share * holding, gradient


@either
def _rises(loadings: Array, new: Array, old: Array) -> Array:
    """In each bin, how much the most affected neuron's log rate rises."""
    change = single((new - old).mT.reshape(loadings.shape[1], -1))
    return library(new).amax(single(loadings) @ change, 0)


def improve_latents(term: Term, pooled: passes.Pooled, first: Tensor, step: float, learn: bool = True) -> Process:
    """Move the potentials toward their target; less far in the bins where a rate would leap."""
    old = term.process
    if old.size == 0:
        return old
    kernel = old.kernel.toward(old.better_kernel, min(step, 1.0) * learn)
    # Only the mean is over-relaxed; the precision must stay positive.
    precision, held, change = _toward(*old.potentials, old.mean, *pooled.target, min(step, 1.0))
    if pooled.crossed is not None:
        change = decoupled(change, kernel, pooled.target.precision, pooled.crossed, first)
    loadings = term.loadings[:, term.n_known :]
    if len(loadings) > _WATCHED_NEURONS:
        loadings = loadings[loadings.norm(dim=1).topk(_WATCHED_NEURONS).indices]
    for _ in range(3):
        new = infer(kernel, Potentials(precision, held.add(change, alpha=step)), first)
        rise = _rises(loadings, new.mean, old.mean)
        if not float(rise.max()) > 1.5 * _LARGEST_RISE:
            break
        change *= (_LARGEST_RISE / rise.clamp(min=_LARGEST_RISE))[:, None]
    return new


@either
def _imbalance(loadings: Array, covariance: Array, prior_mean: Array, prior_sd: Array, known: int) -> Array:
    xp = library(loadings)
    free = (prior_sd > 0) & (prior_mean == 0).all(0)
    free[:known] = False
    power = (loadings**2 + covariance.diagonal(0, 1, 2)).mean(0)
    return xp.where(free, xp.sqrt(power) / prior_sd, 1.0)


def _rebalance(term: Term) -> Term:
    """Trade scale between loadings and latents, which leaves the rates alone and saves many sweeps.

    ``KL(x)`` does not change, and ``KL(c)`` is least where the loadings' mean square is their prior's variance.
    """
    factor = _imbalance(term.loadings, term.covariance, term.prior_mean, term.prior_sd, term.n_known)
    if all(abs(each - 1) < _BALANCED for each in factor.tolist()):
        return term
    covariance = term.covariance / (factor[:, None] * factor)
    process = term.process.scaled(factor[term.n_known :])
    return term._replace(loadings=term.loadings / factor, covariance=covariance, process=process)


def sweep(view: View, piece: Piece, learn: bool = True) -> Piece:
    """Update everything once, never lowering the bound. Without ``learn``, only the latents move."""
    step = piece.step
    pooled = piece.pooled or passes.pooled(view, piece.term, piece.neurons)
    while step >= _SMALLEST_STEP:
        term = piece.term._replace(process=improve_latents(piece.term, pooled, view.data.first, step, learn))
        neurons = piece.neurons
        if learn:
            term, neurons = improve_loadings(view, term, neurons, step)
            term = _rebalance(term)
        neurons = improve_bursts(view, term, neurons, learn)
        new = measure(view, term, neurons, min(_LARGEST_STEP if learn else 1.0, 1.3 * step))
        if new.bound >= piece.bound:
            return new._replace(gain=(new.bound - piece.bound) / min(step, 1.0))
        if piece.bound - new.bound < 1e-7 * abs(piece.bound):  # rounding: there is nothing left to gain
            break
        step /= 2
    return piece._replace(step=0.5, gain=0.0)


def settle(
    view: View, piece: Piece, sweeps: int, tolerance: float, rival: float = -math.inf, learn: bool = True
) -> Piece:
    """Sweep until the gain is below the tolerance, or until the piece clearly cannot reach a rival's bound."""
    for done in range(sweeps):
        piece = sweep(view, piece, learn)
        if piece.gain < tolerance or (done >= 1 and piece.bound + 8 * piece.gain < rival):
            break
    return piece
