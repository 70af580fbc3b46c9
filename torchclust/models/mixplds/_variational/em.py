"""Variational EM for mixPLDS. No step here lowers the bound, eq. (6) of Buesing et al.:

    sum over neurons and groups of pi (phi - log pi)  +  log p(partition)  -  KL(x)  -  the dynamics' penalty,

where ``pi`` is a neuron's responsibility and ``phi`` its score. The partition's prior is taken at the expected sizes,
which is what the optimal guide for its sticks leaves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, Moments, Potentials, divergence, last_bins, smooth
from torchclust.likelihoods import Expectation, Poisson
from torchclust.models.mixplds._variational import dual
from torchclust.models.mixplds._variational.coefficients import Data, Group, regress
from torchclust.models.mixplds.state import IMAGINED, IMAGINED_DECAY, State, dynamics_penalty
from torchclust.priors import PartitionPrior

_NEGLIGIBLE = 1e-7  # responsibilities below this are set to zero, which spares their duals
_LARGEST_RADIUS = 0.9995  # the dual needs a prior whose variance stays finite
_MOST_NATURAL_STEPS = 20
_SMALL_GAIN = 0.1
_SMALL_GAP = 0.01


def _groups(data: Data, state: State, everyone: bool = False) -> Iterator[tuple[int, Tensor, Group]]:
    """Each group with the rows of the neurons that may be in it, or with ``everyone``."""
    for label, shares in enumerate(state.responsibilities.T):
        rows = ((shares > 0) | everyone).nonzero()[:, 0]
        yield label, rows, Group.of(data, state, label).take(rows)


def _scores(data: Data, state: State) -> Tensor:
    """The (neurons, groups) phi; zero where the responsibility is."""
    scores = torch.zeros_like(state.responsibilities)
    for label, rows, group in _groups(data, state):
        scores[rows, label] = group.scores(group.expectation())
    return scores


def improve_coefficients(
    data: Data, state: State, nonnegative: bool, steps: int = 1, everyone: bool = False
) -> tuple[State, Tensor]:
    """Fit each neuron to the groups that it may be in, or ``everyone`` to every group; also return their scores."""
    loadings = state.loadings.clone()
    baselines = state.baselines.clone()
    scores = torch.zeros_like(baselines)
    for label, rows, group in _groups(data, state, everyone):
        fitted, scores[rows, label] = regress(group, nonnegative, steps)
        loadings[rows, state.blocks[label]] = fitted.loadings
        baselines[rows, label] = fitted.coefficients[:, 0]
    return state._replace(loadings=loadings, baselines=baselines), scores


def improve_emission(data: Data, state: State, scores: Tensor) -> State:
    """A step on the likelihood's parameters, which the neurons keep whose bound it raises above these ``scores``."""
    if not state.emission.n_parameters:
        return state
    averaged = None
    for label, rows, group in _groups(data, state):
        statistics = group.expectation().statistics
        if averaged is None:
            averaged = statistics.new_zeros(len(scores), *statistics.shape[1:])
        averaged[rows] += torch.einsum("n,n...->n...", state.responsibilities[rows, label], statistics)
    assert averaged is not None
    trial = state._replace(emission=state.emission.improved(averaged, data.tally, 1.0))
    new = (state.responsibilities * _scores(data, trial)).sum(1) + trial.emission.constant(data.tally)
    old = (state.responsibilities * scores).sum(1) + state.emission.constant(data.tally)
    parameters = torch.where((new > old)[:, None], trial.emission.parameters, state.emission.parameters)
    return state._replace(emission=state.emission._replace(parameters=parameters))


def _label_bound(responsibilities: Tensor, scores: Tensor, prior: PartitionPrior) -> float:
    entropy = -torch.xlogy(responsibilities, responsibilities).sum()
    return float((responsibilities * scores).sum() + entropy) + prior.log_prob(responsibilities.sum(0).cpu().numpy())


def improve_responsibilities(state: State, scores: Tensor, prior: PartitionPrior) -> State:
    """``pi = softmax(phi + E log weight)``, unless that would leave a group with no neuron."""
    log_weights = torch.digamma((state.responsibilities.sum(0) + prior.join_offset).clamp(min=1e-9))
    new = (scores + log_weights).softmax(1)
    new = torch.nn.functional.normalize(new * (new > _NEGLIGIBLE), p=1, dim=1)
    is_filled = len(new.argmax(1).unique()) == len(state.dims)
    if is_filled and _label_bound(new, scores, prior) > _label_bound(state.responsibilities, scores, prior):
        return state._replace(responsibilities=new)
    return state


