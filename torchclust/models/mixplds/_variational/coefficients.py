"""Each neuron's baseline and loadings in each group, given the latents (section 2.4 of the paper).

They are point estimates. With ``x[t] ~ N(u[t], V[t])``, a constant in front of it, and the gradient ``g`` and the
curvature ``h`` of the expected log-likelihood, Newton's method on a neuron's coefficients ``c`` has

    gradient = sum_t (g u[t] - h V[t] c) - ridge (c - prior mean),    curvature = sum_t h (V[t] + u[t] u[t]') + ridge.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Dynamics, Potentials, smooth
from torchclust.likelihoods import Expectation, Likelihood, Poisson
from torchclust.likelihoods._base import Tally
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixplds.state import BASELINE_SD, State, coefficient_penalty, loading_cost, log_rate_moments

_CHAIN_CELLS = 1 << 22
_ALL = slice(None)
_ROUNDING = 0.01  # nats


class Data(NamedTuple):
    counts: Tensor  # (neurons, bins)
    observed: Tensor
    first: Tensor
    tally: Tally
    weights: Tensor  # (neurons, covariates)
    covariates: Tensor  # (bins, covariates), standardised

    @classmethod
    def of(cls, data: Counts, dtype: torch.dtype = torch.float64, weights: Tensor | None = None) -> Data:
        """The passes over neurons x bins run in this type. Everything else stays in float64.

        Unless they are given, the covariates' ``weights`` are those of each neuron's own Poisson regression.
        """
        counts, observed = data.read(slice(None), slice(0, data.n_bins))
        observed = torch.ones_like(counts) if observed is None else observed
        covariates = data.covariates.double()
        none = covariates.new_zeros(data.n_neurons, 0), covariates[:, :0]
        plain = cls(counts.to(dtype), observed.to(dtype), data.first, Tally(*data.tally), *none)
        if not covariates.shape[1]:
            return plain
        if weights is None:
            weights = regress(Group.on(plain, data, Poisson(), covariates), False, 10)[0].loadings
        return plain._replace(weights=weights, covariates=covariates)

    def with_covariates(self, predictor: Tensor, rows: Tensor | slice = _ALL) -> Tensor:
        """Add their part to some neurons' (rows, bins) predictor."""
        if not self.covariates.shape[1]:
            return predictor
        return predictor + (self.weights[rows] @ self.covariates.T).to(predictor.dtype)

    @property
    def spikes(self) -> Tensor:
        return self.tally.frequency @ self.tally.values

    def take(self, rows: Tensor) -> Data:
        tally = Tally(self.tally.values, self.tally.frequency[rows])
        return Data(self.counts[rows], self.observed[rows], self.first, tally, self.weights[rows], self.covariates)


class Group(NamedTuple):
    """Some neurons as if they were in one group."""

    data: Data
    emission: Emission
    coefficients: Tensor  # (neurons, 1 + latents): the baseline, then the loadings
    mean: Tensor  # (bins, latents), or that for each neuron
    covariance: Tensor
    baseline_prior: float

    @classmethod
    def of(cls, data: Data, state: State, label: int) -> Group:
        block = state.blocks[label]
        coefficients = torch.cat([state.baselines[:, label, None], state.loadings[:, block]], 1)
        mean = state.moments.mean[0, :, block]
        covariance = state.moments.covariance[0, :, block, block]
        return cls(data, state.emission, coefficients, mean, covariance, state.baseline_prior)

    @classmethod
    def on(cls, data: Data, counts: Counts, likelihood: Likelihood, regressors: Tensor) -> Group:
        """With known (bins, regressors) values in place of latents, and as yet no loadings on them."""
        emission = Emission.initial(likelihood, counts.n_neurons, counts.device)
        coefficients = pad(counts.log_mean[:, None], (0, regressors.shape[1]))
        prior = float(counts.log_mean.mean())
        return cls(data, emission, coefficients, regressors, torch.diag_embed(0 * regressors), prior)

    @property
    def loadings(self) -> Tensor:
        return self.coefficients[:, 1:]

    def take(self, rows: Tensor) -> Group:
        return self._replace(
            data=self.data.take(rows), emission=self.emission.take(rows), coefficients=self.coefficients[rows]
        )

    def expectation(self) -> Expectation:
        parts = self.loadings, self.coefficients[:, 0], self.mean, self.covariance
        mean, variance = log_rate_moments(*(part.to(self.data.counts.dtype) for part in parts))
        return self.emission.expect(self.data.counts, self.data.observed, self.data.with_covariates(mean), variance)

    def scores(self, expectation: Expectation) -> Tensor:
        """Each neuron's penalised expected log-likelihood, without its constant: phi in eq. (6)."""
        spikes = self.data.spikes
        return expectation.value - coefficient_penalty(
            self.loadings, self.coefficients[:, 0], self.baseline_prior, spikes
        )


def _summed(weights: Tensor, features: Tensor) -> Tensor:
    """Over the bins; the features are the same for all neurons, or each has its own."""
    features = features.to(weights.dtype)
    return (weights @ features if features.dim() == 2 else (weights[:, None] @ features)[:, 0]).double()


