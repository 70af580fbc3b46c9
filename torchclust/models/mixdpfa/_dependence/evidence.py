"""The evidence that neurons, or groups of them, depend on each other.

Evidence is a log Bayes factor against independence, averaged over the time scales. At each scale a group is
represented by its leading principal components. Those miss what only a few members share, so a part of the prior goes
to the single pairs of neurons.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.special import logsumexp, softmax
from torch import Tensor

from torchclust.data._counts import FEW_SPIKES
from torchclust.models.mixdpfa._dependence import shifts
from torchclust.models.mixdpfa._dependence.scales import Scale

# The alternatives that are averaged, each list spanning its range in even steps of the logarithm.
_RANKS = 1, 2, 4, 8  # components of a group that take part
_EFFECTS = 3.0, 12.0, 48.0, 200.0  # prior variances of a standardised correlation
_PAIRS_SHARE = 0.1
_OTHER_SCALES_SHARE = 0.2
_FOLDS, _FOLDS_IF_LARGE, _LARGE = 5, 3, 40  # a large group loses little by leaving a third out
_OCCAM = 4.0  # nats: about what a Bayes factor here pays for not knowing the scale and the effect
_NONE = -50.0  # the evidence of a neuron that never varies or hardly fires

Groups = list[np.ndarray]


class _Components(NamedTuple):
    weights: Tensor | None  # (components, neurons); None for the neurons themselves
    group: Tensor
    rank: Tensor  # within the group

    def leading(self, rank: int) -> Tensor:
        """A (components, groups) matrix that sums over each group's first components."""
        return (torch.nn.functional.one_hot(self.group) * (self.rank < rank)[:, None]).float()


class LeftOut(NamedTuple):
    """Each neuron against each group, whose components were found without it."""

    evidence: np.ndarray  # (neurons, groups)
    # The rest are of shape (neurons,), and about each neuron in its own group.
    surprise: np.ndarray  # minus the log share of shifts that fit as well as none; exact, but at most log(bins)
    alignment: np.ndarray  # the log likelihood without a shift, less its mean over all shifts
    width: np.ndarray  # in bins, the scale at which the evidence is clearest


def _log_bayes_factor(chi_square: Tensor, freedom: Tensor | float) -> Tensor:
    terms = [(chi_square * effect / (1 + effect) - freedom * math.log1p(effect)) / 2 for effect in _EFFECTS]
    return torch.stack(terms).logsumexp(0) - math.log(len(terms))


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


