"""Each neuron's slow private drift, which would otherwise claim a cluster or a shared factor of its own."""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust import _likelihoods as likelihoods
from torchclust._chains import Potentials
from torchclust._chains.process import Kernel, Process, infer
from torchclust._data.counts import Counts
from torchclust._inference.dpfa.view import View
from torchclust._models.dpfa.state import Drift, State

_SHORTEST_SEGMENT, _MOST_SEGMENTS = 16, 256
_FASTEST_DECAY = 0.5  # per segment


def _first(segments: int, device: torch.device) -> Tensor:
    """Drift runs on through the gaps between trials."""
    return torch.arange(segments, device=device) == 0


def new_drift(data: Counts, kernel: Kernel | None = None) -> Drift:
    """Drift that has seen no data."""
    width = max(_SHORTEST_SEGMENT, -(-data.n_bins // _MOST_SEGMENTS))
    segments = -(-data.n_bins // width)
    zeros = data.log_mean.new_zeros(data.n_neurons, segments, 1)
    kernel = kernel or Kernel(zeros[:, 0] + 0.8, zeros[:, 0] + 0.02)
    process = infer(kernel, Potentials(zeros[..., None], zeros), _first(segments, data.device))
    return Drift(process, torch.arange(data.n_bins, device=data.device) // width)


def _measure(view: View, drift: Drift) -> tuple[Tensor, Potentials]:
    """Return each neuron's bound, up to a constant, and the potentials to aim at."""
    neurons, process = view.state.neurons, drift.process
    level = (process.mean[..., 0] + neurons.baseline[:, None]).float()
    spread = (process.covariance[..., 0, 0] + neurons.baseline_variance[:, None]).float()
    precision, gradient, bound = torch.zeros_like(level), torch.zeros_like(level), -process.divergence
    for chunk in view:
        segment = drift.segment[chunk.span]
        mean, variance = chunk.mean + level.index_select(1, segment), chunk.variance + spread.index_select(1, segment)
        rate, weight = likelihoods.expect(chunk.counts, chunk.observed, mean, variance, neurons.dispersion)
        bound = bound + likelihoods.kernel(chunk.counts, mean, rate, neurons.dispersion)
        precision.index_add_(1, segment, weight)
        gradient.index_add_(1, segment, chunk.counts - weight)
    gradient = torch.minimum(gradient, 2 * precision + 2)  # a longer Newton step on exp would overshoot
    return bound, Potentials(
        precision.double()[..., None, None], gradient[..., None] + precision[..., None] * process.mean
    )


def _choose(better: Tensor, new: Process, old: Process) -> Process:
    def pick(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(better.view(-1, *[1] * (a.dim() - 1)), a, b)

    kernel, better_kernel = (
        Kernel(*map(pick, new.kernel, old.kernel)),
        Kernel(*map(pick, new.better_kernel, old.better_kernel)),
    )
    potentials = Potentials(*map(pick, new.potentials, old.potentials))
    return Process(kernel, potentials, *map(pick, new[2:5], old[2:5]), better_kernel, False)  # type: ignore[call-arg,arg-type]


def improve_drift(data: Counts, state: State, step: float = 1.0, learn: bool = True) -> State:
    """Take one step for every neuron, and keep it for those whose bound it raises."""
    if state.drift is None:
        return state
    view, old = View(data, state, "drift"), state.drift.process
    before, target = _measure(view, state.drift)
    kernel = old.kernel.toward(old.better_kernel, step * learn)
    kernel = kernel._replace(decay=kernel.decay.clamp(min=_FASTEST_DECAY))
    potentials = Potentials(*(a.lerp(b, step) for a, b in zip(old.potentials, target, strict=True)))
    new = infer(kernel, potentials, _first(old.mean.shape[1], data.device))
    after, _ = _measure(view, state.drift._replace(process=new))
    return state._replace(drift=state.drift._replace(process=_choose(after > before, new, old)))
