"""Parts as a user would write them, for the tests that fit, save and check them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import gammaln

import torchclust as tc


@tc.register
class Gated(tc.likelihoods.Likelihood):
    parameters: ClassVar = {"gate": tc.Learned(0.2, 1e-4, 0.95)}

    def distribution(self, predictor, gate):
        return dist.ZeroInflatedPoisson(predictor.exp(), gate=gate)


@tc.register
class PlainPoisson(tc.likelihoods.Likelihood):
    """The built-in one, without its closed forms."""

    def distribution(self, predictor):
        return dist.Poisson(predictor.exp())


@tc.register
class Rotation(tc.dynamics.LatentDynamics):
    parameters: ClassVar = {"frequency": tc.Learned(0.05, 0.005, 0.3)}

    def state_space(self, decay, frequency):
        angle = 2 * torch.pi * frequency
        rotation = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], -1).unflatten(-1, (2, 2))
        return decay[..., None, None] * rotation, torch.diag_embed(torch.ones_like(rotation[..., 0]))


@tc.register
@dataclass
class Discounted(tc.priors.PartitionPrior):
    """The Pitman-Yor process."""

    discount: float = 0.4

    @property
    def join_offset(self):
        return -self.discount

    def log_v(self, items, clusters):
        return np.log(1 + self.discount * np.arange(1, clusters)).sum() - gammaln(1 + items)

    def sticks(self, count):
        return tc.priors.Sticks(np.full(count, 1 - self.discount), 1 + self.discount * np.arange(1, count + 1))


@tc.register
class Smoother(tc.inference.Encoder):
    def __init__(self, context=4):
        super().__init__()
        self.context = context
        self.weights = torch.nn.Parameter(torch.zeros(1, 1, 2 * context + 1))

    def forward(self, window, readout):
        smooth = torch.conv1d(window.counts[:, None], self.weights.softmax(-1), padding="same")[:, 0]
        return readout.potentials((smooth + 0.1).log() - readout.offset)


@tc.register
class Flicker(tc.mcmc.Sampler):
    """Keeps the variational labels, but gives the first row another's with a known chance."""

    def __init__(self, chance=0.25):
        super().__init__()
        self.chance = chance

    def start(self, data, fit, rng):
        self.choices = fit.labels_[0], fit.labels_[fit.labels_ != fit.labels_[0]][0]
        return {"labels": fit.labels_}

    def sweep(self, state, rng, adapt):
        state.labels[0] = self.choices[int(rng.random() < self.chance)]
        return {"log_density": rng.normal()}
