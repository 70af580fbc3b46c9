"""Judging a clustering: prediction of held-out data, stability, and agreement between fits."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import ParameterGrid

from torchclust._utils import jobs, summaries
from torchclust._utils.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_choice,
    check_integer,
    outside_package,
)
from torchclust._utils.jobs import Parcel
from torchclust._utils.metrics import gain_in_bits
from torchclust._utils.types import Shaped, Unchecked
from torchclust.base._estimator import Estimator
from torchclust.base._spiking import SpikingEstimator
from torchclust.base._views import SpikingView
from torchclust.data._arrays import as_masks, as_trials
from torchclust.data._patterns import Pattern
from torchclust.data._recording import Recording, events, masked, store
from torchclust.findings._chance import LEVEL, in_words
from torchclust.models.mixdpfa.estimator import MixDPFA

__all__ = [
    "Comparison",
    "Stability",
    "Validation",
    "bits_per_spike",
    "compare_fits",
    "compare_groupings",
    "cross_validate",
    "hold_out",
    "stability",
]

_BLOCK_BINS = 40
_ENOUGH_TRIALS = 10
_QUARTERS = 4
_MOST_DRAWS = 1 << 22
_FEWEST_COLUMNS = 500


def _blocks(recording: Recording) -> np.ndarray:
    """Number the stretches that are held out together: whole trials where there are enough, else runs of bins."""
    if recording.n_trials >= _ENOUGH_TRIALS:
        return np.repeat(np.arange(recording.n_trials), store(recording).lengths)
    return np.arange(recording.n_bins) // max(1, min(_BLOCK_BINS, recording.n_bins // _ENOUGH_TRIALS))


def _draws(recording: Recording, kind: str, seed: int | None) -> tuple[np.ndarray, np.ndarray]:
    """A uniform number per neuron and stretch that is held out together; and each bin's stretch.

    In a large recording, speckles draw on a limited number of columns, so that no array has the recording's size.
    """
    check_choice("kind", kind, ("blocks", "speckled"))
    rng = np.random.default_rng(seed)
    columns = _blocks(recording) if kind == "blocks" else np.arange(recording.n_bins)
    if kind == "speckled" and recording.n_bins > (most := max(_MOST_DRAWS // recording.n_neurons, _FEWEST_COLUMNS)):
        columns = rng.integers(most, size=recording.n_bins)
    return rng.random((recording.n_neurons, columns.max() + 1), np.float32), columns


def hold_out(
    recording: Recording, kind: str = "blocks", fraction: float = 0.2, seed: int | None = 0
) -> tuple[Recording, Shaped]:
    """Hide part of each neuron's data. Returns the recording to fit, and the mask of what is hidden.

    Parameters
    ----------
    kind
        ``"blocks"`` hides whole trials, or runs of 40 bins, which only other neurons can predict. ``"speckled"``
        hides single bins, which a neuron's own neighbouring bins predict as well.
    """
    if not 0 < fraction < 1:
        raise InputError(f"fraction={fraction!r} cannot be used. Give a share between 0 and 1, such as 0.2.")
    draws, columns = _draws(recording, kind, seed)
    hidden = Pattern(draws < fraction, columns)
    return masked(recording, ~hidden), store(recording).shaped(hidden.at(slice(None)))


def _bits(recording: Recording, rates: Callable[[slice], np.ndarray], hidden: Callable[[slice], np.ndarray]) -> float:
    """A stretch of bins at a time. The rates are in the models' unit."""
    visible, exposure = np.zeros((2, recording.n_neurons, 1))
    spikes = 0.0
    for bins, counts, seen in store(recording).pieces():
        train = seen & ~hidden(bins)
        visible += counts.sum(1, where=train, keepdims=True, dtype=np.float64)
        exposure += train.sum(1, keepdims=True)
        spikes += float(counts.sum(where=~train, dtype=np.float64))
    if not spikes:
        raise InputError(
            "The hidden part holds no spikes. Give the whole recording, not the one that was fitted, or hide more."
        )
    reference = (visible + 0.5) / np.maximum(exposure, 1)
    pieces = store(recording).pieces()
    return (
        sum(gain_in_bits(counts, rates(bins), reference, seen & hidden(bins)) for bins, counts, seen in pieces) / spikes
    )


