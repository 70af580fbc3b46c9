"""Where the sampler draws a cluster's parameters from: near its neurons' tabulated posterior, or else the prior."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from torchclust.models.dpnssm._variational.table import CELL_WIDTH, CELLS, Belief
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE, Latencies

_FROM_PRIOR = 0.05  # the share of an informed proposal's draws, which bounds their weights


class Parameters(NamedTuple):
    """Of some clusters, along any leading axes."""

    latencies: np.ndarray  # (..., conditions): positions among the possible ones
    values: np.ndarray  # (..., conditions, state + 1): the jump in each coordinate, then the log variance

    def take(self, which: np.ndarray | int | tuple[np.ndarray, ...]) -> Parameters:
        return Parameters(self.latencies[which], self.values[which])

    def followed_by(self, others: Parameters) -> Parameters:
        return Parameters(*map(np.concatenate, zip(self, others, strict=True)))


class Proposal:
    """Without a ``belief`` it is the prior, G. The conditions are independent."""

    def __init__(self, latencies: Latencies, shape: tuple[int, ...], belief: Belief | None) -> None:
        self._latencies = latencies
        self._shape = shape
        self._cells = None if belief is None else (belief.weights, *belief.jumps_in_cells())

    def draw(self, count: int, rng: np.random.Generator) -> Parameters:
        size = count, self._shape[0]
        latencies = rng.choice(len(self._latencies.steps), size, p=np.exp(self._latencies.log_prior))
        values = rng.normal(0, JUMP_SD, (count, *self._shape))
        values[..., -1] = rng.uniform(*LOG_VARIANCE_RANGE, size)
        for condition, (weights, means, sds) in enumerate(zip(*self._cells or (), strict=True)):
            rows = np.flatnonzero(rng.random(count) > _FROM_PRIOR)
            place = np.unravel_index(rng.choice(weights.size, len(rows), p=weights.ravel()), weights.shape)
            latencies[rows, condition] = place[0]
            values[rows, condition, 0] = rng.normal(means[place], sds[place])
            values[rows, condition, 1] = CELLS[place[1]] + CELL_WIDTH * rng.uniform(-0.5, 0.5, len(rows))
        return Parameters(latencies, values)

    def log_weight(self, drawn: Parameters) -> np.ndarray:
        """(..., conditions) the log of the prior's density over the proposal's."""
        if self._cells is None:
            return np.zeros(drawn.latencies.shape)
        jump, log_variance = np.moveaxis(drawn.values, -1, 0)
        cell = np.minimum(((log_variance - LOG_VARIANCE_RANGE[0]) / CELL_WIDTH).astype(int), len(CELLS) - 1)
        weight, mean, sd = (part[np.arange(self._shape[0]), drawn.latencies, cell] for part in self._cells)
        informed = np.log(weight * len(CELLS)) + norm.logpdf(jump, mean, sd)
        prior = self._latencies.log_prior[drawn.latencies] + norm.logpdf(jump, 0, JUMP_SD)
        return -np.logaddexp(math.log(_FROM_PRIOR), math.log1p(-_FROM_PRIOR) + informed - prior)
