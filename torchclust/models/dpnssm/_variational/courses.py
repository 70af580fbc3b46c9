"""The guide over a type's time course, which its members follow with gains of their own.

In the windows of one condition, a neuron's log odds are ``baseline + gain * course + own``. The course and the neuron's
own deviation are Gaussian processes with one correlation ``L L'``, and are held here as ``L`` times white vectors.
Each neuron's log-likelihood is expanded to second order around its most probable path. Its baseline and its deviation
are then integrated out, which leaves a Gaussian potential on ``gain * course``. A type's guide is mean-field between
its course and its members' gains.
"""

from __future__ import annotations

from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from torchclust._utils import memory
from torchclust.models.dpnssm.state import BREADTHS, DEVIATIONS, GAINS, SIZES, Series, Windows

_NEWTON_STEPS = 8
_OUTSIDE = {-1, len(DEVIATIONS.values)}


def _normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities along the last axis, and the log of their normaliser."""
    peak = log_weights.max(-1, keepdims=True)
    weights = np.exp(log_weights - peak)
    total = weights.sum(-1, keepdims=True)
    return weights / total, (peak + np.log(total))[..., 0]


class Expansion(NamedTuple):
    """``level + shift . x - x . precision x / 2`` for each row, in the eigenvectors of the precision."""

    level: np.ndarray  # (rows,)
    shift: np.ndarray  # (rows, windows)
    precision: np.ndarray  # (rows, windows)
    axes: np.ndarray  # (rows, windows, windows): the eigenvectors, as columns

    def evidence(self, variance: float) -> np.ndarray:
        """(rows,) its log, if ``x`` is white with this variance."""
        widening = 1 + variance * self.precision
        return self.level + (variance * self.shift**2 / widening - np.log(widening)).sum(1) / 2


class Parabolas(NamedTuple):
    """Each window's log-likelihood, in the log odds above the measured baseline. Window 0 is before the onset."""

    level: np.ndarray  # (rows,)
    shift: np.ndarray  # (rows, 1 + windows)
    precision: np.ndarray

    @classmethod
    def around(cls, path: np.ndarray, counts: np.ndarray, draws: np.ndarray, baselines: np.ndarray) -> Parabolas:
        chance = expit(baselines[:, None] + path)
        precision = draws * chance * (1 - chance)
        slope = counts - draws * chance
        value = counts * path - draws * np.log1p(expit(baselines)[:, None] * np.expm1(path))
        return cls((value - slope * path - precision * path**2 / 2).sum(1), slope + precision * path, precision)

    def without_baseline(self, root: np.ndarray) -> Expansion:
        """Integrate out an offset of all windows, and turn to the white vector behind the response."""
        total = self.precision.sum(1, keepdims=True)
        pull = self.shift.sum(1, keepdims=True)
        after = self.precision[:, 1:]
        coupling = after @ root
        precision = root.T @ (after[..., None] * root) - coupling[:, :, None] * (coupling / total)[:, None]
        values, axes = np.linalg.eigh(precision)
        shift = self.shift[:, 1:] @ root - coupling * pull / total
        level = self.level + (pull**2 / total - np.log(total))[:, 0] / 2
        return Expansion(level, np.vecmat(shift, axes), values.clip(0), axes)

    def with_baseline(self, response: np.ndarray) -> np.ndarray:
        """The path of this (rows, windows) response, on its most probable baseline."""
        path = np.pad(response, ((0, 0), (1, 0)))
        return path + ((self.shift - self.precision * path).sum(1) / self.precision.sum(1))[:, None]


def parabolas(series: Series, windows: Windows) -> Parabolas:
    """Around each neuron's most probable path, under the size of response that suits it best."""
    hits, misses = series.baseline_counts()
    counts = np.column_stack([hits, windows.sums(series.counts)])
    draws = np.column_stack([hits + misses, windows.sums(series.draws)])
    path = np.zeros(counts.shape)
    for _ in range(_NEWTON_STEPS):
        found = Parabolas.around(path, counts, draws, series.baselines)
        alone = found.without_baseline(windows.root)
        evidence = np.stack([alone.evidence(size).reshape(series.n_neurons, -1).sum(1) for size in SIZES.values], 1)
        size = SIZES.values[evidence.argmax(1)].repeat(series.n_conditions)[:, None]
        white = np.matvec(alone.axes, size * alone.shift / (1 + size * alone.precision))
        path += (found.with_baseline(white @ windows.root.T) - path).clip(-1, 1)
    still = counts[:, 1:].sum(1) * series.baselines - draws[:, 1:].sum(1) * np.logaddexp(0, series.baselines)
    return found._replace(level=found.level + still + series.log_constant - np.log(series.baseline_variance) / 2)


