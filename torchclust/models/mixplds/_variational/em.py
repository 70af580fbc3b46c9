"""Variational EM for mixPLDS. No step here lowers the bound."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Dynamics, Moments, Potentials, divergence, last_bins, smooth
from torchclust.models.mixplds._variational import dual
from torchclust.models.mixplds.state import (
    BASELINE_SD,
    IMAGINED,
    IMAGINED_DECAY,
    State,
    coefficient_penalty,
    dynamics_penalty,
    loading_cost,
    log_rate_moments,
)
from torchclust.priors import _Prior

_NEGLIGIBLE = 1e-7  # responsibilities below this are set to zero, which spares their duals
_LARGEST_RADIUS = 0.9995  # the dual needs a prior whose variance stays finite
_CHAIN_CELLS = 1 << 22


class Data(NamedTuple):
    counts: Tensor  # (neurons, bins)
    observed: Tensor
    first: Tensor

    @classmethod
    def of(cls, data: Counts) -> Data:
        counts, observed = data.read(slice(None), slice(0, data.n_bins))
        return cls(
            counts.double(), torch.ones_like(counts).double() if observed is None else observed.double(), data.first
        )

    def take(self, rows: Tensor) -> Data:
        return Data(self.counts[rows], self.observed[rows], self.first)


def _fit(data: Data, coefficients: Tensor, mean: Tensor, covariance: Tensor, centre: float) -> tuple[Tensor, Tensor]:
    """Each neuron's penalised expected log-likelihood in one group, and its expected rates."""
    log_rate, variance = log_rate_moments(coefficients[:, 1:], coefficients[:, 0], mean, covariance)
    rates = torch.add(log_rate, variance, alpha=0.5).clamp_(max=50).exp_().mul_(data.observed)
    penalty = coefficient_penalty(coefficients[:, 1:], coefficients[:, 0], centre, data.counts.sum(1))
    return log_rate.mul_(data.counts).sub_(rates).sum(1) - penalty, rates


def regress(
    data: Data, coefficients: Tensor, mean: Tensor, covariance: Tensor, centre: float, nonnegative: bool, steps: int = 1
) -> tuple[Tensor, Tensor]:
    """Improve (neurons, 1 + latents) baselines and loadings by projected Newton steps; also return their scores."""
    pad = torch.nn.functional.pad
    size = coefficients.shape[1]
    first = pad(mean, (1, 0), value=1.0)
    spread = pad(covariance, (1, 0, 1, 0))
    second = torch.cat([spread, spread + first[..., None] * first[..., None, :]], -2).flatten(-2)
    ridge = pad(torch.ones_like(coefficients[0, 1:]), (1, 0), value=BASELINE_SD**-2)
    target = pad(0 * coefficients[0, 1:], (1, 0), value=centre)
    floor = pad(torch.full_like(ridge[1:], 0.0 if nonnegative else -math.inf), (1, 0), value=-math.inf)

    def weighted(weights: Tensor, features: Tensor) -> Tensor:
        return weights @ features if features.dim() == 2 else (weights[:, None] @ features)[:, 0]

    score, rates = _fit(data, coefficients, mean, covariance, centre)
    for _ in range(steps):
        uncertain, curvature = weighted(rates, second).view(-1, 2, size, size).unbind(1)
        gradient = (
            weighted(data.counts - rates, first)
            - (uncertain @ coefficients[..., None])[..., 0]
            - ridge * (coefficients - target)
        )
        free = ((coefficients > floor) | (gradient > 0)).double()
        change = torch.linalg.solve(curvature * free[:, :, None] * free[:, None] + torch.diag(ridge), gradient * free)
        pending = torch.ones_like(score, dtype=torch.bool)
        for step in (1.0, 0.3, 0.05):
            trial = torch.maximum(coefficients + step * change, floor)
            trial_score, trial_rates = _fit(data, trial, mean, covariance, centre)
            better = pending & (trial_score > score)
            pending &= ~(trial_score > score - 1e-6)
            coefficients = torch.where(better[:, None], trial, coefficients)
            rates = torch.where(better[:, None], trial_rates, rates)
            score = torch.where(better, trial_score, score)
            if not pending.any():
                break
    return coefficients, score


