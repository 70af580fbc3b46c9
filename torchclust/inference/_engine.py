"""What the training loop needs from a fit that proceeds in steps."""

from __future__ import annotations

from typing import Any, Protocol, TypeVar

import numpy as np
import torch

from torchclust.priors import _Prior


class Engine(Protocol):
    """All that changes lies in ``progress``, a tree of named tuples, tensors and plain values.

    Random numbers derive from the seed and the step's number, so restoring ``progress`` resumes a fit exactly.
    """

    progress: Any

    @property
    def done(self) -> bool: ...

    @property
    def stage(self) -> str: ...

    def to(self, device: torch.device) -> Any:
        """Move the data; the caller moves ``progress``."""

    def step(self) -> dict[str, float]:
        """Do a bounded amount of work, and return the figures to log."""

    def picture(self) -> np.ndarray:
        """The data as a (rows, columns) image between 0 and 1, sorted by the current clusters."""


class Staged:
    """For an engine whose progress names its stage."""

    progress: Any

    @property
    def stage(self) -> str:
        return self.progress.stage

    @property
    def done(self) -> bool:
        return self.stage == "done"


_AnyEngine = TypeVar("_AnyEngine", bound=Engine)


def finished(engine: _AnyEngine) -> _AnyEngine:
    """Run an engine to its end, where it only prepares another."""
    with torch.inference_mode():
        while not engine.done:
            engine.step()
    return engine


def generator(seed: int, step: int) -> np.random.Generator:
    return np.random.default_rng([seed, step])


def join_log_prior(prior: _Prior, labels: torch.Tensor, clusters: int) -> torch.Tensor:
    """The (items, clusters) log prior weight of joining, given where the other items are."""
    member = torch.nn.functional.one_hot(labels, clusters).double()
    others = member.sum(0) - member
    return torch.where(others > 0, (others + prior._join_offset).log(), prior._log_open(len(labels), clusters - 1))


def sorted_image(values: np.ndarray, labels: np.ndarray, columns: int = 600) -> np.ndarray:
    """Shrink (rows, bins) values to an image, each row on its own scale, with a line between clusters."""
    edges = np.linspace(0, values.shape[1], min(columns, values.shape[1]) + 1).astype(int)
    order = np.argsort(labels, kind="stable")[:: 1 + len(labels) // 1000]
    image = np.add.reduceat(values[order].astype(np.float64), edges[:-1], axis=1) / np.diff(edges)
    image -= image.min(1, keepdims=True)
    image = 1 - image / np.maximum(image.max(1, keepdims=True), 1e-12)
    return np.insert(image, np.flatnonzero(np.diff(labels[order])) + 1, 0.0, axis=0)