def best_dynamics(moments: Moments, first: Tensor, old: Dynamics | None = None) -> Dynamics:
    """The M step: regress each state on the one before. The transition moves only as far as it stays stable."""
    mean = moments.mean[0]
    goes_on = ~last_bins(first)
    identity = torch.eye(mean.shape[1], dtype=mean.dtype, device=mean.device)

    def scatter(where: Tensor) -> Tensor:
        of_covariances = torch.tensordot(where.double(), moments.covariance[0], 1)
        return mean[where].T @ mean[where] + of_covariances + IMAGINED * identity

    before = scatter(goes_on)
    after = scatter(~first)
    crossed = mean[~first].T @ mean[goes_on] + moments.lagged[0].sum(0).T + IMAGINED * IMAGINED_DECAY * identity
    best = torch.linalg.solve(before, crossed.T).T
    start = IMAGINED_DECAY * identity if old is None else old.transition[0]
    trials = (start.lerp(best, step) for step in (1.0, 0.7, 0.4, 0.1))
    transition = next((trial for trial in trials if torch.linalg.eigvals(trial).abs().max() < _LARGEST_RADIUS), start)
    errors = after - transition @ crossed.T - crossed @ transition.T + transition @ before @ transition.T
    noise = errors / (goes_on.sum() + IMAGINED)
    initial_mean = mean[first].sum(0) / (first.sum() + IMAGINED)
    initial = scatter(first) / (first.sum() + IMAGINED) - initial_mean.outer(initial_mean)
    return Dynamics(transition[None], (noise + noise.T)[None] / 2, (initial + initial.T)[None] / 2, initial_mean[None])


def _problem(data: Data, state: State) -> dual.Problem:
    """One row for each neuron and group that are not ruled out."""
    neurons, groups = state.responsibilities.nonzero().T
    owner = torch.repeat_interleave(torch.tensor(state.dims, device=groups.device))
    loadings = state.loadings[neurons] * (owner == groups[:, None])
    weights = data.observed[neurons] * state.responsibilities[neurons, groups, None]
    baselines = data.with_covariates(state.baselines[neurons, groups, None], neurons)
    return dual.Problem(state.dynamics, data.first, data.counts[neurons], weights, loadings, baselines)


def _by_natural_gradients(problem: dual.Problem, state: State, steps: int) -> tuple[Potentials, Moments]:
    """The dual is the Poisson's alone. Any likelihood's potentials can move toward those that its gradients give."""
    dtype = problem.counts.dtype
    emission = state.emission.take(state.responsibilities.nonzero()[:, 0])
    loadings = problem.loadings.to(dtype)
    shares = problem.weights.amax(1, keepdim=True)
    weighted = shares.to(dtype) * loadings
    squares = (weighted[:, :, None] * loadings[:, None]).flatten(1)
    observed = (problem.weights > 0).to(dtype)

    def measured(potentials: Potentials) -> tuple[float, Moments, Expectation]:
        moments = smooth(problem.dynamics, potentials, problem.first)
        log_rates = problem.log_rates(moments.mean[0].to(dtype), moments.covariance[0].to(dtype))
        expectation = emission.expect(problem.counts, observed, *log_rates)
        value = shares[:, 0] @ expectation.value.double() - divergence(potentials, moments)[0]
        return float(value), moments, expectation

    potentials = state.potentials
    value, moments, expectation = measured(potentials)
    step = 1.0
    for _ in range(_MOST_NATURAL_STEPS):
        precision = (expectation.curvature.T @ squares).double().view_as(moments.covariance)
        shift = (expectation.gradient.T @ weighted).double() + (precision * moments.mean[..., None, :]).sum(3)
        trial = Potentials(potentials.precision.lerp(precision, step), potentials.shift.lerp(shift, step))
        found = measured(trial)
        gain = found[0] - value
        if gain > 0:
            potentials = trial
            value, moments, expectation = found
            steps -= 1
        else:
            step /= 2
        if not steps or abs(gain) < _SMALL_GAIN:
            break
    return potentials, moments


def infer(data: Data, state: State, steps: int = _MOST_NATURAL_STEPS) -> State:
    """The E step for the latents. Natural gradients end after so many ``steps``."""
    if not sum(state.dims):
        return state
    problem = _problem(data, state)
    if type(state.emission.likelihood) is not Poisson:
        potentials, moments = _by_natural_gradients(problem, state, steps)
        return state._replace(potentials=potentials, moments=moments)
    moments = state.moments
    mean, variance = problem.log_rates(moments.mean[0], moments.covariance[0])
    potentials = dual.minimize(problem, (mean + variance / 2).clamp(-30, 15).exp(), _SMALL_GAP).potentials
    return state._replace(potentials=potentials, moments=smooth(state.dynamics, potentials, data.first))


def log_likelihood(data: Data, state: State) -> float:
    """Its expectation under the guide."""
    fits = (
        state.responsibilities[rows, label] @ group.expectation().value.double()
        for label, rows, group in _groups(data, state)
    )
    return float(sum(fits) + state.emission.constant(data.tally).sum())


def bound(data: Data, state: State, prior: PartitionPrior) -> float:
    """The module's formula, with the likelihood's constant."""
    observed_bins = int(data.observed.any(0).sum())
    value = _label_bound(state.responsibilities, _scores(data, state), prior)
    value += float(state.emission.constant(data.tally).sum())
    if sum(state.dims):
        value -= float(divergence(state.potentials, state.moments)[0] + dynamics_penalty(state.dynamics, observed_bins))
    return value if math.isfinite(value) else -math.inf


def iterate(data: Data, state: State, prior: PartitionPrior, nonnegative: bool, relabel: bool) -> State:
    """One round of EM."""
    state, scores = improve_coefficients(data, state, nonnegative, 1 + relabel, everyone=relabel)
    state = improve_responsibilities(state, scores, prior) if relabel else state
    state = improve_emission(data, state, scores)
    if not sum(state.dims):
        return state
    return infer(data, state._replace(dynamics=best_dynamics(state.moments, data.first, state.dynamics)), steps=1)
