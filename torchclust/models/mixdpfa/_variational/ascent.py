"""Coordinate ascent on one term: its latents, their dynamics, its loadings and its neurons' own parameters.

The latents take natural-gradient steps: each bin's Gaussian potential moves toward the one that the
likelihood's gradients give. A sweep that lowers the bound is taken again at half the step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer
from torchclust.likelihoods import _counts as likelihoods
from torchclust.models.mixdpfa._variational import own
from torchclust.models.mixdpfa._variational.view import Chunk, View
from torchclust.models.mixdpfa.state import BASELINE_SD, Neurons, Term, coefficients, regressors

_LARGEST_RISE = 2.0  # of a log rate in one step; a Newton step on exp overshoots beyond it
# Loadings and latents trade off along narrow ridges, which steps beyond one climb several times faster.
_SMALLEST_STEP = 0.05
_LARGEST_STEP = 1.6


class Piece(NamedTuple):
    """A term with its neurons, and their share of the bound."""

    term: Term
    neurons: Neurons
    bound: float
    target: Potentials | None  # where the latents' potentials should go next
    step: float = 1.0
    gain: float = math.inf  # of the last sweep


class Evaluated(NamedTuple):
    chunk: Chunk
    regressors: tuple[Tensor, Tensor]
    mean: Tensor
    expectation: likelihoods.Expectation


def joined(term: Term, neurons: Neurons) -> tuple[Tensor, Tensor]:
    """Put the baseline in front of the loadings, as the coefficient of a constant."""
    covariance = torch.nn.functional.pad(term.covariance, (1, 0, 1, 0))
    covariance[:, 0, 0] = neurons.baseline_variance
    return torch.cat([neurons.baseline[:, None], term.loadings], 1), covariance


def _log_rates(view: View, term: Term, neurons: Neurons) -> Iterator[tuple[Chunk, tuple[Tensor, Tensor]]]:
    """Walk through time with the moments of the log rates but for the bursts, and with the regressors."""
    loadings, spread = coefficients(*joined(term, neurons))
    for chunk in view:
        first, second = regressors(term.process, chunk.known, chunk.span)
        mean = torch.addmm(chunk.mean, loadings, first)
        variance = torch.addmm(chunk.variance, spread, second)
        yield chunk._replace(mean=mean, variance=variance), (first, second)


def evaluate(view: View, term: Term, neurons: Neurons) -> Iterator[Evaluated]:
    """Walk through time with the log rates' moments."""
    for chunk, columns in _log_rates(view, term, neurons):
        if neurons.bursts is not None:
            neurons.bursts.add_to(chunk.mean, chunk.variance, chunk.span)
        expectation = likelihoods.expect(chunk.counts, chunk.observed, chunk.mean, chunk.variance, neurons.dispersion)
        yield Evaluated(chunk, columns, chunk.mean, expectation)


def beside_bursts(view: View, term: Term, neurons: Neurons) -> own.Background:
    """What the neurons' bursts have to improve on."""
    return own.Background(
        view.data, lambda: (chunk for chunk, _ in _log_rates(view, term, neurons)), neurons.dispersion
    )


def normal_divergence(
    mean: Tensor, variance: Tensor, prior_mean: Tensor | float, prior_variance: Tensor | float
) -> Tensor:
    """The KL divergence between scalar Gaussians."""
    ratio = variance / prior_variance
    return (ratio + (mean - prior_mean) ** 2 / prior_variance - 1 - ratio.log()) / 2


def loading_divergence(term: Term) -> Tensor:
    """Each neuron's KL divergence from the prior of its loadings."""
    pinned = term.prior_sd == 0
    scale = term.loading_sd + pinned
    whitened = term.covariance / (scale[:, :, None] * scale[:, None]) + torch.diag(pinned)
    squares = ((term.loadings - term.prior_mean) / scale).square() + whitened.diagonal(dim1=1, dim2=2) - 1
    return (squares.sum(1) - torch.logdet(whitened)) / 2


