"""A likelihood on NumPy arrays, for work on the CPU that is too small to pay for tensors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchclust._loops import likelihoods as loops
from torchclust._utils.host import as_array, as_doubles
from torchclust.likelihoods import _fused as fused
from torchclust.likelihoods._base import Likelihood, Tally
from torchclust.likelihoods._counts import NegativeBinomial, Poisson
from torchclust.likelihoods._emission import Emission


class Expected(NamedTuple):
    """The parts of an ``Expectation``; None for those that were not asked for."""

    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    statistics: np.ndarray | None


class OnArrays:
    """The methods of ``Emission`` for any likelihood, through tensors. The tally is that of the neurons in question."""

    def __init__(self, likelihood: Likelihood, tally: Tally) -> None:
        self._likelihood = likelihood
        self._tally = tally

    def emission(self, parameters: np.ndarray) -> Emission:
        return Emission(self._likelihood, torch.from_numpy(parameters))

    def expect(
        self,
        values: np.ndarray,
        observed: np.ndarray | None,
        moments: tuple[np.ndarray, np.ndarray],
        parameters: np.ndarray,
        with_statistics: bool,
    ) -> Expected:
        mask = None if observed is None else torch.from_numpy(observed)
        found = self.emission(parameters).expect(torch.from_numpy(values), mask, *map(torch.from_numpy, moments))
        statistics = as_doubles(found.statistics) if with_statistics else None
        return Expected(as_doubles(found.value), as_array(found.gradient), as_array(found.curvature), statistics)

    def constant(self, parameters: np.ndarray) -> np.ndarray:
        return as_doubles(self.emission(parameters).constant(self._tally))

    def improved(self, parameters: np.ndarray, statistics: np.ndarray, step: float) -> np.ndarray:
        better = self.emission(parameters).improved(torch.from_numpy(statistics), self._tally, step)
        return as_doubles(better.parameters)


class _Poisson(OnArrays):
    def expect(
        self,
        values: np.ndarray,
        observed: np.ndarray | None,
        moments: tuple[np.ndarray, np.ndarray],
        parameters: np.ndarray,
        with_statistics: bool,
    ) -> Expected:
        dispersion = parameters if parameters.size else np.zeros((len(values), 1))
        gradient, curvature, sums = fused.run(loops.negative_binomial, values, observed, moments, dispersion)
        return Expected(sums[:, 0], gradient, curvature, sums[:, 1:])


class _NegativeBinomial(_Poisson):
    def __init__(self, likelihood: Likelihood, tally: Tally) -> None:
        super().__init__(likelihood, tally)
        self._values = as_doubles(tally.values)
        self._frequency = as_doubles(tally.frequency)

    def constant(self, parameters: np.ndarray) -> np.ndarray:
        return (self._frequency * loops.dispersed_constant(self._values, parameters)).sum(1)

    def improved(self, parameters: np.ndarray, statistics: np.ndarray, step: float) -> np.ndarray:
        limits = self._likelihood.parameters["dispersion"]
        tally = self._values, self._frequency
        return loops.better_dispersion(
            *tally, parameters, np.ascontiguousarray(statistics), step, limits.low, limits.high
        )


def on_arrays(likelihood: Likelihood, tally: Tally) -> OnArrays:
    """Spike counts go straight to their loops."""
    kind = {Poisson: _Poisson, NegativeBinomial: _NegativeBinomial}.get(type(likelihood), OnArrays)
    return kind(likelihood, tally)
