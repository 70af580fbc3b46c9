"""Mean-field inference over labels and cluster parameters, with splits and merges accepted by the bound."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from scipy.special import digamma, softmax, xlogy
from sklearn.metrics import adjusted_rand_score

from torchclust._utils import pace, parallel
from torchclust._utils.types import Plain
from torchclust.inference._engine import Engine, sorted_image, terms_of
from torchclust.inference._partition import log_open
from torchclust.models.dpnssm._variational.courses import Courses
from torchclust.models.dpnssm._variational.table import Table
from torchclust.models.dpnssm.state import Latencies, Series
from torchclust.priors import PartitionPrior

_Belief: TypeAlias = Any  # a Belief of the Table, or a Course
_MOST_ROUNDS = 100
_LEAST_GAIN = 0.05
_MERGES = 2  # partners that are tried for each cluster
_SEEDS = 2  # of a cluster's worst fitted neurons, around each of which a split is tried


class Types(Protocol):
    """What the search needs of a kind of type. A belief is a cluster's guide, and has its log ``evidence``."""

    def posterior(self, shares: np.ndarray, near: _Belief = None) -> _Belief: ...

    def expected(self, neurons: np.ndarray, belief: _Belief, /) -> np.ndarray: ...

    def predictive(self, belief: _Belief, shares: np.ndarray, /) -> np.ndarray: ...

    def features(self, alone: list[_Belief]) -> list[np.ndarray]: ...


class Progress(NamedTuple):
    responsibilities: np.ndarray  # (neurons, clusters)
    tried: tuple[str, ...] = ()  # the sets of neurons whose splits have been turned down
    rounds: int = 0
    settled: bool = False


class Cluster(NamedTuple):
    shares: np.ndarray  # (neurons,): its column of the responsibilities
    belief: _Belief


class _Move(NamedTuple):
    removed: frozenset[int]
    added: list[Cluster]


class _Alone(NamedTuple):
    """What each neuron says by itself."""

    features: list[np.ndarray]  # each with a row per neuron
    evidence: np.ndarray


def _after(clusters: Sequence[Cluster], moves: Sequence[_Move]) -> list[Cluster]:
    kept = [each for index, each in enumerate(clusters) if not any(index in move.removed for move in moves)]
    return kept + [each for move in moves for each in move.added]


def _labels(clusters: Sequence[Cluster]) -> np.ndarray:
    return np.argmax([each.shares for each in clusters], 0)


