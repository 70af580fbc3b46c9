"""What differs between sessions and spikes, but is no property of a unit: gains, noise levels and shifts.

They are read from a first sorting, in which one unit may still be several clusters. Each cluster has a mean waveform in
each session. Session by session, those are matched to the templates so far, under the gains that match most of them.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans

_SHIFTS = np.arange(-2, 3)  # in samples
_FEWEST_SPIKES = 10  # for a mean waveform
_ALIKE = 0.2  # the relative distance up to which two mean waveforms may be one unit's
_MATCH = 8.0  # nats, for a perfect one
_COMMON_SD = 0.4  # of the log gain that all channels share
_CHANNEL_SD = 0.15  # of each channel's beyond that, unless it has failed
_FAILURE = 4.0  # nats
_LEAST_WORTH = 1.0  # nats; smaller changes of gain are left to the components
_NOISE_STEP = 0.5  # of a log variance; sessions that are rounded to the same levels share their algebra
_POLISHES = 5
_DEAD = 0.01  # a channel's gain, or its noise variance over the usual


def shifted(waveforms: np.ndarray, shifts: np.ndarray | np.integer | int) -> np.ndarray:
    """Each of (..., samples, channels) waveforms later by some samples; what leaves the window wraps around."""
    if not np.any(shifts):
        return waveforms
    source = (np.arange(waveforms.shape[-2]) - np.broadcast_to(shifts, waveforms.shape[:-2])[..., None])[..., None]
    return np.take_along_axis(waveforms, source % waveforms.shape[-2], -2)


class Calibration(NamedTuple):
    gains: np.ndarray  # (sessions, channels); one on a dead channel
    precisions: np.ndarray  # the same shape: of the noise after dividing by the gains, over the usual
    templates: np.ndarray  # (templates, samples, channels), by which spikes are aligned
    chances: np.ndarray  # of each of the shifts
    noise: np.ndarray | None = None  # (channels,) the usual variance

    @classmethod
    def none(cls, sessions: int, templates: np.ndarray) -> Calibration:
        ones = np.ones((sessions, templates.shape[2]))
        return cls(ones, ones, templates, 1.0 * (_SHIFTS == 0))

    @property
    def has_shifts(self) -> bool:
        return bool(self.chances[_SHIFTS != 0].any())

    def shifts(self, spikes: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The most probable one for each spike, as some template of some amplitude in white noise."""
        assert self.noise is not None
        possible = np.flatnonzero(self.chances)
        shapes = np.stack([shifted(self.templates, shift) for shift in _SHIFTS[possible]])
        flat = shapes.reshape(-1, spikes[0].size)
        weights = (~np.isnan(spikes) * (self.precisions / self.noise)[days, None]).reshape(len(spikes), -1)
        values = np.nan_to_num(spikes / self.gains[days, None]).reshape(len(spikes), -1)
        fits = ((weights * values) @ flat.T).clip(0) ** 2 / (2 * weights @ flat.T**2 + 1e-300)
        return _SHIFTS[possible][
            (fits.reshape(-1, *shapes.shape[:2]).max(2) + np.log(self.chances[possible])).argmax(1)
        ]

    def for_days(self, days: list[int | np.ndarray], templates: np.ndarray) -> Calibration | None:
        """Each day is a known session's row, or some spikes of a new one, which are matched to the fit's templates."""
        rows = []
        for day in days:
            if isinstance(day, int):
                rows.append((self.gains[day], self.precisions[day]))
                continue
            means = _Means.of(day, _rough_labels(day, 2 * len(templates)))
            gains = _best_gains(means, templates, np.ones(templates.shape[::2]), [])
            usual = np.full(len(gains), np.median(means.noise)) if self.noise is None else self.noise
            gains, precisions = _rounded(gains, means.noise, usual)
            rows.append((gains, 1.0 * (precisions > 0) if self.noise is None else precisions))
        gains, precisions = map(np.array, zip(*rows, strict=True))
        return self._replace(gains=gains, precisions=precisions).if_needed()

    def if_needed(self) -> Calibration | None:
        return self if self.has_shifts or (self.gains != 1).any() or (self.precisions != 1).any() else None


