"""Mean-field inference over labels and cluster parameters, with splits and merges accepted by the bound."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import digamma, softmax, xlogy

from torchclust.inference._engine import Engine, sorted_image
from torchclust.inference._partition import log_open
from torchclust.models.dpnssm._variational.table import Table
from torchclust.models.dpnssm.state import Grid, Series
from torchclust.priors import PartitionPrior

_MOST_ROUNDS = 100
_LEAST_GAIN = 0.05


class Progress(NamedTuple):
    responsibilities: np.ndarray  # (neurons, clusters)
    grids: tuple[Grid, ...]
    evidence: tuple[float, ...]  # per cluster
    rounds: int = 0
    settled: bool = False


def means(grid: Grid) -> np.ndarray:
    """The posterior mean jump and log variance."""
    return np.array([grid.weights.sum(1) @ grid.jumps, grid.weights.sum(0) @ grid.log_variances])


class Tabulated(Engine[Progress]):
    """Fits DPnSSM on the table of likelihoods. It uses no random numbers, and runs on the CPU."""

    def __init__(self, series: Series, prior: PartitionPrior, labels: np.ndarray | None) -> None:
        self.series = series
        self.prior = prior
        self.frozen = labels is not None
        self._start = np.ones((len(series.counts), 1)) if labels is None else np.eye(labels.max() + 1)[labels]
        self.progress = Progress(self._start[:, :0], (), ())

    @cached_property
    def table(self) -> Table:
        return Table(self.series)

    @property
    def stage(self) -> str:
        return "done" if self.progress.settled or self.progress.rounds >= _MOST_ROUNDS else "search"

    def to(self, device: torch.device) -> None:
        """The table stays on the CPU."""

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        return sorted_image(self.series.counts, self.progress.responsibilities.argmax(1) if labels is None else labels)

    def bound(self, state: Progress) -> float:
        shares = state.responsibilities
        return sum(state.evidence) - float(xlogy(shares, shares).sum()) + self.prior.log_prob(shares.sum(0))

    def membership(self) -> np.ndarray:
        """Each neuron against clusters that it has not shaped, which is less sure than the guide."""
        shares = self.progress.responsibilities
        if self.frozen:
            return shares
        scores = np.stack(
            [self.table.predictive(grid, column) for grid, column in zip(self.progress.grids, shares.T, strict=True)], 1
        )
        others = shares.sum(0) - shares
        alone = log_open(self.prior, len(shares), shares.shape[1] - 1)
        evidence = np.array(self.progress.evidence)
        return softmax(
            np.where(
                others > 0.5, scores + np.log(np.maximum(others + self.prior.join_offset, 0) + 1e-12), evidence + alone
            ),
            1,
        )

    def _replaced(
        self, state: Progress, removed: list[int], columns: np.ndarray, iterations: int, near: list[Grid] | None = None
    ) -> Progress:
        """Replace some clusters by others with these responsibilities, which trade neurons among themselves."""
        total = columns.sum(1, keepdims=True)
        rows = np.flatnonzero(total > 1e-8)
        starts: list[Grid | None] = [*near] if near else [None] * columns.shape[1]
        fits = [self.table.posterior(column, start) for column, start in zip(columns.T, starts, strict=True)]
        for _ in range(iterations * (columns.shape[1] > 1)):
            scores = np.stack([self.table.expected(rows, grid) for grid, _ in fits], 1)
            new = np.zeros_like(columns)
            new[rows] = total[rows] * softmax(
                scores + digamma(np.maximum(columns.sum(0) + self.prior.join_offset, 1e-9)), 1
            )
            kept = np.unique(new[total[:, 0] >= 0.5 * total.max()].argmax(1))
            change = np.abs(new - columns).max()
            columns = new[:, kept] * total / np.maximum(new[:, kept].sum(1, keepdims=True), 1e-300)
            fits = [self.table.posterior(column, fits[k][0]) for column, k in zip(columns.T, kept, strict=True)]
            if change < 0.02:
                break
        others = [k for k in range(len(state.grids)) if k not in removed]
        grids, evidence = zip(*[(state.grids[k], state.evidence[k]) for k in others], *fits, strict=True)
        return state._replace(
            responsibilities=np.hstack([state.responsibilities[:, others], columns]), grids=grids, evidence=evidence
        )

    def _proposals(self, state: Progress) -> Iterator[Progress]:
        shares = state.responsibilities
        labels = state.responsibilities.argmax(1)
        estimates = self.table.estimates
        for label in range(shares.shape[1]):
            members = estimates[labels == label]
            sides = []
            for axis in range(2 * (len(members) > 1)):
                ordered = np.sort(members[:, axis])
                widest = np.diff(ordered).argmax()
                sides += [estimates[:, axis] > cut for cut in (ordered.mean(), ordered[widest : widest + 2].mean())]
            for side in {
                side[labels == label].tobytes(): side for side in sides if 0 < side[labels == label].mean() < 1
            }.values():
                yield self._replaced(state, [label], shares[:, label, None] * np.stack([side, ~side], 1), 6)
        centres = np.array([means(grid) for grid in state.grids]) / [0.2, 2.0]
        pairs = sorted(
            itertools.combinations(range(len(centres)), 2),
            key=lambda pair: np.abs(centres[pair[0]] - centres[pair[1]]).sum(),
        )
        for pair in pairs[: 2 * len(centres)]:
            yield self._replaced(state, list(pair), shares[:, pair].sum(1, keepdims=True), 0)

    def _polished(self, state: Progress) -> Progress:
        return self._replaced(state, list(range(len(state.grids))), state.responsibilities, 8, list(state.grids))

    def step(self) -> dict[str, float]:
        """Try every move, and polish the most promising; stop when none of those raises the bound."""
        state = self.progress if self.progress.grids else self._replaced(self.progress, [], self._start, 0)
        before = self.bound(state)
        settled = True
        candidates = [] if self.frozen else sorted(self._proposals(state), key=self.bound, reverse=True)[:2]
        for candidate in map(self._polished, [] if self.frozen else [*candidates, state]):
            if math.isfinite(bound := self.bound(candidate)) and bound > before + _LEAST_GAIN:
                state = candidate
                settled = False
                break
        self.progress = state._replace(rounds=state.rounds + 1, settled=settled)
        return {"bound": self.bound(state), "clusters": len(state.grids)}
