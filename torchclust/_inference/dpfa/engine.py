"""The stages of a variational mixDPFA fit.

1. ``screen``: correlations at every time scale propose blocks of dependent neurons, over all bins.
2. ``contest``: each large block is fitted with graded and with separate populations, and the bound decides.
3. ``search``: separate populations, among all neurons of the blocks that are not graded.
4. ``veto``: the test against shifts confirms those; the neurons that are left are fitted by themselves.
5. ``refine``: sweeps over all bins. Stages 2 to 4 may have used an excerpt.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchclust._data.counts import Counts
from torchclust._inference.dependence import blocks
from torchclust._inference.dependence.evidence import Evidence
from torchclust._inference.dpfa import contest, dense, finishing, graded, guests, screening, veto, whole
from torchclust._inference.dpfa.fitting import Fitter
from torchclust._inference.dpfa.progress import Fitted, Pool, Progress, Verdict
from torchclust._inference.dpfa.scope import Alone, Scope
from torchclust._inference.dpfa.separate import Separate, Standing
from torchclust._inference.dpfa.settings import Settings
from torchclust._inference.engine import Staged, generator, sorted_image
from torchclust._models.dpfa import rules
from torchclust._models.dpfa.state import State, labels_of
from torchclust._models.partition import log_prior_with_independent

_MOST_SEARCH_ROUNDS, _MOST_REFINING_ROUNDS = 40, 100


class Outcome(NamedTuple):
    parts: tuple[Fitted, ...]  # with states over all the bins that the last stage fits
    bound: float
    verdict: Verdict


class Variational(Staged):
    """Fits mixDPFA by coordinate ascent and partition search."""

    progress: Progress

    def __init__(self, data: Counts, settings: Settings, excerpt_only: bool = False) -> None:
        self.settings, self.recording, self._excerpt_only = settings, data, excerpt_only
        sizes = [settings.n_shared or 0, *[1 + (settings.latent_dim or 0)] * (settings.n_clusters or 1)]
        finishing.check_memory(data, sizes, settings.matern)
        self.progress = Progress()
        self._evidence: Evidence | None = None
        self._views: dict[tuple[bool, bytes], Counts] = {}

    def to(self, device: torch.device) -> None:
        if device != self.recording.device:
            self.recording, self._evidence, self._views = self.recording.to(device), None, {}

    @property
    def excerpt(self) -> Counts:
        """The bins that are searched."""
        positions = self.progress.excerpt
        everything = positions is None or len(positions) == self.recording.n_bins
        return self.recording if everything or positions is None else self.recording.during(positions)

    @property
    def full(self) -> Counts:
        """What the last stage fits."""
        return self.excerpt if self._excerpt_only else self.recording

    def _data(self, rows: Tensor) -> Counts:
        """Some neurons in the bins of the present stage. Kept, as they hold the counts and their tally."""
        refining = self.stage in ("refine", "done")
        key = refining, rows.cpu().numpy().tobytes()
        if key not in self._views:
            self._views[key] = (self.full if refining else self.excerpt).take(rows)
        return self._views[key]

    @property
    def evidence(self) -> Evidence:
        """It follows from the data alone, so a resumed fit computes it again."""
        if self._evidence is None:
            self._evidence = screening.evidence(self.recording, self.settings)
        return self._evidence

    def _update(self, **changes: object) -> None:
        if "stage" in changes:
            changes["rounds"] = 0
        self.progress = self.progress._replace(**changes)  # type: ignore[arg-type]

    def _rows(self, which: np.ndarray) -> Tensor:
        return torch.from_numpy(which).to(self.recording.device)

    def _blank(self, rows: Tensor) -> State:
        assert self.progress.blank is not None
        return whole.restricted(self.progress.blank, rows)

    def _uncovered(self, parts: list[Fitted]) -> Tensor:
        covered = [row for part in parts for row in part.rows.tolist()]
        return self._rows(np.setdiff1d(np.arange(self.recording.n_neurons), covered))

    def _so_far(self) -> list[Fitted]:
        """Every neuron in some part: the finished ones, the pool, and the rest as the screen proposes them."""
        progress, parts = self.progress, list(self.progress.parts)
        if progress.pool is not None:
            parts.append(Fitted(progress.pool.rows, *progress.pool.standing[:2], "separate"))
        if len(rows := self._uncovered(parts)):
            assert progress.proposal is not None and progress.blank_bounds is not None
            rest = rows.cpu().numpy()
            state = graded.with_bare_clusters(self.excerpt, self._blank(rows), progress.proposal[rest], False)
            parts.append(Fitted(rows, state, float(progress.blank_bounds[rows].sum()), "unfinished"))
        return parts

    def _log_prior(self, parts: list[Fitted]) -> float:
        sizes = [size for part in parts for size in part.state.sizes]
        return log_prior_with_independent(self.settings.prior, sizes, self.recording.n_neurons - sum(sizes))

    def picture(self) -> np.ndarray:
        data = self.excerpt
        counts = data.read(slice(None), slice(0, data.n_bins))[0]
        return sorted_image(counts.cpu().numpy(), labels_of(self._so_far()).cpu().numpy())

    def step(self) -> dict[str, float]:
        self._update(rounds=self.progress.rounds + 1, steps=self.progress.steps + 1)
        stages = {
            "screen": self._screen,
            "contest": self._contest,
            "search": self._search,
            "veto": self._veto,
            "refine": self._refine,
        }
        stages[self.stage]()
        parts = self._so_far()
        bound = sum(part.bound for part in parts)
        bins = (self.full if self.stage in ("refine", "done") else self.excerpt).n_bins
        spikes = max(float(self.recording.recording._spikes.sum()) * bins / self.recording.n_bins, 1.0)
        return {
            "bound": bound + self._log_prior(parts),
            "clusters": sum(len(part.state.clusters) for part in parts),
            "shared_factors": sum(part.state.n_shared for part in parts),
            "log_likelihood_per_spike": (bound + sum(whole.penalty(part.state) for part in parts)) / spikes,
        }

    def _screen(self) -> None:
        plan = screening.plan(self.recording, self.evidence, self.settings)
        self._update(excerpt=plan.excerpt)
        blank, bounds = screening.blank(self.excerpt, self.settings)
        self._update(
            stage="contest" if plan.contested else "search",
            blocks=plan.blocks,
            blank=blank,
            blank_bounds=bounds,
            proposal=plan.proposal,
            contested=plan.contested,
            given_start=None if self.settings.frozen else self.settings.start,
        )

    def _scope(self, rows: Tensor, alone: Alone | None, limited: bool) -> Scope:
        """The other neurons count as they stand, or as the screen proposes them."""
        assert self.progress.blocks is not None
        others = np.delete(labels_of(self._so_far()).cpu().numpy(), rows.cpu().numpy())
        sizes = np.unique(others[others >= 0], return_counts=True)[1]
        allowed = self.progress.blocks.allowed[rows.cpu().numpy()]
        allowed = allowed if limited else np.ones((len(rows), 2), bool)
        return Scope(self._rows(allowed), tuple(sizes.tolist()), int((others < 0).sum()), alone)

    def _contested(self, rows: Tensor, clear: np.ndarray) -> Fitted | Standing:
        data, rng = self._data(rows), generator(self.settings.seed, self.progress.steps)
        winner = contest.decide(data, self._blank(rows), clear, self.settings, self._scope(rows, None, False), rng)
        if isinstance(winner, Standing):
            return winner
        return Fitted(rows, winner.state, whole.bound(data, winner.state), winner.rule, winner.membership)

    def _contest(self) -> None:
        progress = self.progress
        assert progress.proposal is not None and progress.blocks is not None
        members, *waiting = progress.contested
        rows, proposal = self._rows(members), progress.proposal.copy()
        winner = self._contested(rows, self.settings.places_all | (progress.blocks.clear[members] >= 0))
        if isinstance(winner, Fitted):
            proposal[members] = -1
            self._update(parts=(*progress.parts, winner))
        else:
            proposal[members] = proposal.max() + 1 + winner.state.labels.cpu().numpy()
            if len(members) == (proposal >= 0).sum():  # this block is all the pool, so the search goes on from here
                self._update(pool=Pool(rows, winner))
        self._update(proposal=proposal, contested=tuple(waiting))
        if not waiting:
            self._update(stage="search")

    def _separate(self, rows: Tensor, alone: Alone | None) -> Separate:
        scope = self._scope(rows, alone, limited=not self.settings.places_all)
        return Separate(self._data(rows), self.settings, scope, generator(self.settings.seed, self.progress.steps))

    def _begin_search(self, members: np.ndarray) -> Pool:
        progress, rows = self.progress, self._rows(members)
        assert progress.proposal is not None and progress.blocks is not None
        data, blank, alone = self._data(rows), self._blank(rows), None
        if not self.settings.places_all and not self.settings.n_shared:
            assert progress.blank_bounds is not None
            alone = Alone(blank.neurons, progress.blank_bounds[rows])
            if len(free := self._rows(np.flatnonzero(progress.blocks.allowed[members, -1]))):
                neurons, bounds = Fitter(data, blank, self.settings).alone(free, blank.neurons)
                alone = Alone(blank.neurons.put([free], [neurons]), alone.bounds.index_copy(0, free, bounds))
        if progress.pool is not None and progress.given_start is None:
            return progress.pool._replace(alone=alone)
        labels, search = progress.proposal[members], self._separate(rows, alone)
        if progress.given_start is not None:
            labels = screening.within_blocks(progress.given_start[members], progress.blocks.labels[members], labels)
        elif not self.settings.frozen:
            for faint in screening.faint_sets(progress.blocks, members):
                if not screening.needs_second_guess(self.evidence, progress.blocks, members[faint]):
                    continue
                together = self._separate(rows[faint], None)
                guess = contest.first_guess(
                    together, dense.fit(together.data, self._blank(rows[faint]), replace(self.settings, n_shared=None))
                )
                labels[faint] = labels.max() + 1 + guess
        return Pool(rows, search.with_more_shared(search.start(blank, labels)), alone)

    def _search(self) -> None:
        progress = self.progress
        assert progress.proposal is not None
        if not len(members := np.flatnonzero(progress.proposal >= 0)):
            self._update(stage="veto")
        elif progress.rounds == 1:
            self._update(pool=self._begin_search(members))
        else:
            assert progress.pool is not None
            search = self._separate(progress.pool.rows, progress.pool.alone)
            standing = search.round(progress.pool.standing)
            if standing.settled and not self.settings.places_all:
                standing = guests.with_overlaps_apart(search, standing)
            self._update(pool=progress.pool._replace(standing=standing))
            right_number = self.settings.n_clusters in (None, len(standing.state.clusters))
            if standing.settled or (progress.rounds > _MOST_SEARCH_ROUNDS and right_number):
                self._regrade()
                self._update(stage="veto", converged=standing.settled)
            elif self._is_futile():
                self._update(stage="veto")

    def _is_futile(self) -> bool:
        """Whether the search works on faint proposals alone, and has made nothing of them that would pass the veto."""
        pool, screened = self.progress.pool, self.progress.blocks
        assert pool is not None and screened is not None
        if self.settings.places_all or screened.proven.any():
            return False
        groups = blocks.grouped(labels_of(self._so_far()).cpu().numpy())
        return (
            not groups
            or not blocks.standing(groups, self.evidence.left_out(groups), self.settings.prior, screened).upheld.any()
        )

    def _regrade(self) -> None:
        """The search may have shown that several blocks are one, which has then faced no contest."""
        pool, screened = self.progress.pool, self.progress.blocks
        assert pool is not None and screened is not None
        state, rng = pool.standing.state, generator(self.settings.seed, self.progress.steps)
        if state.n_shared or self.settings.n_shared is not None or self.settings.places_all or not state.clusters:
            return
        populations = [pool.rows[cluster.rows].cpu().numpy() for cluster in state.clusters]
        count, block = connected_components(blocks.beyond_chance(self.evidence.between(populations)), directed=False)
        parts, uncontested = list(self.progress.parts), screening.in_faint_set(screened)
        for inside in (np.flatnonzero(block == number) for number in range(count)):
            members = np.sort(np.concatenate([populations[k] for k in inside]))
            was_contested = len(np.unique(screened.labels[members])) == 1 and not uncontested[members[0]]
            if len(members) < rules.FEWEST_GRADED or was_contested or screened.proven[members].mean() <= 0.5:
                continue
            if len(inside) > 1 or contest.hides_structure(state.clusters[inside[0]], rng):
                winner = self._contested(self._rows(members), np.ones(len(members), bool))
                if isinstance(winner, Fitted) and self._improves_on(winner, pool, len(inside)):
                    parts.append(winner)
        if len(parts) > len(self.progress.parts):
            stay = torch.isin(pool.rows, self._uncovered(parts)).nonzero()[:, 0]
            self._update(parts=tuple(parts), pool=self._narrowed(pool, stay) if len(stay) else None)

    def _improves_on(self, graded_part: Fitted, pool: Pool, populations: int) -> bool:
        """Against one population it is enough to have found structure. Several must be beaten."""
        if populations == 1:
            return len(graded_part.state.clusters) > 1
        separate = self._narrowed(pool, torch.isin(pool.rows, graded_part.rows).nonzero()[:, 0]).standing
        search = self._separate(graded_part.rows, None)
        return search.score(Standing(graded_part.state, graded_part.bound)) > search.score(separate)

    def _narrowed(self, pool: Pool, kept: Tensor) -> Pool:
        state = whole.restricted(pool.standing.state, kept)
        standing = pool.standing._replace(state=state, bound=whole.bound(self._data(pool.rows[kept]), state))
        return Pool(
            pool.rows[kept], standing, pool.alone and Alone(pool.alone.neurons.take(kept), pool.alone.bounds[kept])
        )

    def _confirmed(self, pool: Pool, ruling: veto.Ruling) -> list[Fitted]:
        """The pool as a part, without the neurons that are independent or vetoed, and with guests."""
        exists = [len(rows) > 0 for rows in ruling.upheld]
        if not any(exists):
            return []
        stay = torch.isin(pool.rows, self._rows(np.concatenate(ruling.upheld))).nonzero()[:, 0]
        rows, state = pool.rows[stay], whole.restricted(pool.standing.state, stay)
        dependent = self._rows(ruling.dependent[:, exists])[rows]
        return [Fitted(rows, guests.admitted(self._data(rows), state, self.settings, dependent), 0.0, "separate")]

    def _left_alone(self, parts: list[Fitted]) -> list[Fitted]:
        """The neurons that are in no other part."""
        if not len(rows := self._uncovered(parts)):
            return []
        blank, everyone = self._blank(rows), torch.arange(len(rows), device=rows.device)
        neurons = Fitter(self._data(rows), blank, self.settings).alone(everyone, blank.neurons)[0]
        return [Fitted(rows, blank._replace(neurons=neurons), 0.0, "independent")]

    def _veto(self) -> None:
        settings, pool, parts = self.settings, self.progress.pool, list(self.progress.parts)
        in_graded = [np.concatenate(veto.residents(part)) for part in parts]
        separate = [] if pool is None else veto.residents(Fitted(pool.rows, pool.standing.state, 0.0, ""))
        leads = np.zeros(self.recording.n_neurons)
        if pool is not None:
            search = self._separate(pool.rows, pool.alone).search(pool.standing)
            leads[pool.rows.cpu().numpy()] = search.leads().cpu().numpy()
        if settings.places_all:
            ruling = veto.waived(self.recording.n_neurons, in_graded, separate)
        else:
            assert self.progress.blocks is not None
            ruling = veto.rule(self.evidence, in_graded, separate, self.progress.blocks, leads, settings.prior)
        vetoed = np.setdiff1d(np.concatenate([[], *separate]), np.concatenate([[], *ruling.upheld]))
        searched, by_bound = np.zeros(0, np.int64), np.zeros((0, len(separate) + 1))
        if pool is not None and any(map(len, ruling.upheld)):
            trusted = ~np.isin(pool.rows.cpu().numpy(), vetoed)
            searched = pool.rows.cpu().numpy()[trusted]
            by_bound = search.membership().cpu().numpy()[trusted]
        membership = veto.membership(ruling, parts, searched, by_bound)
        parts += [] if pool is None else self._confirmed(pool, ruling)
        parts += self._left_alone(parts)
        verdict = Verdict(membership, *veto.dependence(self.evidence, parts), len(vetoed))
        states = [finishing.with_best_options(self._data(part.rows), part.state, settings) for part in parts]
        self._evidence, self._views = None, {}
        self._update(stage="refine", pool=None, blank=None, blank_bounds=None, verdict=verdict)
        parts = [part._replace(state=state, membership=None) for part, state in zip(parts, states, strict=True)]
        self._update(parts=tuple(self._extended(parts)))

    def _extended(self, parts: list[Fitted]) -> list[Fitted]:
        """From the excerpt to all the bins of the last stage."""
        if not self.recording.is_resident:
            sizes = [term.process.size for part in parts for term in part.state.terms]
            finishing.check_memory(self.recording, sizes or [0], self.settings.matern)
        result = []
        for part in parts:
            data, state = self.full.take(part.rows), part.state
            if data.n_bins > self.excerpt.n_bins:
                state = whole.sweep(data, whole.at_rest(state, data), 3, learn=False)
            result.append(part._replace(state=state, bound=whole.bound(data, state)))
        return result

    def _refine(self) -> None:
        for index in range(len(self.progress.parts)):
            if not self.progress.parts[index].settled:
                self._refine_part(index)
        settled = all(part.settled for part in self.progress.parts)
        if settled or self.progress.rounds >= _MOST_REFINING_ROUNDS:
            self._update(stage="done", converged=self.progress.converged and settled)

    def _refine_part(self, index: int) -> None:
        """One term at a time, and with no other reference kept, so that two whole states are never held."""

        def change(**changes: object) -> State:
            parts = list(self.progress.parts)
            parts[index] = parts[index]._replace(**changes)  # type: ignore[arg-type]
            self._update(parts=tuple(parts))
            return parts[index].state

        data, before = self._data(self.progress.parts[index].rows), self.progress.parts[index].bound
        state = change(state=whole.sweep_independent(data, whole.sweep_common(data, change(), 2), 2))
        for label in range(len(state.clusters)):
            state = change(state=whole.sweep_cluster(data, state, label, 2))
        bound = whole.bound(data, state)
        change(bound=bound, settled=bound - before < 10 * whole.tolerance(data, data.n_neurons))

    def outcome(self) -> Outcome:
        """The best fit so far."""
        parts, verdict = self._so_far(), self.progress.verdict
        if verdict is None:  # the trainer stopped the search
            parts = self._extended(parts)
            labels = labels_of(parts).cpu().numpy()
            count = int(labels.max()) + 1
            verdict = Verdict(np.eye(count + 1)[labels], np.zeros((count, count)), np.full(count, np.nan))
        return Outcome(tuple(parts), sum(part.bound for part in parts) + self._log_prior(parts), verdict)
