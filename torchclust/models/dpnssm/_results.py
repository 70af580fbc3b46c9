"""What a fitted DPnSSM says of its response types."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from torchclust.base._result import Timeline
from torchclust.base._spiking import SpikingEstimator
from torchclust.models.dpnssm._variational.engine import Tabulated
from torchclust.models.dpnssm.state import Design, Grid, Series

_SMALLEST_RESPONSE = math.log(1.2)


class Details(NamedTuple):
    timeline: Timeline
    design: Design
    series: Series
    values: np.ndarray  # (clusters, state + 1): the jumps, then the log variance
    interval: np.ndarray  # (clusters, 2): 95% of the first jump
    grids: tuple[Grid, ...]  # the guide, with the responsibilities
    responsibilities: np.ndarray
    chances: np.ndarray  # (neurons, steps): of a spike in one draw
    overlays: np.ndarray  # (clusters, trials, columns): summed counts
    prior: dict[str, Any]


class DPnSSMResults(SpikingEstimator[Details, Tabulated]):
    """The results, apart from how they are fitted."""

    @property
    def jump_(self) -> np.ndarray:
        """(clusters,) mu, the jump in log odds at the onset; (clusters, state_dim) for a larger state."""
        return self._own.values[:, 0] if self._own.values.shape[1] == 2 else self._own.values[:, :-1]

    @property
    def log_variance_(self) -> np.ndarray:
        """(clusters,) log psi, the log variance of the walk per bin, or per trial.

        The higher, the less a response holds.
        """
        return self._own.values[:, -1]

    @property
    def fold_change_(self) -> np.ndarray:
        """(clusters,) the factor by which the odds of firing jump, which at usual rates is the rate's factor too."""
        return np.exp(self._own.values[:, 0])

    @property
    def fold_change_interval_(self) -> np.ndarray:
        """(clusters, 2) its 95% credible interval."""
        return np.exp(self._own.interval)

    @property
    def baselines_(self) -> np.ndarray:
        """(neurons,) the log odds of a spike within one ``spike_resolution``, before the onset."""
        return self._own.series.baselines

    def _mean_responses(self) -> np.ndarray:
        """(clusters, steps) the fitted log fold change, averaged over each cluster's neurons."""
        change = np.log(self._own.chances / expit(self.baselines_)[:, None])
        return np.array([change[self.labels_ == k].mean(0) for k in range(self.n_clusters_)])

    @property
    def response_types_(self) -> list[str]:
        """Per cluster: excited, inhibited or unresponsive; sustained if half the peak is left in the last third."""
        words = []
        for jump, (low, high), path in zip(
            self._own.values[:, 0], self._own.interval, self._mean_responses(), strict=True
        ):
            late = path[-max(1, len(path) // 3) :].mean()
            peak = path[np.abs(path).argmax()]
            if abs(jump) > _SMALLEST_RESPONSE and low * high > 0:
                lasts = np.sign(jump) * late > 0.5 * (np.sign(jump) * path).max()
                words.append(f"{'excited' if jump > 0 else 'inhibited'}, {'sustained' if lasts else 'transient'}")
            else:
                words.append(
                    "unresponsive"
                    if abs(peak) < 2 * _SMALLEST_RESPONSE
                    else f"no clear jump, {'excited' if peak > 0 else 'inhibited'} later"
                )
        return words

    def _cluster_columns(self) -> dict[str, Any]:
        intervals = [f"{low:.2f} to {high:.2f}" for low, high in self.fold_change_interval_]
        return {
            "response": self.response_types_,
            "fold change": self.fold_change_,
            "95% interval": intervals,
            "log variance": self.log_variance_,
        }

    def _findings(self) -> list[str]:
        rows = zip(*self._cluster_columns().values(), strict=True)
        return (
            [
                f"Type {k}: {words}; fold change {fold:.2f} ({interval})."
                for k, (words, fold, interval, _) in enumerate(rows)
            ]
            + self._latency()
            + self._caveats()
        )

    def _latency(self) -> list[str]:
        """Say so when the strongest response comes well after the onset, where the jump is measured."""
        size = np.abs(self._mean_responses())
        cluster, step = np.unravel_index(size.argmax(), size.shape)
        if self._own.design.first_trial or size.max() < 2 * max(size[cluster, 0], _SMALLEST_RESPONSE):
            return []
        return [
            f"Type {cluster} peaks {step * self._timeline.bin_width:.2g} s after the onset, far beyond its jump. "
            "If the responses have a latency, add it to the onset."
        ]


class ResponseView(NamedTuple):
    """What the plots show of a fit beyond its public results."""

    details: Details
    mean_responses: np.ndarray  # (clusters, steps): the fitted log fold change

    @classmethod
    def of(cls, fit: DPnSSMResults) -> ResponseView:
        return cls(fit._own, fit._mean_responses())  # noqa: SLF001
