"""A fit's parts as the rectangular arrays that Pyro's plates need. Padding is never used, and follows its prior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa.state import Part, Term

_UNUSED_VARIANCE = 0.01  # of a loading, until a neuron's label gives it a use


class Place(NamedTuple):
    """Where a population is in the parts."""

    part: int
    cluster: int


class Loadings(NamedTuple):
    mean: Tensor  # (rows, width)
    covariance: Tensor


def padded_kernel(processes: Sequence[Process]) -> Kernel:
    """One chain per process, each as large as the largest."""
    shape = len(processes), max(process.size for process in processes)
    dynamics = max(processes, key=lambda process: process.size).kernel.dynamics
    like = processes[0].mean
    padded = Kernel.of(like.new_full(shape, 0.5), like.new_full(shape, 1e-4), dynamics)
    for chain, process in enumerate(processes):
        if used := process.size:
            padded.decay[chain, :used] = process.kernel.decay[0]
            padded.variance[chain, :used] = process.kernel.variance[0]
            padded.shape[chain, :used] = process.kernel.shape[0]
    return padded


def padded_potentials(processes: Sequence[Process]) -> Potentials:
    size = max(process.size for process in processes)
    shift = processes[0].mean.new_zeros(len(processes), processes[0].mean.shape[1], size)
    precision = torch.diag_embed(shift)
    for chain, process in enumerate(processes):
        precision[chain, :, : process.size, : process.size] = process.potentials.precision[0]
        shift[chain, :, : process.size] = process.potentials.shift[0]
    return Potentials(precision, shift)


class Layout:
    """Rows are the recording's, and clusters are numbered in the order of ``places``."""

    def __init__(self, parts: Sequence[Part], places: Sequence[Place] | None = None) -> None:
        self.parts = parts
        in_order = [Place(p, k) for p, part in enumerate(parts) for k in range(len(part.state.clusters))]
        self.places = in_order if places is None else places
        self.n_neurons = sum(len(part.rows) for part in parts)
        self.device = parts[0].rows.device
        self.clusters = [self._in_recording(parts[p], parts[p].state.clusters[k]) for p, k in self.places]
        self.shared = [self._in_recording(part, part.state.shared) for part in parts if part.state.shared is not None]
        self.n_covariates = self.shared[0].n_known if self.shared else 0
        # A block is a part with shared factors.
        self.block_parts = [number for number, part in enumerate(parts) if part.state.n_shared]
        self.blocks = [term for term in self.shared if term.process.size]

    @staticmethod
    def _in_recording(part: Part, term: Term) -> Term:
        return term._replace(rows=part.rows[term.rows]).with_process(term.process.double().joined())

    def index(self, groups: Sequence[Tensor]) -> Tensor:
        """Each neuron's group; one past the last for none."""
        index = torch.full((self.n_neurons,), len(groups), device=self.device)
        for number, rows in enumerate(groups):
            index[rows] = number
        return index

    def cluster_index(self) -> Tensor:
        return self.index([cluster.rows for cluster in self.clusters])

    def block_index(self) -> Tensor:
        return self.index([block.rows for block in self.blocks])

    def _loadings(self, terms: Sequence[Term], rows: int, pinned: int) -> Loadings:
        width = max([0, *(term.loadings.shape[1] - pinned for term in terms)])
        mean = torch.zeros(rows, width, dtype=torch.float64, device=self.device)
        covariance = torch.diag_embed(mean + _UNUSED_VARIANCE)
        for term in terms:
            used = slice(max(term.loadings.shape[1] - pinned, 0))
            mean[term.rows, used] = term.loadings[:, pinned:]
            covariance[term.rows, used, used] = term.covariance[:, pinned:, pinned:]
        return Loadings(mean, covariance)

    def factor_loadings(self) -> Loadings:
        """Each neuron's, on its own cluster's factors."""
        return self._loadings(self.clusters, self.n_neurons, pinned=1)

    def shared_loadings(self) -> Loadings:
        """On the covariates, and then on the block's factors."""
        return self._loadings(self.shared, self.n_neurons, pinned=0)

    def emissions(self) -> list[tuple[Tensor, Emission]]:
        """The rows that have each likelihood, in ascending order."""
        result = []
        for kind in dict.fromkeys(type(part.state.neurons.emission.likelihood) for part in self.parts):
            parts = [part for part in self.parts if type(part.state.neurons.emission.likelihood) is kind]
            rows, order = torch.cat([part.rows for part in parts]).sort()
            parameters = torch.cat([part.state.neurons.emission.parameters for part in parts])
            result.append((rows, Emission(parts[0].state.neurons.emission.likelihood, parameters[order])))
        return result
