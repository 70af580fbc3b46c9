"""The engine of every sampler: a variational start, then several chains with a bounded record of their draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.types import Plain
from torchclust.inference._engine import Engine
from torchclust.mcmc._diagnostics import mixing
from torchclust.mcmc._sampler import Sampler, arrays, assign, per_row

_STEPS = 40  # about this many logged steps per run
_FEWEST_FOR_R_HAT = 8  # sweeps
_MOST_SNAPSHOTS = 200
_MOST_LABELS = 20_000_000
_Start = TypeVar("_Start", bound=Engine)


class Schedule(NamedTuple):
    chains: int
    samples: int  # over all chains
    warm_up: int  # per chain
    seed: int
    is_free: bool = True  # whether there is more than one partition to sample

    @property
    def kept(self) -> int:
        """Sweeps per chain after the warm-up."""
        return math.ceil(self.samples / self.chains)


class Progress(NamedTuple):
    sweeps: int = 0  # per chain, the warm-up included
    states: tuple[dict[str, Tensor], ...] = ()
    labels: tuple[np.ndarray, ...] = ()  # per kept sweep, (chains, items); thinned only when there are very many items
    traces: tuple[dict[str, list[float]], ...] = ()  # per kept sweep, each figure of each chain
    snapshots: tuple[dict[str, Tensor], ...] = ()  # evenly spaced states, never more than a fixed number
    starts: np.ndarray | None = None  # (chains, items), if the partition is free
    parameters: tuple[dict[str, np.ndarray], ...] = ()  # with each of the labels, (chains, items) by name


class Chains(Engine[Progress], Generic[_Start]):
    """``make`` gives the chains, once the ``start`` is done. Everything stays on the CPU.

    With ``autograd``, the samplers run outside torch's inference mode, which is faster but forbids gradients.
    """

    def __init__(
        self, start: _Start, make: Callable[[], Sequence[Sampler]], schedule: Schedule, autograd: bool = False
    ) -> None:
        self._inference_mode = not autograd
        self.start = start
        self.schedule = schedule
        self.progress = Progress()
        self._make = make
        self._last: dict[str, list[float]] = {}  # each chain's figures

    @cached_property
    def samplers(self) -> Sequence[Sampler]:
        with torch.inference_mode(self._inference_mode):
            return self._make()

    @property
    def has_begun(self) -> bool:
        """Whether there are any sampled states."""
        return self.start.done and self.progress.sweeps > 0

    @property
    def stage(self) -> str:
        if not self.start.done:
            return self.start.stage
        if self.start.is_empty:
            return "done"
        if self.progress.sweeps < self.schedule.warm_up:
            return "warm-up"
        return "sample" if self.progress.sweeps < self.schedule.warm_up + self.schedule.kept else "done"

    @property
    def position(self) -> str:
        total = self.schedule.warm_up + self.schedule.kept
        return f"{self.stage}, sweeps {self.progress.sweeps}/{total}" if self.start.done else self.start.position

    def to(self, device: torch.device) -> None:
        """Nothing moves."""

    def dump(self) -> Plain:
        return super().dump() | {"start": self.start.dump()}

    def restore(self, stored: Plain) -> None:
        """A checkpoint of format 1 lacks the start, which then runs again."""
        super().restore({name: value for name, value in stored.items() if name != "start"})
        if "start" in stored:
            self.start.restore(stored["start"])

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        if labels is None and self.has_begun:
            labels = self.progress.states[0]["labels"].numpy()
        return self.start.picture(labels)

    def sizes(self) -> np.ndarray:
        if not self.has_begun:
            return self.start.sizes()
        return np.unique(self.progress.states[0]["labels"].numpy(), return_counts=True)[1]

    def tags(self, figures: dict[str, float]) -> dict[str, float]:
        if not self.has_begun:
            return self.start.tags(
                {"bound" if name == "log_density" else name: value for name, value in figures.items()}
            )
        found = {name.replace("log_likelihood", "sampled_log_likelihood"): value for name, value in figures.items()}
        found["warming_up"] = float(self.progress.sweeps <= self.schedule.warm_up)
        for name, values in self._last.items():
            found |= {f"{name}/chain_{number}": value for number, value in enumerate(values)}
        if len(self.progress.traces) >= _FEWEST_FOR_R_HAT:
            found |= {f"r_hat/{name}": mixing(trace)[0] for name, trace in self.traces().items() if np.ptp(trace)}
        return found

    def snapshot(self) -> Self:
        twin: Self = super().snapshot()
        twin.start = self.start.snapshot()
        return twin

    def _states(self, snapshot: bool = False) -> tuple[dict[str, Tensor], ...]:
        return tuple(
            {name: value.clone() for name, value in sampler.named_buffers() if not (snapshot and name in sampler.local)}
            for sampler in self.samplers
        )

    def step(self) -> dict[str, float]:
        if self.start.done:
            with torch.inference_mode(self._inference_mode):
                return self._sample()
        # Whatever monitors a sampler finds the same figures from the first step on.
        figures = self.start.step()
        return {"log_density": figures.pop("bound"), **figures}

    def _sample(self) -> dict[str, float]:
        progress = self.progress
        schedule = self.schedule
        for sampler, state in zip(self.samplers, progress.states or self._states(), strict=True):
            assign(sampler, state)
        if not progress.sweeps and schedule.is_free:
            progress = progress._replace(starts=_stacked([arrays(sampler).labels for sampler in self.samplers]))
        total = schedule.warm_up + schedule.kept
        stop = min(total, progress.sweeps + math.ceil(total / _STEPS))
        generators = [np.random.default_rng([schedule.seed, progress.sweeps, k]) for k in range(schedule.chains)]
        for sweep in range(progress.sweeps, stop):
            adapt = (sweep + 1) ** -0.5 if sweep < schedule.warm_up else 0.0
            figures = [sampler(rng, adapt) for sampler, rng in zip(self.samplers, generators, strict=True)]
            trace = {name: [float(chain[name]) for chain in figures] for name in figures[0]}
            if sweep >= schedule.warm_up:
                progress = self._recorded(progress, sweep - schedule.warm_up, trace)
        self._last = trace
        self.progress = progress._replace(sweeps=stop, states=self._states())
        return {name: float(np.mean(values)) for name, values in trace.items()}

    def _recorded(self, progress: Progress, number: int, trace: dict[str, list[float]]) -> Progress:
        labels = _stacked([arrays(sampler).labels for sampler in self.samplers])
        progress = progress._replace(traces=(*progress.traces, trace))
        if number % math.ceil(self.schedule.samples * labels.shape[1] / _MOST_LABELS) == 0:
            found = list(map(per_row, self.samplers))
            parameters = {name: np.array([each[name] for each in found], np.float32) for name in found[0]}
            progress = progress._replace(
                labels=(*progress.labels, labels), parameters=(*progress.parameters, parameters)
            )
        if number % math.ceil(self.schedule.chains * self.schedule.kept / _MOST_SNAPSHOTS) == 0:
            progress = progress._replace(snapshots=progress.snapshots + self._states(snapshot=True))
        return progress

    # A run that was stopped during its warm-up offers its present states as its samples.

    def labels(self) -> np.ndarray:
        """Of shape (chains, samples, items)."""
        present = _stacked([state["labels"].numpy() for state in self.progress.states])
        return np.stack(self.progress.labels or [present], 1)

    def traces(self) -> dict[str, np.ndarray]:
        """Each of shape (chains, samples)."""
        traces = self.progress.traces
        return {name: np.array([trace[name] for trace in traces]).T for name in (traces[0] if traces else ())}

    def parameters(self) -> dict[str, np.ndarray]:
        """Each shaped like the labels. A run from an older checkpoint lacks some samples, and gives none."""
        kept = self.progress.parameters
        is_whole = 0 < len(kept) == len(self.progress.labels)
        return {name: np.stack([each[name] for each in kept], 1) for name in kept[0]} if is_whole else {}

    def snapshots(self) -> list[SimpleNamespace]:
        states = self.progress.snapshots or self.progress.states
        return [SimpleNamespace(**{name: value.numpy() for name, value in state.items()}) for state in states]


def _stacked(labels: list[np.ndarray]) -> np.ndarray:
    return np.stack(labels).astype(np.int16)
