"""The stages of a variational mixDPFA fit.

1. ``screen``: correlations at every time scale propose blocks of dependent neurons, over all bins.
2. ``contest``: each large block is fitted with graded and with separate populations, and the bound decides.
3. ``search``: separate populations, in the pool of all the blocks that are not graded.
4. ``veto``: the test against shifts confirms those; the neurons that are left are fitted by themselves.
5. ``refine``: sweeps over all bins. Stages 2 to 4 may have used an excerpt.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchclust._utils import parallel
from torchclust.data._counts import Counts
from torchclust.inference._engine import sorted_image
from torchclust.inference._partition import log_prior_with_independent
from torchclust.likelihoods import NegativeBinomial
from torchclust.models.mixdpfa._variational import finishing, stages, whole
from torchclust.models.mixdpfa._variational.progress import Fitted, Verdict
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.workspace import Workspace

_SMALL = 1 << 20  # neurons x bins
_PICTURED = 1000  # neurons
_STAGES = {
    "screen": stages.screen,
    "contest": stages.contest_next_block,
    "search": stages.search,
    "veto": finishing.apply_veto,
    "refine": finishing.refine,
}


class Outcome(NamedTuple):
    parts: tuple[Fitted, ...]  # with states over all the bins that the last stage fits
    bound: float
    verdict: Verdict


class Variational(Workspace):
    """Fits mixDPFA by coordinate ascent and partition search."""

    def __init__(
        self, data: Counts, settings: Settings, excerpt_only: bool = False, candidates: int | None = None
    ) -> None:
        sizes = [settings.n_shared or 0, *[1 + (settings.latent_dim or 0)] * (settings.n_clusters or 1)]
        finishing.check_memory(data, sizes, settings.dynamics)
        super().__init__(data, settings, excerpt_only, candidates)

    @property
    def position(self) -> str:
        stages = list(_STAGES)
        progress = self.progress if self.progress.sample is None else self.progress.sample.progress
        number = f" ({stages.index(self.stage) + 1}/{len(stages)})" if self.stage in stages else ""
        return self.stage + number + f", blocks left {len(progress.contested)}" * (self.stage == "contest")

    @property
    def is_small(self) -> bool:
        return self.recording.n_neurons * self.recording.n_bins < _SMALL

    def bound_of(self, parts: Sequence[Fitted]) -> float:
        sizes = [size for part in parts for size in part.state.sizes]
        log_prior = log_prior_with_independent(self.settings.prior, sizes, self.recording.n_neurons - sum(sizes))
        return sum(part.bound for part in parts) + log_prior

    @cached_property
    def _left_out_bound(self) -> float:
        """The bins outside the excerpt, at each neuron's mean rate. With them, the logged bound is of all bins."""
        likelihood = self.settings.likelihood or NegativeBinomial()
        return whole.at_mean_rates(self.recording, likelihood) - whole.at_mean_rates(self.excerpt, likelihood)

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        labels = self.labels() if labels is None else labels
        rows = np.argsort(labels, kind="stable")[:: 1 + len(labels) // _PICTURED]
        data = self.excerpt.take(torch.from_numpy(rows))
        return sorted_image(data.read(slice(None), slice(0, data.n_bins))[0].cpu().numpy(), labels[rows])

    def _advance(self) -> None:
        _STAGES[self.stage](self)

    def step(self) -> dict[str, float]:
        self.update(rounds=self.progress.rounds + 1, steps=self.progress.steps + 1)
        data = self.recording
        with parallel.on_all_cores(data.device):
            self._advance()
            left_out = 0.0 if self.present.n_bins == data.n_bins else self._left_out_bound
        parts = self.so_far()
        fit = sum(part.bound + whole.penalty(part.state) for part in parts)
        spikes = float(data.store.spikes.sum()) * self.present.n_bins / data.n_bins
        return {
            "bound": self.bound_of(parts) + left_out,
            "clusters": sum(len(part.state.clusters) for part in parts),
            "shared_factors": sum(part.state.n_shared for part in parts),
            "log_likelihood_per_spike": fit / max(spikes, 1.0),
        }

    def outcome(self) -> Outcome:
        """The best fit so far."""
        parts = self.so_far()
        verdict = self.progress.verdict
        if verdict is None:  # the trainer stopped the search
            parts = finishing.extended(self, parts)
            labels = self.labels()
            count = int(labels.max()) + 1
            verdict = Verdict(np.eye(count + 1)[labels], np.zeros((count, count)), np.full(count, np.nan))
        return Outcome(tuple(parts), self.bound_of(parts), verdict)
