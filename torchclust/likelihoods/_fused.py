"""The built-in likelihoods' expectations on the CPU. Their twins for other devices stand beside the likelihoods."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.host import as_array, is_host
from torchclust.likelihoods._base import Expectation


def applies(values: Tensor, mean: Tensor, variance: Tensor | None, parameters: Tensor) -> bool:
    if variance is None or not values.dtype == mean.dtype == variance.dtype == torch.float32:
        return False
    return values.shape == mean.shape == variance.shape and mean.dim() == 2 and is_host(mean, variance, parameters)


def run(
    loop: Callable[..., None],
    values: np.ndarray,
    observed: np.ndarray | None,
    moments: Sequence[np.ndarray],
    parameters: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A likelihood's gradient, its curvature, and per neuron its value and then its statistics."""
    observed = np.ones((1, values.shape[1]), np.float32) if observed is None else observed
    results = np.empty_like(values), np.empty_like(values), np.empty((len(values), 4))
    loop(values, observed, *moments, parameters, *results)
    return results


class Fused(Expectation):
    """``fitted`` makes that result where it is not the curvature."""

    def __init__(
        self,
        loop: Callable[..., None],
        arrays: tuple[Tensor, Tensor | None, Tensor, Tensor | None],
        parameters: np.ndarray,
        n_statistics: int,
        fitted: Callable[[], Tensor] | None = None,
    ) -> None:
        values, observed, mean, variance = arrays
        assert variance is not None
        mask = None if observed is None else as_array(observed)
        moments = as_array(mean), as_array(variance)
        self._gradient, self._curvature, self._sums = run(loop, as_array(values), mask, moments, parameters)
        self._n_statistics = n_statistics
        self._fitted = fitted

    @property
    def value(self) -> Tensor:
        return torch.from_numpy(self._sums[:, 0])

    @property
    def gradient(self) -> Tensor:
        return torch.from_numpy(self._gradient)

    @property
    def curvature(self) -> Tensor:
        return torch.from_numpy(self._curvature)

    @property
    def fitted(self) -> Tensor:
        return self.curvature if self._fitted is None else self._fitted()

    @property
    def statistics(self) -> Tensor:
        return torch.from_numpy(self._sums[:, 1 : 1 + self._n_statistics])
