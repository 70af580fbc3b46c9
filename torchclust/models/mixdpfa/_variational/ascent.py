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
the step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer
from torchclust.likelihoods import Expectation
from torchclust.models.mixdpfa._variational import own
from torchclust.models.mixdpfa._variational.divergences import baseline_divergence, loading_divergence
from torchclust.models.mixdpfa._variational.view import Chunk, View
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term, coefficients, regressors

_LARGEST_RISE = 2.0  # of a log rate in one step; a Newton step on exp overshoots beyond it
# Loadings and latents trade off along narrow ridges, which steps beyond one climb several times faster.
_SMALLEST_STEP = 0.05
_LARGEST_STEP = 1.6
_WATCHED_NEURONS = 64  # those with the longest loadings, whose log rates rise most
_WATCHED_BINS = 8192


class Piece(NamedTuple):
    """A term with its neurons, and their share of the bound."""

    term: Term
    neurons: Neurons
    bound: float
    target: Potentials | None  # where the latents' potentials should go next
    step: float = 1.0
    gain: float = math.inf  # of the last sweep


class Evaluated(NamedTuple):
    """A stretch of time, with the two results of ``state.regressors``."""

    chunk: Chunk
    regressor_means: Tensor
    regressor_squares: Tensor
    expectation: Expectation


class Regression(NamedTuple):
    """The target of the potential on each neuron's baseline and loadings."""

    precision: Tensor  # (neurons, coefficients, coefficients)
    shift: Tensor
    statistics: Tensor | None  # for the likelihood's parameters


def joined(term: Term, neurons: Neurons) -> tuple[Tensor, Tensor]:
    """Put the baseline in front of the loadings, as the coefficient of a constant."""
    covariance = pad(term.covariance, (1, 0, 1, 0))
    covariance[:, 0, 0] = neurons.baseline_variance
    return torch.cat([neurons.baseline[:, None], term.loadings], 1), covariance


def _log_rates(view: View, term: Term, neurons: Neurons) -> Iterator[tuple[Chunk, Tensor, Tensor]]:
    """Walk through time with the moments of the log rates but for the bursts, and with the regressors."""
    means, squares = coefficients(*joined(term, neurons))
    for chunk in view:
        regressor_means, regressor_squares = regressors(term.process, chunk.known, chunk.span)
        mean = torch.addmm(chunk.mean, means, regressor_means)
        variance = torch.addmm(chunk.variance, squares, regressor_squares)
        yield chunk._replace(mean=mean, variance=variance), regressor_means, regressor_squares


def evaluate(view: View, term: Term, neurons: Neurons) -> Iterator[Evaluated]:
    """Walk through time with the expected log-likelihood."""
    for chunk, regressor_means, regressor_squares in _log_rates(view, term, neurons):
        if neurons.bursts is not None:
            neurons.bursts.add_to(chunk.mean, chunk.variance, chunk.span)
        expectation = neurons.emission.expect(chunk.counts, chunk.observed, chunk.mean, chunk.variance)
        yield Evaluated(chunk, regressor_means, regressor_squares, expectation)


def beside_bursts(view: View, term: Term, neurons: Neurons) -> own.Background:
    """What the neurons' bursts have to improve on."""
    return own.Background(view.data, lambda: (chunk for chunk, *_ in _log_rates(view, term, neurons)), neurons.emission)


def _neuron_bounds(view: View, term: Term, neurons: Neurons, expected: Tensor) -> Tensor:
    """Complete each neuron's expected log-likelihood to its share of the bound, latents aside."""
    penalty = loading_divergence(term) + baseline_divergence(neurons, view.state.baseline_prior)
    return expected + neurons.emission.constant(view.tally) - penalty - neurons.burst_penalty()


def bounds_given_latents(view: View, term: Term, neurons: Neurons) -> Tensor:
    """Each neuron's share of the bound; very low where it has overflowed."""
    expected = torch.zeros_like(neurons.baseline)
    for part in evaluate(view, term, neurons):
        expected += part.expectation.value
    return _neuron_bounds(view, term, neurons, expected).nan_to_num(-1e30, neginf=-1e30)


