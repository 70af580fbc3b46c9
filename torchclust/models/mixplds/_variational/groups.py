"""One group by itself. Partitions are compared without any coupling, which makes their groups' bounds add up.

It is also the fairer comparison. Coupled, the latents of a further group would serve the dynamics as memory, such as
the velocity of an oscillation, at no cost in loadings. So a piece split from a population would raise the bound.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.models.mixplds._variational import em
from torchclust.models.mixplds._variational.starts import Starter
from torchclust.models.mixplds.state import State
from torchclust.priors import FiniteDirichlet

_CERTAIN = FiniteDirichlet(1)
_KEPT = 64  # fits; candidates have many groups in common
_ROUNDS = 3  # between two looks at the bound
_MOST_LOOKS = 8


class Fit(NamedTuple):
    state: State
    bound: float


class Solo(NamedTuple):
    rows: Tensor
    state: State
    bound: float  # without the partition's prior


def tolerance(cells: int) -> float:
    """The gain in a round of EM that is no longer worth one."""
    return 0.05 + 1e-5 * cells


class Soloist:
    """What it returns for a set of neurons never depends on what it was asked before."""

    def __init__(self, starter: Starter, nonnegative: bool) -> None:
        self._starter = starter
        self._nonnegative = nonnegative
        self._begun = lru_cache(_KEPT)(self._begin)
        self._settled = lru_cache(_KEPT)(self._settle)

    def iterated(self, rows: Tensor, state: State) -> Solo:
        data = self._starter.data.take(rows)
        for _ in range(_ROUNDS):
            state = em.iterate(data, state, _CERTAIN, self._nonnegative, relabel=False)
        return Solo(rows, state, em.bound(data, state, _CERTAIN))

    def settled(self, solo: Solo, rival: float = -math.inf) -> Solo:
        """Iterate until bounds can be compared, or until a rival's is out of reach."""
        for _ in range(_MOST_LOOKS):
            before = solo.bound
            solo = self.iterated(solo.rows, solo.state)
            gain = solo.bound - before
            if gain < 5 * _ROUNDS * tolerance(len(solo.rows) * solo.state.moments.mean.shape[1]):
                break
            if solo.bound + 4 * gain < rival:
                break
        return solo

    def _begin(self, members: tuple[int, ...], size: int) -> Solo:
        rows = torch.tensor(members, device=self._starter.data.first.device)
        return self.iterated(rows, self._starter.state(rows, size))

    def _settle(self, members: tuple[int, ...], size: int) -> Solo:
        return self.settled(self._begun(members, size))

    def rough(self, rows: Tensor, size: int) -> Solo:
        return self._begun(tuple(rows.tolist()), size)

    def fitted(self, rows: Tensor, size: int) -> Solo:
        return self._settled(tuple(rows.tolist()), size)

    def resized(self, solo: Solo, most: int) -> Solo:
        """With fewer latents, or else more, for as long as that raises the bound."""
        for change in (-1, 1):
            start = solo
            while 1 <= (size := solo.state.dims[0] + change) <= min(most, len(solo.rows)):
                other = self.settled(self.rough(solo.rows, size), rival=solo.bound)
                if other.bound <= solo.bound:
                    break
                solo = other
            if solo is not start:
                break
        return solo