def bits_per_spike(recording: Recording, rates: Shaped, hidden: Shaped) -> float:
    """The Poisson log-likelihood of the hidden counts, above that of each neuron's mean visible rate.

    ``rates`` and ``hidden`` are shaped like the recording's counts. For optical activity, the rates predict its
    ``events``, and the result is in bits per typical event.
    """
    predicted, mask = (
        trials[0] if len(trials) == 1 else np.concatenate(trials, axis=1)
        for trials in (as_trials(rates, "rates")[0], as_masks(hidden, store(recording).trials))
    )
    if predicted.shape != mask.shape:
        raise InputError(
            f"rates has {predicted.shape[0]} neurons and {predicted.shape[1]} bins. Shape it like the counts."
        )
    scale = events(recording).scale[:, None]
    return _bits(recording, lambda bins: predicted[:, bins] / scale, lambda bins: mask[:, bins] > 0)


@dataclass(frozen=True)
class Validation:
    """Held-out bits per spike of several settings, on the same folds.

    Attributes
    ----------
    settings : list
        What was compared.
    scores : array of shape (settings, folds)
    """

    settings: list[Any]
    scores: np.ndarray

    @property
    def best(self) -> Unchecked:
        """The setting with the highest mean score."""
        return self.settings[int(self.scores.mean(1).argmax())]

    def __str__(self) -> str:
        return "\n".join(
            f"{row.mean():7.3f} bits/spike  {setting}" for setting, row in zip(self.settings, self.scores, strict=True)
        )


class _Refit(NamedTuple):
    labels: np.ndarray
    converged: bool
    bits: float | None


def _refit(
    estimator: SpikingEstimator, parcel: Parcel[Recording], visible: Pattern, labels: Unchecked, scored: bool
) -> _Refit:
    recording = parcel.opened()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # about neurons that are short of data only because some is hidden
        warnings.simplefilter("ignore", ConvergenceWarning)  # a worker's would reach nobody
        fit = clone(estimator).fit(masked(recording, visible), labels=labels)

    def rates(bins: slice) -> np.ndarray:
        return SpikingView(fit).rates(np.arange(bins.start, bins.stop))

    return _Refit(fit.labels_, fit.converged_, _bits(recording, rates, (~visible).at) if scored else None)


def _refits(
    recording: Recording, tasks: list[tuple[Estimator, Pattern, Unchecked]], scored: bool, n_jobs: int | None
) -> list[_Refit]:
    """For each estimator, the part that it may see, and any known labels."""
    calls = [(clone(model), Parcel(recording), visible, labels, scored) for model, visible, labels in tasks]
    found = list(jobs.mapped(_refit, calls, n_jobs))
    if unfinished := sum(not refit.converged for refit in found):
        message = f"{unfinished} of {len(found)} refits have not converged, so these figures are rough."
        warnings.warn(message, ConvergenceWarning, stacklevel=outside_package())
    return found


def _validate(
    candidates: list[tuple[Any, Any]], recording: Recording, folds: int, kind: str, seed: int | None, n_jobs: int | None
) -> np.ndarray:
    check_integer("folds", folds, 1)
    draws, columns = _draws(recording, kind, seed)
    fold = (draws * (folds if folds > 1 else 5)).astype(np.int16)
    patterns = [Pattern(fold != number, columns) for number in range(folds)]
    tasks = [(model, visible, labels) for model, labels in candidates for visible in patterns]
    return np.array([refit.bits for refit in _refits(recording, tasks, True, n_jobs)]).reshape(len(candidates), folds)


def cross_validate(
    estimator: Estimator,
    recording: Recording,
    grid: Mapping[str, Sequence[Any]],
    folds: int = 5,
    kind: str = "blocks",
    seed: int | None = 0,
    *,
    n_jobs: int | None = None,
) -> Validation:
    """Score every combination of the options in ``grid``, such as ``{"latent_dim": [1, 2, 3]}``.

    With ``folds=1``, one fifth of the data is held out once. ``kind`` is as in ``hold_out``. ``n_jobs`` fits run
    at a time, through joblib: -1 is all cores, and ``joblib.parallel_config`` chooses a backend such as Dask.
    """
    settings = list(ParameterGrid(dict(grid)))
    candidates = [(clone(estimator).set_params(**options), None) for options in settings]
    return Validation(settings, _validate(candidates, recording, folds, kind, seed, n_jobs))