def baseline_divergence(neurons: Neurons, prior_mean: float) -> Tensor:
    return normal_divergence(neurons.baseline, neurons.baseline_variance, prior_mean, BASELINE_SD**2)


def neuron_bounds(view: View, term: Term, neurons: Neurons, expected: Tensor) -> Tensor:
    """Complete each neuron's expected log-likelihood to its share of the bound, latents aside."""
    penalty = loading_divergence(term) + baseline_divergence(neurons, view.state.baseline_prior)
    return expected + likelihoods.normalizer(view.tally, neurons.dispersion) - penalty - neurons.burst_penalty()


def bounds_given_latents(view: View, term: Term, neurons: Neurons) -> Tensor:
    """Each neuron's share of the bound; very low where it has overflowed."""
    expected = torch.zeros_like(neurons.baseline)
    for part in evaluate(view, term, neurons):
        expected += likelihoods.kernel(part.chunk.counts, part.mean, part.expectation.rate, neurons.dispersion)
    return neuron_bounds(view, term, neurons, expected).nan_to_num(-1e30, neginf=-1e30)


def measure(view: View, term: Term, neurons: Neurons, step: float = 1.0) -> Piece:
    """Compute the bound, and in the same pass the potentials that the next step aims at."""
    loadings, spread = coefficients(*joined(term, neurons))
    total = loadings.shape[1]
    known = 1 + term.n_known
    spread = spread.view(-1, 2, total, total)[:, :, known:].flatten(1)
    target = Potentials(*(part.new_empty(part.shape) for part in (term.process.covariance, term.process.mean)))
    expected = torch.zeros_like(neurons.baseline)
    for chunk, (first, _), mean, (rate, weight) in evaluate(view, term, neurons):
        expected += likelihoods.kernel(chunk.counts, mean, rate, neurons.dispersion)
        curvature, uncertain = (spread.T @ weight).view(2, total - known, total, first.shape[1])
        gradient = loadings[:, known:].T @ (chunk.counts - weight) - (uncertain * first).sum(1)
        target.precision[0, chunk.span] = curvature[:, known:].permute(2, 0, 1)
        target.shift[0, chunk.span] = (gradient + (curvature[:, known:] * first[known:]).sum(1)).T
    bound = float(neuron_bounds(view, term, neurons, expected).sum()) - float(term.process.divergence) - term.occam_cost
    return Piece(term, neurons, bound if math.isfinite(bound) else -math.inf, target, step)