class Tabulated(Engine[Progress]):
    """Fits DPnSSM on tables of likelihoods. It uses no random numbers, and runs on the CPU."""

    def __init__(
        self,
        series: Series,
        latencies: Latencies,
        prior: PartitionPrior,
        labels: np.ndarray | None,
        frozen: bool,
        time_courses: bool = False,
    ) -> None:
        """The search starts from the ``labels``, or else from one cluster; ``frozen``, it keeps them."""
        self.series = series
        self.latencies = latencies
        self.prior = prior
        self.frozen = frozen
        self.time_courses = time_courses
        self.progress = Progress(np.ones((series.n_neurons, 1)) if labels is None else np.eye(labels.max() + 1)[labels])

    @cached_property
    def table(self) -> Table:
        return Table(self.series, self.latencies)

    @cached_property
    def courses(self) -> Courses:
        return Courses(self.series)

    @property
    def types(self) -> Types:
        """What the members of a cluster share."""
        return self.courses if self.time_courses else self.table

    @cached_property
    def _alone(self) -> _Alone:
        neurons = np.arange(self.series.n_neurons)
        beliefs = [self.types.posterior(1.0 * (neurons == neuron)) for neuron in pace.counted(neurons, "neurons")]
        return _Alone(self.types.features(beliefs), np.array([belief.evidence for belief in beliefs]))

    @property
    def stage(self) -> str:
        return "done" if self.progress.settled or self.progress.rounds >= _MOST_ROUNDS else "search"

    def to(self, device: torch.device) -> None:
        """The table stays on the CPU."""

    def restore(self, stored: Plain) -> None:
        """A checkpoint of format 1 is of a model without latencies, so the search goes on from its partition."""
        if "grids" in stored:
            stored = {"responsibilities": stored["responsibilities"], "rounds": stored["rounds"]}
        super().restore(stored)

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        labels = self.progress.responsibilities.argmax(1) if labels is None else labels
        return sorted_image(self.series.counts.reshape(len(labels), -1), labels)

    def clusters(self) -> list[Cluster]:
        return [self._fitted(column) for column in self.progress.responsibilities.T]

    def _fitted(self, shares: np.ndarray, near: _Belief = None) -> Cluster:
        return Cluster(shares, self.types.posterior(shares, near))

    def bound(self, clusters: Sequence[Cluster]) -> float:
        fit = sum(each.belief.evidence - xlogy(each.shares, each.shares).sum() for each in clusters)
        return float(fit) + self.prior.log_prob([each.shares.sum() for each in clusters])

    def membership(self, clusters: Sequence[Cluster]) -> np.ndarray:
        """Each neuron against clusters that it has not shaped, which is less sure than the guide."""
        shares = np.stack([each.shares for each in clusters], 1)
        if self.frozen:
            return shares
        scores = np.stack([self.types.predictive(each.belief, each.shares) for each in clusters], 1)
        others = shares.sum(0) - shares
        joining = scores + np.log(np.maximum(others + self.prior.join_offset, 0) + 1e-12)
        alone = self._alone.evidence[:, None] + log_open(self.prior, len(shares), shares.shape[1] - 1)
        return softmax(np.where(others > 0.5, joining, alone), 1)

    def _traded(self, clusters: list[Cluster], iterations: int) -> list[Cluster]:
        """Let some clusters trade their neurons. One that is no neuron's first choice goes."""
        total = np.sum([each.shares for each in clusters], 0)
        rows = np.flatnonzero(total > 1e-5)
        for _ in range(iterations * (len(clusters) > 1)):
            old = np.stack([each.shares for each in clusters], 1)
            scores = np.stack([self.types.expected(rows, each.belief) for each in clusters], 1)
            scores += digamma(np.maximum(old.sum(0) + self.prior.join_offset, 1e-9))
            kept = np.unique(scores[total[rows] >= 0.5 * total.max()].argmax(1))
            new = np.repeat(total[:, None] / len(kept), len(kept), 1)
            new[rows] = total[rows, None] * softmax(scores[:, kept], 1)
            clusters = [self._fitted(shares, clusters[k].belief) for shares, k in zip(new.T, kept, strict=True)]
            if np.abs(new - old[:, kept]).max() < 0.02:
                break
        return clusters

    def _sides(self, cluster: Cluster, members: np.ndarray) -> Iterator[np.ndarray]:
        """Masks over all neurons: cuts across each kind of parameter, and those who follow a badly fitted neuron."""
        alone = self._alone
        for values in alone.features:
            centred = values - values[members].mean(0)
            yield centred @ np.linalg.svd(centred[members], full_matrices=False)[2][0] > 0
        fit = self.types.expected(members, cluster.belief)
        for seed in members[np.argsort(fit - alone.evidence[members])[:_SEEDS]]:
            side = np.arange(self.series.n_neurons) == seed
            side[members] |= self.types.expected(members, self.types.posterior(1.0 * side)) > fit
            yield side

    def _splits(self, clusters: list[Cluster], index: int, members: np.ndarray) -> Iterator[_Move]:
        cluster = clusters[index]
        distinct = {(side[members] ^ side[members[0]]).tobytes(): side for side in self._sides(cluster, members)}
        for side in distinct.values():
            if 0 < side[members].sum() < len(members):
                halves = [self._fitted(cluster.shares * half) for half in (side, ~side)]
                yield _Move(frozenset([index]), self._traded(halves, 4))

    def _merges(self, clusters: list[Cluster]) -> Iterator[_Move]:
        """Each cluster with those in which its neurons would lose least."""
        everyone = np.arange(self.series.n_neurons)
        scores = np.stack([self.types.expected(everyone, each.belief) for each in clusters], 1)
        fit = np.stack([each.shares @ scores for each in clusters])
        np.fill_diagonal(fit, -math.inf)
        partners = np.argsort(-fit, 1)[:, : min(_MERGES, len(clusters) - 1)].tolist()
        for pair in sorted({(min(a, b), max(a, b)) for a, some in enumerate(partners) for b in some}):
            yield _Move(frozenset(pair), [self._fitted(clusters[pair[0]].shares + clusters[pair[1]].shares)])

    def _improved(self, clusters: list[Cluster], tried: set[str]) -> list[Cluster]:
        """Take the best moves that do not overlap. If none helps alone, the best two may once neurons are traded."""
        labels = _labels(clusters)
        moves = list(self._merges(clusters))
        for index in pace.counted(range(len(clusters)), "splits"):
            members = np.flatnonzero(labels == index)
            name = hashlib.sha1(members.tobytes(), usedforsecurity=False).hexdigest()
            if len(members) > 1 and name not in tried:
                tried.add(name)
                moves += self._splits(clusters, index, members)
        moves.sort(key=lambda move: self.bound(_after(clusters, [move])), reverse=True)
        taken: list[_Move] = []
        for move in moves:
            is_free = not any(move.removed & other.removed for other in taken)
            if (
                is_free
                and self.bound(_after(clusters, [*taken, move])) > self.bound(_after(clusters, taken)) + _LEAST_GAIN
            ):
                taken.append(move)
        options = [taken] if taken else [[], *([move] for move in moves[:2] if len(move.added) != len(move.removed))]
        return max((self._traded(_after(clusters, option), 8) for option in options), key=self.bound)

    def sizes(self) -> np.ndarray:
        return self.progress.responsibilities.sum(0)

    def tags(self, figures: dict[str, float]) -> dict[str, float]:
        """The likelihood is with each neuron's own parameters integrated out."""
        everyone = np.arange(self.series.n_neurons)
        likelihood = sum(each.shares @ self.types.expected(everyone, each.belief) for each in self.clusters())
        spikes = float(self.series.counts.sum())
        return figures | terms_of(figures["bound"], likelihood, self.prior.log_prob(self.sizes()), spikes)

    def step(self) -> dict[str, float]:
        with parallel.on_all_cores(torch.device("cpu")):
            clusters = self.clusters()
        tried = set(self.progress.tried)
        better = clusters if self.frozen else self._improved(clusters, tried)
        gain = self.bound(better) - self.bound(clusters)
        # Without a change in any label, only the responsibilities would still creep.
        is_same = len(better) == len(clusters) and adjusted_rand_score(_labels(better), _labels(clusters)) == 1
        clusters = better if gain > 0 else clusters
        shares = np.stack([each.shares for each in clusters], 1)
        self.progress = Progress(
            shares, tuple(sorted(tried)), self.progress.rounds + 1, is_same or not gain > _LEAST_GAIN
        )
        return {"bound": self.bound(clusters), "clusters": len(clusters)}
