"""Reversible jumps between partitions, which replace the clusters that they touch by new ones (Green, 1995).

A jump is accepted in two stages (Christen and Fox, 2005). The variational bounds turn most hopeless ones away. Then
importance weights decide, and undo what the bounds said. In the warm-up and on a long recording, bounds alone decide.
"""

from __future__ import annotations

import copy
import math
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np

from torchclust.mcmc import _paths as paths
from torchclust.mcmc._births import Birth, Draws, Family
from torchclust.mcmc._dynamics import Linear, autoregression
from torchclust.mcmc._gaussians import Point
from torchclust.mcmc._partitions import Move, SplitMerge
from torchclust.mcmc._proposer import LATENT_COST, Cluster, Proposer
from torchclust.mcmc._steps import accept, categorical

if TYPE_CHECKING:
    from torchclust.mcmc._populations import PopulationSampler

# Split-merge attempts per sweep for 50 neurons: always, and more while the warm-up is young.
_ATTEMPTS = 0.3
_EARLY_ATTEMPTS = 25.0
# On few counts, the partition is in doubt and attempts are cheap.
_MOST_ATTEMPTS = 1.5
_ATTEMPTED_CELLS = 2000
_BY_FIT = 0.2  # the share that the variational partition steers; correlations alone seldom part two populations cleanly
# Each sweep tries to set a fifth of the neurons apart; fewer where the fits for that would hold more counts than this.
_ISOLATED = 0.2
_ISOLATED_CELLS = 15_000
_RESIZES = 4  # attempts per sweep
_SLACK = 8.0  # nats by which the bounds may be wrong, and the first stage cost nothing


