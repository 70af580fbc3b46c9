"""What the test compares: the square roots of each neuron's counts, less what is expected of it alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchclust.data._counts import Counts

Expected = Callable[[np.ndarray], np.ndarray]  # from some rows to their (rows, bins) rates under the covariates


def summed(values: np.ndarray) -> np.ndarray:
    """Over pairs of neighbouring bins, along the last axis."""
    end = values.shape[-1] // 2 * 2
    return values[..., 0:end:2] + values[..., 1:end:2]


class Activity(NamedTuple):
    """Arrays of shape (neurons, bins). ``expected`` is None where it never changes, and zero where unobserved."""

    counts: np.ndarray
    expected: np.ndarray | None

    @classmethod
    def read(cls, data: Counts, rows: np.ndarray, expected: Expected | None) -> Activity:
        counts, observed = data.read(torch.from_numpy(rows).to(data.device), slice(0, data.n_bins))
        rates = None if expected is None else expected(rows)
        if observed is not None:
            rates = observed.cpu().numpy() * (1 if rates is None else rates)
        values = counts.cpu().numpy()
        if (repeats := data.store.repeats) is not None:
            rates = repeats.during(data.bins).expected(values, np.ones_like(values) if rates is None else rates)
        return cls(values, rates)

    def during(self, positions: np.ndarray) -> Activity:
        return Activity(self.counts[:, positions], None if self.expected is None else self.expected[:, positions])

    def coarser(self) -> Activity:
        """In bins of twice the width."""
        return Activity(summed(self.counts), None if self.expected is None else summed(self.expected))

    def residuals(self) -> np.ndarray:
        """The mean of a root is no simple function of the rate, so it is regressed on three."""
        roots = np.sqrt(self.counts)
        if self.expected is None:
            return roots - roots.mean(1, keepdims=True)
        relative = self.expected / np.maximum(self.expected.mean(1, keepdims=True), 1e-9)
        basis = np.stack([relative > 0, np.sqrt(relative), relative], 1, dtype=np.float64)
        weights = np.linalg.pinv(basis @ basis.mT, 1e-9, hermitian=True) @ (basis @ roots[..., None])
        return (roots - (weights.mT @ basis)[:, 0]).astype(np.float32)
