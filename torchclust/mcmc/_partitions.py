"""Moves on partitions. Each is exact for the likelihoods that it is given."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchclust.mcmc._steps import categorical
from torchclust.priors import PartitionPrior

_CHANCES = {"split": 0.25, "merge": 0.6, "move": 0.15}  # merges recur, so their evidence is mostly known already


def compact(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


def reassign(
    labels: np.ndarray,
    scores: np.ndarray,
    corrections: tuple[np.ndarray, np.ndarray],
    offset: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Visit each item, and propose a cluster from its (items, clusters) approximate log likelihoods.

    ``corrections`` are the log ratios of exact to approximate: (items,) now, and (items, clusters) if moved. A
    cluster weighs its size plus ``offset``, and none is emptied.
    Returns the labels, and which items' proposals were accepted.
    """
    labels = labels.copy()
    sizes = np.bincount(labels, minlength=scores.shape[1])
    moved = np.zeros(len(labels), bool)
    noisy = np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf) + rng.gumbel(size=scores.shape)
    thresholds = -rng.standard_exponential(len(labels))
    for item, old in enumerate(labels.tolist()):
        sizes[old] -= 1
        new = int((noisy[item] + np.log(sizes + offset)).argmax()) if sizes[old] else old
        moved[item] = corrections[1][item, new] - corrections[0][item] > thresholds[item]
        labels[item] = new if moved[item] else old
        sizes[labels[item]] += 1
    return labels, moved


class Move(NamedTuple):
    """A proposed partition."""

    labels: np.ndarray
    touched: np.ndarray  # (items,) whose cluster changes
    log_ratio: float  # of the Metropolis-Hastings rule, but for the clusters' evidence

    def clusters(self, labels: np.ndarray) -> list[np.ndarray]:
        """The touched items, by these labels."""
        return [np.flatnonzero(labels == label) for label in np.unique(labels[self.touched])]


class SplitMerge:
    """Proposes splits, merges and single moves; None where there is none to make.

    ``affinity`` is any fixed (items, items) matrix between 0 and 1. It only steers the proposals.
    """

    def __init__(self, prior: PartitionPrior, affinity: np.ndarray, fixed_number: bool = False) -> None:
        self.prior = prior
        self.fixed_number = fixed_number
        self.near = affinity**4 + 1e-3
        self.far = (1 - affinity) ** 2 + 1e-3

    def __call__(self, labels: np.ndarray, rng: np.random.Generator) -> Move | None:
        item = int(rng.integers(len(labels)))
        kind = "move" if self.fixed_number else rng.choice(list(_CHANCES), p=list(_CHANCES.values()))
        weights = self._partners(labels, item, inside=kind == "split")
        if not weights.any():
            return None
        partner = int(categorical(np.log(weights + 1e-300), rng))
        new = labels.copy()
        if kind == "move":
            new[item] = labels[partner]
            touched = (labels == labels[item]) | (labels == labels[partner])
            back = self._partners(new, item, inside=False)[labels == labels[item]].sum()
            if back == 0:
                return None
            log_ratio = math.log(back / weights[labels == labels[partner]].sum())
        elif kind == "split":
            touched = labels == labels[item]
            new[touched & (rng.random(len(labels)) < self._with_partner(item, partner))] = labels.max() + 1
            log_ratio = -self._log_split(new, labels, item, partner)
        else:
            touched = (labels == labels[item]) | (labels == labels[partner])
            new[touched] = labels[item]
            log_ratio = self._log_split(labels, new, item, partner)
        return self._move(labels, new, touched, log_ratio)

    def isolate(self, labels: np.ndarray, rng: np.random.Generator) -> Move | None:
        """Try to set one item apart, or to give a lone one company. A split would seldom propose just that."""
        item = int(rng.integers(len(labels)))
        home = labels == labels[item]
        new = labels.copy()
        if home.sum() > 1:
            new[item] = labels.max() + 1
            return self._move(labels, new, home, math.log(self._partners(new, item, inside=False)[home].sum()))
        weights = self._partners(labels, item, inside=False)
        new[item] = labels[categorical(np.log(weights + 1e-300), rng)]
        joined = new == new[item]
        return self._move(labels, new, joined, -math.log(weights[joined].sum()))

    def _move(self, labels: np.ndarray, new: np.ndarray, touched: np.ndarray, log_ratio: float) -> Move | None:
        """Given the log probability of proposing the way back, over that of the way there."""
        log_ratio += self.prior.log_prob(np.bincount(new)) - self.prior.log_prob(np.bincount(labels))
        return None if log_ratio == -math.inf else Move(compact(new), touched, log_ratio)

    def _partners(self, labels: np.ndarray, item: int, inside: bool) -> np.ndarray:
        """Unlike items of the same cluster to split from, or like items of other clusters to join."""
        weights = (self.far if inside else self.near)[item] * ((labels == labels[item]) == inside)
        weights[item] = 0
        return weights / max(weights.sum(), 1e-300)

    def _with_partner(self, item: int, partner: int) -> np.ndarray:
        chance = self.near[partner] / (self.near[item] + self.near[partner])
        chance[item] = 0
        chance[partner] = 1
        return chance

    def _log_split(self, apart: np.ndarray, together: np.ndarray, item: int, partner: int) -> float:
        """The log probability of proposing this split, over that of proposing the merge."""
        chance = self._with_partner(item, partner)
        sides = np.log(chance[apart == apart[partner]]).sum() + np.log1p(-chance[apart == apart[item]]).sum()
        return float(
            sides
            + math.log(_CHANCES["split"] / _CHANCES["merge"])
            + math.log(self._partners(together, item, True)[partner] / self._partners(apart, item, False)[partner])
        )
