"""The stages that find the populations: the screen, the contest and the search. Each call is one step of the fit."""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._dependence import blocks
from torchclust.models.mixdpfa._variational import contest, dense, guests, screening, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.progress import Fitted, Pool
from torchclust.models.mixdpfa._variational.scope import Alone
from torchclust.models.mixdpfa._variational.separate import Standing
from torchclust.models.mixdpfa._variational.workspace import Workspace

_MOST_ROUNDS = 40


def screen(work: Workspace) -> None:
    plan = screening.plan(work.recording, work.evidence, work.settings)
    work.update(excerpt=plan.excerpt)
    blank, bounds = screening.blank(work.excerpt, work.settings)
    work.update(
        stage="contest" if plan.contested else "search",
        blocks=plan.blocks,
        blank=blank,
        blank_bounds=bounds,
        proposal=plan.proposal,
        contested=plan.contested,
        given_start=None if work.settings.frozen else work.settings.start,
    )


def _winner(work: Workspace, rows: Tensor, clear: np.ndarray) -> Fitted | Standing:
    """A graded part, or else a start for the search."""
    data = work.data(rows)
    scope = work.scope(rows, limited=False)
    winner = contest.decide(data, work.blank(rows)[0], clear, work.settings, scope, work.generator())
    if isinstance(winner, Standing):
        return winner
    return Fitted(rows, winner.state, whole.bound(data, winner.state), winner.rule, winner.membership)


def contest_next_block(work: Workspace) -> None:
    members, *waiting = work.progress.contested
    rows = work.tensor(members)
    proposal = work.proposal.copy()
    clear = work.blocks.clear[members] == work.blocks.labels[members[0]]
    winner = _winner(work, rows, work.settings.places_all | clear)
    if isinstance(winner, Fitted):
        proposal[members] = -1
        work.update(parts=(*work.progress.parts, winner))
    else:
        proposal[members] = proposal.max() + 1 + winner.state.labels.cpu().numpy()
        if len(members) == (proposal >= 0).sum():  # this block is all the pool, so the search goes on from here
            work.update(pool=Pool(rows, winner))
    work.update(proposal=proposal, contested=tuple(waiting))
    if not waiting:
        work.update(stage="search")


def _alone(work: Workspace, members: np.ndarray) -> Alone | None:
    """The pool's neurons in no population. Only those for which that is open are fitted."""
    if work.settings.places_all or work.settings.n_shared:
        return None
    rows = work.tensor(members)
    blank, bounds = work.blank(rows)
    if not len(free := work.tensor(np.flatnonzero(work.blocks.allowed[members, -1]))):
        return Alone(blank.neurons, bounds)
    neurons, free_bounds = Fitter(work.data(rows), blank, work.settings).alone(free, blank.neurons)
    return Alone(blank.neurons.put([free], [neurons]), bounds.index_copy(0, free, free_bounds))


def _starting_labels(work: Workspace, members: np.ndarray) -> np.ndarray:
    """The user's, or else the screen's, with a guess from shared factors where those are unreliable."""
    labels = work.proposal[members]
    settings = work.settings
    given = work.progress.given_start
    if given is not None:
        return screening.within_blocks(given[members], work.blocks.labels[members], labels)
    if settings.frozen:
        return labels
    faint = screening.faint_sets(work.blocks, members)
    faint = [some for some in faint if screening.needs_second_guess(work.evidence, work.blocks, members[some])]
    for some in [np.arange(len(members))] if settings.places_all else faint:
        rows = work.tensor(members[some])
        unclustered = dense.rough(work.data(rows), work.blank(rows)[0], settings.dynamics)
        labels[some] = labels.max() + 1 + contest.first_guess(work.separate(rows), unclustered)
    return labels


def _first_pool(work: Workspace, members: np.ndarray) -> Pool:
    pool = work.progress.pool
    if pool is not None and work.progress.given_start is None:
        return pool._replace(alone=_alone(work, pool.rows.cpu().numpy()))  # satellites come last in its rows
    rows = work.tensor(members)
    alone = _alone(work, members)
    separate = work.separate(rows, alone)
    standing = separate.start(work.blank(rows)[0], _starting_labels(work, members))
    return Pool(rows, separate.with_more_shared(standing), alone)


