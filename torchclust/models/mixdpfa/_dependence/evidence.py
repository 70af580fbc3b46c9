"""The evidence that neurons, or groups of them, depend on each other.

Evidence is a log Bayes factor against independence, averaged over the time scales. At each scale a group is
represented by its leading principal components. Those miss what only a few members share, so a part of the prior goes
to the single pairs of neurons.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor

from torchclust._utils import pace, parallel
from torchclust.data._counts import FEW_SPIKES
from torchclust.inference._smoothing import leading_eigenvectors
from torchclust.models.mixdpfa._dependence import shifts
from torchclust.models.mixdpfa._dependence.scales import Scale

# The alternatives that are averaged, each list spanning its range in even steps of the logarithm.
_RANKS = 1, 2, 4, 8  # components of a group that take part
_EFFECTS = 3.0, 12.0, 48.0, 200.0  # prior variances of a standardised correlation
_PAIRS_SHARE = 0.1
_OTHER_SCALES_SHARE = 0.2
_FOLDS, _FOLDS_IF_LARGE, _LARGE = 5, 3, 40  # a large group loses little by leaving a third out
_OCCAM = 4.0  # nats: about what a Bayes factor here pays for not knowing the scale and the effect
# Of a group's members with so many nats, so many stand for all in the exact test.
_OVERWHELMING, _MOST_SHIFTED = 20.0, 24
_BATCHED_CELLS = 1 << 16
_NONE = -50.0  # the evidence of a neuron that never varies or hardly fires

Groups = list[np.ndarray]
_Result = TypeVar("_Result")


class _Components(NamedTuple):
    weights: Tensor  # (components, neurons)
    group: np.ndarray
    rank: np.ndarray  # within the group

    def leading(self, ranks: tuple[int, ...]) -> np.ndarray:
        """(ranks, groups, components) matrices that sum over each group's first components."""
        inside = self.group == np.arange(self.group.max() + 1)[:, None]
        return inside & (self.rank < np.reshape(ranks, (-1, 1, 1)))


class LeftOut(NamedTuple):
    """Each neuron against each group, whose components were found without it."""

    evidence: np.ndarray  # (neurons, groups)
    # The rest are of shape (neurons,), and about each neuron in its own group.
    surprise: np.ndarray  # minus the log share of shifts that fit as well as none; exact, but at most log(bins)
    alignment: np.ndarray  # the log likelihood without a shift, less its mean over all shifts
    width: np.ndarray  # in bins, the scale at which the evidence is clearest
    candidates: int  # the number of neurons from which these were picked


def _log_bayes_factor(chi_square: Tensor, freedom: Tensor | float) -> Tensor:
    """``freedom`` broadcasts against the chi-squares."""
    effects = np.reshape(_EFFECTS, (-1, *[1] * chi_square.dim()))
    slopes, costs = chi_square.new_tensor(np.array([effects / (1 + effects), np.log1p(effects)]) / 2)
    return (slopes * chi_square).sub_(costs * freedom + math.log(len(_EFFECTS))).logsumexp(0)


