"""What a fitted mixPLDS says of its populations and their coupling."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import summaries
from torchclust._utils.parts import describe
from torchclust.base._population_sampling import Posterior
from torchclust.base._populations import PopulationEstimator
from torchclust.base._result import Clustering, Timeline
from torchclust.base._spiking import timeline
from torchclust.models.mixplds._variational import readout
from torchclust.models.mixplds._variational.engine import DualVariational
from torchclust.models.mixplds.state import State


class Details(NamedTuple):
    timeline: Timeline
    state: State  # over all bins, with the groups in the order of the labels
    basis: Tensor  # (latents, latents): from the state's latents to the reported ones
    prior: dict[str, Any]
    posterior: Posterior | None = None  # after MCMC


def read(engine: DualVariational) -> tuple[Clustering, Details]:
    with torch.no_grad():
        state, bound, membership = engine.outcome()
        labels = state.labels.numpy()
        order = summaries.size_order(labels)
        state = readout.on_all_bins(readout.reordered(state, order), engine.full)
    clustering = Clustering(summaries.by_size(labels), membership[:, order], None, bound, engine.progress.converged)
    basis = readout.basis(state, engine.settings.nonnegative)
    return clustering, Details(timeline(engine.full.recording), state, basis, describe(engine.settings.prior))


class MixPLDSResults(PopulationEstimator[Details, DualVariational]):
    """The results, apart from how they are fitted."""

    @property
    def latent_dims_(self) -> np.ndarray:
        """(clusters,) the number of latents of each group. They have unit variance, and the strongest comes first."""
        return np.array(self._own.state.dims)

    @property
    def loadings_(self) -> np.ndarray:
        """(neurons, most latents) each neuron's loadings on its own group's latents, padded with zeros."""
        state = self._own.state
        result = np.zeros((len(self.labels_), self.latent_dims_.max()))
        loadings = (state.loadings @ torch.linalg.inv(self._own.basis)).numpy()
        for label, block in enumerate(state.blocks):
            result[self.labels_ == label, : state.dims[label]] = loadings[self.labels_ == label, block]
        return result

    @property
    def baselines_(self) -> np.ndarray:
        """(neurons,) the log count per bin when the latents are zero."""
        return self._own.state.baselines.numpy()[np.arange(len(self.labels_)), self.labels_]

    @property
    def likelihood_parameters_(self) -> dict[str, np.ndarray]:
        """By name, the (neurons,) values of the parameters that the likelihood declares."""
        return {name: values.numpy() for name, values in self._own.state.emission.by_name().items()}

    @property
    def transition_(self) -> np.ndarray:
        """(latents, latents) A, from one bin to the next, over all groups' latents in order."""
        return (self._own.basis @ self._own.state.dynamics.transition[0] @ torch.linalg.inv(self._own.basis)).numpy()

    @property
    def noise_(self) -> np.ndarray:
        """(latents, latents) Q, the covariance of the innovations."""
        return (self._own.basis @ self._own.state.dynamics.noise[0] @ self._own.basis.T).numpy()

    @property
    def influence_(self) -> np.ndarray:
        """(clusters, clusters): entry [a, b] is how far b's typical state moves a's in one bin, relative to a's."""
        return readout.influence(self._own.state).numpy()

    def _modes(self) -> list[np.ndarray]:
        """The complex rates, per second, of each group's own block of the transition; slowest first."""
        values = [np.linalg.eigvals(self.transition_[block, block]).astype(complex) for block in self._own.state.blocks]
        return [
            np.log(value[np.argsort(-np.abs(value), kind="stable")] + 1e-300) / self._timeline.bin_width
            for value in values
        ]

    @property
    def time_constants_(self) -> list[np.ndarray]:
        """Per group, the decay times in seconds of its own modes, slowest first; infinite without decay."""
        return [np.where(mode.real < 0, -1 / np.minimum(mode.real, -1e-300), np.inf) for mode in self._modes()]

    @property
    def frequencies_(self) -> list[np.ndarray]:
        """Per group, the frequency in Hz of the same modes; zero where one does not oscillate."""
        return [np.abs(mode.imag) / (2 * np.pi) for mode in self._modes()]

    @property
    def order_(self) -> np.ndarray:
        """(neurons,) row numbers sorted by group, and within one by the ratio of the two strongest loadings."""
        loadings = np.pad(self.loadings_, ((0, 0), (0, 1)))
        return np.lexsort((-loadings[:, 0], np.arctan2(loadings[:, 1], loadings[:, 0]), self.labels_))

    def _cluster_columns(self) -> dict[str, Any]:
        slowest = {
            "time constant (s)": [float(t[0]) for t in self.time_constants_],
            "frequency (Hz)": [float(f.max()) for f in self.frequencies_],
        }
        return {"latents": self.latent_dims_} | slowest

    def _findings(self) -> list[str]:
        lines = [f"Latents per group: {', '.join(map(str, self.latent_dims_))}."]
        if self.n_clusters_ > 1:
            between = self.influence_ * (1 - np.eye(self.n_clusters_))
            target, source = np.unravel_index(between.argmax(), between.shape)
            lines.append(
                f"The strongest influence runs from group {source} to group {target} ({between.max():.2g} per "
                f"bin; back: {between[source, target]:.2g})."
            )
        return [*lines, *self._caveats()]
