"""What every stage of a mixDPFA fit works with: the data, the settings and the progress."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.types import Plain
from torchclust.data._counts import Counts
from torchclust.inference._engine import Engine, generator
from torchclust.models.mixdpfa._dependence.blocks import Blocks
from torchclust.models.mixdpfa._dependence.evidence import Evidence
from torchclust.models.mixdpfa._variational import graded, screening, whole
from torchclust.models.mixdpfa._variational.progress import Fitted, Progress
from torchclust.models.mixdpfa._variational.scope import Alone, Scope
from torchclust.models.mixdpfa._variational.separate import Separate
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State, labels_of


class Workspace(Engine[Progress]):
    """All that changes is in ``progress``. The rest follows from the data, and a resumed fit computes it again."""

    def __init__(self, data: Counts, settings: Settings, excerpt_only: bool, candidates: int | None = None) -> None:
        """``candidates`` is the number of neurons from which these were picked for their correlations."""
        self.settings = settings
        self.recording = data
        self._excerpt_only = excerpt_only
        self._candidates = candidates
        self.progress = Progress()
        self._evidence: Evidence | None = None
        self._views: dict[bytes, Counts] = {}

    @property
    def stage(self) -> str:
        return self.progress.stage

    def forget(self) -> None:
        """Free what has been kept for the stages so far."""
        self._evidence = None
        self._views = {}
        self.recording.hand_back()

    def to(self, device: torch.device) -> None:
        super().to(device)
        if device != self.recording.device:
            self.recording = self.recording.to(device)
            self.forget()

    def restore(self, stored: Plain) -> None:
        super().restore(stored)
        self._views = {}

    def update(self, **changes: Any) -> None:
        if "stage" in changes:
            changes["rounds"] = 0
        self.progress = self.progress._replace(**changes)

    @property
    def excerpt(self) -> Counts:
        """The bins that are searched."""
        positions = self.progress.excerpt
        if positions is None or len(positions) == self.recording.n_bins:
            return self.recording
        return self.recording.during(positions)

    @property
    def full(self) -> Counts:
        """What the last stage fits."""
        return self.excerpt if self._excerpt_only else self.recording

    @property
    def present(self) -> Counts:
        """The bins of the present stage."""
        return self.full if self.stage in ("refine", "done") else self.excerpt

    def data(self, rows: Tensor) -> Counts:
        """Some neurons in the present bins. Kept, as they hold the counts and their tally."""
        key = rows.cpu().numpy().tobytes()
        if key not in self._views:
            self._views[key] = self.present.take(rows)
        return self._views[key]

    @property
    def evidence(self) -> Evidence:
        if self._evidence is None:
            self._evidence = Evidence(screening.spectra(self.recording, self.settings), self._candidates)
        return self._evidence

    @property
    def blocks(self) -> Blocks:
        assert self.progress.blocks is not None
        return self.progress.blocks

    @property
    def proposal(self) -> np.ndarray:
        assert self.progress.proposal is not None
        return self.progress.proposal

    def generator(self) -> np.random.Generator:
        return generator(self.settings.seed, self.progress.steps)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.recording.device)

    def blank(self, rows: Tensor) -> tuple[State, Tensor]:
        """Some neurons without latents, and each one's bound."""
        assert self.progress.blank is not None and self.progress.blank_bounds is not None
        return whole.restricted(self.progress.blank, rows), self.progress.blank_bounds[rows]

    def uncovered(self, parts: list[Fitted]) -> Tensor:
        """The rows that are in none of these parts."""
        covered = [row for part in parts for row in part.rows.tolist()]
        return self.tensor(np.setdiff1d(np.arange(self.recording.n_neurons), covered))

    def so_far(self) -> list[Fitted]:
        """Every neuron in some part: the finished ones, the pool, and the rest as the screen proposes them."""
        parts = list(self.progress.parts)
        pool = self.progress.pool
        if pool is not None:
            parts.append(pool.as_part())
        if len(rows := self.uncovered(parts)):
            blank, bounds = self.blank(rows)
            state = graded.with_bare_clusters(
                self.excerpt, blank, self.proposal[rows.cpu().numpy()], self.settings.dynamics
            )
            parts.append(Fitted(rows, state, float(bounds.sum()), "unfinished"))
        return parts

    def labels(self) -> np.ndarray:
        """As they stand, with -1 for independence."""
        return labels_of(self.so_far()).cpu().numpy()

    def scope(self, rows: Tensor, limited: bool, alone: Alone | None = None) -> Scope:
        """For a search among some neurons; ``limited`` by the test against shifts, or not."""
        members = rows.cpu().numpy()
        others = np.delete(self.labels(), members)
        sizes = np.unique(others[others >= 0], return_counts=True)[1]
        allowed = self.blocks.allowed[members] if limited else np.ones((len(members), 2), bool)
        return Scope(self.tensor(allowed), tuple(sizes.tolist()), int((others < 0).sum()), alone)

    def separate(self, rows: Tensor, alone: Alone | None = None) -> Separate:
        """The search for separate populations among some neurons."""
        scope = self.scope(rows, not self.settings.places_all, alone)
        return Separate(self.data(rows), self.settings, scope, self.generator())
