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
the step. For many shared factors in a large block, ``V`` and ``S`` are diagonal; their means still move
together.
"""

from __future__ import annotations

import math
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust._loops import terms as loops
from torchclust._utils import pace, parallel
from torchclust._utils.host import as_array, call, is_host
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer
from torchclust.models.mixdpfa._variational import own, passes
from torchclust.models.mixdpfa._variational.decoupling import decoupled
from torchclust.models.mixdpfa._variational.divergences import neuron_divergence
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term

_LARGEST_RISE = 2.0  # of a log rate in one step; a Newton step on exp overshoots beyond it
# Loadings and latents trade off along narrow ridges, which steps beyond one climb several times faster.
_SMALLEST_STEP = 0.05
_LARGEST_STEP = 1.6
_WATCHED_NEURONS = 64  # those with the longest loadings, whose log rates rise most
_WATCHED_CELLS = 1 << 21
_WATCHED_BINS = 8192
_TILE = 256  # neurons, whose precision matrices fit in the processor's cache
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
    shares = (
        expected + neurons.emission.constant(view.tally) - neuron_divergence(term, neurons, view.state.baseline_prior)
    )
    return shares - neurons.burst_penalty() if neurons.has_bursts else shares


def bounds_given_latents(view: View, term: Term, neurons: Neurons) -> Tensor:
    """Each neuron's share of the bound; very low where it has overflowed."""
    expected = passes.total(passes.evaluate(view, term, neurons, attrgetter("value")))
    return _neuron_bounds(view, term, neurons, expected).nan_to_num(-1e30, neginf=-1e30)


def measure(view: View, term: Term, neurons: Neurons, step: float = 1.0) -> Piece:
    """Compute the bound, and in the same pass the target of the potentials on ``x``."""
    term = term.widened()
    pooled = passes.pooled(view, term, neurons)
    shares = _neuron_bounds(view, term, neurons, pooled.expected)
    bound = float(shares.sum() - term.process.divergence.sum()) - term.occam_cost
    return Piece(term, neurons, bound if math.isfinite(bound) else -math.inf, pooled, step)


