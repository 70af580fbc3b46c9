"""The stages of a variational fit of the focused mixture.

1. ``search``: splits and merges, accepted by the bound, on a sample of the spikes.
2. ``refine``: passes over all spikes in minibatches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchclust._utils.types import Plain
from torchclust.inference._engine import Engine, sorted_image
from torchclust.models.focused import _usage as usage
from torchclust.models.focused._variational import cuts, readout, updates
from torchclust.models.focused._variational.spikes import SpikeSet
from torchclust.models.focused._variational.start import first_dictionary, most_elements
from torchclust.models.focused.state import Batch, NormalWishart, Scores, State

_SEARCH_SPIKES = 10_000
_MOST_COMPONENTS = 60
_MOST_ROUNDS = {"search": 30, "refine": 30}
_FIRST_HALVINGS = 3
_PATIENCE = 2
_MOST_MOVED = 0.002  # the share of spikes that may change component in the last round


@dataclass(frozen=True)
class Settings:
    prior: str = "focused"
    noise: float | None = None  # a fixed variance, in the scaled units
    labels: np.ndarray | None = None  # known ones, in the spike set's order


class Progress(NamedTuple):
    stage: str
    rounds: int
    state: State
    bound: float
    converged: bool = True
    units: int = 1  # the most that the search has seen
    found_in: int = 0  # the round in which it did


class Move(NamedTuple):
    removed: list[int]
    components: NormalWishart
    counts: Tensor
    gain: float


def _joined(parts: list[NormalWishart]) -> NormalWishart:
    return NormalWishart(*(torch.cat(field) for field in zip(*parts, strict=True)))


def select(components: NormalWishart, index: Tensor | list[int]) -> NormalWishart:
    return NormalWishart(*(part[index] for part in components))


class Variational(Engine[Progress]):
    """Fits the focused mixture. It uses no random numbers."""

    def __init__(self, spikes: SpikeSet, settings: Settings) -> None:
        self.spikes = spikes
        self.settings = settings
        self.kind = settings.prior
        rare = np.zeros(0, np.int64) if settings.labels is None else np.unique(settings.labels, return_index=True)[1]
        self._places = np.unique(
            np.concatenate(
                [np.arange(min(len(spikes), _SEARCH_SPIKES)), rare, np.unique(spikes.sessions, return_index=True)[1]]
            )
        )
        self.sample = spikes.read(self._places)
        dictionary, power = first_dictionary(self.sample, most_elements(spikes.layout), settings.noise)
        base = NormalWishart(
            0 * power, power.new_tensor(0.01), torch.diag(power) * (len(power) + 2), power.new_tensor(len(power) + 2.0)
        )
        shares = self._known(self._places) if settings.labels is not None else power.new_ones(len(self._places), 1)
        wide = NormalWishart(
            *(
                part.expand(shares.shape[1], self.sample.values.shape[1], *part.shape)
                for part in base._replace(strength=base.freedom)
            )
        )
        sums = updates.summarize(
            self.sample, Scores(self.sample, dictionary, wide.gaussians()), shares, spikes.n_sessions
        )
        state = State(dictionary, base, updates.posterior(base, sums), usage.fit_usage(sums.counts, self.kind))
        self.progress = Progress("search" if settings.labels is None else "refine", 0, state, -math.inf)

    @property
    def stage(self) -> str:
        return self.progress.stage

    def to(self, device: torch.device) -> None:
        super().to(device)
        self.spikes.device = device
        self.sample = self.spikes.read(self._places)

    def restore(self, stored: Plain) -> None:
        """A checkpoint of format 1 has scores for each channel, and goes on with those."""
        super().restore(stored)
        if self.progress.state.components.mean.shape[1] > 1:
            self.spikes.layout = self.spikes.layout._replace(joint=False)
            self.sample = self.spikes.read(self._places)

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        some = self.sample.take(slice(1000))
        if labels is None:
            labels = self.assign(some, self.progress.state)[1].argmax(1).cpu().numpy()
        return sorted_image(
            self.spikes.layout.unpacked(some.values).mT.flatten(1).cpu().numpy(), labels[: len(some.values)]
        )

    def step(self) -> dict[str, float]:
        progress = self.progress._replace(rounds=self.progress.rounds + 1)
        self.progress = self._search(progress) if self.stage == "search" else self._refine(progress)
        return {"bound": self.progress.bound, "clusters": len(self.progress.state.usage.shapes)}

    def _known(self, places: np.ndarray | slice) -> Tensor:
        assert self.settings.labels is not None
        labels = torch.from_numpy(self.settings.labels[places]).to(self.spikes.device)
        return one_hot(labels, int(self.settings.labels.max()) + 1).double()

    def assign(self, batch: Batch, state: State, everywhere: bool = False) -> tuple[Scores, Tensor]:
        """The scores' posterior, and the (spikes, components) responsibilities."""
        scores = Scores(batch, state.dictionary, state.components.gaussians())
        return scores, (
            scores.log_likelihood + usage.log_weights(state.usage, self.kind, everywhere)[batch.sessions]
        ).softmax(1)

    def batches(self, state: State, whole: bool, everywhere: bool = False) -> Iterator[tuple[Batch, Scores, Tensor]]:
        """Minibatches of all spikes, or of the sample, with their posteriors."""
        for span in self.spikes.spans():
            if not whole and span.start >= len(self._places):
                return
            batch = self.spikes.read(span) if whole else self.sample.take(span)
            scores, shares = self.assign(batch, state, everywhere)
            yield (
                batch,
                scores,
                shares if self.settings.labels is None else self._known(span if whole else self._places[span]),
            )

    def iterate(self, state: State, whole: bool = False, everywhere: bool = False) -> tuple[State, float]:
        """One pass. Returns the improved state, and the bound of the given one."""
        totals = []
        local = 0.0
        for batch, scores, shares in self.batches(state, whole, everywhere):
            sums = updates.summarize(batch, scores, shares, self.spikes.n_sessions)
            totals.append((sums, updates.summarize_samples(batch, scores, shares, sums)))
            local += float((shares * scores.log_likelihood - torch.xlogy(shares, shares)).sum())
        sums, sample_sums = (sum(parts[1:], parts[0]) for parts in zip(*totals, strict=True))
        bound = local + self._global_terms(state.components, state.base, sums.counts, state.usage.present | everywhere)
        kept = (sums.counts.sum(0) >= min(1.0, float(sums.counts.sum(0).max())) - 1e-6).nonzero()[:, 0]
        sums = updates.Sums(sums.counts[:, kept], sums.first[kept], sums.second[kept])
        present = sums.counts >= torch.minimum(sums.counts.amax(0), sums.counts.amax(1, keepdim=True)).clamp(max=0.5)
        base = updates.best_base(state.base, sums)
        fitted = usage.fit_usage(sums.counts * (present if self.kind == "focused" else 1), self.kind, present)
        return State(
            updates.best_dictionary(sample_sums, self.settings.noise), base, updates.posterior(base, sums), fitted
        ), bound

    def _global_terms(
        self, components: NormalWishart, base: NormalWishart, counts: Tensor, present: Tensor | None = None
    ) -> float:
        return usage.log_prob(usage.fit_usage(counts, self.kind, present), self.kind) - float(
            updates.divergence(components, base).sum()
        )

    def _settled(self, state: State, passes: int) -> tuple[State, float]:
        """Let absent components bid for spikes once, then iterate."""
        state = self.iterate(state, everywhere=True)[0]
        for _ in range(passes):
            state = self.iterate(state)[0]
        return state, self.iterate(state)[1]

    def _replacement(
        self, state: State, removed: list[int], rows: Tensor, mass: Tensor, start: Tensor, old_fit: float
    ) -> Move:
        """Fit new components to the spikes of the removed ones, from (rows, new) shares; the others stay put."""
        batch = self.sample.take(rows)
        others = [k for k in range(len(state.usage.shapes)) if k not in removed]
        components = select(state.components, [removed[0]] * start.shape[1])
        shares = start * mass
        scores = Scores(batch, state.dictionary, components.gaussians())
        fit = -math.inf
        for _ in range(25):
            sums = updates.summarize(batch, scores, shares, self.spikes.n_sessions)
            components = updates.posterior(state.base, sums)
            scores = Scores(batch, state.dictionary, components.gaussians())
            before = fit
            shares = mass * (scores.log_likelihood + torch.digamma(sums.counts + 0.5)[batch.sessions]).softmax(1)
            fit = float((shares * scores.log_likelihood - torch.xlogy(shares, shares)).sum())
            if abs(fit - before) < 1 + 2e-3 * len(rows):
                break
        counts = updates.summed_by(batch.sessions, shares, self.spikes.n_sessions)
        all_counts = torch.cat([state.usage.counts[:, others], counts], 1)
        new = self._global_terms(components, state.base, all_counts, all_counts > 0.05)
        old = self._global_terms(select(state.components, removed), state.base, state.usage.counts, state.usage.present)
        return Move(
            removed,
            components,
            counts,
            fit + new - old_fit - old if counts.sum(0).min() >= cuts.FEWEST_SPIKES else -math.inf,
        )

    def _moves(self, state: State) -> Iterator[Move]:
        parts = [
            (scores.log_likelihood, shares, scores.given(shares.argmax(1)))
            for _, scores, shares in self.batches(state, whole=False)
        ]
        log_likelihood, shares, features = (torch.cat(part) for part in zip(*parts, strict=True))
        white = torch.linalg.cholesky(torch.linalg.inv(state.base.scatter))

        def attempt(removed: list[int], sides: list[Tensor] | None = None) -> Iterator[Move]:
            mass = shares[:, removed].sum(1, keepdim=True)
            rows = (mass[:, 0] > 1e-3).nonzero()[:, 0]
            own = shares[rows][:, removed]
            old_fit = float((own * log_likelihood[rows][:, removed] - torch.xlogy(own, own)).sum())
            starts = (
                [torch.ones_like(mass[rows])]
                if sides is None
                else [torch.stack([side[rows], ~side[rows]], 1).double() for side in sides]
            )
            return (
                self._replacement(state, removed, rows, mass[rows], start, old_fit) for start in starts if len(rows)
            )

        count = shares.shape[1]
        for label in range(count if count < _MOST_COMPONENTS else 0):
            if (members := shares.argmax(1) == label).sum() >= 2 * cuts.FEWEST_SPIKES:
                sides = [cuts.widest(view.flatten(1), members) for view in (features, features @ white)]
                yield from attempt([label], [*sides, cuts.clearest(features.flatten(1), members)])
        centres = (state.components.mean @ white).flatten(1)
        nearest = torch.cdist(centres, centres).fill_diagonal_(math.inf).argmin(1).tolist()
        for pair in sorted({(min(a, b), max(a, b)) for a, b in enumerate(nearest) if a != b}):
            yield from attempt(list(pair))

    def _started(self, whole: State, labels: Tensor) -> tuple[State, float]:
        """From a single component's state to that of these labels, with a base of their own."""
        alike = select(whole.components, [0] * (1 + int(labels.max())))
        scores = Scores(self.sample, whole.dictionary, alike.gaussians())
        sums = updates.summarize(self.sample, scores, one_hot(labels).double(), self.spikes.n_sessions)
        base = updates.best_base(updates.best_base(whole.base, sums), sums)
        fitted = usage.fit_usage(sums.counts, self.kind)
        return self._settled(State(whole.dictionary, base, updates.posterior(base, sums), fitted), 3)

    def _first(self, whole: State) -> tuple[State, float]:
        """The best of one component, its repeated halves, and those with their outer spikes set apart.

        Splits alone seldom leave a few wide components: the base is fitted to them, and holds the parts to their width.
        """
        scores, shares = self.assign(self.sample, whole)
        labels = shares.argmax(1)
        features = scores.given(labels).flatten(1)
        found = [self._settled(whole, 3)]
        for _ in range(_FIRST_HALVINGS):
            labels = cuts.halved(features, labels, cuts.clearest)
            found.append(self._started(whole, labels))
        best = max(found, key=itemgetter(1))
        labels = self.assign(self.sample, best[0])[1].argmax(1)
        return max(best, self._started(whole, cuts.halved(features, labels, cuts.outer)), key=itemgetter(1))

    def _search(self, progress: Progress) -> Progress:
        state, bound = self._first(progress.state) if progress.rounds == 1 else (progress.state, progress.bound)
        chosen: list[Move] = []
        for move in sorted(self._moves(state), key=lambda move: -move.gain):
            if move.gain > 1 and not any(set(move.removed) & set(other.removed) for other in chosen):
                chosen.append(move)
        if chosen:
            others = [k for k in range(len(state.usage.shapes)) if not any(k in move.removed for move in chosen)]
            counts = torch.cat([state.usage.counts[:, others], *(move.counts for move in chosen)], 1)
            components = _joined([select(state.components, others), *(move.components for move in chosen)])
            new, new_bound = self._settled(
                state._replace(components=components, usage=usage.fit_usage(counts, self.kind)), 3
            )
            if new_bound > bound:
                state = new
                bound = new_bound
                units = 1 + int(readout.find_units(self.spikes, state, self.kind, len(self._places)).max())
                progress = progress._replace(state=state, bound=bound)
                if units > progress.units:
                    progress = progress._replace(units=units, found_in=progress.rounds)
                # The bound would go on cutting units into pieces; the search ends once that turns up no new unit.
                if progress.rounds < min(progress.found_in + _PATIENCE, _MOST_ROUNDS["search"]):
                    return progress
        return Progress("refine", 0, state, bound, progress.rounds < _MOST_ROUNDS["search"])

    def _refine(self, progress: Progress) -> Progress:
        """The state that is kept is always the one whose bound was measured."""
        state = self.iterate(progress.state, whole=True, everywhere=progress.rounds == 1)[0]
        state = self.iterate(state, whole=True)[0]
        bound = self.iterate(state, whole=True)[1]
        first = progress.rounds == 1 and (len(self._places) < len(self.spikes) or progress.bound == -math.inf)
        # On filtered spikes the bound creeps up for long, as the noise shrinks, while no spike changes its component.
        old, new = (self.assign(self.sample, each)[1].argmax(1) for each in (progress.state, state))
        steady = float((old != new).double().mean()) <= _MOST_MOVED
        settled = not first and (steady or bound - progress.bound < 1 + 5e-3 * len(self.spikes))
        progress = progress._replace(state=state, bound=bound) if first or bound > progress.bound else progress
        return (
            progress._replace(stage="done", converged=progress.converged and settled)
            if settled or progress.rounds >= _MOST_ROUNDS["refine"]
            else progress
        )
