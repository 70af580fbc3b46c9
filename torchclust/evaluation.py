"""Judging a clustering: prediction of held-out data, stability, and agreement between fits."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import ParameterGrid

from torchclust._utils import summaries
from torchclust._utils.errors import DataWarning, InputError, check_choice, check_integer
from torchclust._utils.metrics import gain_in_bits
from torchclust._utils.types import Shaped, Unchecked
from torchclust.base._estimator import Estimator
from torchclust.base._spiking import SpikingEstimator
from torchclust.base._views import SpikingView
from torchclust.data._arrays import as_masks, as_trials
from torchclust.data._recording import Recording, events, masked, store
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


def _blocks(recording: Recording) -> np.ndarray:
    """Number the stretches that are held out together: whole trials where there are enough, else runs of bins."""
    if recording.n_trials >= _ENOUGH_TRIALS:
        return np.repeat(np.arange(recording.n_trials), store(recording).lengths)
    return np.arange(recording.n_bins) // max(1, min(_BLOCK_BINS, recording.n_bins // _ENOUGH_TRIALS))


def _draws(recording: Recording, kind: str, seed: int | None) -> np.ndarray:
    """A uniform number per neuron and bin, constant within the stretches that are held out together."""
    check_choice("kind", kind, ("blocks", "speckled"))
    columns = _blocks(recording) if kind == "blocks" else np.arange(recording.n_bins)
    return np.random.default_rng(seed).random((recording.n_neurons, columns[-1] + 1), np.float32)[:, columns]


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
    hidden = _draws(recording, kind, seed) < fraction
    return masked(recording, ~hidden), store(recording).shaped(hidden)


def bits_per_spike(recording: Recording, rates: Shaped, hidden: Shaped) -> float:
    """The Poisson log-likelihood of the hidden counts, above that of each neuron's mean visible rate.

    ``rates`` and ``hidden`` are shaped like the recording's counts. For optical activity, the rates predict its
    ``events``, and the result is in bits per typical event.
    """
    predicted, mask = (
        np.concatenate(trials, axis=1)
        for trials in (as_trials(rates, "rates")[0], as_masks(hidden, store(recording).trials))
    )
    if predicted.shape != mask.shape:
        raise InputError(
            f"rates has {predicted.shape[0]} neurons and {predicted.shape[1]} bins. Shape it like the counts."
        )
    counts, seen = store(recording).read(slice(None), 0, recording.n_bins)
    test = seen & (mask > 0)
    train = seen & (mask == 0)
    if not (spikes := counts.sum(where=test, dtype=np.float64)):
        raise InputError(
            "The hidden part holds no spikes. Give the whole recording, not the one that was fitted, or hide more."
        )
    reference = (counts.sum(1, where=train, keepdims=True, dtype=np.float64) + 0.5) / np.maximum(
        train.sum(1, keepdims=True), 1
    )
    return gain_in_bits(counts, predicted / events(recording).scale[:, None], reference, test) / float(spikes)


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


def _refit(estimator: Estimator, recording: Recording, labels: Unchecked = None) -> SpikingEstimator:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # about neurons that are short of data only because some is hidden
        return clone(estimator).fit(recording, labels=labels)


def _validate(
    candidates: list[tuple[Any, Any]], recording: Recording, folds: int, kind: str, seed: int | None
) -> np.ndarray:
    check_integer("folds", folds, 1)
    fold = (_draws(recording, kind, seed) * (folds if folds > 1 else 5)).astype(np.int16)
    scores = np.zeros((len(candidates), folds))
    for number in range(folds):
        visible = masked(recording, fold != number)
        hidden = store(recording).shaped(fold == number)
        scores[:, number] = [
            bits_per_spike(recording, _refit(model, visible, labels).rates_, hidden) for model, labels in candidates
        ]
    return scores


def cross_validate(
    estimator: Estimator,
    recording: Recording,
    grid: Mapping[str, Sequence[Any]],
    folds: int = 5,
    kind: str = "blocks",
    seed: int | None = 0,
) -> Validation:
    """Score every combination of the options in ``grid``, such as ``{"latent_dim": [1, 2, 3]}``.

    With ``folds=1``, one fifth of the data is held out once. ``kind`` is as in ``hold_out``.
    """
    settings = list(ParameterGrid(dict(grid)))
    return Validation(
        settings,
        _validate(
            [(clone(estimator).set_params(**options), None) for options in settings], recording, folds, kind, seed
        ),
    )


def compare_groupings(
    recording: Recording,
    labels: Unchecked = None,
    estimator: Estimator | None = None,
    folds: int = 1,
    kind: str = "blocks",
    seed: int | None = 0,
) -> Validation:
    """Score the inferred clustering, one population, and the given labels if any (Wei et al., Figure 4F).

    ``estimator`` supplies the options; by default it is ``MixDPFA(seed=seed)``.
    """
    estimator = MixDPFA(seed=seed) if estimator is None else estimator
    free = clone(estimator).set_params(n_clusters=None)
    candidates = {"clusters": (estimator, None), "one population": (free, np.zeros(recording.n_neurons))}
    if labels is not None:
        candidates["given labels"] = free, labels
    return Validation(list(candidates), _validate(list(candidates.values()), recording, folds, kind, seed))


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


def stability(fit: SpikingEstimator, recording: Recording, splits: int = 2, seed: int | None = 0) -> Stability:
    """Refit on both halves of several random splits of the trials or blocks of time."""
    check_integer("splits", splits, 1)
    SpikingView(fit).check_same_neurons(recording)
    rng = np.random.default_rng(seed)
    blocks = _blocks(recording)
    refits = []
    for _ in range(splits):
        half = (rng.integers(2, size=blocks[-1] // 2 + 1)[blocks // 2] + blocks) % 2 == 0  # one of each two neighbours
        refits.append([_refit(fit, masked(recording, part)).labels_ for part in (half, ~half)])
    samples = np.concatenate(refits)
    neurons = summaries.membership(samples, fit.labels_)[np.arange(recording.n_neurons), fit.labels_]
    clusters = np.mean([summaries.overlap(fit.labels_, sample).max(1) for sample in samples], axis=0)
    return Stability(neurons, clusters, np.array([adjusted_rand_score(*pair) for pair in refits]))


@dataclass(frozen=True)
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
    """

    ari: float
    unit_ids: np.ndarray
    similarities: tuple[np.ndarray, np.ndarray]
    matches: dict[int, int]


def compare_fits(first: Estimator, second: Estimator) -> Comparison:
    """Compare fits of different epochs, stimuli or chains. Units are paired by their ids."""
    _, ours, theirs = np.intersect1d(first.unit_ids_.astype(str), second.unit_ids_.astype(str), return_indices=True)
    if len(ours) < 2:
        raise InputError(f"The two fits share {len(ours)} unit ids. Compare fits of the same units, with the same ids.")
    order = np.lexsort((ours, second.labels_[theirs], first.labels_[ours]))
    ours = ours[order]
    theirs = theirs[order]
    overlap = summaries.overlap(first.labels_[ours], second.labels_[theirs])
    matches = {int(a): int(b) for a, b in zip(*linear_sum_assignment(-overlap), strict=True) if overlap[a, b] > 0}
    similarities = first.similarity_[np.ix_(ours, ours)], second.similarity_[np.ix_(theirs, theirs)]
    return Comparison(
        float(adjusted_rand_score(first.labels_[ours], second.labels_[theirs])),
        first.unit_ids_[ours],
        similarities,
        matches,
    )
