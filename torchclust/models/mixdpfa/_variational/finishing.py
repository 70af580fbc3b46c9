"""The stages that finish a fit: the veto, with the choice of options, and the sweeps over all bins."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchclust._utils import memory
from torchclust.data._counts import Counts
from torchclust.dynamics._base import Kernel, LatentDynamics
from torchclust.likelihoods._counts import Poisson
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa._variational import guests, own, veto, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.progress import Fitted, Pool, Verdict
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.workspace import Workspace
from torchclust.models.mixdpfa.state import State

MOST_SEARCHED = 1_500  # neurons; of more, the search takes samples
_SEARCHED_BINS = 2_000
_BYTES_PER_NEURON = 50_000
_MOST_ROUNDS = 100
_SETTLED = 10  # tolerances, gained in a round
_FEW_FACTORS = 5  # a neuron with more loadings may go on gaining in proportion


def check_memory(data: Counts, sizes: list[int], dynamics: LatentDynamics) -> None:
    """The potentials and moments of latents of these sizes, the largest one's work space, and the earlier stages."""
    per_bin = [8 * (size**2 + size) for size in sizes]
    searched = min(data.n_neurons, MOST_SEARCHED)
    search = searched * (60 * min(data.n_bins, _SEARCHED_BINS) + 150 * searched) + _BYTES_PER_NEURON * data.n_neurons
    order = (
        Kernel.of(data.log_mean.new_full((1, 1), 0.5), data.log_mean.new_ones(1, 1), dynamics).chain().noise.shape[-1]
    )
    needed = data.n_bins * (60 + 2.5 * sum(per_bin) + 6 * max(per_bin) * order**2) + search
    memory.check(
        needed,
        f"MixDPFA on {data.recording!r}, with {sum(sizes)} latents,",
        "Widen the bins, fit a shorter stretch or fewer neurons, or lower n_shared.",
    )


def _without_drift(data: Counts, state: State) -> State:
    assert state.drift is not None
    process = state.drift.process
    level = (process.mean[..., 0] + process.covariance[..., 0, 0] / 2).exp().mean(1).log()
    neurons = state.neurons._replace(baseline=state.neurons.baseline + level)
    return whole.sweep(data, state._replace(neurons=neurons, drift=None))


def with_best_options(data: Counts, state: State, settings: Settings) -> State:
    """Keep overdispersion and drift only if they raise the bound, unless the user has decided."""
    options = [state]
    if state.drift is None and settings.drift is not False:
        drifting = whole.improve_drift(data, state._replace(drift=own.new_drift(data)), steps=4)
        options = [drifting] if settings.drift else [state, drifting]
    elif state.drift is not None and settings.drift is None:
        options.append(_without_drift(data, state))
    if settings.likelihood is None:
        poisson = Emission.initial(Poisson(), data.n_neurons, data.device)
        options += [option._replace(neurons=option.neurons._replace(emission=poisson)) for option in options]
    return max(options, key=lambda option: whole.bound(data, option))


def _ruling(work: Workspace, pool: Pool | None) -> tuple[veto.Ruling, np.ndarray, int]:
    """The test's ruling, the (neurons, populations + 1) memberships, and the number of neurons that it vetoes."""
    neurons = work.recording.n_neurons
    graded_parts = work.progress.parts
    in_graded = [np.concatenate(part.populations()) for part in graded_parts]
    separate = [] if pool is None else pool.as_part().populations()
    leads = np.zeros(neurons)
    searched = np.zeros(0, np.int64)
    placing = None
    if pool is not None:
        searched = pool.rows.cpu().numpy()
        placing = work.separate(pool.rows, pool.alone).placing(pool.standing.state)
        leads[searched] = placing.leads().cpu().numpy()
    if work.settings.places_all:
        ruling = veto.waived(neurons, in_graded, separate)
    else:
        ruling = veto.rule(work.evidence, in_graded, separate, work.blocks, leads, work.settings.prior)
    vetoed = np.setdiff1d(np.concatenate([[], *separate]), np.concatenate([[], *ruling.upheld]))
    trusted = ~np.isin(searched, vetoed) & any(map(len, ruling.upheld))
    by_bound = np.zeros((0, len(separate) + 1))
    if placing is not None and trusted.any():
        by_bound = placing.membership().cpu().numpy()[trusted]
    return ruling, veto.membership(ruling, graded_parts, searched[trusted], by_bound), len(vetoed)