def measure(view: View, term: Term, neurons: Neurons, step: float = 1.0) -> Piece:
    """Compute the bound, and in the same pass the target of the potentials on ``x``."""
    means, squares = coefficients(*joined(term, neurons))
    total = means.shape[1]
    known = 1 + term.n_known  # the constant and the covariates
    latent_means = means[:, known:]
    latent_squares = squares.view(-1, 2, total, total)[:, :, known:].flatten(1)  # S + m m' and S, in the latents' rows
    target = Potentials(*(part.new_empty(part.shape) for part in (term.process.covariance, term.process.mean)))
    expected = torch.zeros_like(neurons.baseline)
    for chunk, u, _, expectation in evaluate(view, term, neurons):
        expected += expectation.value
        weighted = (latent_squares.T @ expectation.curvature).view(2, total - known, total, u.shape[1])
        precision = weighted[0, :, known:]
        gradient = latent_means.T @ expectation.gradient - (weighted[1] * u).sum(1)
        target.precision[0, chunk.span] = precision.permute(2, 0, 1)
        target.shift[0, chunk.span] = (gradient + (precision * u[known:]).sum(1)).T
    bound = (
        float(_neuron_bounds(view, term, neurons, expected).sum()) - float(term.process.divergence) - term.occam_cost
    )
    return Piece(term, neurons, bound if math.isfinite(bound) else -math.inf, target, step)


def regression(view: View, term: Term, neurons: Neurons, with_statistics: bool = False) -> Regression:
    """The target of the potential on ``(delta, c)``, in which the two terms with ``h V m`` cancel."""
    current = torch.cat([neurons.baseline[:, None], term.loadings], 1)
    count, total = current.shape
    weighted = current.new_zeros(count, 2 * total * total)
    gradient = torch.zeros_like(current)
    statistics = []
    for _, regressor_means, regressor_squares, expectation in evaluate(view, term, neurons):
        weighted += expectation.curvature @ regressor_squares.T
        gradient += expectation.gradient @ regressor_means.T
        if with_statistics and neurons.emission.n_parameters:
            statistics.append(expectation.statistics)
    of_covariances, of_means = weighted.view(count, 2, total, total).unbind(1)
    shift = gradient + (of_means * current[:, None]).sum(2)
    return Regression(of_covariances + of_means, shift, sum(statistics[1:], statistics[0]) if statistics else None)