def compare_groupings(
    recording: Recording,
    labels: Unchecked = None,
    estimator: Estimator | None = None,
    folds: int = 1,
    kind: str = "blocks",
    seed: int | None = 0,
    *,
    n_jobs: int | None = None,
) -> Validation:
    """Score the inferred clustering, one population, and the given labels if any (Wei et al., Figure 4F).

    ``estimator`` supplies the options; by default it is ``MixDPFA(seed=seed)``. The rest is as in ``cross_validate``.
    """
    estimator = MixDPFA(seed=seed) if estimator is None else estimator
    free = clone(estimator).set_params(n_clusters=None)
    candidates = {"clusters": (estimator, None), "one population": (free, np.zeros(recording.n_neurons))}
    if labels is not None:
        candidates["given labels"] = free, labels
    return Validation(list(candidates), _validate(list(candidates.values()), recording, folds, kind, seed, n_jobs))


@dataclass(frozen=True)
class Stability:
    """How well a clustering comes back in refits on halves of the data.

    Attributes
    ----------
    neurons : array of shape (neurons,)
        The share of refits in which the neuron lay in a cluster that matches its own.
    clusters : array of shape (clusters,)
        The mean Jaccard index between the cluster and the one most like it in a refit.
    halves : array of shape (splits,)
        The adjusted Rand index between the refits on the two halves of each split.
    """

    neurons: np.ndarray
    clusters: np.ndarray
    halves: np.ndarray


