"""Amortized mixDPFA: the partition search on an excerpt, then stochastic gradients on windows of everything."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._chains import Potentials
from torchclust._chains.process import infer
from torchclust._data.counts import Counts
from torchclust._inference.dpfa import building, engine, whole
from torchclust._inference.dpfa.drift import improve_drift, new_drift
from torchclust._inference.dpfa.settings import Settings
from torchclust._models.dpfa.amortized_pair import AmortizedPair
from torchclust._models.dpfa.encoder import CONTEXT, Window
from torchclust._models.dpfa.state import State, Term
from torchclust.priors import _Prior

WINDOW_BINS, WINDOWS = 128, 4
_HALVINGS, _MOST_EPOCHS = 3, 60


class Progress(NamedTuple):
    search: engine.Progress
    epochs: int = 0
    halvings: int = 0  # of the learning rate, one for each epoch that gained too little
    best: float = -math.inf

    @property
    def converged(self) -> bool:
        return self.halvings >= _HALVINGS and self.search.converged


def read_window(data: Counts, spans: list[slice]) -> Window:
    counts, masks = zip(*(data.read(slice(None), span) for span in spans), strict=True)
    observed = (
        None
        if all(mask is None for mask in masks)
        else torch.cat([torch.ones_like(c) if m is None else m for c, m in zip(counts, masks, strict=True)], 1)
    )
    first = torch.cat(
        [data.first[span] | (torch.arange(span.stop - span.start, device=data.device) == 0) for span in spans]
    )
    return Window(torch.cat(counts, 1), observed, torch.cat([data.covariates[span] for span in spans]), first)


def draw_window(data: Counts, rng: np.random.Generator, count: int = WINDOWS) -> tuple[Window, float]:
    """Random windows, and how many times longer the recording is.

    They wrap around, so every bin is as likely as any.
    """
    width, spans = min(WINDOW_BINS, data.n_bins), []
    for start in rng.integers(data.n_bins, size=count).tolist():
        spans += [slice(start, min(start + width, data.n_bins)), slice(0, max(0, start + width - data.n_bins))]
    return read_window(data, [span for span in spans if span.stop > span.start]), data.n_bins / (width * count)


def encode(state: State, weights: dict[str, Tensor], data: Counts, prior: _Prior) -> State:
    """Infer all latents in one pass over the data, and one solve per chain."""
    with torch.random.fork_rng(devices=[]):
        pair = AmortizedPair(state, prior).to(data.device)
    pair.encoder.load_state_dict(weights)
    parts = pair.parts(state)
    zeros = state.neurons.baseline.new_zeros
    found = {
        name: [
            Potentials(zeros(1, data.n_bins, t.process.size, t.process.size), zeros(1, data.n_bins, t.process.size))
            for t in terms
        ]
        for name, terms in parts.items()
    }
    for span in data.spans(max(1, data.n_neurons // 2)):
        start = max(0, span.start - CONTEXT)
        inner = slice(span.start - start, span.stop - start)
        for name, (precision, shift) in pair.encode(
            read_window(data, [slice(start, min(span.stop + CONTEXT, data.n_bins))])
        ).items():
            for label, target in enumerate(found[name]):
                size = target.shift.shape[-1]
                target.precision[0, span], target.shift[0, span] = (
                    precision[label, inner, :size, :size],
                    shift[label, inner, :size],
                )

    def solved(name: str, label: int, term: Term) -> Term:
        kernel, matern = term.process.kernel, term.process.matern
        return term._replace(
            process=infer(kernel, found[name][label], data.first, matern)
            if term.process.size
            else building.resting(kernel, data.first, matern)
        )

    clusters = tuple(solved("clusters", label, term) for label, term in enumerate(state.clusters))
    drift = state.drift and new_drift(data, state.drift.process.kernel)
    return state._replace(clusters=clusters, shared=state.shared and solved("shared", 0, state.shared), drift=drift)


class Amortized:
    """Holds the search and the schedule; the Lightning module holds the Pyro pair and takes the gradient steps."""

    def __init__(self, data: Counts, settings: Settings) -> None:
        self.settings, self._search = settings, engine.Variational(data, settings, excerpt_only=True)
        self.progress = Progress(self._search.progress)

    @property
    def full(self) -> Counts:
        return self._search.recording

    @property
    def stage(self) -> str:
        return "done" if self.done else "train"

    @property
    def done(self) -> bool:
        return self.progress.halvings >= _HALVINGS or self.progress.epochs >= _MOST_EPOCHS

    def to(self, device: torch.device) -> None:
        self._search.to(device)

    def picture(self) -> np.ndarray:
        self._search.progress = self.progress.search
        return self._search.picture()

    def step(self) -> dict[str, float]:
        """One step of the search."""
        self._search.progress = self.progress.search
        figures = self._search.step()
        self.progress = self.progress._replace(search=self._search.progress)
        return figures

    def end_epoch(self, bound: float) -> None:
        """Take note of the bound on a fixed set of windows."""
        progress, enough = self.progress, 1e-4 * self.full.n_neurons * self.full.n_bins
        self.progress = Progress(
            progress.search,
            progress.epochs + 1,
            progress.halvings + (not bound > progress.best + enough),
            max(bound, progress.best),
        )

    def outcome(self, pair: AmortizedPair) -> tuple[State, float, np.ndarray, np.ndarray | None]:
        """As ``Variational.outcome``. Drift is too slow for a window to see, so it is fitted last, in closed form."""
        self._search.progress = self.progress.search
        state, _, membership, similarity = self._search.outcome()
        state = encode(pair.export(state), pair.encoder.state_dict(), self.full, self.settings.prior)
        for _ in range(3):
            state = improve_drift(self.full, state)
        return state, whole.bound(self.full, state, self.settings.prior), membership, similarity
