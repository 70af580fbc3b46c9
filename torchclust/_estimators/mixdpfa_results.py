"""What a fitted mixDPFA says of its populations."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchclust._estimators.population_sampling import Posterior
from torchclust._estimators.populations import PopulationEstimator
from torchclust._estimators.result import Timeline
from torchclust._inference.dpfa import readout
from torchclust._inference.dpfa.readout import Frame
from torchclust._models.dpfa.state import State


class Details(NamedTuple):
    timeline: Timeline
    state: State  # over all bins, with the clusters in the order of the labels
    frames: tuple[Frame, ...]  # per cluster, then for the shared term if there is one
    covariates: Tensor  # (bins, covariates), standardised
    scaling: np.ndarray  # (2, covariates): their means and standard deviations
    prior: dict[str, Any]
    encoder: dict[str, Tensor] | None = None  # the weights, after an amortized fit
    posterior: Posterior | None = None  # after MCMC


class MixDPFAResults(PopulationEstimator):
    """The results, apart from how they are fitted."""

    @property
    def latent_dims_(self) -> np.ndarray:
        """(clusters,) the number of factors of each population; its latents are its baseline, then these."""
        return np.array([max(cluster.process.size - 1, 0) for cluster in self._own.state.clusters])

    @property
    def loadings_(self) -> np.ndarray:
        """(neurons, most factors) each neuron's loadings on its own population's factors, padded with zeros."""
        result = np.zeros((len(self.labels_), self.latent_dims_.max()))
        for cluster, frame, factors in zip(self._own.state.clusters, self._own.frames, self.latent_dims_, strict=False):
            result[cluster.rows.numpy(), :factors] = (cluster.loadings[:, frame.order] * frame.sign)[:, 1:].numpy()
        return result

    @property
    def baselines_(self) -> np.ndarray:
        """(neurons,) the log count per bin when all latents and covariates are at their means."""
        state = self._own.state
        result = state.neurons.baseline.clone()
        for term, frame in zip(state.terms, self._own.frames, strict=True):
            result[term.rows] += term.loadings[:, term.n_known :] @ frame.level
        return (
            result if state.drift is None else result + state.drift.process.mean[:, state.drift.segment, 0].mean(1)
        ).numpy()

    @property
    def n_shared_(self) -> int:
        """The number of shared factors."""
        return int(self._own.state.n_shared)

    @property
    def shared_latents_(self) -> Any:
        """The shared factors' posterior means: shaped like ``counts``, with factors in place of neurons."""
        shared = self._own.state.shared
        return self._shaped(
            readout.paths(shared, self._own.frames[-1])[0].numpy()
            if shared
            else np.zeros((0, self._timeline.lengths.sum()))
        )

    @property
    def shared_loadings_(self) -> np.ndarray:
        """(neurons, shared factors)."""
        shared, frame = self._own.state.shared, self._own.frames[-1]
        return (
            (shared.loadings[:, shared.n_known + frame.order] * frame.sign).numpy()
            if shared
            else np.zeros((len(self.labels_), 0))
        )

    @property
    def covariate_weights_(self) -> np.ndarray:
        """(neurons, covariates) the change in log rate per unit of each covariate."""
        shared = self._own.state.shared
        return (
            shared.loadings[:, : shared.n_known].numpy() / self._own.scaling[1]
            if shared
            else np.zeros((len(self.labels_), 0))
        )

    @property
    def dispersion_(self) -> np.ndarray:
        """(neurons,) the alpha in ``variance = rate + alpha * rate**2``; all zero under the Poisson."""
        dispersion = self._own.state.neurons.dispersion
        return np.zeros(len(self.labels_)) if dispersion is None else dispersion.numpy()

    def _cluster_columns(self) -> dict[str, Any]:
        return {"own factors": self.latent_dims_}

    def _findings(self) -> list[str]:
        state = self._own.state
        counts = "Poisson" if state.neurons.dispersion is None else "overdispersed (negative binomial)"
        if state.coupling is None:
            lines = [
                f"Factors per population, beside its baseline: {', '.join(map(str, self.latent_dims_))}. "
                f"Shared factors: {self.n_shared_}."
            ]
        elif self.n_clusters_ > 1:
            lines = [
                f"The populations are graded: all neurons follow {self.n_shared_} shared factors, and each "
                "population does so in its own way."
            ]
            swing = np.array([mean[0].std() for mean, _ in self._flat_latents()])
            for k in np.flatnonzero(swing < 0.25 * np.median(swing)):
                lines.append(
                    f"Population {k} barely moves as a whole: "
                    "its neurons are alike in following those factors only weakly."
                )
        else:
            lines = [f"All neurons follow {self.n_shared_} shared factors."]
        if not any(term.process.size and float(term.process.mean.std(1).max()) > 0.03 for term in state.terms):
            lines.append("No activity common to several neurons was found.")
        return [*lines, f"Counts are {counts}.", *self._caveats()]
