"""What all samplers share: state in buffers, several chains, and a bounded record of the draws."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchclust.inference._engine import sorted_image

_STEPS = 40  # about this many logged steps per run
_MOST_SNAPSHOTS = 200
_MOST_LABELS = 20_000_000


class Sampler(nn.Module, ABC):
    """One chain. Calling it makes one sweep; ``labels`` is among its buffers."""

    local: tuple[str, ...] = ()  # buffers that snapshots leave out

    @abstractmethod
    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        """Update ``s``, the buffers as NumPy arrays, and return the figures to trace, among them ``log_density``.

        ``adapt`` is how far step sizes may move; it is zero after the warm-up.
        """

    def assign(self, state: dict[str, Any]) -> None:
        """Replace the buffers; their shapes change with the number of clusters."""
        for name, value in state.items():
            self._buffers[name] = torch.tensor(np.asarray(value))

    def arrays(self) -> SimpleNamespace:
        return SimpleNamespace(**{name: value.numpy() for name, value in self.named_buffers()})

    def forward(self, rng: np.random.Generator, adapt: float = 0.0) -> dict[str, float]:
        state = self.arrays()
        figures = self.sweep(state, rng, adapt)
        self._buffers.update({name: torch.from_numpy(np.asarray(value)) for name, value in vars(state).items()})
        return figures | {"clusters": len(np.unique(state.labels))}


def adapted(log_step: Any, accepted: Any, target: float, adapt: float) -> Any:
    """A Robbins-Monro step toward a target acceptance rate."""
    return log_step + adapt * (np.asarray(accepted, dtype=np.float64) - target)


def accept(log_ratio: Any, rng: np.random.Generator) -> Any:
    """The Metropolis rule; NaN is refused."""
    return np.asarray(log_ratio) > -rng.standard_exponential(np.shape(log_ratio))


def categorical(log_weights: np.ndarray, rng: np.random.Generator) -> Any:
    """Draw along the last axis."""
    return (np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf) + rng.gumbel(size=log_weights.shape)).argmax(-1)


class Progress(NamedTuple):
    sweeps: int  # per chain, the warm-up included
    states: tuple[dict[str, Tensor], ...]
    labels: tuple[np.ndarray, ...] = ()  # per kept sweep, (chains, items); thinned only when there are very many items
    traces: tuple[dict[str, list[float]], ...] = ()  # per kept sweep, each figure of each chain
    snapshots: tuple[dict[str, Tensor], ...] = ()  # evenly spaced states, never more than a fixed number


class Chains:
    """An engine that steps several chains of one sampler."""

    def __init__(
        self, make: Callable[[int], Sampler], n_chains: int, n_samples: int, warm_up: int, seed: int, image: np.ndarray
    ) -> None:
        self.samplers = nn.ModuleList(make(chain) for chain in range(n_chains))
        self.warm_up = warm_up
        self.per_chain = math.ceil(n_samples / n_chains)
        self.seed = seed
        self._image = image
        self.progress = Progress(0, self._states())
        self._snapshot_every = math.ceil(n_chains * self.per_chain / _MOST_SNAPSHOTS)
        self._labels_every = math.ceil(n_samples * len(self.progress.states[0]["labels"]) / _MOST_LABELS)

    @property
    def stage(self) -> str:
        return "warm-up" if self.progress.sweeps < self.warm_up else "done" if self.done else "sample"

    @property
    def done(self) -> bool:
        return self.progress.sweeps >= self.warm_up + self.per_chain

    def to(self, device: torch.device) -> None:
        """The samplers stay on the CPU."""

    def picture(self) -> np.ndarray:
        return sorted_image(self._image, self.progress.states[0]["labels"].cpu().numpy()[: len(self._image)])

    def _states(self, snapshot: bool = False) -> tuple[dict[str, Tensor], ...]:
        samplers: list[Any] = list(self.samplers)
        return tuple(
            {name: value.clone() for name, value in s.named_buffers() if not (snapshot and name in s.local)}
            for s in samplers
        )

    def step(self) -> dict[str, float]:
        sweeps, states, labels, traces, snapshots = self.progress
        samplers: list[Any] = list(self.samplers)
        for sampler, state in zip(samplers, states, strict=True):
            sampler.assign({name: value.cpu() for name, value in state.items()})
        total = self.warm_up + self.per_chain
        generators = [np.random.default_rng([self.seed, sweeps, chain]) for chain in range(len(states))]
        stop = min(total, sweeps + math.ceil(total / _STEPS))
        for sweep in range(sweeps, stop):
            kept = sweep - self.warm_up
            figures = [
                sampler(rng, (sweep + 1) ** -0.5 * (kept < 0))
                for sampler, rng in zip(samplers, generators, strict=True)
            ]
            trace = {name: [float(chain[name]) for chain in figures] for name in figures[0]}
            if kept >= 0:
                traces += (trace,)
                labels += (np.stack([sampler.labels.numpy() for sampler in samplers]).astype(np.int16),) * (
                    kept % self._labels_every == 0
                )
                snapshots += self._states(snapshot=True) if kept % self._snapshot_every == 0 else ()
        self.progress = Progress(stop, self._states(), labels, traces, snapshots)
        return {name: float(np.mean(values)) for name, values in trace.items()}

    def draws(self) -> tuple[np.ndarray, dict[str, np.ndarray], list[SimpleNamespace]]:
        """The (chains, samples, items) labels, the (chains, samples) traces, and the snapshots.

        A run that was stopped during its warm-up offers its present states.
        """
        _, states, labels, traces, snapshots = self.progress
        labels = labels or (np.stack([state["labels"].numpy() for state in states]).astype(np.int16),)
        arrays = {name: np.array([trace[name] for trace in traces]).T for name in (traces[0] if traces else ())}
        return (
            np.stack(labels, 1),
            arrays,
            [SimpleNamespace(**{k: v.numpy() for k, v in state.items()}) for state in snapshots or states],
        )
