"""Amortized mixDPFA: the partition search on an excerpt, then stochastic gradients on windows of everything."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import infer
from torchclust.models.mixdpfa._amortized.encoder import CONTEXT, Encoder, Window
from torchclust.models.mixdpfa._amortized.guide import AmortizedPair, PartPair, term_sets
from torchclust.models.mixdpfa._variational import engine, progress, whole
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import Part, State, Term

WINDOW_BINS = 128
WINDOWS = 4
_HALVINGS = 3
_MOST_EPOCHS = 60


class Progress(NamedTuple):
    search: progress.Progress
    epochs: int = 0
    halvings: int = 0  # of the learning rate, one for each epoch that gained too little
    best: float = -math.inf

    @property
    def converged_training(self) -> bool:
        """Without any latents, there is nothing to train."""
        idle = self.search.stage == "done" and not any(part.state.has_latents for part in self.search.parts)
        return idle or self.halvings >= _HALVINGS

    @property
    def converged(self) -> bool:
        return self.converged_training and self.search.converged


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
    width = min(WINDOW_BINS, data.n_bins)
    spans = []
    for start in rng.integers(data.n_bins, size=count).tolist():
        spans += [slice(start, min(start + width, data.n_bins)), slice(0, max(0, start + width - data.n_bins))]
    return read_window(data, [span for span in spans if span.stop > span.start]), data.n_bins / (width * count)


def encode(state: State, weights: dict[str, Tensor], data: Counts) -> State:
    """Infer a part's latents in one pass over its neurons' data, and one solve per chain."""
    resting = whole.at_rest(state, data)
    if not state.has_latents:
        return resting
    with torch.random.fork_rng(devices=[]):
        encoder = Encoder().to(data.device)
        pair = PartPair("part", Part(state.labels, state)).to(data.device)
    encoder.load_state_dict(weights)
    parts = term_sets(state)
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
            encoder, read_window(data, [slice(start, min(span.stop + CONTEXT, data.n_bins))])
        ).items():
            for label, target in enumerate(found[name]):
                size = target.shift.shape[-1]
                target.precision[0, span] = precision[label, inner, :size, :size]
                target.shift[0, span] = shift[label, inner, :size]

    def solved(name: str, label: int, term: Term) -> Term:
        if not term.process.size:
            return term
        return term._replace(process=infer(term.process.kernel, found[name][label], data.first, term.process.matern))

    clusters = tuple(solved("clusters", label, term) for label, term in enumerate(resting.clusters))
    return resting._replace(clusters=clusters, shared=resting.shared and solved("shared", 0, resting.shared))


class Amortized:
    """Holds the search and the schedule; the Lightning module holds the Pyro pair and takes the gradient steps."""

    def __init__(self, data: Counts, settings: Settings) -> None:
        self.settings = settings
        self._search = engine.Variational(data, settings, excerpt_only=True)
        self.progress = Progress(self._search.progress)

    @property
    def full(self) -> Counts:
        return self._search.recording

    @property
    def excerpt(self) -> Counts:
        self._search.progress = self.progress.search
        return self._search.excerpt

    @property
    def stage(self) -> str:
        return "done" if self.done else "train"

    @property
    def done(self) -> bool:
        return self.progress.converged_training or self.progress.epochs >= _MOST_EPOCHS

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
        before = self.progress
        enough = 1e-4 * self.full.n_neurons * self.full.n_bins
        halvings = before.halvings + (not bound > before.best + enough)
        self.progress = Progress(before.search, before.epochs + 1, halvings, max(bound, before.best))

    def outcome(self, pair: AmortizedPair) -> engine.Outcome:
        """As ``Variational.outcome``. Windows leave out what each neuron has to itself, so that is fitted last."""
        self._search.progress = self.progress.search
        found = self._search.outcome()
        parts = []
        for number, part in enumerate(found.parts):
            data = self.full.take(part.rows)
            state = encode(pair.export(number, part.state), pair.encoder.state_dict(), data)
            state = whole.sweep_own(data, whole.improve_drift(data, state, steps=3), 4)
            parts.append(part._replace(state=state, bound=whole.bound(data, state)))
        bound = found.bound + sum(new.bound - old.bound for new, old in zip(parts, found.parts, strict=True))
        return engine.Outcome(tuple(parts), bound, found.verdict)
