"""All that changes while mixDPFA is fitted. The field names are part of the checkpoints' format."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchclust.models.mixdpfa._dependence.blocks import Blocks
from torchclust.models.mixdpfa._variational.scope import Alone
from torchclust.models.mixdpfa._variational.separate import Standing
from torchclust.models.mixdpfa.state import State


class Fitted(NamedTuple):
    """A part whose partition is decided."""

    rows: Tensor
    state: State
    bound: float  # given the partition
    rule: str  # a key of ``rules.EXPLANATIONS``
    membership: np.ndarray | None = None  # (rows, clusters), until the veto gathers them
    settled: bool = False

    def populations(self) -> list[np.ndarray]:
        """The recording's rows in each of the clusters."""
        return [self.rows[cluster.residents].cpu().numpy() for cluster in self.state.clusters]


class Pool(NamedTuple):
    """The neurons among which separate populations are searched."""

    rows: Tensor
    standing: Standing
    alone: Alone | None = None

    def as_part(self) -> Fitted:
        return Fitted(self.rows, self.standing.state, self.standing.bound, "separate")


class Verdict(NamedTuple):
    """What is known of the populations, in the order of the parts and of their clusters."""

    membership: np.ndarray  # (neurons, populations + 1), with independence last
    dependence: np.ndarray  # (populations, populations): the evidence against shifts; infinite within a block
    worth: np.ndarray  # (populations,): the same for each population's members among themselves
    vetoed: int = 0  # neurons that the bound had placed, and the test against shifts did not


class Sample(NamedTuple):
    """Some neurons of a wide recording, and their search."""

    rows: np.ndarray
    candidates: int  # from which they were picked for their correlations
    progress: Progress


class Progress(NamedTuple):
    stage: str = "screen"
    rounds: int = 0  # within the stage
    steps: int = 0
    blocks: Blocks | None = None
    excerpt: np.ndarray | None = None  # the positions of the bins that are searched
    blank: State | None = None  # all neurons, without latents
    blank_bounds: Tensor | None = None  # (neurons,)
    proposal: np.ndarray | None = None  # labels for the neurons that are in no part yet; -1 for the independent
    contested: tuple[np.ndarray, ...] = ()  # the rows of the blocks that may yet turn out graded
    given_start: np.ndarray | None = None  # labels that the search for separate populations starts from
    pool: Pool | None = None
    parts: tuple[Fitted, ...] = ()
    verdict: Verdict | None = None
    converged: bool = True
    sample: Sample | None = None
    partners: np.ndarray | None = None  # (neurons,): each one's best evidence for another, until a sample has had it