def _confirmed(work: Workspace, pool: Pool | None, ruling: veto.Ruling) -> list[Fitted]:
    """The pool as a part, without the neurons that are independent or vetoed, and with guests."""
    exists = [len(rows) > 0 for rows in ruling.upheld]
    if pool is None or not any(exists):
        return []
    stay = torch.isin(pool.rows, work.tensor(np.concatenate(ruling.upheld))).nonzero()[:, 0]
    rows = pool.rows[stay]
    state = whole.restricted(pool.standing.state, stay)
    dependent = work.tensor(ruling.dependent[:, exists])[rows]
    return [Fitted(rows, guests.admitted(work.data(rows), state, work.settings, dependent), 0.0, "separate")]


def left_alone(work: Workspace, parts: list[Fitted]) -> list[Fitted]:
    """The neurons that are in no other part."""
    if not len(rows := work.uncovered(parts)):
        return []
    blank = work.blank(rows)[0]
    everyone = torch.arange(len(rows), device=rows.device)
    neurons = Fitter(work.data(rows), blank, work.settings).alone(everyone, blank.neurons)[0]
    return [Fitted(rows, blank._replace(neurons=neurons), 0.0, "independent")]


def extended(work: Workspace, parts: list[Fitted]) -> list[Fitted]:
    """From the excerpt to all the bins of the last stage."""
    if not work.recording.is_resident:
        sizes = [term.process.size for part in parts for term in part.state.terms]
        check_memory(work.recording, sizes or [0], work.settings.dynamics)
    full = work.full
    result = []
    for part in parts:
        data = full.take(part.rows)
        state = part.state
        if data.n_bins > work.excerpt.n_bins:
            state = whole.sweep(data, whole.at_rest(state, data), 2 if state.shared is None else 3, learn=False)
        result.append(part._replace(state=state, bound=whole.bound(data, state)))
    return result


def apply_veto(work: Workspace) -> None:
    pool = work.progress.pool
    ruling, membership, vetoed = _ruling(work, pool)
    parts = [*work.progress.parts, *_confirmed(work, pool, ruling)]
    parts += left_alone(work, parts)
    verdict = Verdict(membership, *veto.dependence(work.evidence, parts), vetoed)
    states = [with_best_options(work.data(part.rows), part.state, work.settings) for part in parts]
    parts = [part._replace(state=state, membership=None) for part, state in zip(parts, states, strict=True)]
    work.forget()
    parts = extended(work, parts)
    work.update(stage="refine", parts=tuple(parts), verdict=verdict, pool=None, blank=None, blank_bounds=None)


def _refine_part(work: Workspace, index: int) -> None:
    def change(**changes: Any) -> None:
        parts = list(work.progress.parts)
        parts[index] = parts[index]._replace(**changes)
        work.update(parts=tuple(parts))

    data = work.data(work.progress.parts[index].rows)
    before = work.progress.parts[index].bound
    tolerances = _SETTLED * max(1, work.progress.parts[index].state.n_shared / _FEW_FACTORS)
    last_gains = leads = 0.0
    for state, gain, lead in whole.stepwise(data, work.progress.parts[index].state, 4, slack=tolerances):
        change(state=state)
        last_gains += gain
        leads += lead
    bound = whole.bound(data, state)
    # The last sweeps tell what is left to gain. Where terms can move each other's optimum, add what later ones gained.
    is_coupled = state.drift is not None or (state.shared is not None and any(c.process.size for c in state.clusters))
    is_coupled |= any(cluster.guests for cluster in state.clusters)
    gain = min(bound - before, last_gains + is_coupled * (bound - before - leads))
    change(bound=bound, settled=gain < tolerances * whole.tolerance(data, data.n_neurons))


def refine(work: Workspace) -> None:
    for index in range(len(work.progress.parts)):
        if not work.progress.parts[index].settled:
            _refine_part(work, index)
    settled = all(part.settled for part in work.progress.parts)
    if settled or work.progress.rounds >= _MOST_ROUNDS:
        work.update(stage="done", converged=work.progress.converged and settled)