def stability(
    fit: SpikingEstimator, recording: Recording, splits: int = 2, seed: int | None = 0, *, n_jobs: int | None = None
) -> Stability:
    """Refit on both halves of several random splits of the trials or blocks of time, ``n_jobs`` at a time."""
    check_integer("splits", splits, 1)
    if not isinstance(fit, SpikingEstimator):
        raise InputError("stability is for fits of a Recording. Judge a sorting by isolation_ and merge_candidates_.")
    SpikingView(fit).check_same_neurons(recording)
    rng = np.random.default_rng(seed)
    blocks = _blocks(recording)
    tasks: list[tuple[Estimator, Pattern, None]] = []
    for _ in range(splits):
        half = (rng.integers(2, size=blocks[-1] // 2 + 1)[blocks // 2] + blocks) % 2 == 0  # one of each two neighbours
        tasks += [(fit, Pattern.of_bins(part), None) for part in (half, ~half)]
    samples = np.array([refit.labels for refit in _refits(recording, tasks, False, n_jobs)])
    neurons = summaries.membership(samples, fit.labels_)[np.arange(recording.n_neurons), fit.labels_]
    clusters = np.mean([summaries.overlap(fit.labels_, sample).max(1) for sample in samples], axis=0)
    return Stability(
        neurons, clusters, np.array([adjusted_rand_score(*pair) for pair in samples.reshape(splits, 2, -1)])
    )


@dataclass(frozen=True, repr=False)
class Comparison:
    """Two fits on the units that they share (Wei et al., Figure 4E).

    Attributes
    ----------
    ari : float
        The adjusted Rand index of the two partitions.
    unit_ids : array of shape (units,)
        The shared units, sorted by their clusters in the first fit, then in the second.
    similarities : two arrays of shape (units, units)
        Each fit's similarity matrix, both in that order.
    matches : dict
        The cluster of the second fit that is paired with each cluster of the first, where one is.
    within, between : float or None
        Given the recordings, the mean ARI between refits on quarters of one of them, and of different ones.
    p_value : float or None
        The share of the 35 ways to deal the eight quarters to two recordings in which those differ as much.
    """

    ari: float
    unit_ids: np.ndarray
    similarities: tuple[np.ndarray, np.ndarray]
    matches: dict[int, int]
    within: float | None = None
    between: float | None = None
    p_value: float | None = None

    def __repr__(self) -> str:
        agreement = f"On their {len(self.unit_ids):,} shared units, the two fits agree with an ARI of {self.ari:.2f}."
        if self.p_value is None:
            return f"{agreement} Give the two recordings too, to learn whether that is less than within one."
        verdict = "has changed" if self.p_value <= LEVEL else "is not shown to have changed"
        return (
            f"The grouping {verdict}: quarters of the two recordings agree with an ARI of {self.between:.2f}, and "
            f"quarters of one with {self.within:.2f} ({in_words(self.p_value)}). {agreement}"
        )


def _quarter(fit: SpikingEstimator, parcel: Parcel[Recording], bins: np.ndarray) -> np.ndarray:
    """The labels of a refit, with one of its own for each independent neuron."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        recording = parcel.opened()
        refit = fit.fit(masked(recording, Pattern.of_bins(np.isin(np.arange(recording.n_bins), bins))))
    return np.where(getattr(refit, "independent_", False), -1 - np.arange(len(refit.labels_)), refit.labels_)


def _change(
    fits: Sequence[Estimator], recordings: Sequence[Unchecked], rows: Sequence[np.ndarray], n_jobs: int | None
) -> tuple[float, float, float]:
    """If nothing has changed, the eight quarters are alike, so that dealing them anew is an exact test."""
    for fit, recording in zip(fits, recordings, strict=True):
        if not isinstance(fit, SpikingEstimator) or recording is None:
            raise InputError("A test of change needs two fits of a Recording, and both recordings. Give both, or none.")
        SpikingView(fit).check_same_neurons(recording)
    quarters = [np.array_split(np.flatnonzero(store(each).any_observed), _QUARTERS) for each in recordings]
    length = min(len(each[-1]) for each in quarters)  # a longer one would be fitted better
    calls = [
        (clone(fit), Parcel(recording), bins[:length])
        for fit, recording, some in zip(fits, recordings, quarters, strict=True)
        for bins in some
    ]
    labels = [each[rows[number // _QUARTERS]] for number, each in enumerate(jobs.mapped(_quarter, calls, n_jobs))]
    first, second = np.triu_indices(len(labels), 1)
    agreement = np.array([adjusted_rand_score(labels[a], labels[b]) for a, b in zip(first, second, strict=True)])
    dealt = np.array(
        [np.isin(range(len(labels)), (0, *rest)) for rest in combinations(range(1, len(labels)), _QUARTERS - 1)]
    )
    is_across = dealt[:, first] != dealt[:, second]
    between = is_across @ agreement / is_across.sum(1)
    return float(agreement[~is_across[0]].mean()), float(between[0]), float(np.mean(between <= between[0] + 1e-9))


def compare_fits(
    first: Estimator,
    second: Estimator,
    first_recording: Recording | None = None,
    second_recording: Recording | None = None,
    *,
    n_jobs: int | None = None,
) -> Comparison:
    """Compare fits of different epochs, days, stimuli or chains. Units are paired by their ids.

    Given the fits' recordings, it tests whether the two differ by more than the parts of one do. That takes a refit on
    each quarter of each, ``n_jobs`` at a time.
    """
    _, ours, theirs = np.intersect1d(first.unit_ids_.astype(str), second.unit_ids_.astype(str), return_indices=True)
    if len(ours) < 2:
        raise InputError(f"The two fits share {len(ours)} unit ids. Compare fits of the same units, with the same ids.")
    order = np.lexsort((ours, second.labels_[theirs], first.labels_[ours]))
    ours = ours[order]
    theirs = theirs[order]
    overlap = summaries.overlap(first.labels_[ours], second.labels_[theirs])
    matches = {int(a): int(b) for a, b in zip(*linear_sum_assignment(-overlap), strict=True) if overlap[a, b] > 0}
    similarities = first.similarity_[np.ix_(ours, ours)], second.similarity_[np.ix_(theirs, theirs)]
    recordings = first_recording, second_recording
    change = () if recordings == (None, None) else _change((first, second), recordings, (ours, theirs), n_jobs)
    return Comparison(
        float(adjusted_rand_score(first.labels_[ours], second.labels_[theirs])),
        first.unit_ids_[ours],
        similarities,
        matches,
        *change,
    )
