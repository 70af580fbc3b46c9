import math

import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

from tests.helpers import dense_prior
from torchclust.dynamics._autoregression import AR1
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Dynamics, GaussMarkov, Potentials, compiled, divergence, reduction, smooth
from torchclust.dynamics._matern import Matern32
from torchclust.dynamics._process import as_chain, infer, mean_solver


def problem(size, lengths, seed=0):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def definite(*shape):
        root = normal(*shape, size, size + 2)
        return root @ root.mT / size

    first = torch.cat([torch.arange(length) == 0 for length in lengths])
    root = normal(2, len(first), size, 1) * (normal(2, len(first), 1, 1) > -0.5)  # singular, and zero in some bins
    dynamics = Dynamics(0.6 * normal(2, size, size) / size**0.5, definite(2), definite(2), normal(2, size))
    return dynamics, Potentials(root @ root.mT, normal(2, len(first), size)), first


def dense(dynamics, potentials, first, chain):
    mean, covariance = dense_prior(*(part[chain] for part in dynamics), first)
    shift = potentials.shift[chain].flatten() + torch.linalg.solve(covariance, mean)
    posterior = torch.linalg.inv(torch.linalg.inv(covariance) + torch.block_diag(*potentials.precision[chain]))
    return MultivariateNormal(mean, (covariance + covariance.T) / 2), MultivariateNormal(
        posterior @ shift, (posterior + posterior.T) / 2
    )


@pytest.mark.parametrize("solver", [compiled.smooth, reduction.smooth])
@pytest.mark.parametrize("size", [1, 2, 3, 9])
@pytest.mark.parametrize("lengths", [(1,), (2,), (8,), (5, 1, 7)])
def test_moments_match_dense_algebra(solver, size, lengths):
    dynamics, potentials, first = problem(size, lengths)
    moments, bins = solver(dynamics, potentials, first), torch.arange(len(first))
    for chain in range(2):
        prior, posterior = dense(dynamics, potentials, first, chain)
        blocks = posterior.covariance_matrix.reshape(len(first), size, len(first), size).transpose(1, 2)
        torch.testing.assert_close(moments.mean[chain].flatten(), posterior.mean)
        torch.testing.assert_close(moments.covariance[chain], blocks[bins, bins])
        torch.testing.assert_close(moments.lagged[chain, :-1], blocks[bins[:-1], bins[1:]])
        zero = torch.zeros_like(prior.mean)
        torch.testing.assert_close(moments.log_normalizer[chain], prior.log_prob(zero) - posterior.log_prob(zero))
        torch.testing.assert_close(divergence(potentials, moments)[chain], kl_divergence(posterior, prior))


@pytest.mark.parametrize("length", [2, 3, 8])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("dense_cells", [0, 200])
def test_so_do_those_that_are_reduced_level_by_level(length, size, dense_cells, monkeypatch):
    monkeypatch.setattr(reduction, "_DENSE_CELLS", dense_cells)
    monkeypatch.setattr(reduction, "_segment_length", lambda diagonal: length)
    test_moments_match_dense_algebra(reduction.smooth, size, (9, 1, 19))
    test_the_distribution_matches_a_dense_gaussian()


def test_the_gradient_of_the_log_normalizer_is_the_mean():
    dynamics, potentials, first = problem(2, (6, 3))
    potentials.shift.requires_grad_()
    moments = smooth(dynamics, potentials, first)
    torch.testing.assert_close(torch.autograd.grad(moments.log_normalizer.sum(), potentials.shift)[0], moments.mean)


def test_the_distribution_matches_a_dense_gaussian():
    dynamics, potentials, first = problem(2, (4, 3))
    chains, posterior = GaussMarkov(dynamics, first, potentials), dense(dynamics, potentials, first, 1)[1]
    torch.manual_seed(0)
    paths = chains.rsample((20_000,))
    flat = paths[:, 1].flatten(1)
    torch.testing.assert_close(chains.log_prob(paths[:5])[:, 1], posterior.log_prob(flat[:5]))
    torch.testing.assert_close(chains.entropy()[1], posterior.entropy())
    assert ((flat.mean(0) - posterior.mean).abs() < 5 * posterior.stddev / len(flat) ** 0.5).all()
    scale = posterior.stddev[:, None] * posterior.stddev
    assert ((flat.T.cov() - posterior.covariance_matrix).abs() < 5 * scale * (2 / len(flat)) ** 0.5).all()


def test_samples_carry_gradients():
    dynamics, potentials, first = problem(2, (5,))

    def draw(shift, transition):
        torch.manual_seed(0)
        return GaussMarkov(dynamics._replace(transition=transition), first, potentials._replace(shift=shift)).rsample()

    assert torch.autograd.gradcheck(draw, (potentials.shift.requires_grad_(), dynamics.transition.requires_grad_()))


def test_the_matern_state_space_has_the_matern_covariance():
    dynamics = Kernel.of(torch.tensor([[0.8]]).double(), torch.tensor([[2.0]]).double(), Matern32()).chain()
    first = torch.arange(12) == 0
    distance = -math.sqrt(3) * math.log(0.8) * torch.arange(12).double()
    covariance = dense_prior(*(part[0] for part in dynamics), first)[1]
    torch.testing.assert_close(covariance[0, ::2], 2 * (1 + distance) * (-distance).exp())


@pytest.mark.parametrize("dynamics", [AR1(), Matern32()])
@pytest.mark.parametrize("length", [8, 1200])
def test_kernel_updates_end_at_a_maximum_of_the_evidence(dynamics, length):
    torch.manual_seed(0)
    first, truth = (
        torch.arange(1200) % length == 0,
        Kernel.of(torch.tensor([[0.9]]).double(), torch.tensor([[0.5]]).double(), dynamics),
    )
    ones = torch.ones(1, 1200, 1).double()
    path = GaussMarkov(truth.chain(), first).sample()[..., :1]
    potentials, kernel = (
        Potentials(ones[..., None], path + torch.randn_like(path)),
        Kernel.of(truth.decay / 2, truth.variance / 10, dynamics),
    )
    for _ in range(300):  # trials shorter than the time scale say little, and the steps are then slow
        kernel = infer(kernel, potentials, first).better_kernel

    def evidence(faster=1.0, larger=1.0):
        return smooth(
            *as_chain(Kernel.of(kernel.decay**faster, kernel.variance * larger, dynamics), potentials), first
        ).log_normalizer

    assert all(evidence() > evidence(a, b) - 0.2 for a in (0.8, 1, 1.25) for b in (0.8, 1, 1.25))


def test_means_from_kept_pivots_are_those_of_the_dense_system():
    generator = torch.Generator().manual_seed(0)
    decay, variance = 0.1 + 0.85 * torch.rand(2, 3, 1, generator=generator, dtype=torch.float64)
    precision, shift = torch.rand(2, 3, 7, generator=generator, dtype=torch.float64)
    first = torch.tensor([1, 0, 0, 1, 1, 0, 0]).bool()
    found = mean_solver(Kernel.of(decay, variance, AR1()), precision[..., None, None], first)(shift)
    for a, v, h, s, mean in zip(decay[..., None], variance[..., None], precision, shift, found, strict=True):
        prior = dense_prior(a, v * (1 - a**2), v, 0 * v[0], first)[1]
        torch.testing.assert_close(mean, torch.linalg.solve(prior.inverse() + h.diag(), s))
