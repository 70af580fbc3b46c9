"""The sampler of DPnSSM: algorithm 1 of Lin et al. (2019).

It is exact although it only has estimates of the likelihood, because each neuron keeps the estimate with which its
present state was accepted.
"""

from __future__ import annotations

import math
from types import SimpleNamespace

import numpy as np

from torchclust.inference._partition import log_open
from torchclust.mcmc._sampler import Sampler, assign
from torchclust.mcmc._steps import accept, categorical
from torchclust.models.dpnssm._particles import Filter
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE, Series
from torchclust.priors import PartitionPrior


class ResponseSampler(Sampler):
    """``values`` has a row per cluster: its jump in each coordinate of the state, then its log variance."""

    def __init__(
        self,
        series: Series,
        prior: PartitionPrior,
        estimate: Filter,
        auxiliary: int,
        frozen: bool,
        labels: np.ndarray,
        values: np.ndarray,
        seed: list[int],
    ) -> None:
        super().__init__()
        self.series = series
        self.prior = prior
        self.estimate = estimate
        self.auxiliary = auxiliary
        self.frozen = frozen
        self.constant = float(series.log_constant.sum()) if estimate.density is None else 0.0
        assign(
            self,
            {
                "labels": labels,
                "values": values,
                "estimates": estimate(series, np.arange(len(labels)), values[labels], np.random.default_rng(seed)),
            },
        )

    def _update_labels(self, s: SimpleNamespace, rng: np.random.Generator) -> None:
        """Neal's (2000) algorithm 8. All filters that can be foreseen run in one batch."""
        count = len(s.labels)
        known = len(s.values)
        extra = self.auxiliary
        fresh = np.concatenate(
            [
                rng.normal(0, JUMP_SD, (count, extra, s.values.shape[1] - 1)),
                rng.uniform(*LOG_VARIANCE_RANGE, (count, extra, 1)),
            ],
            2,
        )
        candidates = np.concatenate([np.broadcast_to(s.values, (count, *s.values.shape)), fresh], 1)
        needed = np.arange(known + extra) != s.labels[:, None]
        table = np.repeat(s.estimates[:, None], known + extra, 1)
        table[needed] = self.estimate(self.series, needed.nonzero()[0], candidates[needed], rng)
        table, new_table, values, sizes = table[:, :known], table[:, known:], list(s.values), np.bincount(s.labels)
        for item, old in enumerate(s.labels.tolist()):
            sizes[old] -= 1
            opening = np.full(extra, log_open(self.prior, count, int((sizes > 0).sum())) - math.log(extra))
            weights = np.where(sizes > 0, np.log(np.maximum(sizes, 1) + self.prior.join_offset), -np.inf)
            if sizes[old] == 0:  # a cluster of one stands in for the first auxiliary one
                weights[old] = opening[0]
                opening[0] = -np.inf
            choice = int(categorical(np.concatenate([weights + table[item], opening + new_table[item]]), rng))
            if choice >= len(values):
                values.append(fresh[item, choice - len(sizes)])
                later = np.arange(item + 1, count)
                column = np.full(count, new_table[item, choice - len(sizes)])
                column[later] = self.estimate(self.series, later, np.tile(values[-1], (len(later), 1)), rng)
                table, sizes, choice = np.column_stack([table, column]), np.append(sizes, 0), len(sizes)
            s.labels[item] = choice
            s.estimates[item] = table[item, choice]
            sizes[choice] += 1
        used, s.labels = np.unique(s.labels, return_inverse=True)
        s.values = np.array(values)[used]

    def _update_values(self, s: SimpleNamespace, rng: np.random.Generator) -> None:
        """Particle marginal Metropolis-Hastings, in steps of random size: jumps are far surer than log variances."""
        scales = np.exp(rng.uniform(math.log(0.015), math.log(0.5), s.values.shape))
        scales[:, -1] = np.exp(rng.uniform(math.log(0.1), math.log(3), len(scales)))
        proposal = s.values + scales * rng.standard_normal(scales.shape)
        inside = proposal[:, -1] == np.clip(proposal[:, -1], *LOG_VARIANCE_RANGE)
        rows = np.flatnonzero(inside[s.labels])
        estimates = s.estimates.copy()
        estimates[rows] = self.estimate(self.series, rows, proposal[s.labels[rows]], rng)
        prior = (s.values[:, :-1] ** 2 - proposal[:, :-1] ** 2).sum(1) / (2 * JUMP_SD**2)
        accepted = inside & accept(np.bincount(s.labels, estimates - s.estimates) + prior, rng)
        s.values = np.where(accepted[:, None], proposal, s.values)
        s.estimates = np.where(accepted[s.labels], estimates, s.estimates)

    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        if not self.frozen:
            self._update_labels(s, rng)
        self._update_values(s, rng)
        return {
            "log_density": s.estimates.sum() + self.constant + self.prior.log_prob(np.bincount(s.labels)),
            "mean_jump": s.values[s.labels, 0].mean(),
        }