def group(state: State, label: int) -> tuple[Tensor, Tensor, Tensor]:
    """One group's coefficients for every neuron, and the means and covariances of its latents."""
    block = state.blocks[label]
    moments = state.moments
    return (
        torch.cat([state.baselines[:, label, None], state.loadings[:, block]], 1),
        moments.mean[0, :, block],
        moments.covariance[0, :, block, block],
    )


def improve_coefficients(data: Data, state: State, nonnegative: bool, steps: int = 1) -> tuple[State, Tensor]:
    """Fit every neuron to every group; also return the (neurons, groups) scores, phi in eq. (6)."""
    fits = [regress(data, *group(state, m), state.baseline_prior, nonnegative, steps) for m in range(len(state.dims))]
    loadings = torch.cat([fit[0][:, 1:] for fit in fits], 1)
    baselines = torch.stack([fit[0][:, 0] for fit in fits], 1)
    return state._replace(loadings=loadings, baselines=baselines), torch.stack([fit[1] for fit in fits], 1)


def _label_bound(responsibilities: Tensor, scores: Tensor, prior: _Prior) -> float:
    entropy = -torch.xlogy(responsibilities, responsibilities).sum()
    return float((responsibilities * scores).sum() + entropy) + prior.log_prob(responsibilities.sum(0).cpu().numpy())


def improve_responsibilities(state: State, scores: Tensor, prior: _Prior) -> State:
    """The closed-form memberships, unless they would leave a group with no neuron."""
    new = (scores + torch.digamma(state.responsibilities.sum(0) + prior._join_offset)).softmax(1)
    new = torch.nn.functional.normalize(new * (new > _NEGLIGIBLE), p=1, dim=1)
    filled = len(new.argmax(1).unique()) == len(state.dims)
    return (
        state._replace(responsibilities=new)
        if filled and _label_bound(new, scores, prior) > _label_bound(state.responsibilities, scores, prior)
        else state
    )


def best_dynamics(moments: Moments, first: Tensor, old: Dynamics | None = None) -> Dynamics:
    """The M step, with the transition moved only as far as it stays stable."""
    mean = moments.mean[0]
    goes_on = ~last_bins(first)
    identity = torch.eye(mean.shape[1], dtype=mean.dtype, device=mean.device)

    def scatter(where: Tensor) -> Tensor:
        return (
            mean[where].T @ mean[where]
            + torch.tensordot(where.double(), moments.covariance[0], 1)
            + IMAGINED * identity
        )

    before = scatter(goes_on)
    after = scatter(~first)
    crossed = mean[~first].T @ mean[goes_on] + moments.lagged[0].sum(0).T + IMAGINED * IMAGINED_DECAY * identity
    best = torch.linalg.solve(before, crossed.T).T
    start = IMAGINED_DECAY * identity if old is None else old.transition[0]
    trials = (start.lerp(best, step) for step in (1.0, 0.7, 0.4, 0.1))
    transition = next((trial for trial in trials if torch.linalg.eigvals(trial).abs().max() < _LARGEST_RADIUS), start)
    noise = (after - transition @ crossed.T - crossed @ transition.T + transition @ before @ transition.T) / (
        goes_on.sum() + IMAGINED
    )
    initial_mean = mean[first].sum(0) / (first.sum() + IMAGINED)
    initial = scatter(first) / (first.sum() + IMAGINED) - initial_mean.outer(initial_mean)
    return Dynamics(transition[None], (noise + noise.T)[None] / 2, (initial + initial.T)[None] / 2, initial_mean[None])


def problem(data: Data, state: State) -> tuple[dual.Problem, Tensor]:
    """One row for each neuron and group that are not ruled out, and the rows' expected rates."""
    neurons, groups = state.responsibilities.nonzero().T
    owner = torch.repeat_interleave(torch.tensor(state.dims, device=groups.device))
    loadings = state.loadings[neurons] * (owner == groups[:, None])
    baselines = state.baselines[neurons, groups]
    weights = data.observed[neurons] * state.responsibilities[neurons, groups, None]
    mean, variance = log_rate_moments(loadings, baselines, state.moments.mean[0], state.moments.covariance[0])
    return dual.Problem(state.dynamics, data.first, data.counts[neurons], weights, loadings, baselines), (
        mean + variance / 2
    ).clamp(-30, 15).exp()


