"""A likelihood together with each neuron's parameters, as the families' states hold it."""

from __future__ import annotations

from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from torchclust.likelihoods._base import Expectation, Likelihood, Tally, distribution_of
from torchclust.likelihoods._counts import NegativeBinomial


class Emission(NamedTuple):
    likelihood: Likelihood
    parameters: Tensor  # (neurons, declared parameters)

    @classmethod
    def initial(cls, likelihood: Likelihood, neurons: int, device: torch.device | str) -> Emission:
        initial = [each.initial for each in likelihood.parameters.values()]
        return cls(likelihood, torch.tensor(initial, dtype=torch.float64, device=device).repeat(neurons, 1))

    @property
    def n_parameters(self) -> int:
        return self.parameters.shape[1]

    @property
    def dispersion(self) -> Tensor | None:
        """(neurons,) under the negative binomial itself, whose noise other parts of a model can stand in for."""
        return self.parameters[:, 0] if type(self.likelihood) is NegativeBinomial else None

    def by_name(self) -> dict[str, Tensor]:
        return dict(zip(self.likelihood.parameters, self.parameters.T, strict=True))

    def take(self, rows: Tensor | slice) -> Emission:
        return Emission(self.likelihood, self.parameters[rows])

    def distribution(self, predictor: Tensor) -> dist.Distribution:
        return distribution_of(self.likelihood, predictor, self.parameters)

    def expect(self, values: Tensor, observed: Tensor | None, mean: Tensor, variance: Tensor | None) -> Expectation:
        return self.likelihood.expect(values, observed, mean, variance, self.parameters)

    def constant(self, tally: Tally) -> Tensor:
        """(neurons,) what completes the expectations' values to the expected log-likelihood."""
        return (tally.frequency * self.likelihood.constant(tally.values, self.parameters)).sum(1)

    def improved(self, statistics: Tensor, tally: Tally, step: float) -> Emission:
        return Emission(self.likelihood, self.likelihood.improve(self.parameters, statistics, tally, step))

    def predict(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.likelihood.predict(mean, variance, self.parameters)


def is_discrete(likelihood: Likelihood) -> bool:
    """Whether it is for whole numbers only."""
    law = Emission.initial(likelihood, 1, "cpu").distribution(torch.zeros(1, 1, dtype=torch.float64))
    return bool(law.support.is_discrete)
