"""The contract checks pass sound parts, and name what is wrong with others."""

from typing import ClassVar

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import torchclust as tc
from tests import parts
from tests.inference.test_sticks import WrongSticks
from tests.test_priors import PRIORS
from torchclust.testing import check_dynamics, check_encoder, check_likelihood, check_prior, check_sampler

SOUND = [
    *(
        (check_likelihood, part)
        for part in (
            tc.likelihoods.Poisson(),
            tc.likelihoods.NegativeBinomial(),
            tc.likelihoods.Tweedie(),
            parts.Gated(),
        )
    ),
    *((check_dynamics, part) for part in (tc.dynamics.AR1(), tc.dynamics.Matern32(), parts.Rotation())),
    *((check_prior, prior) for prior in PRIORS),
    (check_encoder, parts.Smoother()),
    (check_sampler, parts.Flicker()),
]


class Falling(tc.likelihoods.Likelihood):
    def distribution(self, predictor):
        return dist.Poisson((-predictor).exp())


class NoConstant(tc.likelihoods.Poisson):
    def constant(self, values, parameters):
        return 0 * values


class TooWide(parts.Gated):
    parameters: ClassVar = {"gate": tc.Learned(0.2, 1e-4, 1.0)}


class Unstable(tc.dynamics.LatentDynamics):
    def state_space(self, decay):
        return 1.1 * decay[..., None, None], torch.ones_like(decay)[..., None, None]


class Singular(parts.Rotation):
    def state_space(self, decay, frequency):
        transition, noise = super().state_space(decay, frequency)
        return transition, torch.ones_like(noise)


class Detached(parts.Rotation):
    def state_space(self, decay, frequency):
        return super().state_space(decay, frequency.detach())


class Unnormalised(parts.Discounted):
    def log_v(self, items, clusters):
        return super().log_v(items, clusters) + 0.1 * (clusters - 1)


class FarSighted(parts.Smoother):
    def forward(self, window, readout):
        return readout.potentials(window.counts.mean(1, keepdim=True).log().expand_as(window.counts))


class Unpooled(parts.Smoother):
    def forward(self, window, readout):
        return window.counts


class Stuck(parts.Flicker):
    def sweep(self, state, rng, adapt):
        return {"log_density": 0.0}


class Forgetful(parts.Flicker):
    def sweep(self, state, rng, adapt):
        self.chance *= 0.9
        return {"log_density": np.log(self.chance)}


FAULTY = [
    (check_likelihood, Falling, "does not rise"),
    (check_likelihood, NoConstant, "disagree with log_prob"),
    (check_likelihood, TooWide, "not finite at the parameters"),
    (check_dynamics, Unstable, "not stable"),
    (check_dynamics, Singular, "not positive definite"),
    (check_dynamics, Detached, "does not reach every parameter"),
    (check_prior, Unnormalised, "for 2 items sum to"),
    (check_prior, WrongSticks, "its sticks give"),
    (check_encoder, FarSighted, "beyond its context"),
    (check_encoder, Unpooled, "does not return"),
    (check_sampler, Stuck, "did not move"),
    (check_sampler, Forgetful, "more than the state"),
]


@pytest.mark.parametrize(("check", "part"), SOUND, ids=lambda value: type(value).__name__)
def test_sound_parts_pass_and_leave_the_random_numbers_alone(check, part):
    before = torch.get_rng_state()
    check(part)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(("check", "kind", "message"), FAULTY)
def test_faults_are_named(check, kind, message):
    with pytest.raises(AssertionError, match=f"{kind.__name__}: .*{message}"):
        check(tc.register(kind)())


def test_a_part_that_could_not_be_loaded_fails():
    with pytest.raises(AssertionError, match="Anonymous is not a registered"):
        check_prior(type("Anonymous", (parts.Discounted,), {})())
