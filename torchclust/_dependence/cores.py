"""A core: a few neurons whose dependence outweighs the number of ways to choose them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from torchclust._dependence.bands import Band, surprise

# Effort: the cores that are tried in each band, the neurons from which each is grown, and its largest size.
_STARTS = 3
_SHORTLIST = 20
_LARGEST = 10


def combined(surprises: np.ndarray) -> float:
    """Minus the log of Fisher's combination of independent p-values, from minus the log of each."""
    total = surprises.sum() + 1e-12
    powers = np.arange(len(surprises))
    return float(total - np.logaddexp.reduce(powers * np.log(total) - gammaln(powers + 1))) if len(surprises) else 0.0


class Core(NamedTuple):
    """Neurons in the order in which they joined."""

    band: int
    rows: np.ndarray
    signs: np.ndarray
    nats: np.ndarray  # for the first 2, 3, ... of them: each against the sum of the earlier ones, combined

    def evidence(self, candidates: float) -> np.ndarray:
        """``nats``, less the log of the number of such sets. Those of ``m`` get ``1 / m (m - 1)`` of the level."""
        size = np.arange(2, len(self.rows) + 1)
        return (
            self.nats - np.cumsum(np.log(candidates / np.arange(1, len(self.rows) + 1)))[1:] - np.log(size * (size - 1))
        )


def _grown(number: int, band: Band, shortlist: np.ndarray) -> Core:
    """From the first of some neurons, by adding whichever goes best with the sum so far."""
    pairs = band.products(band.signals(shortlist))
    signs = np.zeros(len(shortlist), np.float32)
    signs[0] = 1
    products = pairs[..., 0].copy()
    order = [0]
    scores = []
    while len(order) < min(_LARGEST, len(shortlist)):
        length = np.sqrt(max(products[0].sum(0) @ signs, 1e-6))
        found = band.normal_scores(products / length)
        best = int(np.where(signs == 0, np.abs(found), -1).argmax())
        signs[best] = 1 if found[best] >= 0 else -1
        products += signs[best] * pairs[..., best]
        order.append(best)
        scores.append(found[best])
    surprises = surprise(np.array(scores))
    nats = np.array([combined(surprises[:count]) for count in range(1, len(order))])
    return Core(number, shortlist[order], signs[order], nats)


class Cores:
    """Looks for cores among some neurons, few enough that all their pairs are held."""

    def __init__(self, bands: list[Band], rows: np.ndarray) -> None:
        self._bands = bands
        self._rows = rows
        self._strengths = [band.strengths(rows, rows) for band in bands]
        self._grown: dict[tuple[int, int], Core] = {}

    def tried(self, free: np.ndarray) -> list[Core]:
        """Among the neurons that are still ``free``, from those with the strongest partners in each band."""
        left = np.flatnonzero(free[self._rows])
        cores = []
        for number, band in enumerate(self._bands if len(left) > 1 else ()):
            strengths = self._strengths[number][left][:, left]
            closest = min(3, len(left) - 1)
            promise = np.partition(strengths, -closest, 1)[:, -closest:].sum(1)
            for first in np.argsort(-promise, kind="stable")[:_STARTS]:
                key = number, left[first]
                if key not in self._grown or not free[self._grown[key].rows].all():
                    closeness = strengths[first] + strengths[np.argsort(-strengths[first])[:closest]].mean(0)
                    closeness[first] = np.inf
                    self._grown[key] = _grown(number, band, self._rows[left[np.argsort(-closeness)[:_SHORTLIST]]])
                cores.append(self._grown[key])
        return cores