def _rough_labels(spikes: np.ndarray, clusters: int) -> np.ndarray:
    clusters = max(min(clusters, len(spikes) // (3 * _FEWEST_SPIKES)), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about duplicates
        return KMeans(clusters, n_init=1, random_state=0).fit_predict(np.nan_to_num(spikes).reshape(len(spikes), -1))


class _Means(NamedTuple):
    """Of the clusters in one session, largest first."""

    waveforms: np.ndarray  # (clusters, samples, channels)
    sizes: np.ndarray
    noise: np.ndarray  # (channels,) the variance around them; NaN without any

    @classmethod
    def of(cls, spikes: np.ndarray, labels: np.ndarray) -> _Means:
        sizes = np.bincount(labels)
        kept = np.argsort(-sizes, kind="stable")[: np.sum(sizes >= _FEWEST_SPIKES)]
        if not len(kept):
            return cls(spikes[:0], sizes[:0], np.full(spikes.shape[2], np.nan))
        members = [np.ma.masked_invalid(spikes[labels == label]) for label in kept]
        means = np.array([each.mean(0).filled(0) for each in members])
        variances = np.array([np.median(each.var(0, ddof=1).filled(0), 0) for each in members])
        return cls(means, sizes[kept], np.quantile(variances, 0.5, 0, method="inverted_cdf", weights=sizes[kept]))


def _matches(means: _Means, gains: np.ndarray, templates: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(clusters, templates, shifts) how alike they are, from 1 down, on the channels on which the template is known."""
    expected = np.stack([shifted(templates * gains, shift) for shift in _SHIFTS], 1) * known[:, None, None]
    power = np.square(expected[:, 0]).sum((1, 2))[:, None] + 1e-300
    own = np.square(means.waveforms).sum(1) - templates.shape[1] * means.noise / means.sizes[:, None]
    squares = (own @ known.T)[..., None] - 2 * np.tensordot(means.waveforms, expected, ((1, 2), (2, 3))) + power
    return 1 - squares.clip(0) / power / _ALIKE**2


def _regressed(waveforms: np.ndarray, templates: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The gains between (pairs, samples, channels) waveforms. A channel that says little gets the common one."""
    crossed, power = (((part * templates).sum(1) * known).sum(0) for part in (waveforms, templates))
    ridge = 0.01 * power.mean() + 1e-300
    return ((crossed + ridge * crossed.sum() / (power.sum() + 1e-300)) / (power + ridge)).clip(_DEAD / 2)


def _best_gains(means: _Means, templates: np.ndarray, known: np.ndarray, guesses: list[np.ndarray]) -> np.ndarray:
    """Each pair of a cluster and a template proposes gains. Those win whose matches outweigh their prior most."""
    ones = np.ones(templates.shape[2])
    is_live = ~(means.noise < _DEAD * np.median(means.noise))
    known = known * is_live

    def worth(gains: np.ndarray) -> float:
        common = np.median(np.log(gains))
        apart = np.minimum(((np.log(gains) - common) / _CHANNEL_SD) ** 2 / 2, _FAILURE) @ is_live
        best = _matches(means, gains, templates, known).max(2).clip(0)
        return float(_MATCH * min(best.max(0).sum(), best.max(1).sum()) - apart - (common / _COMMON_SD) ** 2 / 2)

    if not len(means.sizes) or not len(templates):
        return ones
    pairs = np.ndindex(len(means.sizes), len(templates))
    proposals = [_regressed(means.waveforms[[k]], templates[[j]], known[[j]]) for k, j in pairs]
    gains = max([ones, *guesses, *proposals], key=worth)
    for _ in range(2):
        matches = _matches(means, gains, templates, known).reshape(len(means.sizes), -1)
        template, shift = np.divmod(matches.argmax(1), len(_SHIFTS))
        weights = matches.max(1).clip(0) * means.sizes
        if weights.any():
            aligned = shifted(templates[template], _SHIFTS[shift])
            gains = _regressed(means.waveforms, aligned, known[template] * weights[:, None])
    return gains if worth(gains) > worth(ones) + _LEAST_WORTH else ones


def _polished(spikes: np.ndarray, gains: np.ndarray, templates: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The gains under which each spike fits its nearest template. The first sorting may have joined two units."""
    shapes = np.concatenate([shifted(templates, shift) for shift in _SHIFTS])
    values = np.nan_to_num(spikes)
    for _ in range(_POLISHES):
        expected = (shapes * gains).reshape(len(shapes), -1)
        nearest = (np.square(expected).sum(1) - 2 * values.reshape(len(values), -1) @ expected.T).argmin(1)
        gains = _regressed(values, shapes[nearest] * ~np.isnan(spikes), known[nearest % len(known)])
    return gains


def _rounded(gains: np.ndarray, noise: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One session's gains and precisions."""
    is_dead = (gains < _DEAD) | (noise < _DEAD * usual * gains**2)
    gains = np.where(is_dead, 1.0, gains)
    ratios = np.nan_to_num(np.log((usual * gains**2 + 1e-300) / (noise + 1e-300)))
    return gains, np.exp(_NOISE_STEP * np.round(ratios / _NOISE_STEP)) * ~is_dead


def calibrated(spikes: np.ndarray, days: np.ndarray, labels: np.ndarray, used: np.ndarray) -> Calibration | None:
    """From a first sorting of the ``used`` (spikes, samples, channels); None if they need no calibration."""
    sessions = [_Means.of(spikes[used & (days == day)], labels[used & (days == day)]) for day in range(days.max() + 1)]
    if not any(len(means.sizes) for means in sessions):
        return None
    noise = np.array([means.noise for means in sessions])
    is_live = ~(noise < _DEAD * np.nanmax(noise, 0))
    gains = np.ones(noise.shape)
    templates, known = spikes[:0], is_live[:0]
    counts = np.zeros(len(_SHIFTS))
    # The session whose weakest channel is strongest has no failed one, and goes first; then its neighbours in time.
    power = np.array(
        [means.sizes @ np.square(means.waveforms).sum(1) / max(means.sizes.sum(), 1) for means in sessions]
    )
    first = (power / (power.max(0) + 1e-300)).min(1).argmax()
    for day in sorted(range(len(sessions)), key=lambda day: abs(day - first)):
        means = sessions[day]
        gains[day] = _best_gains(means, templates, known, [gains[day - np.sign(day - first)]])
        seen = is_live[day] & (gains[day] > _ALIKE)
        taken = set()  # two clusters that match in one way are two units, since the first sorting has kept them apart
        for k, size in enumerate(means.sizes):
            matches = np.pad(_matches(means, gains[day], templates, known & seen)[k], ((1, 0), (0, 0)))
            matches[0, _SHIFTS == 0] = 1e-9  # a new template
            template, shift = np.unravel_index(matches.argmax(), matches.shape)
            counts[shift] += size
            if template == 0 or (template, shift) in taken:
                new = shifted(means.waveforms[[k]], -_SHIFTS[shift]) * seen / gains[day]
                templates, known = np.concatenate([templates, new]), np.concatenate([known, seen[None]])
            taken.add((template or len(templates), shift))
        if (gains[day] != 1).any():
            gains[day] = _polished(spikes[used & (days == day)], gains[day], templates, known & is_live[day])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a channel that never has any noise
        usual = np.nan_to_num(np.nanmedian(np.where(is_live, noise / gains**2, np.nan), 0)) + 1e-12
    gains, precisions = map(
        np.array, zip(*(_rounded(*each, usual) for each in zip(gains, noise, strict=True)), strict=True)
    )
    return Calibration(gains, precisions, templates, counts / counts.sum(), usual).if_needed()