def regress(group: Group, nonnegative: bool, steps: int = 1) -> tuple[Group, Tensor]:
    """Improve the coefficients by projected Newton steps; also return their scores."""
    size = group.coefficients.shape[1]
    u = pad(group.mean, (1, 0), value=1.0)
    covariance = pad(group.covariance, (1, 0, 1, 0))
    squares = torch.cat([covariance, covariance + u[..., None] * u[..., None, :]], -2).flatten(-2)
    ones = torch.ones_like(group.loadings[0])
    ridge = pad(ones, (1, 0), value=BASELINE_SD**-2)
    prior_mean = pad(0 * ones, (1, 0), value=group.baseline_prior)
    floor = pad(torch.full_like(ones, 0.0 if nonnegative else -math.inf), (1, 0), value=-math.inf)

    expectation = group.expectation()
    score = group.scores(expectation)
    g = expectation.gradient
    h = expectation.curvature
    for _ in range(steps):
        c = group.coefficients
        of_covariances, curvature = _summed(h, squares).view(-1, 2, size, size).unbind(1)
        gradient = _summed(g, u) - (of_covariances @ c[..., None])[..., 0] - ridge * (c - prior_mean)
        free = ((c > floor) | (gradient > 0)).double()
        change = torch.linalg.solve(curvature * free[:, :, None] * free[:, None] + torch.diag(ridge), gradient * free)
        pending = torch.ones_like(score, dtype=torch.bool)
        for step in (1.0, 0.3, 0.05):
            trial = group._replace(coefficients=torch.maximum(group.coefficients + step * change, floor))
            expectation = trial.expectation()
            trial_score = trial.scores(expectation)
            better = pending & (trial_score > score)
            pending &= ~(trial_score > score - _ROUNDING)
            group = group._replace(coefficients=torch.where(better[:, None], trial.coefficients, group.coefficients))
            score = torch.where(better, trial_score, score)
            if steps > 1:
                g = torch.where(better[:, None], expectation.gradient, g)
                h = torch.where(better[:, None], expectation.curvature, h)
            if not pending.any():
                break
    return group, score


def loading_prior(loadings: Tensor) -> Tensor:
    """The covariance of a further member's loadings, given the (members, latents) known ones."""
    scatter = loadings.T @ loadings
    isotropic = torch.eye(len(scatter), device=scatter.device) * (scatter.trace() / len(loadings) + 1e-3)
    return (scatter + isotropic) / (len(loadings) + len(scatter))


def evidence(group: Group, prior_covariance: Tensor, nonnegative: bool) -> Tensor:
    """Laplace's approximation to each neuron's likelihood given the latents' means, over loadings from this prior."""
    root = torch.diag(prior_covariance.diagonal().sqrt()) if nonnegative else torch.linalg.cholesky(prior_covariance)
    white = torch.cat([group.coefficients[:, :1], group.loadings @ torch.linalg.inv(root).T], 1)
    group = group._replace(coefficients=white, mean=group.mean @ root, covariance=torch.diag_embed(0 * group.mean))
    group, score = regress(group, nonnegative, 4)
    u = pad(group.mean, (1, 0), value=1.0)
    squares = (u[..., None] * u[..., None, :]).flatten(-2)
    curvature = _summed(group.expectation().curvature, squares).unflatten(1, (-1, u.shape[-1]))
    curvature.diagonal(dim1=1, dim2=2).add_(1)
    fixed_occam_factor = len(root) * loading_cost(group.data.spikes)  # which the determinant replaces
    return score + fixed_occam_factor - torch.logdet(curvature) / 2


def _means_without(own: Group, shares: Tensor, state: State, block: slice) -> Tensor:
    """For each of some members, the (bins, latents) means of its group when its own potential is taken out.

    They move by ``(posterior precision - h c c')^-1 (-g c)``. The other groups' latents are taken to stay as they are.
    """
    expectation = own.expectation()
    squares = own.loadings[:, None, :, None] * own.loadings[:, None, None]
    weight = shares[:, None] * expectation.curvature
    precision = state.potentials.precision[..., block, block] - weight[..., None, None] * squares
    shift = -(shares[:, None] * expectation.gradient)[..., None] * own.loadings[:, None]
    matrices = [part[:, block, block].repeat(len(shares), 1, 1) for part in state.dynamics[:3]]
    dynamics = Dynamics._make([*matrices, torch.zeros_like(own.loadings)])
    return own.mean + smooth(dynamics, Potentials(precision, shift), own.data.first).mean


def left_out_scores(data: Data, state: State, nonnegative: bool) -> Tensor:
    """The (neurons, groups) log predictive probabilities, from latents that the neuron has not shaped."""
    columns = []
    for label, block in enumerate(state.blocks):
        group = Group.of(data, state, label)
        members = (state.labels == label).nonzero()[:, 0]
        prior_covariance = loading_prior(group.loadings[members])
        scores = evidence(group, prior_covariance, nonnegative)
        for rows in members.split(max(1, _CHAIN_CELLS // group.covariance.numel())):
            own = group.take(rows)
            own = own._replace(mean=_means_without(own, state.responsibilities[rows, label], state, block))
            found = evidence(own, prior_covariance, nonnegative)
            scores[rows] = torch.where(found.isfinite(), found, scores[rows])
        columns.append(scores)
    return torch.stack(columns, 1)
