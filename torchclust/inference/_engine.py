"""What the training loop needs from a fit that proceeds in steps."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Generic, Self, TypeVar

import numpy as np
import torch

from torchclust._utils import trees
from torchclust._utils.types import Plain

_Progress = TypeVar("_Progress")


class Engine(ABC, Generic[_Progress]):
    """All that changes lies in ``progress``, a tree of named tuples, tensors and plain values.

    Random numbers derive from the seed and the step's number, so restoring ``progress`` resumes a fit exactly.
    A constructor does no lengthy work: that belongs to the steps, which a trainer can log, limit and checkpoint.
    """

    progress: _Progress

    @property
    @abstractmethod
    def stage(self) -> str:
        """A word for what the next step does; ``"done"`` at the end."""

    @property
    def position(self) -> str:
        """The stage, and whatever is known of how far the fit has come."""
        return self.stage

    @property
    def done(self) -> bool:
        return self.stage == "done"

    @abstractmethod
    def step(self) -> dict[str, float]:
        """Do a bounded amount of work, and return the figures to log."""

    @abstractmethod
    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        """The data as a (rows, columns) image between 0 and 1, sorted by these labels or by the current ones."""

    @abstractmethod
    def sizes(self) -> np.ndarray:
        """The clusters' expected numbers of members, as they stand."""

    def tags(self, figures: dict[str, float]) -> dict[str, float]:
        """What loggers get of the last step: its ``figures``, with one quantity under each name, and any more."""
        return figures

    def snapshot(self) -> Self:
        """A copy from which results can be read without any effect on this one."""
        return copy.copy(self)

    @property
    def is_small(self) -> bool:
        """Whether the steps work on arrays so small that another device would be slower than the CPU."""
        return False

    @property
    def is_empty(self) -> bool:
        """Whether the finished fit leaves nothing for a sampler to draw."""
        return False

    def to(self, device: torch.device) -> None:
        """Move the progress. A subclass moves its data as well."""
        self.progress = trees.mapped(self.progress, lambda tensor: tensor.to(device))

    def dump(self) -> Plain:
        """The progress as a checkpoint holds it."""
        return trees.pack(self.progress, stored_leaf)

    def restore(self, stored: Plain) -> None:
        self.progress = trees.unpack(stored, type(self.progress))


def stored_leaf(leaf: np.ndarray | torch.Tensor) -> torch.Tensor:
    """A checkpoint that loads without pickle holds only tensors."""
    return torch.tensor(leaf) if isinstance(leaf, np.ndarray) else leaf.detach().cpu()


_AnyEngine = TypeVar("_AnyEngine", bound=Engine)


def finished(engine: _AnyEngine) -> _AnyEngine:
    """Run an engine to its end, without a trainer."""
    with torch.inference_mode():
        while not engine.done:
            engine.step()
    return engine


def generator(seed: int, step: int) -> np.random.Generator:
    return np.random.default_rng([seed, step])


def sorted_image(values: np.ndarray, labels: np.ndarray, columns: int = 600) -> np.ndarray:
    """Shrink (rows, bins) values to an image, each row on its own scale, with a line between clusters."""
    edges = np.linspace(0, values.shape[1], min(columns, values.shape[1]) + 1).astype(int)
    order = np.argsort(labels, kind="stable")[:: 1 + len(labels) // 1000]
    image = np.add.reduceat(values[order].astype(np.float64), edges[:-1], axis=1) / np.diff(edges)
    image -= image.min(1, keepdims=True)
    image = 1 - image / np.maximum(image.max(1, keepdims=True), 1e-12)
    return np.insert(image, np.flatnonzero(np.diff(labels[order])) + 1, 0.0, axis=0)


def terms_of(bound: float, likelihood: float, partition: float, spikes: float) -> dict[str, float]:
    """Tags for a bound's three terms: the expected log-likelihood, the partition's log prior, and all divergences."""
    terms = {"likelihood": likelihood, "partition": partition, "divergences": bound - likelihood - partition}
    return {f"terms/{name}": value for name, value in terms.items()} | {
        "log_likelihood_per_spike": likelihood / max(spikes, 1)
    }
