"""What a fitted focused mixture says of its units, and their export."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from torchclust._utils.errors import InputError, check_positive, listing, require
from torchclust._utils.types import Foreign
from torchclust.base._estimator import Estimator
from torchclust.data._recording import Recording, store
from torchclust.data._waveforms import Waveforms
from torchclust.models.focused._variational import readout
from torchclust.models.focused._variational.engine import Variational
from torchclust.models.focused.state import State

_REFRACTORY_SECONDS = 0.0015
_ALIKE = 0.1  # a template whose channels differ from their mean by less than this share looks like an artifact


class Details(NamedTuple):
    state: State  # in units of `scale`
    scale: float
    kind: str
    member: torch.Tensor  # (components, clusters): each cluster is one or more components
    sessions: np.ndarray  # their names
    session_of: np.ndarray  # (spikes,)
    times: np.ndarray | None
    presence: np.ndarray  # (sessions, clusters)
    shown: np.ndarray  # some spikes' rows, and their first two principal components, for plots
    projection: np.ndarray


class FocusedMixtureResults(Estimator[Waveforms, Details, Variational]):
    """The results, apart from how they are fitted."""

    def _trains(self, purpose: str) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each session's times and labels, in order of time."""
        if self._own.times is None:
            raise InputError(f"{purpose} needs the spikes' times. Give Waveforms(array, times=...), in seconds.")
        order = np.lexsort((self._own.times, self._own.session_of))
        return [
            (self._own.times[rows], self.labels_[rows])
            for rows in np.split(order, np.bincount(self._own.session_of).cumsum()[:-1])
        ]

    def to_sorting(self, sample_rate: float) -> Foreign:
        """A SpikeInterface sorting at this sample rate in Hz, with a segment per session."""
        rate = check_positive("sample_rate", sample_rate, "Hz")
        times, labels = zip(*self._trains("A sorting"), strict=True)
        samples = [np.rint(part * rate).astype(np.int64) for part in times]
        sorting = require("spikeinterface.core", "to_sorting").NumpySorting.from_samples_and_labels(
            samples, list(labels), rate, unit_ids=np.arange(self.n_clusters_)
        )
        sorting.set_property("artifact", self.artifacts_)
        return sorting

    def to_recording(self, bin_width: float, *, artifacts: bool = False) -> Recording:
        """The units' counts, with a trial per session from its first spike to its last.

        An absent unit is unobserved.
        """
        units = np.flatnonzero(artifacts | ~self.artifacts_)
        if not len(units):
            raise InputError("Every cluster looks like an artifact. Pass artifacts=True to keep them.")
        width = check_positive("bin_width", bin_width, "seconds")
        parts = [
            Recording.from_spike_times(
                t, labels, width, start=t[0] // width * width, stop=t[-1] + width, unit_ids=units
            )
            for t, labels in self._trains("A recording")
        ]
        observed = [
            np.broadcast_to(there[units, None] > 0.5, (len(units), part.n_bins))
            for there, part in zip(self.presence_, parts, strict=True)
        ]
        counts = [store(part).trials[0] for part in parts]
        recording = Recording(
            counts if len(parts) > 1 else counts[0], width, observed if len(parts) > 1 else observed[0], units
        )
        store(recording).starts = np.array([store(part).starts[0] for part in parts])
        recording.notes = (
            f"Left out the artifacts: clusters {listing(np.flatnonzero(self.artifacts_).tolist())}.",
        ) * (len(units) < self.n_clusters_)
        return recording

    @property
    def templates_(self) -> np.ndarray:
        """(clusters, samples, channels) the mean waveforms."""
        return readout.templates(self._own.state, self._own.member)[0].numpy() * self._own.scale

    @property
    def template_sd_(self) -> np.ndarray:
        """(clusters, samples, channels) the standard deviation of single spikes around the templates."""
        return readout.templates(self._own.state, self._own.member)[1].numpy() * self._own.scale

    @property
    def dictionary_(self) -> np.ndarray:
        """(samples, elements) the dictionary that all channels share; its size is inferred, up to 16."""
        return torch.nn.functional.normalize(self._own.state.dictionary.elements, dim=0).numpy()

    @property
    def n_elements_posterior_(self) -> np.ndarray:
        """After MCMC, entry k is the probability of k dictionary elements."""
        sizes = self._draws.traces.get("elements", np.array([self.dictionary_.shape[1]])).astype(np.int64)
        return np.bincount(sizes.ravel()) / sizes.size

    @property
    def sessions_(self) -> np.ndarray:
        """(sessions,) their names, sorted."""
        return self._own.sessions

    @property
    def presence_(self) -> np.ndarray:
        """(sessions, clusters) the probability that a unit is present."""
        return self._own.presence

    @property
    def session_counts_(self) -> np.ndarray:
        """(sessions, clusters) the numbers of spikes."""
        return np.bincount(
            self._own.session_of * self.n_clusters_ + self.labels_, minlength=self.presence_.size
        ).reshape(self.presence_.shape)

    @property
    def session_rates_(self) -> np.ndarray:
        """(sessions, clusters) in Hz, between each session's first and last spike; NaN without times."""
        durations = (
            np.nan
            if self._own.times is None
            else np.array([[np.ptp(times) or np.nan] for times, _ in self._trains("A rate")])
        )
        return self.session_counts_ / durations

    @property
    def artifacts_(self) -> np.ndarray:
        """(clusters,) whether the template is nearly the same on all channels, as a movement artifact's is."""
        templates = self.templates_
        difference = np.linalg.norm(templates - templates.mean(2, keepdims=True), axis=(1, 2))
        return (difference < _ALIKE * np.linalg.norm(templates, axis=(1, 2))) & (templates.shape[2] > 1)

    @property
    def refractory_violations_(self) -> np.ndarray:
        """(clusters,) the share of intervals between spikes that are shorter than 1.5 ms; NaN without times."""
        trains = [] if self._own.times is None else self._trains("A violation")
        gaps = [
            np.concatenate([np.zeros(0), *(np.diff(times[labels == k]) for times, labels in trains)])
            for k in range(self.n_clusters_)
        ]
        return np.array([np.mean(part < _REFRACTORY_SECONDS) if len(part) else np.nan for part in gaps])

    def _cluster_columns(self) -> dict[str, Any]:
        columns = {
            "sessions present": (self.presence_ > 0.5).sum(0),
            "alike on all channels": np.where(self.artifacts_, "yes", "no"),
        }
        return (
            columns
            if self._own.times is None
            else columns
            | {"Hz": np.nanmax(self.session_rates_, 0), "refractory violations": self.refractory_violations_}
        )

    def _findings(self) -> list[str]:
        lines = [f"The dictionary has {self.dictionary_.shape[1]} elements."]
        flags = {
            "Absent from some sessions": (self.presence_ < 0.5).any(0),
            "Alike on all channels, so perhaps artifacts": self.artifacts_,
            "Over 1% of intervals under 1.5 ms, so not single units": self.refractory_violations_ > 0.01,
        }
        return lines + [
            f"{words}: clusters {listing(np.flatnonzero(flag).tolist(), 30)}."
            for words, flag in flags.items()
            if flag.any()
        ]


def shown_spikes(fit: FocusedMixtureResults) -> tuple[np.ndarray, np.ndarray]:
    """For plots: some spikes' rows, and their first two principal components."""
    details = fit._own  # noqa: SLF001
    return details.shown, details.projection
