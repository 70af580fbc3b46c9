"""Getting ready for the last stage: which options to keep, and whether all the bins fit in memory."""

from __future__ import annotations

from torchclust import _memory as memory
from torchclust._data.counts import Counts
from torchclust._inference.dpfa import own, whole
from torchclust._inference.dpfa.settings import Settings
from torchclust._models.dpfa.state import State

_SEARCHED_BINS = 2_000


def check_memory(data: Counts, sizes: list[int], matern: bool) -> None:
    """The potentials and moments of latents of these sizes, the largest one's work space, and the earlier stages."""
    per_bin = [8 * (size**2 + size) for size in sizes]
    search = data.n_neurons * (60 * min(data.n_bins, _SEARCHED_BINS) + 150 * data.n_neurons)
    needed = data.n_bins * (60 + 2.5 * sum(per_bin) + 6 * max(per_bin) * (1 + 3 * matern)) + search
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
    if settings.overdispersed is None:
        options += [option._replace(neurons=option.neurons._replace(dispersion=None)) for option in options]
    return max(options, key=lambda option: whole.bound(data, option))