def _cautious(view: View, term: Term, change: Tensor, step: float) -> Tensor:
    """Shorten each neuron's step on ``(delta, c)``, so that its log rate rises nowhere by more than the limit."""
    some = slice(None, None, 1 + view.data.n_bins // _WATCHED_BINS)
    sampled = torch.cat([view.data.covariates[some, : term.n_known], term.process.mean[0, some].float()], 1)
    rise = (change[:, 1:].float() @ sampled.T).amax(1) + change[:, 0]
    return change * (_LARGEST_RISE / rise.clamp(min=_LARGEST_RISE / step))[:, None]


def improve_loadings(
    view: View, term: Term, neurons: Neurons, step: float, learn_emission: bool = True
) -> tuple[Term, Neurons]:
    """Take a Newton step on every neuron's baseline and loadings together.

    It is solved in units of the prior's standard deviations, so that a pinned loading, which has none, stays put.
    """
    precision, shift, statistics = regression(view, term, neurons, learn_emission)
    prior_mean = pad(term.prior_mean, (1, 0), value=view.state.baseline_prior)
    prior_sd = pad(term.loading_sd, (1, 0), value=BASELINE_SD)
    prior_square = prior_sd[:, :, None] * prior_sd[:, None]
    white_precision = precision * prior_square
    white_precision.diagonal(dim1=1, dim2=2).add_(1)
    white_shift = prior_sd * (shift - (precision * prior_mean[:, None]).sum(2))
    target = prior_mean + prior_sd * torch.linalg.solve_ex(white_precision, white_shift).result
    current = torch.cat([neurons.baseline[:, None], term.loadings], 1)
    current = current + _cautious(view, term, target - current, step)

    step = min(step, 1.0)  # only the means are over-relaxed
    covariance = torch.linalg.inv_ex(white_precision[:, 1:, 1:]).inverse * prior_square[:, 1:, 1:]
    term = term._replace(loadings=current[:, 1:], covariance=term.covariance.lerp(covariance, step))
    variance = neurons.baseline_variance.lerp(BASELINE_SD**2 / white_precision[:, 0, 0], step)
    emission = neurons.emission if statistics is None else neurons.emission.improved(statistics, view.tally, step)
    return term, Neurons(current[:, 0], variance, emission, neurons.bursts)


def improve_bursts(view: View, term: Term, neurons: Neurons, learn: bool = True) -> Neurons:
    """Take a step on the bursts of the neurons that have them."""
    if neurons.bursts is None or not len(rows := neurons.bursts.has.nonzero()[:, 0]):
        return neurons
    bursting = neurons.take(rows)
    assert bursting.bursts is not None
    improved = own.improved(bursting.bursts, beside_bursts(view.take(rows), term.take(rows), bursting), learn)
    return neurons._replace(bursts=neurons.bursts._replace(process=improved.process))


def improve_latents(term: Term, target: Potentials, first: Tensor, step: float, learn: bool = True) -> Process:
    """Move the potentials toward their target; less far in the bins where a rate would leap."""
    old = term.process
    if old.size == 0:
        return old
    kernel = old.kernel.toward(old.better_kernel, min(step, 1.0)) if learn else old.kernel

    def holding(precision: Tensor) -> Tensor:
        """The shift that keeps the mean where it is under another precision."""
        return old.potentials.shift + torch.einsum("ctij,ctj->cti", precision - old.potentials.precision, old.mean)

    # Only the mean is over-relaxed; the precision must stay positive.
    precision = target.precision if step >= 1 else old.potentials.precision.lerp(target.precision, step)
    held = holding(precision)
    change = step * (target.shift - (held if step >= 1 else holding(target.precision)))
    loadings = term.loadings[:, term.n_known :].float()
    if len(loadings) > _WATCHED_NEURONS:
        loadings = loadings[loadings.norm(dim=1).topk(_WATCHED_NEURONS).indices]
    for _ in range(3):
        new = infer(kernel, Potentials(precision, held + change), first)
        rise = (loadings @ (new.mean[0] - old.mean[0]).float().T).amax(0)
        if not rise.max() > 1.5 * _LARGEST_RISE:
            break
        change *= (_LARGEST_RISE / rise.clamp(min=_LARGEST_RISE))[:, None]
    return new


def _rebalance(term: Term) -> Term:
    """Trade scale between loadings and latents, which leaves the rates alone and saves many sweeps.

    ``KL(x)`` does not change, and ``KL(c)`` is least where the loadings' mean square is their prior's variance.
    """
    known = term.n_known
    free = (term.prior_sd[known:] > 0) & (term.prior_mean[:, known:] == 0).all(0)
    power = (term.loadings.square() + term.covariance.diagonal(dim1=1, dim2=2)).mean(0) / term.prior_sd.square()
    factor = torch.where(free, power[known:].sqrt(), 1.0)
    padded = pad(factor, (known, 0), value=1.0)
    covariance = term.covariance / (padded[:, None] * padded)
    return term._replace(loadings=term.loadings / padded, covariance=covariance, process=term.process.scaled(factor))


def sweep(view: View, piece: Piece, learn: bool = True) -> Piece:
    """Update everything once, never lowering the bound. Without ``learn``, only the latents move."""
    step = piece.step
    target = piece.target or measure(view, piece.term, piece.neurons).target
    assert target is not None
    while step >= _SMALLEST_STEP:
        term = piece.term._replace(process=improve_latents(piece.term, target, view.data.first, step, learn))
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