def regression(
    view: View, term: Term, neurons: Neurons, with_dispersion: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the Gaussian potential on each neuron's baseline and loadings, and sums for its dispersion."""
    coefficient = torch.cat([neurons.baseline[:, None], term.loadings], 1)
    count, total = coefficient.shape
    curvature = coefficient.new_zeros(count, 2 * total * total)
    gradient = torch.zeros_like(coefficient)
    sums = coefficient.new_zeros(3, count)
    for chunk, (first, second), _, expectation in evaluate(view, term, neurons):
        curvature += expectation.weight @ second.T
        gradient += (chunk.counts - expectation.weight) @ first.T
        if with_dispersion and neurons.dispersion is not None:
            sums += likelihoods.dispersion_sums(expectation, neurons.dispersion)
    uncertain, certain = curvature.view(count, 2, total, total).unbind(1)
    return uncertain + certain, gradient + (certain * coefficient[:, None]).sum(2), sums


def improve_loadings(
    view: View, term: Term, neurons: Neurons, step: float, dispersion: bool = True
) -> tuple[Term, Neurons]:
    """Take a Newton step on every neuron's baseline and loadings together."""
    precision, shift, sums = regression(view, term, neurons, dispersion)
    pad = torch.nn.functional.pad
    prior_mean = pad(term.prior_mean, (1, 0), value=view.state.baseline_prior)
    scale = pad(term.loading_sd, (1, 0), value=BASELINE_SD)
    square = scale[:, :, None] * scale[:, None]
    whitened = precision * square
    whitened.diagonal(dim1=1, dim2=2).add_(1)
    pull = scale * (shift - (precision * prior_mean[:, None]).sum(2))
    current = torch.cat([neurons.baseline[:, None], term.loadings], 1)
    change = prior_mean + scale * torch.linalg.solve_ex(whitened, pull).result - current
    some = slice(None, None, 1 + view.data.n_bins // 8192)
    sampled = torch.cat([view.data.covariates[some, : term.n_known], term.process.mean[0, some].float()], 1)
    rise = (change[:, 1:].float() @ sampled.T).amax(1) + change[:, 0]
    current = current + change * (_LARGEST_RISE / rise.clamp(min=_LARGEST_RISE / step))[:, None]
    step = min(step, 1.0)
    covariance = term.covariance.lerp(torch.linalg.inv_ex(whitened[:, 1:, 1:]).inverse * square[:, 1:, 1:], step)
    variance = neurons.baseline_variance.lerp(BASELINE_SD**2 / whitened[:, 0, 0], step)
    alpha = neurons.dispersion
    if dispersion and alpha is not None:
        alpha = likelihoods.improve_dispersion(view.tally, sums, alpha, step)
    return term._replace(loadings=current[:, 1:], covariance=covariance), Neurons(
        current[:, 0], variance, alpha, neurons.bursts
    )


def improve_bursts(view: View, term: Term, neurons: Neurons, learn: bool = True) -> Neurons:
    """Take a step on the bursts of the neurons that have them."""
    if neurons.bursts is None or not len(rows := neurons.bursts.has.nonzero()[:, 0]):
        return neurons
    bursting = neurons.take(rows)
    assert bursting.bursts is not None
    improved = own.improved(bursting.bursts, beside_bursts(view.take(rows), term.take(rows), bursting), learn)
    return neurons._replace(bursts=neurons.bursts._replace(process=improved.process))


def improve_latents(term: Term, target: Potentials, first: Tensor, step: float, dynamics: bool = True) -> Process:
    """Move the potentials toward their target; less far in the bins where a rate would leap."""
    old = term.process
    if old.size == 0:
        return old
    kernel = old.kernel.toward(old.better_kernel, min(step, 1.0)) if dynamics else old.kernel

    def holding(precision: Tensor) -> Tensor:
        """The shift that keeps the mean where it is under another precision."""
        return old.potentials.shift + torch.einsum("ctij,ctj->cti", precision - old.potentials.precision, old.mean)

    # Only the mean is over-relaxed; the precision must stay positive.
    precision = target.precision if step >= 1 else old.potentials.precision.lerp(target.precision, step)
    held = holding(precision)
    push = step * (target.shift - (held if step >= 1 else holding(target.precision)))
    loadings = term.loadings[:, term.n_known :].float()
    if len(loadings) > 64:
        loadings = loadings[loadings.norm(dim=1).topk(64).indices]
    for _ in range(3):
        new = infer(kernel, Potentials(precision, held + push), first, old.matern)
        rise = (loadings @ (new.mean[0] - old.mean[0]).float().T).amax(0)
        if not rise.max() > 1.5 * _LARGEST_RISE:
            break
        push *= (_LARGEST_RISE / rise.clamp(min=_LARGEST_RISE))[:, None]
    return new


def _rebalance(term: Term) -> Term:
    """Trade scale between loadings and latents, which leaves the rates alone and saves many sweeps."""
    known = term.n_known
    free = (term.prior_sd[known:] > 0) & (term.prior_mean[:, known:] == 0).all(0)
    power = (term.loadings.square() + term.covariance.diagonal(dim1=1, dim2=2)).mean(0) / term.prior_sd.square()
    factor = torch.where(free, power[known:].sqrt(), 1.0)
    full = torch.nn.functional.pad(factor, (known, 0), value=1.0)
    covariance = term.covariance / (full[:, None] * full)
    return term._replace(loadings=term.loadings / full, covariance=covariance, process=term.process.scaled(factor))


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
