"""The fit of more neurons than can be compared pair by pair in memory.

1. ``sample``: some of the neurons that are in no part yet. The first sample is drawn at random. Later ones take those
   that correlate best with another, so that small populations are not lost.
2. The stages of the ordinary engine, on the sample, up to its veto.
3. ``join``: the other neurons face the test against shifts, and take their places in what the sample has shown.
4. ``rest``: once a later sample has shown nothing, the neurons that are left are fitted by themselves.
5. ``refine``: sweeps over all neurons and bins.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

from torchclust._utils import pace, parallel, summaries
from torchclust._utils.types import Plain
from torchclust.data import _counts as counts_module
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._dependence import blocks
from torchclust.models.mixdpfa._dependence.blocks import Blocks
from torchclust.models.mixdpfa._dependence.evidence import closest_partners
from torchclust.models.mixdpfa._dependence.scales import Scale
from torchclust.models.mixdpfa._variational import excerpt, finishing, joining, screening, whole
from torchclust.models.mixdpfa._variational.engine import Variational
from torchclust.models.mixdpfa._variational.progress import Fitted, Progress, Sample, Verdict
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State

_SAMPLED = 1_000  # neurons
_PER_GIVEN_CLUSTER = 4  # neurons in the sample, at least
_FEWEST_JOINING = 32  # neurons at a time


def engine_for(data: Counts, settings: Settings, excerpt_only: bool = False) -> Variational:
    return (
        Wide(data, settings) if data.n_neurons > finishing.MOST_SEARCHED else Variational(data, settings, excerpt_only)
    )


def _batches(rows: np.ndarray, most: int) -> list[np.ndarray]:
    return np.array_split(rows, math.ceil(len(rows) / most)) if len(rows) else []


def _added_worth(part: Fitted, evidence: np.ndarray, most: np.ndarray) -> np.ndarray:
    """What a part's newcomers, with their (newcomers, populations) evidence, add to each population's.

    They face no exact test, so each counts for at ``most`` what that test granted the sample's average member.
    """
    labels = part.state.labels.cpu().numpy()[len(part.rows) - len(evidence) :]
    return (np.minimum(evidence, most) * (labels[:, None] == np.arange(len(most)))).sum(0)


class Wide(Variational):
    """Its parts, and the neurons that are in none, have states over all bins from the start."""

    def __init__(self, data: Counts, settings: Settings) -> None:
        super().__init__(data, settings)
        self.progress = Progress(stage="sample")
        self._inner: Variational | None = None

    @property
    def present(self) -> Counts:
        return self.recording

    @property
    def blocks(self) -> Blocks:
        """Each part is a block, which its neurons cannot leave."""
        labels = blocks.labelled([part.rows.cpu().numpy() for part in self.progress.parts], self.recording.n_neurons)
        allowed = np.eye(labels.max() + 2, dtype=bool)[labels]
        return Blocks(labels, np.zeros(allowed[:, :-1].shape), labels >= 0, labels < 0, labels, allowed)

    def forget(self) -> None:
        super().forget()
        self._inner = None

    def restore(self, stored: Plain) -> None:
        super().restore(stored)
        self.forget()

    @property
    def _sample(self) -> Sample:
        assert self.progress.sample is not None
        return self.progress.sample

    def _search(self) -> Variational:
        """The engine of the present sample."""
        rows, candidates, progress = self._sample
        if self._inner is None:
            start = self.settings.start
            settings = replace(self.settings, start=None if start is None else summaries.by_size(start[rows]))
            self._inner = Variational(self.recording.take(self.tensor(rows)), settings, candidates=candidates)
        self._inner.progress = progress
        return self._inner

    def _waiting(self) -> np.ndarray:
        return self.uncovered(list(self.progress.parts)).cpu().numpy()

    def _spectra(self, rows: np.ndarray, like: int) -> list[Scale]:
        return screening.spectra(self.recording.take(self.tensor(rows)), self.settings, like)

    def _advance(self) -> None:
        own = {"sample": self._draw, "join": self._join, "rest": self._rest, "refine": lambda: finishing.refine(self)}
        own.get(self.stage, self._search_on)()

    def _begin(self) -> np.ndarray:
        """Return the first sample."""
        data = self.recording
        neurons = data.n_neurons
        blank, bounds = screening.blank(data, self.settings)
        self.update(
            excerpt=np.flatnonzero(np.isin(data.bins, excerpt.even(data).bins)),
            blank=blank,
            blank_bounds=bounds,
            proposal=np.full(neurons, -1),
            verdict=Verdict(np.ones((neurons, 1)), np.zeros((0, 0)), np.zeros(0)),
        )
        order = self.generator().permutation(neurons)
        if self.settings.frozen and (labels := self.settings.start) is not None:
            firsts = [order[labels[order] == label][:_PER_GIVEN_CLUSTER] for label in range(labels.max() + 1)]
            order = order[np.argsort(~np.isin(order, np.concatenate(firsts)), kind="stable")]
        return order[: max(_SAMPLED, _PER_GIVEN_CLUSTER * (self.settings.n_clusters or 0))]

    def _partners(self, waiting: np.ndarray) -> np.ndarray:
        """All pairs are compared, a tile at a time."""
        best = np.full(self.recording.n_neurons, -math.inf)
        if len(waiting) <= _SAMPLED:
            best[waiting] = 0.0
            return best
        batches = _batches(waiting, _SAMPLED)
        for number, rows in enumerate(pace.counted(batches, "batches")):
            ours = self._spectra(rows, _SAMPLED)
            for others in batches[number:]:
                left, right = closest_partners(ours, ours if others is rows else self._spectra(others, _SAMPLED))
                best[rows] = np.maximum(best[rows], left)
                best[others] = np.maximum(best[others], right)
        return best

    def _draw(self) -> None:
        if self.progress.verdict is None:
            rows = self._begin()
            candidates = len(rows)
        else:
            waiting = self._waiting()
            partners = self._partners(waiting) if self.progress.partners is None else self.progress.partners.copy()
            rows = waiting[np.argsort(-partners[waiting], kind="stable")[:_SAMPLED]]
            rows = rows[partners[rows] > -math.inf]
            partners[rows] = -math.inf
            candidates = len(waiting)
            self.update(partners=partners)
        if len(rows) < 2:
            self.update(stage="rest")
        else:
            self.update(stage="screen", sample=Sample(np.sort(rows), candidates, Progress()))

    def _search_on(self) -> None:
        search = self._search()
        if search.stage == "veto":  # after which the search forgets it
            self._evidence = search.evidence
        search.step()
        stage = "join" if search.stage == "refine" else search.stage
        self.update(stage=stage, sample=self._sample._replace(progress=search.progress))

    def _tested(self, parts: list[Fitted], newcomers: np.ndarray) -> list[np.ndarray]:
        """For each of the sample's parts, the newcomers' evidence of depending on each of its populations."""
        sizes = [len(part.state.clusters) for part in parts]
        if self.settings.places_all or not len(newcomers):
            return [np.zeros((len(newcomers), size)) for size in sizes]
        evidence = self._evidence or self._search().evidence
        batches = (
            self._spectra(rows, evidence.n_neurons) for rows in pace.counted(_batches(newcomers, _SAMPLED), "batches")
        )
        table = evidence.of_others([rows for part in parts for rows in part.populations()], batches)
        return np.split(table, np.cumsum(sizes)[:-1], axis=1)

    def _log_weights(self, part: Fitted, rows: np.ndarray, evidence: np.ndarray) -> np.ndarray:
        """The log prior of some newcomers' labels in a part, where the user's labels and the test leave them open."""
        is_open = (evidence > evidence.max(1, keepdims=True) - rules.RULED_OUT_IF_SLOW) | bool(part.state.coupling)
        if self.settings.frozen and (labels := self.settings.start) is not None:
            is_open = labels[rows, None] == [labels[members[0]] for members in part.populations()]
        return np.where(is_open, np.log(np.add(part.state.sizes, self.settings.prior.join_offset)), -math.inf)

    def _grown(
        self, part: Fitted, rows: np.ndarray, evidence: np.ndarray, clear: np.ndarray
    ) -> tuple[Fitted, np.ndarray]:
        """A part with newcomers, and their (rows, clusters) memberships."""
        log_weights = self._log_weights(part, rows, evidence)

        def join(some: np.ndarray) -> tuple[State, torch.Tensor]:
            data = self.recording.take(self.tensor(rows[some]))
            return joining.joined(data, part.state, self.tensor(log_weights[some]), self.tensor(clear[some]))

        at_a_time = max(_FEWEST_JOINING, counts_module.RESIDENT_CELLS // 4 // self.recording.n_bins)
        found = list(parallel.mapped(join, _batches(np.arange(len(rows)), at_a_time), what="batches"))
        state = joining.united(part.state, [state for state, _ in found])
        everyone = torch.cat([part.rows, self.tensor(rows)])
        part = part._replace(rows=everyone, state=state, bound=whole.bound(self.recording.take(everyone), state))
        return part, np.concatenate([evidence[:0], *(chance.cpu().numpy() for _, chance in found)])

    def _welcomed(
        self, parts: list[Fitted], newcomers: np.ndarray, worth: np.ndarray
    ) -> tuple[list[Fitted], np.ndarray, np.ndarray]:
        """The sample's parts with their newcomers, the (newcomers, populations) memberships, and the new worth."""
        tables = self._tested(parts, newcomers)
        self.forget()
        shares = [np.divide(part.state.sizes, sum(part.state.sizes)) for part in parts]
        by_part = np.stack([logsumexp(table, 1, share) for table, share in zip(tables, shares, strict=True)], 1)
        chances, labels, clear = blocks.placed(by_part, self.settings.places_all)
        grown = []
        columns = []
        added: list[float] = []
        for number, (part, table, share) in enumerate(zip(parts, tables, shares, strict=True)):
            joins = (labels == number) & (clear | bool(part.state.coupling))
            within = softmax(table + np.log(share), axis=1)
            per_member = worth[len(added) : len(added) + len(share)].clip(0) / part.state.sizes
            part = part._replace(rows=self.tensor(self._sample.rows)[part.rows])
            part, within[joins] = self._grown(part, newcomers[joins], table[joins], clear[joins])
            grown.append(part)
            columns.append(chances[:, number, None] * within)
            added.extend(_added_worth(part, table[joins], per_member))
        return grown, np.hstack(columns), worth + added

    def _join(self) -> None:
        sample = self._sample
        found = sample.progress.verdict
        before = self.progress.verdict
        assert found is not None and before is not None
        parts = [part for part in sample.progress.parts if part.state.clusters]
        membership = np.zeros((self.recording.n_neurons, len(found.worth)))
        membership[sample.rows] = found.membership[:, :-1]
        worth = found.worth
        if parts:
            newcomers = np.setdiff1d(self._waiting(), sample.rows)
            parts, membership[newcomers], worth = self._welcomed(parts, newcomers, worth)
        membership = np.column_stack([membership, (1 - membership.sum(1)).clip(0)]) * before.membership[:, -1:]
        verdict = Verdict(
            np.hstack([before.membership[:, :-1], membership]),
            block_diag(before.dependence, found.dependence),
            np.concatenate([before.worth, worth]),
            before.vetoed + found.vetoed,
        )
        settings = self.settings
        is_bounded = settings.prior.log_prob([1] * self.recording.n_neurons) == -math.inf
        is_last = (
            settings.places_all or settings.n_shared or is_bounded
        )  # these options speak of all populations at once
        is_last = is_last if parts else self.progress.partners is not None
        self.forget()
        self.update(
            stage="rest" if is_last else "sample",
            sample=None,
            parts=(*self.progress.parts, *parts),
            verdict=verdict,
            converged=self.progress.converged and sample.progress.converged,
        )

    def _rest(self) -> None:
        parts = list(self.progress.parts)
        for part in finishing.left_alone(self, parts):
            data = self.data(part.rows)
            state = finishing.with_best_options(data, part.state, self.settings)
            parts.append(part._replace(state=state, bound=whole.bound(data, state)))
        self.update(stage="refine", parts=tuple(parts), blank=None, blank_bounds=None, partners=None)