def infer(data: Data, state: State, tolerance: float = 0.01) -> State:
    """The E step for the latents."""
    potentials = dual.minimize(*problem(data, state), tolerance).potentials
    return state._replace(potentials=potentials, moments=smooth(state.dynamics, potentials, data.first))


def bound(data: Data, state: State, prior: _Prior) -> float:
    """Eq. (6) with the partition prior, less the charges for point estimates."""
    scores = torch.stack([_fit(data, *group(state, m), state.baseline_prior)[0] for m in range(len(state.dims))], 1)
    penalty = divergence(state.potentials, state.moments)[0] + dynamics_penalty(
        state.dynamics, int(data.observed.any(0).sum())
    )
    value = _label_bound(state.responsibilities, scores, prior) - float(
        penalty + torch.lgamma(data.counts[data.counts > 0] + 1).sum()
    )
    return value if math.isfinite(value) else -math.inf


def iterate(data: Data, state: State, prior: _Prior, nonnegative: bool, relabel: bool) -> State:
    """One round of EM."""
    state, scores = improve_coefficients(data, state, nonnegative)
    state = improve_responsibilities(state, scores, prior) if relabel else state
    return infer(data, state._replace(dynamics=best_dynamics(state.moments, data.first, state.dynamics)))


def _evidence(
    data: Data, coefficients: Tensor, mean: Tensor, centre: float, spread: Tensor, nonnegative: bool
) -> Tensor:
    """Laplace's approximation to each neuron's likelihood given some latents, over loadings from ``N(0, spread)``."""
    root = torch.diag(spread.diagonal().sqrt()) if nonnegative else torch.linalg.cholesky(spread)
    start = torch.cat([coefficients[:, :1], coefficients[:, 1:] @ torch.linalg.inv(root).T], 1)
    mean, certain = mean @ root, torch.diag_embed(0 * mean)
    coefficients, score = regress(data, start, mean, certain, centre, nonnegative, 4)
    first = torch.nn.functional.pad(mean, (1, 0), value=1.0)
    curvature = (_fit(data, coefficients, mean, certain, centre)[1][..., None] * first).mT @ first
    curvature.diagonal(dim1=1, dim2=2).add_(1)
    return (
        score + len(root) * loading_cost(data.counts.sum(1)) - torch.logdet(curvature) / 2
    )  # in place of the fixed factor


def left_out_scores(data: Data, state: State, nonnegative: bool) -> Tensor:
    """The (neurons, groups) log predictive probabilities, from latents that the neuron has not shaped."""
    columns = []
    for label, block in enumerate(state.blocks):
        coefficients, mean, covariance = group(state, label)
        members = (state.labels == label).nonzero()[:, 0]
        scatter = coefficients[members, 1:].T @ coefficients[members, 1:]
        spread = (
            scatter + torch.eye(len(scatter), device=scatter.device) * (scatter.trace() / len(members) + 1e-3)
        ) / (len(members) + len(scatter))
        scores = _evidence(data, coefficients, mean, state.baseline_prior, spread, nonnegative)
        for rows in members.split(max(1, _CHAIN_CELLS // state.potentials.precision.numel())):
            own = data.take(rows)
            loadings = coefficients[rows, 1:]
            rates = _fit(own, coefficients[rows], mean, covariance, state.baseline_prior)[1]
            share = state.responsibilities[rows, label, None]
            precision, shift = (part.repeat(len(rows), *[1] * (part.dim() - 1)) for part in state.potentials)
            precision[..., block, block] -= (share * rates)[..., None, None] * (
                loadings[:, :, None] * loadings[:, None]
            )[:, None]
            shift[..., block] -= (share * (own.counts - rates + rates * (loadings @ mean.T)))[..., None] * loadings[
                :, None
            ]
            dynamics = Dynamics(*(part.expand(len(rows), *part.shape[1:]) for part in state.dynamics))
            without = smooth(dynamics, Potentials(precision, shift), data.first).mean[..., block]
            found = _evidence(own, coefficients[rows], without, state.baseline_prior, spread, nonnegative)
            scores[rows] = torch.where(found.isfinite(), found, scores[rows])
        columns.append(scores)
    return torch.stack(columns, 1)