class Evidence:
    """Answers questions about the neurons of one recording. Each question is one pass over the scales."""

    def __init__(self, scales: list[Scale]) -> None:
        self.scales = scales
        self.n_neurons = scales[0].data.n_neurons
        self._correlations: list[np.ndarray] = []
        self._last: tuple[list[list[int]], LeftOut] | None = None
        total = self._nothing = torch.tensor(-math.inf, device=scales[0].data.device)
        for scale in scales:
            correlation, chi_square = shifts.compare(scale, None, None)
            self._correlations.append(correlation.cpu().numpy())
            total = torch.logaddexp(total, _log_bayes_factor(chi_square, 1.0))
        self.pairs = (total - math.log(len(scales))).fill_diagonal_(-math.inf).cpu().numpy()
        # Such a neuron can show nothing, and would otherwise go wherever the prior sends it.
        data = scales[0].data
        self._mute = (self._correlations[0].diagonal() == 0) | (data.store.spikes[data.rows] < FEW_SPIKES)
        self.pairs[self._mute] = self.pairs[:, self._mute] = _NONE

    def _components(self, index: int, groups: Groups) -> _Components:
        """Each group's first principal component, and those others that pass the Marchenko-Pastur edge."""
        scale = self.scales[index]
        blocks = []
        for rows in groups:
            size = len(rows)
            power, axes = eigh(
                self._correlations[index][rows[:, None], rows],
                subset_by_index=(max(0, size - _RANKS[-1]), size - 1),
                check_finite=False,
            )
            count = max(1, int((power > (1 + math.sqrt(size / scale.n_samples)) ** 2).sum()))
            blocks.append(np.zeros((count, self.n_neurons), np.float32))
            blocks[-1][:, rows] = axes[:, ::-1][:, :count].T
        group = np.repeat(np.arange(len(groups)), [len(block) for block in blocks])
        rank = np.concatenate([np.arange(len(block)) for block in blocks])
        parts = np.concatenate(blocks), group, rank
        return _Components(*(torch.from_numpy(part).to(scale.data.device) for part in parts))

    def _by_scale(self, groups: Groups, against_neurons: bool) -> Iterator[tuple[_Components, Tensor]]:
        """Per scale, the groups' components, and their evidence against each other or against each neuron."""
        for index, scale in enumerate(self.scales):
            ours = self._components(index, groups)
            chi_square = shifts.compare(scale, ours.weights, None if against_neurons else ours.weights).chi_square
            terms = []
            for rank in _RANKS[: 1 + int(ours.rank.max()).bit_length()]:
                summing = ours.leading(rank)
                total = summing.T @ chi_square
                freedom = summing.sum(0)[:, None]
                if not against_neurons:
                    total = total @ summing
                    freedom = freedom * freedom.T
                terms.append(_log_bayes_factor(total, freedom))
            terms += terms[-1:] * (len(_RANKS) - len(terms))
            yield ours, torch.stack(terms).logsumexp(0) - math.log(len(_RANKS) * len(self.scales))

    def between(self, groups: Groups) -> np.ndarray:
        """The (groups, groups) evidence, minus infinity on the diagonal."""
        if len(groups) == 1:
            return np.full((1, 1), -math.inf)
        rows = np.concatenate(groups)
        sizes = np.array([len(group) for group in groups])
        pairs = self.pairs[rows[:, None], rows].astype(np.float64)
        if sizes.max() == 1:
            return pairs
        for axis in (0, 1):
            pairs = np.logaddexp.reduceat(pairs, np.cumsum(sizes) - sizes, axis)
        total = self._nothing
        for _, evidence in self._by_scale(groups, against_neurons=False):
            total = torch.logaddexp(total, evidence)
        result = _with_pairs(total.cpu().numpy(), pairs - np.log(np.outer(sizes, sizes)))
        np.fill_diagonal(result, -math.inf)
        return result

    def left_out(self, groups: Groups) -> LeftOut:
        """For disjoint groups of two or more. The last answer is kept, as a settled search asks for it again."""
        order = np.argsort([rows.min() for rows in groups])
        ordered = [np.sort(groups[k]) for k in order]
        question = [rows.tolist() for rows in ordered]
        if self._last is None or self._last[0] != question:
            self._last = question, self._left_out(ordered)
        return self._last[1]._replace(evidence=self._last[1].evidence[:, order.argsort()])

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
                subsets.append(np.setdiff1d(rows, held))
        components, tables = zip(*self._by_scale(subsets, against_neurons=True), strict=True)
        by_scale = torch.stack(tables).cpu().numpy()
        neurons = np.arange(self.n_neurons)
        pairs = np.stack([logsumexp(self.pairs[:, rows], 1) - math.log(len(rows)) for rows in groups], 1)
        table = by_scale[:, subset_of, neurons[:, None]]
        evidence = _with_pairs(logsumexp(table + _scale_preferences(table, groups), 0), pairs)
        evidence[self._mute] = _NONE
        best_scale = np.where(own >= 0, by_scale[:, own, neurons].argmax(0), -1)
        surprise, alignment = np.zeros((2, self.n_neurons))
        for index in np.unique(best_scale[own >= 0]):
            tested = np.flatnonzero(best_scale == index)
            weights, group, _ = components[index]
            assert weights is not None
            which, signal = np.nonzero(own[tested, None] == group.cpu().numpy())
            pairing = (torch.from_numpy(part).to(group.device) for part in (signal, tested[which]))
            fits = shifts.fits_by_shift(self.scales[index], weights, *pairing)
            surprise[tested], alignment[tested] = _against_shifts(fits, by_scale[index, own[tested], tested])
        return LeftOut(evidence, surprise, alignment, 1 << best_scale.clip(0))
