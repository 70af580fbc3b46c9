import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

from tests.dynamics.test_solvers import problem
from tests.helpers import dense_prior, pyro_elbo
from torchclust import MixPLDS, Recording, priors, simulate
from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Dynamics, smooth
from torchclust.likelihoods import NegativeBinomial, Poisson
from torchclust.models.mixplds._variational import blocks, dual, em
from torchclust.models.mixplds._variational.coefficients import Data
from torchclust.models.mixplds._variational.starts import Starter


@pytest.fixture(scope="module")
def small():
    torch.manual_seed(0)
    dynamics, _, first = problem(2, (5, 3))
    counts, weights = (
        torch.poisson(torch.full((4, 8), 1.5)).double(),
        torch.rand(4, 1).double() * (torch.rand(4, 8) > 0.2),
    )
    return dual.Problem(
        Dynamics(*(part[:1] for part in dynamics)),
        first,
        counts,
        weights,
        0.6 * torch.randn(4, 2).double(),
        torch.randn(4, 1).double(),
    )


def primal(case, mean, root):
    """Eq. (6) for a dense Gaussian."""
    prior_mean, prior_covariance = dense_prior(*(part[0] for part in case.dynamics), case.first)
    design = torch.kron(torch.eye(8).double(), case.loadings)
    log_rate, variance = (
        (design @ mean).view(8, 4).T + case.baselines,
        (design @ root).square().sum(1).view(8, 4).T,
    )
    fit = (case.weights * (case.counts * log_rate - (log_rate + variance / 2).exp())).sum()
    return fit - kl_divergence(
        MultivariateNormal(mean, scale_tril=root), MultivariateNormal(prior_mean, prior_covariance)
    )


def test_the_dual_optimum_equals_direct_optimisation_of_a_dense_gaussian(small):
    mean, free = torch.zeros(16).double().requires_grad_(), (-torch.eye(16).double()).requires_grad_()
    optimizer = torch.optim.LBFGS([mean, free], max_iter=800, tolerance_change=1e-14, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = -primal(small, mean, free.tril(-1) + free.diag().exp().diag())
        value.backward()
        return value

    optimizer.step(loss)
    point = dual.minimize(small, torch.ones(4, 8).double(), 1e-11)
    assert 0 <= point.gap < 1e-9
    assert point.value == pytest.approx(-loss().item(), abs=1e-7)
    torch.testing.assert_close(
        smooth(small.dynamics, point.potentials, small.first).mean.flatten(), mean.detach(), atol=1e-4, rtol=0
    )


def test_away_from_the_optimum_the_gap_is_dual_minus_primal(small):
    point = dual.evaluate(small, small.counts + 0.5)
    prior_covariance = dense_prior(*(part[0] for part in small.dynamics), small.first)[1]
    root = torch.linalg.cholesky(
        torch.linalg.inv(torch.linalg.inv(prior_covariance) + torch.block_diag(*point.potentials.precision[0]))
    )
    mean = smooth(small.dynamics, point.potentials, small.first).mean.flatten()
    assert point.gap > 0.1
    assert point.value - point.gap == pytest.approx(float(primal(small, mean, root)))


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("likelihood", [Poisson(), NegativeBinomial()])
def test_no_step_of_em_lowers_the_bound(nonnegative, likelihood):
    recording, prior = simulate.interacting((6, 6), 100, 2, baseline=-1, seed=0)[0], priors.MFM()
    counts, halves = Counts(recording), torch.arange(12).view(6, 2).T
    data = Data.of(counts)
    starter = Starter(counts, data, likelihood, nonnegative)
    state = blocks.assembled([starter.state(rows, 2) for rows in halves], list(halves))
    bounds = [em.bound(data, state, prior)]
    for _ in range(15):
        state = em.iterate(data, state, prior, nonnegative, relabel=True)
        bounds.append(em.bound(data, state, prior))
    assert np.diff(bounds).min() > -0.01  # the duality gap that the E step leaves
    assert bounds[-1] > bounds[0] + 5


@pytest.mark.parametrize("options", [{}, {"nonnegative": True, "prior": "dp"}])
@pytest.mark.long
def test_pyros_elbo_matches_the_reported_bound(options):
    counts = simulate.interacting((8, 8), 100, 2, baseline=-1.5, seed=0)[0].counts
    recording = Recording(counts, 0.02, np.random.default_rng(0).random(counts.shape) > 0.1)
    fit = MixPLDS(2, seed=0, **options).fit(recording)
    elbo, error = pyro_elbo(fit.to_pyro(recording), 200)
    assert abs(elbo - fit.bound_) < 4 * error < 3
