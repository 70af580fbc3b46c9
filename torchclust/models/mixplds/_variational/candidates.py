"""From a partition to the best one near it, judged with the groups uncoupled."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import pace
from torchclust._utils.summaries import by_size
from torchclust.data._counts import Counts
from torchclust.inference._partition import join_log_prior
from torchclust.likelihoods import NegativeBinomial
from torchclust.models.mixplds._variational import blocks, dividing, merging, subspaces
from torchclust.models.mixplds._variational.coefficients import Data, left_out_scores
from torchclust.models.mixplds._variational.groups import Fit, Solo, Soloist
from torchclust.models.mixplds._variational.settings import Settings
from torchclust.models.mixplds._variational.starts import MOST_DIMENSIONS, MOST_LATENTS, Starter
from torchclust.models.mixplds.state import State

MOST_GROUPS = 20
_HOPELESS = 15.0  # nats per neuron by which a rough fit trails the best one
_LEAST_GAIN = 0.5
_DOUBTFUL = 20.0  # nats that dissolving a group may seem to lose, and still be tried
_MOST_UNCLUSTERED = 12  # latents, beyond which an unclustered fit costs more than all the rest


class Candidate(NamedTuple):
    solos: list[Solo]
    bound: float

    @property
    def state(self) -> State:
        return blocks.assembled([solo.state for solo in self.solos], [solo.rows for solo in self.solos])


def _members(labels: Tensor) -> dict[int, Tensor]:
    return {label: (labels == label).nonzero()[:, 0] for label in labels.unique().tolist()}


class Fitter:
    """Fits groups to all of these neurons."""

    def __init__(self, counts: Counts, settings: Settings) -> None:
        self.counts = counts
        self.settings = settings
        self.data = Data.of(counts, torch.float32)
        self.starter = Starter(counts, self.data, settings.likelihood or NegativeBinomial(), settings.nonnegative)
        self.soloist = Soloist(self.starter, settings.nonnegative)

    def membership(self, state: State, scores: Tensor | None = None) -> Tensor:
        """The guide's own responsibilities are too sure, because each neuron has shaped its group's latents."""
        if self.settings.frozen or len(state.dims) == 1:
            return state.responsibilities
        scores = left_out_scores(self.data, state, self.settings.nonnegative) if scores is None else scores
        return (scores + join_log_prior(self.settings.prior, state.labels, len(state.dims))).softmax(1)

    @cached_property
    def _affinities(self) -> list[Tensor]:
        """From the nuclear-norm loadings, and from the less noisy ones of an unclustered model started there."""
        everyone = torch.arange(self.counts.n_neurons, device=self.counts.device)
        loadings, values, _ = self.starter.low_rank(everyone)
        rank = int(np.clip(int((values > 0).sum()), 1, MOST_LATENTS))
        found = [loadings[:, :rank]]
        if not self.settings.nonnegative and 1 < rank <= _MOST_UNCLUSTERED:
            state = self.soloist.fitted(everyone, rank).state
            covariance = state.moments.mean[0].T.cov() + 1e-9 * torch.eye(rank, device=values.device)
            left, values, _ = torch.linalg.svd(state.loadings @ torch.linalg.cholesky(covariance), full_matrices=False)
            found.append(left * values / (values**2 + (0.3 * values[0]) ** 2 + 1e-12).sqrt())
        return [subspaces.self_expression(rows, self.settings.nonnegative) for rows in found]

    def cuts(self, groups: int) -> list[np.ndarray]:
        """The paper's starts for so many groups."""
        if groups == 1:
            return [np.zeros(self.counts.n_neurons, np.int64)]
        return [by_size(subspaces.cut(affinity, groups, self.settings.seed)) for affinity in self._affinities]

    def _candidate(self, solos: list[Solo]) -> Candidate:
        log_prior = self.settings.prior.log_prob([len(solo.rows) for solo in solos])
        return Candidate(solos, sum(solo.bound for solo in solos) + log_prior)

    def _most_latents(self, groups: int) -> int:
        return min(MOST_DIMENSIONS, max(2, MOST_LATENTS // groups))

    def _size(self, rows: Tensor, label: int, groups: int) -> int:
        """The user's, or what the singular values suggest."""
        dims = self.settings.latent_dim
        if isinstance(dims, tuple):
            return dims[min(label, len(dims) - 1)]
        return dims or min(self.starter.dimension(rows), self._most_latents(groups))

    def rough(self, labels: np.ndarray) -> Candidate:
        groups = _members(torch.from_numpy(labels).to(self.counts.device))
        counted = pace.counted(groups.items(), "groups", len(groups))
        return self._candidate([self.soloist.rough(rows, self._size(rows, k, len(groups))) for k, rows in counted])

    def _resized(self, candidate: Candidate) -> Candidate:
        if self.settings.latent_dim is not None:
            return candidate
        most = self._most_latents(len(candidate.solos))
        return self._candidate([self.soloist.resized(solo, most) for solo in pace.counted(candidate.solos, "groups")])

    def _moved(self, candidate: Candidate, labels: Tensor) -> Candidate:
        """The same latents with other members."""
        whole = candidate.state
        solos = []
        for label, rows in _members(labels).items():
            solo = candidate.solos[label]
            if not torch.equal(rows, solo.rows):
                state = blocks.with_members(solo.state, whole, rows, label)
                solo = self.soloist.settled(self.soloist.iterated(rows, state))
            solos.append(solo)
        return self._candidate(solos)

    def _merged(self, candidate: Candidate, pair: tuple[int, int]) -> Candidate:
        rows = torch.cat([candidate.solos[k].rows for k in pair]).sort().values
        solos = [solo for k, solo in enumerate(candidate.solos) if k != pair[1]]
        sizes = {self._size(rows, pair[0], len(solos))}
        if self.settings.latent_dim is None:
            sizes.add(min(sum(candidate.solos[k].state.dims[0] for k in pair), self._most_latents(len(solos))))
        solos[pair[0]] = max((self.soloist.fitted(rows, size) for size in sorted(sizes)), key=_bound)
        return self._candidate(solos)

    def _changed(self, candidate: Candidate) -> Candidate | None:
        """Move the neurons that their own groups do not predict best; or else do with a group fewer.

        While there are more groups than the user wants or the prior allows, one goes even if the bound falls.
        """
        count = len(candidate.solos)
        if self.settings.frozen or count == 1:
            return None
        state = candidate.state
        scores = left_out_scores(self.data, state, self.settings.nonnegative)
        labels = self.membership(state, scores).nan_to_num(0.0).argmax(1)
        wanted = self.settings.fixed_number
        if not torch.equal(labels, state.labels) and len(labels.unique()) >= (wanted or 1):
            moved = self._moved(candidate, labels)
            if moved.bound > candidate.bound + _LEAST_GAIN:
                return moved
        if count == wanted:
            return None
        must = wanted is not None or not np.isfinite(candidate.bound)
        labels, gain = merging.dissolved(state.labels, scores, self.settings.prior)
        trials = [self._moved(candidate, labels)] if must or gain > -_DOUBTFUL else []
        pairs = merging.related_pairs([solo.state.moments.mean[0] for solo in candidate.solos], must)
        if not (trials := trials + [self._merged(candidate, pair) for pair in pairs]):
            return None
        best = max(trials, key=_bound)
        return best if must or best.bound > candidate.bound else None

    def _climbed(self, candidate: Candidate) -> Candidate:
        while (changed := self._changed(candidate)) is not None:
            candidate = changed
        return candidate

    def _pieces(self, solo: Solo, others: list[int]) -> list[Solo]:
        """One group, or the coupled groups that it holds. The room for latents may have been too tight to show them."""
        size = min(self.starter.dimension(solo.rows), MOST_DIMENSIONS)
        wide = self.soloist.rough(solo.rows, size) if size > solo.state.dims[0] else solo
        data = self.data.take(solo.rows)
        found = dividing.divided(data, wide.state, self.settings.prior, others, self.settings.seed)
        if not found or len(others) + 2 > MOST_GROUPS:
            return [solo]
        given = self.settings.latent_dim
        first, second = (
            self.soloist.fitted(solo.rows[rows], given if isinstance(given, int) else rank) for rows, rank in found
        )
        pieces = self._pieces(first, [*others, len(second.rows)])
        return pieces + self._pieces(second, others + [len(piece.rows) for piece in pieces])

    def divided(self, state: State) -> State:
        """After the search among uncoupled groups, whose state this is."""
        groups = _members(state.labels).items()
        waiting = [Solo(rows, blocks.alone(state, label, self.data.first), 0.0) for label, rows in groups]
        done: list[Solo] = []
        while waiting:
            solo = waiting.pop(0)
            done += self._pieces(solo, [len(other.rows) for other in done + waiting])
        return state if len(done) == len(state.dims) else Candidate(done, 0.0).state

    def challenged(self, best: Fit | None, starts: list[np.ndarray]) -> Fit:
        """The better of the best fit so far, and a new one from the best of some partitions."""
        if best is not None:
            known = by_size(best.state.labels.cpu().numpy())
            starts = [labels for labels in starts if not np.array_equal(by_size(labels), known)]
        candidates = [self.rough(labels) for labels in starts]
        if best is not None and all(each.bound < best.bound - _HOPELESS * self.counts.n_neurons for each in candidates):
            return best
        rough = max(candidates, key=_bound)
        fitted = self._candidate([self.soloist.fitted(solo.rows, solo.state.dims[0]) for solo in rough.solos])
        climbed = self._climbed(fitted)
        resized = self._resized(climbed)
        final = self._climbed(resized) if resized.bound > climbed.bound else climbed
        return Fit(final.state, final.bound) if best is None or final.bound > best.bound else best


def _bound(fit: Candidate | Solo) -> float:
    return fit.bound
