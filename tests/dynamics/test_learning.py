"""Dynamics from their state-space form alone, against closed forms and dense algebra."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torchclust as tc
from tests.helpers import ari, dense_prior, pyro_elbo
from tests.parts import Rotation
from torchclust.dynamics import AR1, Matern32
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import infer

FIRST = torch.arange(200) % 100 == 0


def generic(closed):
    """The same state-space form, without the closed forms."""
    return type("Generic", (type(closed),), {"state_space": type(closed).state_space})()


def kernel_of(dynamics, decay=(0.9, 0.6), variance=(0.5, 2.0)):
    return Kernel.of(*(torch.tensor([values], dtype=torch.float64) for values in (decay, variance)), dynamics)


@pytest.mark.parametrize("closed", [AR1(), Matern32()])
def test_the_generic_chain_is_the_closed_form(closed):
    torch.testing.assert_close(kernel_of(generic(closed)).chain(), kernel_of(closed).chain(), atol=1e-7, rtol=1e-6)


def test_a_rotations_latents_have_a_damped_cosine_as_their_covariance():
    kernel = kernel_of(Rotation())._replace(shape=torch.tensor([[[0.1], [0.25]]], dtype=torch.float64))
    covariance = dense_prior(*(part[0] for part in kernel.chain()), FIRST[:12])[1].view(12, 4, 12, 4)
    lags = (torch.arange(12.0)[:, None] - torch.arange(12.0)).abs().double()
    for latent, (decay, variance, frequency) in enumerate([(0.9, 0.5, 0.1), (0.6, 2.0, 0.25)]):
        expected = variance * decay**lags * (2 * torch.pi * frequency * lags).cos()
        torch.testing.assert_close(covariance[:, latent, :, latent], expected, atol=1e-6, rtol=0)
    assert not covariance[:, 0, :, 1].any()


@pytest.mark.parametrize("dynamics", [AR1(), generic(AR1()), Matern32(), generic(Matern32())], ids=repr)
@pytest.mark.long
def test_learning_ends_at_the_greatest_dense_marginal_likelihood(dynamics):
    def covariance(decay, variance):
        chain = kernel_of(dynamics, [decay], [variance]).chain()
        order = chain.noise.shape[-1]
        return dense_prior(*(part[0] for part in chain), FIRST)[1][::order, ::order].numpy() + 0.1 * np.eye(200)

    values = np.linalg.cholesky(covariance(0.8, 1.0)) @ np.random.default_rng(0).standard_normal(200)

    def loss(point):
        return np.linalg.slogdet(dense := covariance(*point))[1] + values @ np.linalg.solve(dense, values)

    best = optimize.minimize(loss, [0.8, 1.0], bounds=[(0.3, 0.97), (0.1, 5)])
    potentials = Potentials(torch.full((1, 200, 1, 1), 10.0).double(), torch.tensor(10 * values)[None, :, None])
    kernel = kernel_of(dynamics, [0.5], [0.3])
    for _ in range(150):
        kernel = infer(kernel, potentials, FIRST).better_kernel
    assert loss([float(kernel.decay), float(kernel.variance)]) < best.fun + 0.02


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize(
    "options", [{}, {"inference": "amortized"}, {"inference": "mcmc", "n_samples": 12, "mcmc": {"warm_up": 3}}]
)
@pytest.mark.long
def test_an_oscillator_finds_each_populations_frequency_in_every_engine(options, tmp_path):
    rng, truth = np.random.default_rng(0), np.repeat([0, 1], [7, 6])
    signals = np.sin(rng.normal([[0.2], [0.9]], 0.2, (2, 1500)).cumsum(1))
    recording = tc.Recording(rng.poisson(np.exp(signals[truth] - 1)), 0.05)
    tc.MixDPFA(dynamics=Rotation(), seed=0, **options).fit(recording).save(tmp_path / "fit.npz")
    fit = tc.load_fit(tmp_path / "fit.npz")
    assert ari(truth, fit.labels_) == 1
    found = [each["frequency"][0] for each in fit.dynamics_parameters_]
    np.testing.assert_allclose(2 * np.pi * np.array(found), [0.2, 0.9], atol=0.04)
    assert (
        min(np.corrcoef(latents[0], signal)[0, 1] for latents, signal in zip(fit.latents_, signals, strict=True)) > 0.85
    )
    if not options:
        elbo, error = pyro_elbo(fit.to_pyro(recording))
        assert abs(elbo - fit.bound_) < 4 * error + 1
        assert fit.bound_ > tc.MixDPFA(seed=0).fit(recording).bound_ + 30
