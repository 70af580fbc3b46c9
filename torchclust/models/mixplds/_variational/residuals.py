"""The part of the latents that varies from trial to trial: without mean responses, covariates and drift.

The latents are ``m[t] + z[t]``, where ``z`` follows the dynamics. ``m`` is free in each *cell*, which is one bin of
some neighbouring trials of one condition, plus a regression on the covariates at some lags and on slow cosines.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust.base._result import Timeline
from torchclust.dynamics._chains import Potentials

_REPEATS = 10  # trials that share a mean response; no more, so that it may adapt over the session
_MOST_LAGS = 16
_MOST_COSINES = 32
_BINS_PER_REGRESSOR = 100


def _cells(line: Timeline) -> np.ndarray:
    """(bins,) numbers. The conditions that have one trial only count as one condition."""
    conditions = np.zeros(len(line.lengths)) if line.conditions is None else line.conditions
    _, kinds, repeats = np.unique(conditions, return_inverse=True, return_counts=True)
    kinds = np.where(repeats[kinds] > 1, kinds, -1)
    batches = np.zeros(len(kinds), np.int64)
    for kind in np.unique(kinds):
        trials = np.flatnonzero(kinds == kind)
        batches[trials] = batches.max() + 1 + np.arange(len(trials)) * max(len(trials) // _REPEATS, 1) // len(trials)
    within = np.concatenate([np.arange(length) for length in line.lengths])
    return np.unique(batches.repeat(line.lengths) * line.lengths.max() + within, return_inverse=True)[1]


def _regressors(covariates: Tensor, first: Tensor) -> Tensor:
    """(bins, regressors). A covariate's past is taken within its trial."""
    bins = torch.arange(len(first))
    start = (bins * first).cummax(0).values
    lags = np.clip(5 * len(bins) // (_BINS_PER_REGRESSOR * max(covariates.shape[1], 1)), 1, _MOST_LAGS)
    lagged = [covariates[torch.maximum(bins - lag, start)].double() for lag in range(lags)]
    orders = torch.arange(1 + min(len(bins) // _BINS_PER_REGRESSOR, _MOST_COSINES))
    return torch.cat([*lagged, torch.cos(torch.pi * orders * (bins.double()[:, None] + 0.5) / len(bins))], 1)


class Design(NamedTuple):
    cells: Tensor  # (bins,)
    repeats: Tensor  # (bins,) the number of bins in each one's cell. A cell of one has no mean of its own.
    regressors: Tensor  # (bins, regressors), orthonormal, and orthogonal to the cells

    @classmethod
    def of(cls, line: Timeline, covariates: Tensor, first: Tensor) -> Design:
        cells = torch.from_numpy(_cells(line))
        design = cls(cells, cells.bincount()[cells].double(), torch.zeros(len(cells), 0).double())
        regressors = _regressors(covariates, first)
        basis, values, _ = torch.linalg.svd(regressors - design.explained(regressors), full_matrices=False)
        return design._replace(regressors=basis[:, values > 1e-3 * len(cells) ** 0.5])

    @property
    def freedom(self) -> float:
        """The share of the bins' degrees of freedom that is left."""
        used = float(((self.repeats > 1) / self.repeats).sum()) + self.regressors.shape[1]
        return max(1 - used / len(self.cells), 1e-3)

    def _summed(self, values: Tensor) -> Tensor:
        """Over each bin's cell."""
        return torch.zeros_like(values).index_add_(0, self.cells, values)[self.cells]

    def explained(self, values: Tensor) -> Tensor:
        """The least-squares fit to (bins, columns) values."""
        means = self._summed(values) * ((self.repeats > 1) / self.repeats)[:, None]
        return means + self.regressors @ (self.regressors.T @ values)

    def removed(self, potentials: Potentials, mean: Tensor) -> Potentials:
        """Improve ``m``, given the potentials on ``z`` and its (bins, latents) posterior mean.

        ``m`` takes over what the design explains of that mean, and then of what the potentials still pull toward.
        """
        precision, shift = (part[0] for part in potentials)
        ridge = 1e-6 * torch.eye(mean.shape[1])
        pull = shift - (precision @ mean[..., None])[..., 0]
        step = torch.zeros_like(mean)
        if (shared := self.repeats > 1).any():
            step = torch.linalg.solve(self._summed(precision) + ridge, self._summed(pull)) * shared[:, None]
            pull = pull - (precision @ step[..., None])[..., 0]
        direction = self.regressors @ (self.regressors.T @ torch.linalg.solve(precision.mean(0) + ridge, pull.T).T)
        curvature = (direction * (precision @ direction[..., None])[..., 0]).sum()
        step += self.explained(mean) + direction * (direction * pull).sum() / (curvature + 1e-12)
        return Potentials(precision[None], (shift - (precision @ step[..., None])[..., 0])[None])
