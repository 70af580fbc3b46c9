"""The built-in likelihoods' expectations on the CPU. Their twins for other devices stand beside the likelihoods."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.host import as_array, is_host
from torchclust.likelihoods._base import Expectation


def applies(values: Tensor, mean: Tensor, variance: Tensor | None, parameters: Tensor) -> bool:
    if variance is None or not values.dtype == mean.dtype == variance.dtype == torch.float32:
        return False
    return values.shape == mean.shape == variance.shape and mean.dim() == 2 and is_host(mean, variance, parameters)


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
        rows, bins = arrays[0].shape
        given = [np.ones((1, bins), np.float32) if array is None else as_array(array) for array in arrays]
        self._gradient = np.empty((rows, bins), np.float32)
        self._curvature = np.empty((rows, bins), np.float32)
        self._sums = np.empty((rows, 4))
        self._n_statistics = n_statistics
        self._fitted = fitted
        loop(*given, parameters, self._gradient, self._curvature, self._sums)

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
