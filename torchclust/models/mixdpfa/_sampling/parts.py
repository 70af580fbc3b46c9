"""One chain over the independent parts of a recording, each with a sampler of its own."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np

from torchclust.mcmc._sampler import Sampler, arrays, assign
from torchclust.models.mixdpfa.sampler import DPFASampler

INDEPENDENT = 0  # the label of the neurons that are in no part, or in a cluster by themselves


def own_state(s: SimpleNamespace, number: int) -> SimpleNamespace:
    """One part's buffers, under the names that its sampler uses."""
    prefix = f"part{number}_"
    return SimpleNamespace(**{name[len(prefix) :]: value for name, value in vars(s).items() if name.startswith(prefix)})


class PartsSampler(Sampler):
    """``rows`` are the recording's rows of each part. With ``places_all``, one neuron may be a cluster."""

    def __init__(
        self, samplers: Sequence[DPFASampler], rows: Sequence[np.ndarray], neurons: int, places_all: bool
    ) -> None:
        super().__init__()
        self.samplers = tuple(samplers)
        self.rows = tuple(rows)
        self.places_all = places_all
        s = SimpleNamespace(labels=np.full(neurons, INDEPENDENT))
        for number, sampler in enumerate(samplers):
            self._store(s, number, arrays(sampler))
        self._gather_labels(s)
        assign(self, vars(s))

    @staticmethod
    def _store(s: SimpleNamespace, number: int, own: SimpleNamespace) -> None:
        vars(s).update({f"part{number}_{name}": value for name, value in vars(own).items()})

    def _gather_labels(self, s: SimpleNamespace) -> None:
        s.labels = np.full(len(s.labels), INDEPENDENT)
        first = 0 if self.places_all else INDEPENDENT + 1
        for number, rows in enumerate(self.rows):
            labels = own_state(s, number).labels
            in_company = self.places_all | (np.bincount(labels)[labels] > 1)
            s.labels[rows] = np.where(in_company, first + labels, INDEPENDENT)
            first += labels.max() + 1

    def _per_row(self, state: SimpleNamespace) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for number, (sampler, rows) in enumerate(zip(self.samplers, self.rows, strict=True)):
            for name, values in sampler._per_row(own_state(state, number)).items():  # noqa: SLF001
                found.setdefault(name, np.full(len(state.labels), np.nan))[rows] = values
        return found

    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        density = fit = spikes = 0.0
        for number, sampler in enumerate(self.samplers):
            own = own_state(s, number)
            figures = sampler.sweep(own, rng, adapt)
            self._store(s, number, own)
            density += figures["log_density"]
            fit += figures["log_likelihood_per_spike"] * sampler.counts.sum()
            spikes += sampler.counts.sum()
        self._gather_labels(s)
        return {"log_density": density, "log_likelihood_per_spike": fit / max(spikes, 1.0)}