def _with_pairs(components: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return np.logaddexp(components + math.log1p(-_PAIRS_SHARE), pairs + math.log(_PAIRS_SHARE))


def _scale_preferences(table: np.ndarray, groups: Groups) -> np.ndarray:
    """From (scales, neurons, groups) evidence, the log factor by which a group's other members favour each scale."""
    shares = np.empty_like(table)
    for number, rows in enumerate(groups):
        votes = softmax(table[:, rows, number], axis=0)
        shares[:, :, number] = votes.mean(1, keepdims=True)
        shares[:, rows, number] = (votes.sum(1, keepdims=True) - votes) / (len(rows) - 1)
    return np.log(_OTHER_SCALES_SHARE + (1 - _OTHER_SCALES_SHARE) * len(table) * shares)


def _against_shifts(fits: Iterator[Tensor], evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each neuron's surprise and alignment. Its log-likelihood at a shift is taken to be in proportion to the fit."""
    surprise = []
    alignment = []
    done = 0
    for part in (part.cpu().numpy() for part in fits):
        log_ratio = (evidence[done : done + len(part), None] + _OCCAM).clip(0)
        gains = log_ratio * (part / np.maximum(part[:, :1], 1e-20) - 1)
        surprise.append(-np.log((part >= part[:, :1]).mean(1)))
        alignment.append(math.log(part.shape[1]) - logsumexp(gains, axis=1))
        done += len(part)
    return np.concatenate(surprise), np.concatenate(alignment)


def _by_scale(function: Callable[[int], _Result], scales: list[Scale]) -> Iterator[_Result]:
    """On all cores: the segments of each scale that has several, and then the other scales side by side."""
    several = sum(scale.n_segments > 1 for scale in scales)
    cells = scales[0].data.n_neurons * scales[0].n_samples // 8
    yield from map(function, pace.counted(range(several), "fine time scales"))
    yield from parallel.mapped(function, range(several, len(scales)), cells, "time scales")


def _mute(scale: Scale) -> np.ndarray:
    """Such a neuron can show nothing, and would otherwise go wherever the prior sends it."""
    data = scale.data
    return (scale.envelopes.sum((0, 2)) == 0).cpu().numpy() | (data.store.spikes[data.rows] < FEW_SPIKES)


def _over_ranks(ours: _Components, chi_square: Tensor, among: bool) -> Tensor:
    """From the components' chi-squares to the groups' evidence, ``among`` themselves and then against neurons."""
    ranks = _RANKS[: 1 + int(ours.rank.max()).bit_length()]  # the higher ones would all be the last of these
    summing = chi_square.new_tensor(ours.leading(ranks))
    total = summing @ chi_square
    freedom = summing.sum(2, keepdim=True)
    if among:
        count = len(ours.group)
        freedom = freedom * torch.nn.functional.pad(freedom.mT, (0, total.shape[2] - count), value=1.0)
        total = torch.cat([total[..., :count] @ summing.mT, total[..., count:]], 2)
    shares = np.array([1] * (len(ranks) - 1) + [1 + len(_RANKS) - len(ranks)]) / len(_RANKS)
    return _log_bayes_factor(total, freedom).add_(total.new_tensor(np.log(shares)[:, None, None])).logsumexp(0)


def _stand_ins(groups: Groups, evidence: np.ndarray) -> np.ndarray:
    """For each neuron, the one whose exact test stands for its own; mostly itself."""
    result = np.arange(len(evidence))
    for number, rows in enumerate(groups):
        plain = rows[evidence[rows, number] > _OVERWHELMING]
        plain = plain[np.argsort(evidence[plain, number])]
        step = max(1, math.ceil(len(plain) / _MOST_SHIFTED))
        result[plain] = plain[np.arange(len(plain)) // step * step]
    return result


def closest_partners(ours: list[Scale], theirs: list[Scale]) -> tuple[np.ndarray, np.ndarray]:
    """For each neuron of either set, about the highest evidence that it has for a partner in the other."""
    found = _by_scale(lambda index: shifts.closest_partners(ours[index], theirs[index]), ours)
    left, right = (_log_bayes_factor(torch.stack(side).amax(0), 1.0).cpu().numpy() for side in zip(*found, strict=True))
    return np.where(_mute(ours[0]), _NONE, left), np.where(_mute(theirs[0]), _NONE, right)


class Evidence:
    """Answers questions about some neurons. Each question is one pass over the scales.

    If the neurons were picked for their correlations, ``candidates`` is the number that they were picked from.
    """

    def __init__(self, scales: list[Scale], candidates: int | None = None) -> None:
        self.scales = scales
        self.n_neurons = scales[0].data.n_neurons
        self.candidates = candidates or self.n_neurons
        self._answers: dict[str, tuple[list[list[int]], Any]] = {}
        total = torch.full((self.n_neurons,) * 2, -math.inf, device=scales[0].data.device)
        self._correlations = []
        for correlation, table in _by_scale(self._pairs, scales):
            self._correlations.append(correlation.half().cpu().numpy())
            torch.logaddexp(total, table, out=total)
        self.pairs = (total - math.log(len(scales))).fill_diagonal_(-math.inf).cpu().numpy()
        self._mute = _mute(scales[0])
        self.pairs[self._mute] = self.pairs[:, self._mute] = _NONE

    def _pairs(self, index: int) -> tuple[Tensor, Tensor]:
        correlation, chi_square = shifts.compare(self.scales[index], None)
        return correlation, _log_bayes_factor(chi_square, 1.0)

    def _components(self, indices: range, groups: Groups) -> list[_Components]:
        """At some scales, each group's first principal component, and those that pass the Marchenko-Pastur edge."""
        samples = np.array([self.scales[index].n_samples for index in indices])
        sizes = np.array([len(rows) for rows in groups])
        parts = []
        for size in np.unique(sizes):
            numbers = np.flatnonzero(sizes == size)
            rows = np.stack([groups[number] for number in numbers])
            cells = rows[:, :, None] * self.n_neurons + rows[:, None]
            matrices = torch.from_numpy(np.stack([self._correlations[index].take(cells) for index in indices]))
            power, axes = (each.numpy() for each in leading_eigenvectors(matrices.float(), _RANKS[-1]))
            passes = power > (1 + np.sqrt(size / samples[:, None, None])) ** 2
            passes[..., 0] = True
            scale, which, rank = np.nonzero(passes)
            weights = np.zeros((len(which), self.n_neurons), np.float32)
            weights[np.arange(len(which))[:, None], rows[which]] = axes[scale, which, :, rank]
            parts.append((scale, weights, numbers[which], rank))
        scale, weights, group, rank = (np.concatenate(column) for column in zip(*parts, strict=True))
        device = self.scales[0].data.device
        return [
            _Components(torch.from_numpy(weights[own]).to(device), group[own], rank[own])
            for own in scale == np.arange(len(indices))[:, None]
        ]

    def _all_components(self, groups: Groups) -> list[_Components]:
        """The scales are taken together as far as their matrices are small."""
        count = len(self.scales)
        cells = sum(len(rows) ** 2 for rows in groups)
        together = max(1, _BATCHED_CELLS // cells)
        batches = [range(start, min(start + together, count)) for start in range(0, count, together)]
        found = parallel.mapped(lambda some: self._components(some, groups), batches, what="time scales")
        return [components for some in found for components in some]

    def _tables(self, components: list[_Components], among: bool, others: list[Scale] | None) -> np.ndarray:
        """Per scale, some groups' evidence ``among`` themselves, and against other neurons."""

        def at_scale(index: int) -> Tensor:
            ours = components[index]
            found = shifts.compare(self.scales[index], ours.weights, among, others[index] if others else None)
            return _over_ranks(ours, found.chi_square, among)

        return torch.stack(list(_by_scale(at_scale, self.scales))).cpu().numpy() - np.float32(
            math.log(len(self.scales))
        )

    def _remembered(self, answer: Callable[[Groups], _Result], groups: Groups) -> tuple[_Result, np.ndarray]:
        """The answer for the groups in a standard order, and each one's place in that.

        The last answer is kept, as a settled search asks for it again.
        """
        order = np.argsort([rows.min() for rows in groups])
        ordered = [np.sort(groups[k]) for k in order]
        question = [rows.tolist() for rows in ordered]
        if self._answers.get(answer.__name__, [None])[0] != question:
            self._answers[answer.__name__] = question, answer(ordered)
        return self._answers[answer.__name__][1], order.argsort()

    def between(self, groups: Groups) -> np.ndarray:
        """The (groups, groups) evidence, minus infinity on the diagonal."""
        if len(groups) == 1:
            return np.full((1, 1), -math.inf)
        table, places = self._remembered(self._between, groups)
        return table[np.ix_(places, places)]

    def _between(self, groups: Groups) -> np.ndarray:
        rows = np.concatenate(groups)
        sizes = np.array([len(group) for group in groups])
        starts = np.cumsum(sizes) - sizes
        result = self.pairs[rows[:, None], rows].astype(np.float64)
        if sizes.max() == 1:
            return result
        for axis in (0, 1):
            result = np.logaddexp.reduceat(result, starts, axis)
        several = np.flatnonzero(sizes > 1)
        components = self._all_components([groups[k] for k in several])
        tables = self._tables(components, True, self.scales if sizes.min() == 1 else None)
        columns = np.where(sizes > 1, np.cumsum(sizes > 1) - 1, len(several) + rows[starts])
        pairs = result[several] - np.log(np.outer(sizes[several], sizes))
        result[several] = _with_pairs(np.logaddexp.reduce(tables[:, :, columns]), pairs)
        result[:, several] = result[several].T
        np.fill_diagonal(result, -math.inf)
        return result

    def of_others(self, groups: Groups, batches: Iterable[list[Scale]]) -> np.ndarray:
        """The (other neurons, groups) evidence. Each batch's scales must be cut like these."""
        components = self._all_components(groups)

        def of_batch(others: list[Scale]) -> np.ndarray:
            evidence = logsumexp(self._tables(components, False, others), 0).T
            return np.where(_mute(others[0])[:, None], _NONE, evidence)

        return np.concatenate([of_batch(others) for others in batches])

    def left_out(self, groups: Groups) -> LeftOut:
        """For disjoint groups of two or more."""
        found, places = self._remembered(self._left_out, groups)
        return found._replace(evidence=found.evidence[:, places])

    def _left_out(self, groups: Groups) -> LeftOut:
        subsets: Groups = []
        subset_of = np.empty((self.n_neurons, len(groups)), np.int64)  # which one each neuron is weighed against
        own = np.full(self.n_neurons, -1)
        for number, rows in enumerate(groups):
            subset_of[:, number] = len(subsets)
            subsets.append(rows)
            folds = min(len(rows), _FOLDS if len(rows) < _LARGE else _FOLDS_IF_LARGE)
            for fold in range(folds):
                held = rows[fold::folds]
                subset_of[held, number] = own[held] = len(subsets)
                subsets.append(rows[np.arange(len(rows)) % folds != fold])
        components = self._all_components(subsets)
        by_scale = self._tables(components, False, self.scales)
        neurons = np.arange(self.n_neurons)
        pairs = np.stack([np.logaddexp.reduce(self.pairs[rows]) - math.log(len(rows)) for rows in groups], 1)
        table = by_scale[:, subset_of, neurons[:, None]]
        evidence = _with_pairs(logsumexp(table + _scale_preferences(table, groups), 0), pairs)
        evidence[self._mute] = _NONE
        best_scale = np.where(own >= 0, by_scale[:, own, neurons].argmax(0), -1)
        surprise, alignment = np.zeros((2, self.n_neurons))
        stand_ins = _stand_ins(groups, evidence)
        is_tested = (own >= 0) & (stand_ins == neurons)

        def test(index: int) -> None:
            if len(tested := np.flatnonzero(is_tested & (best_scale == index))):
                weights, group, _ = components[index]
                which, signal = np.nonzero(own[tested, None] == group)
                pairing = (torch.from_numpy(part).to(weights.device) for part in (signal, tested[which]))
                fits = shifts.fits_by_shift(self.scales[index], weights, *pairing)
                surprise[tested], alignment[tested] = _against_shifts(fits, by_scale[index, own[tested], tested])

        list(_by_scale(test, self.scales))
        widths = np.array([scale.width for scale in self.scales])
        return LeftOut(evidence, surprise[stand_ins], alignment[stand_ins], widths[best_scale.clip(0)], self.candidates)
