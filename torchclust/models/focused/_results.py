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
from torchclust.models.focused import _artifacts
from torchclust.models.focused._variational import readout
from torchclust.models.focused._variational.engine import Variational
from torchclust.models.focused._variational.overlaps import Units
from torchclust.models.focused.state import Layout, State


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
    joint_channels: int = 0  # how many channels the dictionary spans; zero where each has scores of its own
    units: Units | None = None  # None where no spikes were matched
    placing: np.ndarray | None = None  # (units + 1, clusters): from those, and the outliers, to the clusters
    outliers: int | None = None  # their cluster

    @property
    def layout(self) -> Layout:
        length = len(self.state.dictionary.noise)
        if self.joint_channels:
            return Layout(length // self.joint_channels, self.joint_channels, joint=True)
        return Layout(length, self.state.components.mean.shape[1], joint=False)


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

    def _templates(self) -> list[np.ndarray]:
        own = self._own
        return [own.layout.unpacked(part).numpy() * own.scale for part in readout.templates(own.state, own.member)]

    @property
    def templates_(self) -> np.ndarray:
        """(clusters, samples, channels) the mean waveforms."""
        return self._templates()[0]

    @property
    def template_sd_(self) -> np.ndarray:
        """(clusters, samples, channels) the standard deviation of single spikes around the templates."""
        return self._templates()[1]

    @property
    def dictionary_(self) -> np.ndarray:
        """(samples, elements) the time courses of the dictionary's elements, whose number is inferred."""
        own = self._own
        elements = own.state.dictionary.elements
        if own.joint_channels:
            elements = torch.linalg.svd(own.layout.unpacked(elements.T[:, None]), full_matrices=False).U[..., 0].T
        return torch.nn.functional.normalize(elements, dim=0).numpy()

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

    def _gaps(self) -> list[np.ndarray]:
        """Each cluster's intervals between spikes; none without times."""
        trains = [] if self._own.times is None else self._trains("An interval")
        return [
            np.concatenate([np.zeros(0), *(np.diff(times[labels == k]) for times, labels in trains)])
            for k in range(self.n_clusters_)
        ]

    def _artifact_signs(self) -> list[str]:
        found = _artifacts.signs(self.templates_, self.template_sd_, self._gaps())
        return ["outliers" if k == self._own.outliers else words for k, words in enumerate(found)]

    @property
    def artifacts_(self) -> np.ndarray:
        """(clusters,) true for the outliers, and for clusters that look like no neuron; ``summary`` says why."""
        return np.array(self._artifact_signs()) != ""

    @property
    def refractory_violations_(self) -> np.ndarray:
        """(clusters,) the share of intervals between spikes that are shorter than 1.5 ms; NaN without times."""
        return np.array(
            [np.mean(gaps < _artifacts.REFRACTORY_SECONDS) if len(gaps) else np.nan for gaps in self._gaps()]
        )

    def _cluster_columns(self) -> dict[str, Any]:
        columns = {
            "sessions present": (self.presence_ > 0.5).sum(0),
            "signs of an artifact": self._artifact_signs(),
        }
        return (
            columns
            if self._own.times is None
            else columns
            | {"Hz": np.nanmax(self.session_rates_, 0), "refractory violations": self.refractory_violations_}
        )

    def _findings(self) -> list[str]:
        lines = [f"The dictionary has {self.dictionary_.shape[1]} elements."]
        lines += [
            f"Cluster {k} is probably no neuron: {words}." for k, words in enumerate(self._artifact_signs()) if words
        ]
        flags = {
            "Absent from some sessions": (self.presence_ < 0.5).any(0),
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