def _newton(precision: Tensor, shift: Tensor, term: Term, baseline_prior: float) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of ``(delta, c)``, the variance of the one and the covariance of the other.

    It is solved in units of the prior's standard deviations, so that a pinned loading, which has none, stays put.
    """
    if term.runs_in_loops:
        return call(loops.newton, precision, shift, term.prior_mean, term.loading_sd, baseline_prior, BASELINE_SD)
    prior_mean = torch.nn.functional.pad(term.prior_mean, (1, 0), value=baseline_prior)
    prior_sd = torch.nn.functional.pad(term.loading_sd, (1, 0), value=BASELINE_SD)
    white_shift = prior_sd * (shift - (precision * prior_mean[:, None]).sum(2))
    white_precision = precision.mul_(prior_sd[:, None]).mul_(prior_sd[..., None])
    white_diagonal = white_precision.diagonal(0, 1, 2).add_(1)
    mean = prior_mean + prior_sd * torch.linalg.solve_ex(white_precision, white_shift).result
    variances = prior_sd**2 / white_diagonal
    if term.process.is_factorised:
        return mean, variances[:, 0], torch.diag_embed(variances[:, 1:])
    white_covariance = torch.linalg.inv_ex(white_precision[:, 1:, 1:]).inverse
    return mean, variances[:, 0], white_covariance * prior_sd[:, 1:, None] * prior_sd[:, None, 1:]


def _cautious(target: Tensor, view: View, term: Term, baseline: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Step toward the target of ``(delta, c)``, but so that no neuron's log rate rises by more than the limit."""
    if term.runs_in_loops:
        return call(loops.cautious, target, baseline, term.loadings, term.process.mean, step, _LARGEST_RISE)
    current = torch.cat([baseline[:, None], term.loadings], 1)
    change = target - current
    some = slice(None, None, 1 + view.data.n_bins // max(_WATCHED_BINS, _WATCHED_CELLS // len(target)))
    known = view.data.covariates[some, : term.n_known]
    regressors = torch.cat([known.T, term.process.mean[:, some].mT.reshape(-1, len(known)).float()])
    rise = (change[:, 1:].float() @ regressors).amax(1) + change[:, 0]
    current = current + change * (_LARGEST_RISE / rise.clamp(min=_LARGEST_RISE / step))[:, None]
    return current[:, 0], current[:, 1:]


def improve_loadings(
    view: View, term: Term, neurons: Neurons, step: float, learn_emission: bool = True
) -> tuple[Term, Neurons]:
    """Take a Newton step on every neuron's baseline and loadings together."""
    if term.runs_in_loops or len(term.rows) < 1.5 * _TILE:
        return _improve_loadings(view, term, neurons, step, learn_emission)

    loadings = term.loadings.new_empty(term.loadings.shape)
    covariance = term.covariance.new_empty(term.covariance.shape)

    def of_tile(rows: Tensor) -> Neurons:
        some, fitted = _improve_loadings(view.take(rows), term.take(rows), neurons.take(rows), step, learn_emission)
        loadings[rows] = some.loadings
        covariance[rows] = some.covariance
        return fitted._replace(bursts=None)

    count = 2 * math.ceil(len(term.rows) / _TILE / 2)  # even, for two cores
    tiles = torch.arange(len(term.rows), device=term.rows.device).tensor_split(count)
    fitted = Neurons.followed_by(*parallel.mapped(of_tile, tiles))
    return term._replace(loadings=loadings, covariance=covariance), fitted._replace(bursts=neurons.bursts)


def _improve_loadings(
    view: View, term: Term, neurons: Neurons, step: float, learn_emission: bool
) -> tuple[Term, Neurons]:
    precision, shift, statistics = passes.regression(view, term, neurons, learn_emission)
    target, variance, covariance = _newton(precision, shift, term, view.state.baseline_prior)
    baseline, loadings = _cautious(target, view, term, neurons.baseline, step)
    if step < 1:  # only the means are over-relaxed
        covariance = term.covariance.lerp(covariance, step)
        variance = neurons.baseline_variance.lerp(variance, step)
    emission = neurons.emission
    if statistics is not None:
        emission = emission.improved(statistics, view.tally, min(step, 1.0))
    term = term._replace(loadings=loadings, covariance=covariance)
    return term, Neurons(baseline, variance, emission, neurons.bursts)


def improve_bursts(view: View, term: Term, neurons: Neurons, learn: bool = True) -> Neurons:
    """Take a step on the bursts of the neurons that have them."""
    if neurons.bursts is None or not neurons.has_bursts:
        return neurons
    rows = neurons.bursts.has.nonzero()[:, 0]
    bursting = neurons._replace(bursts=None).take(rows)
    background = beside_bursts(view.take(rows), term.take(rows), bursting)
    improved = own.improved(neurons.bursts._replace(active=None), background, learn)
    return neurons._replace(bursts=neurons.bursts._replace(process=improved.process))


def _toward(old: Process, target: Potentials, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """A precision part of the way; the shift that keeps the mean where it is under that; and the bound's gradient."""
    precision, shift = old.potentials
    if is_host(old.mean) and not old.is_factorised:
        return call(loops.toward, precision, shift, old.mean, *target, share)
    added = target.precision - precision
    holding = added[..., 0] * old.mean if old.is_factorised else (added * old.mean[:, :, None]).sum(3)
    return precision.add(added, alpha=share), shift.add(holding, alpha=share), (target.shift - shift).sub_(holding)


def _leaps(term: Term, new: Process) -> Tensor | None:
    """In each bin, how much the most affected neuron's log rate rises; None if that is nowhere too much."""
    old = term.process
    limit = 1.5 * _LARGEST_RISE
    if term.runs_in_loops and loops.highest_rise(*map(as_array, (term.loadings, new.mean, old.mean))) < limit:
        return None
    loadings = term.loadings[:, term.n_known :]
    if len(loadings) > _WATCHED_NEURONS:
        loadings = loadings[loadings.norm(dim=1).topk(_WATCHED_NEURONS).indices]
    change = (new.mean - old.mean).mT.reshape(old.size, -1).float()
    rise = loadings.abs().amax(0).float() @ change.abs()  # at most; it matters only where it exceeds the largest
    near = (rise > _LARGEST_RISE).nonzero()[:, 0]
    rise[near] = (loadings.float() @ change[:, near]).amax(0)
    return rise if float(rise.max()) > limit else None


def improve_latents(term: Term, pooled: passes.Pooled, first: Tensor, step: float, learn: bool = True) -> Process:
    """Move the potentials toward their target; less far in the bins where a rate would leap."""
    old = term.process
    if old.size == 0:
        return old
    kernel = old.kernel.toward(old.better_kernel, min(step, 1.0) * learn)
    # Only the mean is over-relaxed; the precision must stay positive.
    precision, held, change = _toward(old, pooled.target, min(step, 1.0))
    if pooled.crossed is not None:
        change = decoupled(change, kernel, pooled.target.precision, pooled.crossed, first)
    for _ in range(3):
        new = infer(kernel, Potentials(precision, held.add(change, alpha=step)), first)
        if (rise := _leaps(term, new)) is None:
            break
        change *= (_LARGEST_RISE / rise.clamp(min=_LARGEST_RISE))[:, None]
    return new


def _rebalance(term: Term) -> Term:
    """Trade scale between loadings and latents, which leaves the rates alone and saves many sweeps.

    ``KL(x)`` does not change, and ``KL(c)`` is least where the loadings' mean square is their prior's variance.
    """
    power = term.covariance.diagonal(0, 1, 2).addcmul(term.loadings, term.loadings).mean(0)
    # The few numbers are read in one piece. A pinned loading has a prior mean, like a graded one.
    columns = torch.stack([power, term.prior_sd, term.prior_mean.abs().amax(0)], 1).tolist()
    factors = [
        1.0 if j < term.n_known or mean else math.sqrt(square) / sd for j, (square, sd, mean) in enumerate(columns)
    ]
    if all(abs(each - 1) < _BALANCED for each in factors):
        return term
    factor = power.new_tensor(factors)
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
        view.data.hand_back()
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
    for done in pace.counted(range(sweeps), "sweeps"):
        piece = sweep(view, piece, learn)
        view.data.hand_back()
        if piece.gain < tolerance or (done >= 1 and piece.bound + 8 * piece.gain < rival):
            break
    return piece
