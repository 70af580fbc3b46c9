"""The model's data and prior: per neuron and condition, a binomial series after the onset, and a baseline before it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

JUMP_SD = 2.0
LOG_VARIANCE_RANGE = -15.0, 0.0
_EVERY_STEP = 24  # up to here each step is a possible latency; later ones lie a 24th of their size apart
_SHORT_LATENCY = 0.05  # of the longest; beyond it, the prior is uniform in the logarithm
# The prior probabilities of the paper's jump at the onset, and of no response. The rest is spread over the latencies.
_AT_ONCE = _NEVER = 1 / 3
GAIN_SD = 0.4  # of its logarithm
_WINDOWS = 24
_TIME_SCALES = 0.1, 1.0  # of a course's fast and slow halves, where time runs from 0 to 1 as its square root


class Series(NamedTuple):
    """A row per neuron and condition, the conditions of one neuron together."""

    counts: np.ndarray  # (rows, steps): y in eq. (4), over the inflation
    draws: np.ndarray  # (rows, steps): R times M, over the inflation; zero where nothing was observed
    baselines: np.ndarray  # (rows,): x_0
    baseline_variance: np.ndarray  # (rows,): psi_0
    inflation: np.ndarray | None = None  # (rows,): the counts' variance between trials, over the binomial's
    n_conditions: int = 1

    @property
    def n_neurons(self) -> int:
        return len(self.counts) // self.n_conditions

    @property
    def scale(self) -> np.ndarray:
        """(rows, 1) what turns ``counts`` and ``draws`` back into whole numbers."""
        return (np.ones(len(self.counts)) if self.inflation is None else self.inflation)[:, None]

    @property
    def log_constant(self) -> np.ndarray:
        """Each row's binomial coefficients."""
        counts = self.counts * self.scale
        draws = self.draws * self.scale
        return ((gammaln(draws + 1) - gammaln(counts + 1) - gammaln(draws - counts + 1)) / self.scale).sum(1)

    def rows_of(self, neurons: np.ndarray) -> np.ndarray:
        """With one more axis, of the conditions."""
        return neurons[..., None] * self.n_conditions + np.arange(self.n_conditions)

    def with_steps(self, steps: int) -> Series:
        """Cut to this length, or filled up with unobserved steps."""
        missing = (0, 0), (0, max(steps - self.counts.shape[1], 0))
        counts, draws = (np.pad(part[:, :steps], missing) for part in self[:2])
        return self._replace(counts=counts, draws=draws)

    def baseline_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The spikes and the misses whose Beta distribution has the baseline's mode and curvature."""
        odds = np.exp(self.baselines)
        return (1 + odds) / self.baseline_variance, (1 + 1 / odds) / self.baseline_variance

    def delayed(self, rows: np.ndarray, latencies: np.ndarray) -> tuple[Series, np.ndarray]:
        """Some rows with their onsets moved, so that the steps before join the baseline; and those steps' likelihood.

        That leaves out their binomial coefficients. The series keep their length: unobserved steps fill the end.
        """
        steps = np.arange(self.counts.shape[1])
        is_early = steps < latencies[:, None]
        spikes = self.counts[rows].sum(1, where=is_early)
        failures = self.draws[rows].sum(1, where=is_early) - spikes
        hits, misses = (part[rows] for part in self.baseline_counts())
        early_fit = betaln(hits + spikes, misses + failures) - betaln(hits, misses)
        hits = hits + spikes
        misses = misses + failures
        source = steps + latencies[:, None]
        counts, draws = (part[rows[:, None], source % len(steps)] * (source < len(steps)) for part in self[:2])
        return Series(counts, draws, np.log(hits / misses), 1 / hits + 1 / misses, self.scale[rows, 0]), early_fit


class Latencies(NamedTuple):
    """The prior over latencies. One as long as the series is no response at all."""

    steps: np.ndarray
    log_prior: np.ndarray
    responds: np.ndarray  # false for that one

    @classmethod
    def up_to(cls, longest: int, length: int) -> Latencies:
        """With a longest of zero, it is the paper's: a jump at the onset."""
        if not longest:
            return cls(np.zeros(1, np.int64), np.zeros(1), np.ones(1, bool))
        steps = [0]
        while (later := steps[-1] + max(1, round(steps[-1] / _EVERY_STEP))) <= longest:
            steps.append(later)
        mass = np.diff(np.log(np.array([*steps, later]) + max(_SHORT_LATENCY * longest, 1)))
        mass = np.append((1 - _AT_ONCE - _NEVER) * mass / mass.sum(), _NEVER)
        mass[0] += _AT_ONCE
        return cls(np.array([*steps, length]), np.log(mass), np.arange(len(mass)) < len(steps))


class Grid(NamedTuple):
    """A prior on a few values."""

    values: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Grid:
        return cls(values, np.log(weights / weights.sum()))


_LOG_GAINS = np.linspace(-3, 3, 25)  # in standard deviations
GAINS = Grid.of(np.exp(GAIN_SD * _LOG_GAINS), np.exp(-(_LOG_GAINS**2) / 2))
# Variances in log odds: of a type's course in one condition, and of its members' deviations.
_SIZES = np.append(0, np.geomspace(0.02, 5, 6))
# The chance that a type responds to any one condition; and for each such chance, the prior on the sizes.
BREADTHS = Grid.of(np.array([1e-9, 0.1, 0.5, 1 - 1e-9]), np.ones(4))
SIZES = Grid(_SIZES, np.log([np.append(1 - chance, np.full(6, chance / 6)) for chance in BREADTHS.values]))
DEVIATIONS = Grid.of(np.append(0, np.geomspace(0.003, 3, 7)), np.append(7, np.ones(7)))


class Windows(NamedTuple):
    """The stretches after the onset within which a time course is constant. They widen as the square root of time."""

    starts: np.ndarray  # in steps
    root: np.ndarray  # (windows, windows): the Cholesky factor of a course's correlations

    @classmethod
    def over(cls, steps: int) -> Windows:
        edges = np.unique(np.round(steps * np.linspace(0, 1, _WINDOWS + 1) ** 2).astype(np.int64))
        position = np.sqrt((edges[:-1] + edges[1:]) / 2 / steps)
        apart = np.abs(position[:, None] - position)
        return cls(edges[:-1], np.linalg.cholesky(np.mean([np.exp(-apart / scale) for scale in _TIME_SCALES], 0)))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From (rows, steps) to (rows, windows)."""
        return np.add.reduceat(values, self.starts, axis=1)

    def of_steps(self, steps: int) -> np.ndarray:
        """(steps,) the window of each."""
        return np.searchsorted(self.starts, np.arange(steps), "right") - 1