class Jumps:
    """``start`` is the sampler's first state. Proposals are tuned to the counts beside its shared terms."""

    def __init__(self, sampler: PopulationSampler, proposer: Proposer, start: SimpleNamespace) -> None:
        self.sampler = sampler
        self.proposer = proposer
        self._start = copy.deepcopy(start)
        options = sampler.options
        self._by_affinity, self._by_fit = (
            SplitMerge(options.prior, affinity, options.fixed_number)
            for affinity in (proposer.affinity, proposer.together)
        )

    def __call__(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> None:
        neurons, bins = self.sampler.counts.shape
        rate = (_ATTEMPTS + _EARLY_ATTEMPTS * adapt) * max(0.5, neurons / 50) ** 0.5
        for _ in range(rng.poisson(max(rate, min(_MOST_ATTEMPTS, _ATTEMPTED_CELLS / (neurons * bins))))):
            kernel = self._by_fit if rng.random() < _BY_FIT else self._by_affinity
            self.attempt(s, kernel(s.labels, rng), rng, adapt)
        # A rate that depended on the partition would bias it.
        rate = min(_ISOLATED * neurons, _ISOLATED_CELLS / (neurons**0.5 * bins))
        for _ in range(rng.poisson(rate) if neurons > 1 and not self.sampler.options.fixed_number else 0):
            self.attempt(s, self._by_affinity.isolate(s.labels, rng), rng, adapt)
        for _ in range(_RESIZES if len(self.proposer.sizes) > 1 and not adapt else 0):
            self._resize(s, s.labels == s.labels[rng.integers(neurons)], rng)

    def _resize(self, s: SimpleNamespace, members: np.ndarray, rng: np.random.Generator) -> None:
        """Add a factor drawn from the prior, or remove one. A cluster with idle factors is seldom split or merged."""
        sampler, dynamics = self.sampler, self.sampler.dynamics
        rows = np.flatnonzero(members)
        columns = np.flatnonzero(s.owner == s.labels[rows[0]])
        change = rng.choice([-1, 1])
        is_possible = len(columns) + change in self.proposer.sizes and paths.is_short(len(rows), len(s.paths))
        if isinstance(dynamics, Linear) or not is_possible:
            return
        old = s.loadings[rows[:, None], columns], s.paths[:, columns], s.log_scales[:, columns]
        place = rng.integers(sampler.pinned, len(columns) + (change > 0))
        if change > 0:
            scales = dynamics.scales(rng.standard_normal((1, dynamics.size)))
            factor = rng.standard_normal(len(rows)), dynamics.prior(scales, sampler.first).draw(rng)[0, :, 0], scales.T
            new = [np.insert(part, place, added, 1) for part, added in zip(old, factor, strict=True)]
        else:
            new = [np.delete(part, place, 1) for part in old]
        data = sampler.beside_shared(s, rows)
        before, after = (data.fit(s.baselines[rows, None] + each[0] @ each[1].T).sum() for each in (old, new))
        if accept(after - before - change * LATENT_COST, rng):
            moved = self._moved(s, Move(s.labels, members, 0.0), [Cluster(s.baselines[rows], *new)], rng)
            vars(s).update(vars(moved))

    def attempt(self, s: SimpleNamespace, move: Move | None, rng: np.random.Generator, adapt: float) -> None:
        if move is None:
            return
        old, new = move.clusters(s.labels), move.clusters(move.labels)
        by_bounds = move.log_ratio + sum(map(self.proposer.bound, new)) - sum(map(self.proposer.bound, old))
        if adapt or not paths.is_short(move.touched.sum(), len(s.paths)):
            if accept(by_bounds, rng):
                vars(s).update(vars(self._moved(s, move, list(map(self.proposer.cluster, new)), rng)))
            return
        first_stage = math.copysign(max(abs(by_bounds) - _SLACK, 0), by_bounds) / 2
        if not accept(first_stage, rng):
            return
        clusters, weights = zip(*(self._born(s, rows, rng) for rows in new), strict=True)
        moved = self._moved(s, move, list(clusters), rng)
        gain = sum(weights) - sum(self._weight(s, rows, rng) for rows in old)
        if accept(move.log_ratio + gain + self._coupling(moved) - self._coupling(s) - first_stage, rng):
            vars(s).update(vars(moved))
            if isinstance(self.sampler.dynamics, Linear):
                for columns in self.sampler.systems(s):
                    self.sampler.draw_linear(s, columns, rng)

    def _moved(
        self, s: SimpleNamespace, move: Move, clusters: list[Cluster], rng: np.random.Generator
    ) -> SimpleNamespace:
        moved = copy.copy(s)
        moved.baselines = s.baselines.copy()
        stay = ~move.touched
        self.sampler.keep(moved, dict(zip(s.labels[stay].tolist(), move.labels[stay].tolist(), strict=True)))
        moved.labels = move.labels
        for rows, cluster in zip(move.clusters(move.labels), clusters, strict=True):
            self.sampler.add(moved, int(move.labels[rows[0]]), rows, cluster, rng)
        return moved

    def _birth(self, rows: np.ndarray, size: int) -> Birth:
        key = size, *rows.tolist()
        if key not in self.proposer.births:
            sampler, dynamics = self.sampler, self.sampler.dynamics
            guess = self.proposer.cluster(rows).sized(size)
            is_linear = isinstance(dynamics, Linear)
            coordinates = dynamics.coordinates(*autoregression(guess.scales) if is_linear else [guess.scales])
            family = Family(dynamics, sampler.first, sampler.pinned, sampler.baseline_prior(), sampler.log_excess)
            draws = Draws(coordinates[None], guess.loadings[None], Point(guess.path[None], guess.baselines[None]))
            data = sampler.beside_shared(self._start, rows)
            self.proposer.births[key] = Birth(family, data, draws, np.random.default_rng(key))
        return self.proposer.births[key]

    def _size_weight(self, rows: np.ndarray, size: int) -> float:
        proposer = self.proposer
        return math.log((proposer.size_prior / proposer.size_chances(rows))[proposer.sizes.index(size)])

    def _born(self, s: SimpleNamespace, rows: np.ndarray, rng: np.random.Generator) -> tuple[Cluster, float]:
        """A new cluster of these neurons, and its log weight."""
        size = int(rng.choice(self.proposer.sizes, p=self.proposer.size_chances(rows)))
        draws, log_weights, weight = self._birth(rows, size).draw(self.sampler.beside_shared(s, rows), rng)
        k = categorical(log_weights, rng)
        dynamics = self.sampler.dynamics
        # Linear dynamics are integrated out of the jump, and drawn after it.
        scales = np.zeros((2, size)) if isinstance(dynamics, Linear) else dynamics.scales(draws.dynamics[k])
        cluster = Cluster(draws.point.baselines[k], draws.loadings[k], draws.point.states[k, :, :size], scales)
        return cluster, weight + self._size_weight(rows, size)

    def _weight(self, s: SimpleNamespace, rows: np.ndarray, rng: np.random.Generator) -> float:
        """The log weight of a cluster that exists."""
        columns = np.flatnonzero(s.owner == s.labels[rows[0]])
        path, dynamics = s.paths[:, columns], self.sampler.dynamics
        if isinstance(dynamics, Linear):
            drawn = dynamics.draw(path, self.sampler.first, _each_alone(path), False, rng)
            coordinates = dynamics.coordinates(*(matrix.diagonal() for matrix in drawn))
        else:
            coordinates = dynamics.coordinates(s.log_scales[:, columns])
        point = Point(path[None], s.baselines[None, rows])
        present = Draws(coordinates[None], s.loadings[None, rows[:, None], columns], point)
        weight = self._birth(rows, len(columns)).draw(self.sampler.beside_shared(s, rows), rng, present)[2]
        return weight + self._size_weight(rows, len(columns))

    def _coupling(self, s: SimpleNamespace) -> float:
        """The paths' log prior under linear dynamics, less that with each latent alone, which the weights assume."""
        sampler, dynamics = self.sampler, self.sampler.dynamics
        if not isinstance(dynamics, Linear):
            return 0.0
        together = sum(
            dynamics.log_evidence(s.paths[:, own], sampler.first, sampler.noise_blocks(s, own), sampler.coupled)
            for own in sampler.systems(s)
        )
        return together - dynamics.log_evidence(s.paths, sampler.first, _each_alone(s.paths), False)


def _each_alone(path: np.ndarray) -> list[np.ndarray]:
    return list(np.arange(path.shape[1])[:, None])
