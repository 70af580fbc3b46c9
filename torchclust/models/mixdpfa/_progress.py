"""All that changes while mixDPFA is fitted. The field names are part of the checkpoints' format."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchclust._dependence.screen import Finding
from torchclust.models.mixdpfa._search.moves import Doubt
from torchclust.models.mixdpfa.state import State


class Fitted(NamedTuple):
    """A part, with its bound given the partition."""

    rows: Tensor
    state: State
    bound: float
    settled: bool = False


class Progress(NamedTuple):
    stage: str = "test"
    rounds: int = 0  # within the stage
    test: Finding | None = None
    searched: np.ndarray | None = None  # the rows that the search moves
    excerpt: np.ndarray | None = None  # the positions of the bins that it uses
    waiting: tuple[np.ndarray, ...] = ()  # the rows of the blocks that have no start yet
    parts: tuple[Fitted, ...] = ()
    tried: tuple[str, ...] = ()  # the names of the moves that have been refused, and of the partitions that were met
    doubts: tuple[Doubt, ...] = ()
    insists: bool = False  # on the given number of clusters
    membership: np.ndarray | None = None  # (neurons, populations + 1), with independence last
    seconds: np.ndarray | None = None  # (neurons, populations): the weights of second memberships
    evidence: np.ndarray | None = None  # (populations, populations): within each on the diagonal, else between two
    converged: bool = True


class Outcome(NamedTuple):
    """A fit of all neurons. Populations are counted part by part."""

    parts: tuple[Fitted, ...]
    bound: float
    membership: np.ndarray  # these three as in ``Progress``
    seconds: np.ndarray
    evidence: np.ndarray
