"""Each neuron's whitened spectrum, cut off at each octave, and the statistic of two signals in such a band.

With both signals of unit length, their correlation ``r`` is a sum of products over stretches of time, or of frequency.
If their timing is unrelated, each stretch's product ``p`` is as likely to have either sign, so

    n = (1 + r^2) / (sum p^2 - r^2 / stretches)

observations really contribute, and the normal score is Fisher's for so many:

    z^2 = -(n - DISCOUNT) log(1 - CEILING r^2) (1 - k)^2,        k = max(0, sum p^4 / (sum p^2)^2 - 9 / stretches).

``k`` is the share that a single stretch has, beyond that among Gaussian signals. Where only two, three or five
stretches agree, it makes the p-value that of so many tosses of a coin. The products are taken in three forms, and the
smallest ``z`` holds: an impulse is one stretch of the inverse cosine transform, a step one of the inverse sine
transform, and a trend or a steady rhythm one of the spectrum.
"""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.special import log_ndtr

from torchclust._dependence import constants
from torchclust._utils import parallel

FEWEST = 12  # frequencies in the slowest band
_GAUSSIAN_KURTOSIS = 9.0  # of the product of two independent Gaussians
_CELLS = 1 << 18  # neurons x frequencies that are transformed at a time


def whitened(residuals: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Cosine coefficients over their local size. Unlike Fourier's, they have no seam between the end and the start.

    The window narrows toward the slowest frequencies, where a drift's power falls steeply. A step at each of the bins
    ``steps`` is then regressed out; before whitening, that would put steps into every drift.
    """
    coefficients = fft.dct(residuals, norm="ortho")[:, 1:]
    index = np.arange(coefficients.shape[1])
    reach = np.minimum(constants.SMOOTHING // 4 + index // 2, constants.SMOOTHING)
    low = np.maximum(index - reach, 0)
    high = np.minimum(index + reach + 1, len(index))
    running = np.zeros((len(residuals), len(index) + 1))
    np.cumsum(np.square(coefficients), 1, dtype=np.float64, out=running[:, 1:])
    power = (running.take(high, 1) - running.take(low, 1)).astype(np.float32) / (high - low).astype(np.float32)
    power += np.float32(1e-9)
    if len(steps):
        shapes = fft.dct(1.0 * (np.arange(residuals.shape[1]) >= steps[:, None]), norm="ortho")[:, 1:]
        gram = np.stack([(shape / power) @ shapes.T for shape in shapes], 1)
        heights = np.linalg.pinv(gram, 1e-9, hermitian=True) @ ((coefficients / power) @ shapes.T)[..., None]
        coefficients = coefficients - (heights[..., 0] @ shapes).astype(np.float32)
    return coefficients / np.sqrt(power)


def normal_scores(products: np.ndarray, size: int) -> np.ndarray:
    """The module's signed ``z``, from the (forms, stretches, ...) products of signals with so many frequencies."""
    stretches = products.shape[1]
    correlation = products[0].sum(0, dtype=np.float64).clip(-1, 1)
    squared = correlation**2
    squares = np.square(products)
    total = squares.sum(1, dtype=np.float64) + 1e-30
    observations = np.minimum((1 + squared) / np.maximum(total - squared / stretches, 1e-12), size)
    concentration = np.einsum("fs...,fs...->f...", squares, squares) / total**2
    excess = (concentration - _GAUSSIAN_KURTOSIS / stretches).clip(0, 1)
    counted = np.maximum(observations - constants.DISCOUNT, 0) * (1 - excess) ** 2
    return np.sign(correlation) * np.sqrt(-counted.min(0) * np.log1p(-constants.CEILING * squared))


def surprise(scores: np.ndarray) -> np.ndarray:
    """Minus the log of their two-sided p-values."""
    return -np.log(2) - log_ndtr(-np.abs(scores))


class Band:
    """The slowest frequencies of a (neurons, frequencies) whitened spectrum, up to so many."""

    def __init__(self, spectrum: np.ndarray, size: int, freedom: float = 1.0) -> None:
        """Residuals from fitted means repeat each other, and count by the share of the ``freedom`` that is left."""
        self._freedom = freedom
        self.stretches = min(size, constants.STRETCHES)
        self.size = size // self.stretches * self.stretches
        self._spectrum = spectrum[:, : self.size - 1]
        self._scale = 1 / np.sqrt(np.einsum("nf,nf->n", self._spectrum, self._spectrum) + np.float32(1e-9))

    def normal_scores(self, products: np.ndarray) -> np.ndarray:
        return normal_scores(products, self.size) * self._freedom**0.5

    def signals(self, rows: np.ndarray) -> np.ndarray:
        """(rows, frequencies), each of unit length, or zero for a neuron that never changes."""
        return self._spectrum[rows] * self._scale[rows, None]

    def forms(self, signals: np.ndarray) -> np.ndarray:
        """Of shape (forms, stretches, signals, samples in a stretch)."""
        forms = np.zeros((3, len(signals), self.size), np.float32)
        forms[0, :, 1:] = forms[2, :, :-1] = signals
        forms[0] = fft.idct(forms[0], norm="ortho")
        forms[1] = fft.idst(forms[2], norm="ortho")
        return forms.reshape(3, len(signals), self.stretches, -1).swapaxes(1, 2)

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """(groups, frequencies), from (neurons, groups) weights."""
        sums = np.zeros((weights.shape[1], self.size - 1), np.float32)
        for some in self._tiles(np.flatnonzero(weights.any(1))):
            sums += weights[some].T.astype(np.float32) @ self.signals(some)
        return sums

    def scores(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The (rows, groups) ``z`` against sums with (neurons, groups) weights. A neuron is left out of each."""
        sums = self.sums(weights)
        power = np.square(sums).sum(1)
        of_sums = np.ascontiguousarray(self.forms(sums).mT)

        def of_tile(some: np.ndarray) -> np.ndarray:
            forms = self.forms(self.signals(some))
            own = weights[some].astype(np.float32)
            products = forms @ of_sums
            remaining = power - 2 * own * products[0].sum(0) + own**2
            if own.any():
                products -= np.einsum("fsnt,fsnt->fsn", forms, forms)[..., None] * own
            products /= np.sqrt(np.maximum(remaining, 1e-4 * power + 1e-12))
            return self.normal_scores(products)

        return np.concatenate([np.zeros((0, len(sums))), *parallel.mapped(of_tile, self._tiles(rows, len(sums)))])

    def followers(self, rows: np.ndarray, signs: np.ndarray, needed: float) -> np.ndarray:
        """The sign of those ``scores`` against one sum whose ``surprise`` is above so much, and else zero.

        A correlation alone shows the most that a score can be, and few are worth the transforms.
        """
        total = self.sums(signs[:, None])[0]
        own = signs[rows]
        along = (self._spectrum @ total * self._scale)[rows]
        power = total @ total
        squared = (along - own) ** 2 / np.maximum(power - 2 * own * along + own**2, 1e-4 * power + 1e-12)
        highest = np.sqrt(-self.size * np.log1p(-constants.CEILING * squared.clip(0, 1)))
        scores = np.zeros(len(rows))
        is_open = surprise(highest) > needed
        scores[is_open] = self.scores(rows[is_open], signs[:, None])[:, 0]
        return np.sign(scores) * (surprise(scores) > needed)

    def products(self, signals: np.ndarray) -> np.ndarray:
        """The (forms, stretches, signals, signals) products of each two, at unit length."""
        forms = self.forms(signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-6))
        return forms @ forms.mT

    def strengths(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """A rough (rows, others) ``z^2`` from the first form alone, which only chooses where cores start."""
        left = fft.idct(np.pad(self.signals(rows), ((0, 0), (1, 0))), norm="ortho")
        right = left if others is rows else fft.idct(np.pad(self.signals(others), ((0, 0), (1, 0))), norm="ortho")
        squared = np.square(left @ right.T).clip(0, 1)
        left *= left
        if right is not left:
            right *= right
        observations = np.minimum((1 + 2 * squared) / (left @ right.T + 1e-12), self.size)
        found = -np.maximum(observations - constants.DISCOUNT, 0) * np.log1p(-constants.CEILING * squared)
        return found * (rows[:, None] != others)

    def _tiles(self, rows: np.ndarray, groups: int = 0) -> list[np.ndarray]:
        height = max(1, _CELLS // (self.size + groups * self.stretches))
        return [rows[start : start + height] for start in range(0, len(rows), height)]