def _is_futile(work: Workspace) -> bool:
    """Whether the search has only faint proposals, and has made nothing of them that would pass the veto."""
    if work.settings.places_all or work.blocks.proven.any():
        return False
    if not (groups := blocks.grouped(work.labels())):
        return True
    return not blocks.standing(groups, work.evidence.left_out(groups), work.settings.prior, work.blocks).upheld.any()


def search(work: Workspace) -> None:
    if not len(members := np.flatnonzero(work.proposal >= 0)):
        work.update(stage="veto")
        return
    if work.progress.rounds == 1:
        work.update(pool=_first_pool(work, members))
        return
    pool = work.progress.pool
    assert pool is not None
    separate = work.separate(pool.rows, pool.alone)
    standing = separate.round(pool.standing)
    if standing.settled and not work.settings.places_all:
        standing = guests.with_overlaps_apart(separate, standing)
    pool = pool._replace(standing=standing)
    work.update(pool=pool)
    right_number = work.settings.n_clusters in (None, len(standing.state.clusters))
    if standing.settled or (work.progress.rounds > _MOST_ROUNDS and right_number):
        _contest_joined_blocks(work, pool)
        work.update(stage="veto", converged=standing.settled)
    elif _is_futile(work):
        work.update(stage="veto")


def _narrowed(work: Workspace, pool: Pool, rows: Tensor) -> Pool:
    kept = torch.isin(pool.rows, rows).nonzero()[:, 0]
    state = whole.restricted(pool.standing.state, kept)
    standing = pool.standing._replace(state=state, bound=whole.bound(work.data(pool.rows[kept]), state))
    alone = None if pool.alone is None else Alone(pool.alone.neurons.take(kept), pool.alone.bounds[kept])
    return Pool(pool.rows[kept], standing, alone)


def _graded_instead(work: Workspace, pool: Pool, members: np.ndarray) -> Fitted | None:
    """Against one separate population it is enough to find structure. Several must be beaten."""
    rows = work.tensor(members)
    separate = _narrowed(work, pool, rows).standing
    is_one = len(separate.state.clusters) == 1
    if is_one and len(members) < rules.FEWEST_RECUT:
        return None
    if is_one and not contest.hides_structure(separate.state.clusters[0], work.generator()):
        return None
    found = work.evidence.left_out([members])
    clear = (found.evidence[members, 0] > 0) | blocks.is_slow(work.evidence, found, members)
    winner = _winner(work, rows, clear) if clear.sum() >= rules.FEWEST_GRADED else None
    if not isinstance(winner, Fitted):
        return None
    score = work.separate(rows).score
    wins = len(winner.state.clusters) > 1 if is_one else score(Standing(winner.state, winner.bound)) > score(separate)
    return winner if wins else None


def _contest_joined_blocks(work: Workspace, pool: Pool) -> None:
    """The search may have shown that several blocks are one, which has then faced no contest."""
    settings = work.settings
    state = pool.standing.state
    screened = work.blocks
    if state.n_shared or settings.n_shared is not None or settings.places_all or not state.clusters:
        return
    populations = pool.as_part().populations()
    count, block = connected_components(blocks.beyond_chance(work.evidence.between(populations)), directed=False)
    parts = list(work.progress.parts)
    uncontested = screening.in_faint_set(screened)
    for number in range(count):
        members = np.sort(np.concatenate([populations[k] for k in np.flatnonzero(block == number)]))
        is_new = len(np.unique(screened.labels[members])) > 1 or uncontested[members[0]]
        is_eligible = len(members) >= rules.FEWEST_GRADED and screened.proven[members].mean() > 0.5
        if is_new and is_eligible and (part := _graded_instead(work, pool, members)) is not None:
            parts.append(part)
    if len(parts) > len(work.progress.parts):
        rest = pool.rows[torch.isin(pool.rows, work.uncovered(parts))]
        work.update(parts=tuple(parts), pool=_narrowed(work, pool, rest) if len(rest) else None)
