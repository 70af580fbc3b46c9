"""The sampler of DPnSSM: algorithm 1 of Lin et al. (2019), with proposals from the variational fit's table.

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
from torchclust.models.dpnssm._proposals import Parameters, Proposal
from torchclust.models.dpnssm._variational.engine import Tabulated
from torchclust.models.dpnssm.state import JUMP_SD, LOG_VARIANCE_RANGE


class ResponseSampler(Sampler):
    """The state has ``labels``, each cluster's ``Parameters``, and (neurons, conditions) ``estimates``."""

    def __init__(
        self,
        fit: Tabulated,
        estimate: Filter,
        auxiliary: int,
        labels: np.ndarray,
        state_dim: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self.fit = fit
        self.series = fit.series
        self.estimate = estimate
        self.auxiliary = auxiliary
        self.shape = self.series.n_conditions, state_dim + 1
        self.constant = float(self.series.log_constant.sum()) if estimate.density is None else 0.0
        beliefs = [fit.table.posterior(1.0 * (labels == label)) for label in range(labels.max() + 1)]
        values = np.insert([belief.means() for belief in beliefs], [1] * (state_dim - 1), 0.0, axis=2)
        start = Parameters(np.array([belief.latency() for belief in beliefs]), values)
        estimates = self._estimates(np.arange(len(labels)), start.take(labels), rng)
        assign(self, {"labels": labels, **start._asdict(), "estimates": estimates})

    def _estimates(self, neurons: np.ndarray, own: Parameters, rng: np.random.Generator) -> np.ndarray:
        """(neurons, conditions) log likelihoods without their constants, each neuron with its own parameters."""
        rows = self.series.rows_of(neurons).ravel()
        delayed, early_fit = self.series.delayed(rows, self.fit.latencies.steps[own.latencies.ravel()])
        later_fit = self.estimate(delayed, np.arange(len(rows)), own.values.reshape(-1, self.shape[1]), rng)
        return (early_fit + later_fit).reshape(own.latencies.shape)

    def _proposal(self, members: np.ndarray) -> Proposal:
        """The table is the binomial's, so it knows nothing of another density."""
        belief = self.fit.table.posterior(1.0 * members) if self.estimate.density is None else None
        return Proposal(self.fit.latencies, self.shape, belief)

    def _update_labels(self, s: SimpleNamespace, rng: np.random.Generator) -> None:
        """Neal's (2000) algorithm 8, with auxiliary clusters that are weighted by their prior over their proposal."""
        count = len(s.labels)
        everyone = np.arange(count)
        extra = self.auxiliary
        prior = self.fit.prior
        clusters = Parameters(s.latencies, s.values)
        proposals = [self._proposal(everyone == item) for item in everyone]
        fresh = Parameters(*map(np.stack, zip(*(each.draw(extra, rng) for each in proposals), strict=True)))
        # All filters that can be foreseen run in two batches.
        table = np.repeat(s.estimates[:, None], len(s.values), 1)
        items, others = np.nonzero(np.arange(len(s.values)) != s.labels[:, None])
        table[items, others] = self._estimates(items, clusters.take(others), rng)
        items, numbers = np.divmod(np.arange(count * extra), extra)
        fresh_table = self._estimates(items, fresh.take((items, numbers)), rng).reshape(count, extra, -1)
        sizes = np.bincount(s.labels)
        for item, (old, proposal) in enumerate(zip(s.labels.tolist(), proposals, strict=True)):
            sizes[old] -= 1
            opens = log_open(prior, count, int((sizes > 0).sum())) - math.log(extra)
            opening = opens + (proposal.log_weight(fresh.take(item)) + fresh_table[item]).sum(1)
            weights = np.where(sizes > 0, np.log(np.maximum(sizes, 1) + prior.join_offset), -np.inf)
            if sizes[old] == 0:  # a cluster of one stands in for the first auxiliary one
                weights[old] = opens + proposal.log_weight(clusters.take(old)).sum()
                opening[0] = -np.inf
            choice = int(categorical(np.concatenate([weights + table[item].sum(1), opening]), rng))
            if (number := choice - len(sizes)) >= 0:
                choice = len(sizes)
                clusters = clusters.followed_by(fresh.take((np.array([item]), np.array([number]))))
                column = np.tile(fresh_table[item, number], (count, 1))
                later = everyone[item + 1 :]
                column[later] = self._estimates(later, clusters.take(np.full(len(later), choice)), rng)
                table = np.concatenate([table, column[:, None]], 1)
                sizes = np.append(sizes, 0)
            s.labels[item] = choice
            s.estimates[item] = table[item, choice]
            sizes[choice] += 1
        used, s.labels = np.unique(s.labels, return_inverse=True)
        s.latencies, s.values = clusters.take(used)

    def _try(self, s: SimpleNamespace, new: Parameters, log_ratio: np.ndarray, rng: np.random.Generator) -> None:
        """Particle marginal Metropolis-Hastings, given the (clusters, conditions) ratio of priors and proposals."""
        estimates = self._estimates(np.arange(len(s.labels)), new.take(s.labels), rng)
        gain = np.zeros(log_ratio.shape)
        np.add.at(gain, s.labels, estimates - s.estimates)
        accepted = accept(gain + log_ratio, rng)
        s.latencies = np.where(accepted, new.latencies, s.latencies)
        s.values = np.where(accepted[..., None], new.values, s.values)
        s.estimates = np.where(accepted[s.labels], estimates, s.estimates)

    def _walk(self, s: SimpleNamespace, rng: np.random.Generator) -> None:
        """In steps of random size: jumps are far surer than log variances."""
        scales = np.exp(rng.uniform(math.log(0.015), math.log(0.5), s.values.shape))
        scales[..., -1] = np.exp(rng.uniform(math.log(0.1), math.log(3), s.latencies.shape))
        values = s.values + scales * rng.standard_normal(scales.shape)
        log_ratio = (s.values[..., :-1] ** 2 - values[..., :-1] ** 2).sum(2) / (2 * JUMP_SD**2)
        inside = np.clip(values[..., -1], *LOG_VARIANCE_RANGE)
        log_ratio[inside != values[..., -1]] = -math.inf
        values[..., -1] = inside
        self._try(s, Parameters(s.latencies, values), log_ratio, rng)

    def _redraw(self, s: SimpleNamespace, rng: np.random.Generator) -> None:
        proposals = [self._proposal(s.labels == label) for label in range(len(s.values))]
        old = Parameters(s.latencies, s.values)
        new = Parameters(*map(np.concatenate, zip(*(each.draw(1, rng) for each in proposals), strict=True)))
        ratios = [each.log_weight(new.take(k)) - each.log_weight(old.take(k)) for k, each in enumerate(proposals)]
        self._try(s, new, np.array(ratios), rng)

    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        if not self.fit.frozen:
            self._update_labels(s, rng)
        self._walk(s, rng)
        self._redraw(s, rng)
        return {
            "log_density": s.estimates.sum() + self.constant + self.fit.prior.log_prob(np.bincount(s.labels)),
            "mean_jump": s.values[s.labels, :, 0].mean(),
        }