class Course(NamedTuple):
    """A type's guide. In each condition the white vector behind its course is a mixture over the ``SIZES``."""

    deviation: int  # a position in DEVIATIONS
    breadths: np.ndarray  # their probabilities
    sizes: np.ndarray  # (breadths, conditions, sizes): their probabilities, given the breadth
    precision: np.ndarray  # (conditions, windows, windows): the members' potential
    shift: np.ndarray  # (conditions, windows)
    mean: np.ndarray  # (conditions, windows)
    square: np.ndarray  # (conditions, windows, windows): the second moment
    evidence: float  # the bound on its log
    weights: np.ndarray  # (2, neurons): with which each one's shift and precision are in the potential


class Courses:
    """Has the methods of ``Table`` that the search uses."""

    def __init__(self, series: Series) -> None:
        windows = Windows.over(series.counts.shape[1])
        needed = 8 * (len(DEVIATIONS.values) + 3) * len(series.counts) * windows.root.size
        memory.check(needed, "DPnSSM's table of time courses", "Fit fewer conditions or neurons at a time.")
        self.series = series
        self.windows = windows
        self.parabolas = parabolas(series, windows)
        self.expansion = alone = self.parabolas.without_baseline(windows.root)
        # The potentials, of shape (deviations, neurons, conditions x ...).
        kept = 1 / (1 + DEVIATIONS.values[:, None, None] * alone.precision)
        shape = len(kept), series.n_neurons, -1
        self.level = np.stack([alone.evidence(variance) for variance in DEVIATIONS.values]).reshape(shape).sum(2)
        self.shift = np.matvec(alone.axes, kept * alone.shift).reshape(shape)
        self.precision = np.stack([alone.axes * each[:, None] @ alone.axes.mT for each in kept * alone.precision])
        self.precision = self.precision.reshape(shape)

    def _course(self, deviation: int, precision: np.ndarray, shift: np.ndarray, weights: np.ndarray) -> Course:
        """Given its potential. The evidence is as yet minus the divergence from the prior."""
        shift = shift.reshape(self.series.n_conditions, -1)
        precision = precision.reshape(*shift.shape, -1)
        values, axes = np.linalg.eigh(precision)
        along = np.vecmat(shift, axes)[:, None]
        widening = 1 + SIZES.values[:, None] * values[:, None]
        variances = SIZES.values[:, None] / widening
        fits = (variances * along**2 - np.log(widening)).sum(2) / 2
        given_breadth, fits = _normalised(SIZES.log_prior[:, None] + fits)
        breadths, log_normaliser = _normalised(BREADTHS.log_prior + fits.sum(1))
        sizes = given_breadth.T.dot(breadths).T
        means = variances * along @ axes.mT
        mean = np.vecmat(sizes, means)
        square = means.mT * sizes[:, None] @ means + axes * np.vecmat(sizes, variances)[:, None] @ axes.mT
        evidence = log_normaliser - np.vdot(shift, mean) + np.vdot(precision, square) / 2
        return Course(deviation, breadths, given_breadth, precision, shift, mean, square, float(evidence), weights)

    @staticmethod
    def _gains(precision: np.ndarray, shift: np.ndarray, course: Course) -> tuple[np.ndarray, np.ndarray]:
        """The (neurons, gains) probabilities, and what the course adds to each neuron's log-likelihood."""
        linear = np.outer(shift @ course.mean.ravel(), GAINS.values)
        return _normalised(GAINS.log_prior + linear - np.outer(precision @ course.square.ravel(), GAINS.values**2 / 2))

    def _updated(self, deviation: int, members: np.ndarray, shares: np.ndarray, last: Course | None) -> Course:
        """One update of the members' gains, which without a ``last`` course are one, and then of the course."""
        precision, shift = self.precision[deviation, members], self.shift[deviation, members]
        weights = np.zeros((2, self.series.n_neurons))
        weights[:, members] = shares
        if last is not None:
            chances = self._gains(precision, shift, last)[0]
            # The gains and the course would trade a common factor only slowly, so the gains are centred.
            gains = GAINS.values / np.exp(shares @ chances @ np.log(GAINS.values) / shares.sum())
            weights[:, members] *= chances @ gains, chances @ gains**2
        course = self._course(deviation, weights[1, members] @ precision, weights[0, members] @ shift, weights)
        fit = shares @ (self._gains(precision, shift, course)[1] + self.level[deviation, members])
        return course._replace(evidence=float(course.evidence + fit + DEVIATIONS.log_prior[deviation]))

    def posterior(self, shares: np.ndarray, near: Course | None = None) -> Course:
        """Given (neurons,) responsibilities. ``near`` another course, the deviations can shrink by one step only."""
        members = np.flatnonzero(shares > min(1e-4, shares.max() / 2))
        updated = partial(self._updated, members=members, shares=shares[members] + 1e-300)
        by_evidence = attrgetter("evidence")
        if near is not None:
            options = range(max(near.deviation - 1, 0), near.deviation + 1)
            return max((updated(each, last=near) for each in options), key=by_evidence)
        best = updated(len(DEVIATIONS.values) // 2, last=None)
        tried: set[int] = set()
        while untried := {0, best.deviation - 1, best.deviation, best.deviation + 1} - tried - _OUTSIDE:
            # The evidence is flat among the smallest deviations, so zero goes first.
            best = max(best, updated(min(untried), last=best), key=by_evidence)
            tried.add(min(untried))
        return best

    def gains(self, neurons: np.ndarray, course: Course) -> np.ndarray:
        """(neurons, gains) their probabilities in a type."""
        return self._gains(self.precision[course.deviation, neurons], self.shift[course.deviation, neurons], course)[0]

    def expected(self, neurons: np.ndarray, course: Course) -> np.ndarray:
        """Some neurons' expected log-likelihoods in a type, with their gains integrated out."""
        which = course.deviation, neurons
        return self.level[which] + self._gains(self.precision[which], self.shift[which], course)[1]

    def predictive(self, course: Course, shares: np.ndarray) -> np.ndarray:
        """Every neuron's log predictive probability in a type, without its own part in that type's course."""
        precision = self.precision[course.deviation].reshape(-1, *course.precision.shape)
        shift = self.shift[course.deviation].reshape(-1, *course.shift.shape)
        others = course.precision - course.weights[1, :, None, None, None] * precision
        pull = course.shift - course.weights[0, :, None, None] * shift
        size = (course.breadths @ (course.sizes @ SIZES.values))[:, None, None]
        root = np.sqrt(size) * np.linalg.inv(np.linalg.cholesky(np.eye(shift.shape[2]) + size * others)).mT
        mean = np.matvec(root, np.vecmat(pull, root))
        values, axes = np.linalg.eigh(root.mT @ precision @ root)
        pushed = np.matvec(precision, mean)
        linear, square = (np.vecmat(np.vecmat(part, root), axes) for part in (shift, pushed))
        fits = []
        for gain in GAINS.values:
            widening = 1 + gain**2 * values
            doubt = (gain * linear - gain**2 * square) ** 2 / widening - np.log(widening)
            fits.append((gain * mean * (shift - gain * pushed / 2) + doubt / 2).sum((1, 2)))
        return self.level[course.deviation] + _normalised(np.stack(fits, 1) + GAINS.log_prior)[1]

    def features(self, alone: list[Course]) -> list[np.ndarray]:
        """Of the neurons' own courses, for splits to cut across: as they are, and their shapes."""
        courses = np.stack([each.mean.ravel() for each in alone])
        return [courses, courses / (np.linalg.norm(courses, axis=1, keepdims=True) + 1e-12)]

    def paths(self, neurons: np.ndarray, course: Course) -> np.ndarray:
        """(neurons, conditions, 1 + windows) their fitted log odds in a type, above the measured baselines."""
        rows = self.series.rows_of(neurons).ravel()
        gains = self.gains(neurons, course) @ GAINS.values
        followed = (gains[:, None, None] * course.mean).reshape(len(rows), -1)
        _, shift, precision, axes = (part[rows] for part in self.expansion)
        variance = DEVIATIONS.values[course.deviation]
        own = variance * (shift - precision * np.vecmat(followed, axes)) / (1 + variance * precision)
        response = (followed + np.matvec(axes, own)) @ self.windows.root.T
        paths = Parabolas(*(part[rows] for part in self.parabolas)).with_baseline(response)
        return paths.reshape(len(neurons), self.series.n_conditions, -1)
