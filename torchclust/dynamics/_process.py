"""Stationary latent processes with learned time scales: the posterior, and how to improve the prior."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchclust._utils import trees
from torchclust.dynamics._chains.solve import divergence, smooth
from torchclust.dynamics._chains.types import Dynamics, Moments, Potentials, autoregression, last_bins

_DECAY_RANGE = 0.01, 0.9999
_VARIANCE_RANGE = 1e-6, 25.0
_LARGEST_CHANGE = 2.5


class Kernel(NamedTuple):
    """The prior of independent coordinates, each of shape (chains, size)."""

    decay: Tensor  # exp(-1 / time scale in bins)
    variance: Tensor

    def toward(self, other: Kernel, step: float) -> Kernel:
        return Kernel(self.decay.lerp(other.decay, step), self.variance.lerp(other.variance, step))


class Process(NamedTuple):
    """A prior, its potentials, and the posterior that they make."""

    kernel: Kernel
    potentials: Potentials
    mean: Tensor  # (chains, bins, size)
    covariance: Tensor  # (chains, bins, size, size)
    divergence: Tensor  # (chains,): from the prior
    better_kernel: Kernel  # where the bound's gradient points
    matern: bool  # Matern 3/2 in place of AR(1)

    @property
    def size(self) -> int:
        return self.mean.shape[-1]

    def take(self, chains: Tensor) -> Process:
        return trees.mapped(self, lambda values: values[chains])

    def followed_by(self, *others: Process) -> Process:
        """One batch of this process's chains, and then the others'."""
        return trees.zipped([self, *others], torch.cat)

    def scaled(self, factor: Tensor) -> Process:
        """The same process in other units: every coordinate times its factor."""
        square = factor[:, None] * factor
        kernel, better = (k._replace(variance=k.variance * factor**2) for k in (self.kernel, self.better_kernel))
        potentials = Potentials(self.potentials.precision / square, self.potentials.shift / factor)
        return Process(
            kernel, potentials, self.mean * factor, self.covariance * square, self.divergence, better, self.matern
        )


def state_space(kernel: Kernel, potentials: Potentials, matern: bool) -> tuple[Dynamics, Potentials]:
    """Write a process as a chain. A Matern state holds the values first, then their scaled slopes."""
    if not matern:
        return autoregression(*kernel), potentials
    rate = -math.sqrt(3) * kernel.decay.log()
    size = kernel.decay.shape[-1]
    rows = [[1 + rate, rate], [-rate, 1 - rate]]
    transition = torch.cat([torch.cat([torch.diag_embed(x * (-rate).exp()) for x in row], -1) for row in rows], -2)
    stationary = torch.diag_embed(kernel.variance.repeat(1, 2))
    noise = stationary * (1 + 1e-9) - transition @ stationary @ transition.mT
    pad = torch.nn.functional.pad
    padded = Potentials(pad(potentials.precision, (0, size, 0, size)), pad(potentials.shift, (0, size)))
    return Dynamics(transition, noise, stationary, torch.zeros_like(stationary[..., 0])), padded


def infer(kernel: Kernel, potentials: Potentials, first: Tensor, matern: bool = False) -> Process:
    """Combine a prior with potentials."""
    size = kernel.decay.shape[-1]
    chain = smooth(*state_space(kernel, potentials, matern), first)
    values = chain._replace(mean=chain.mean[..., :size], covariance=chain.covariance[..., :size, :size])
    better = (_improve_matern if matern else _improve_autoregression)(kernel, chain, first)
    return Process(kernel, potentials, values.mean, values.covariance, divergence(potentials, values), better, matern)


def _ratio(determined: Any, used: Any) -> Any:
    """The Fellner-Schall factor for a precision: the degrees of freedom that the data set, over the penalty."""
    return ((determined + 0.1) / (used + 0.1)).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


def _improve_autoregression(kernel: Kernel, moments: Moments, first: Tensor) -> Kernel:
    """Take a fixed-point step with the same stationary points as EM, but far faster when data are weak.

    An AR(1) precision is ``stiffness`` on the squared steps plus ``pull`` on the squared values, plus a
    term at each trial's ends, which is shared between the two by its derivatives.
    """
    last = last_bins(first)
    mean = moments.mean
    at_ends = first.to(mean.dtype) + last
    spread, lagged = (part.diagonal(dim1=-2, dim2=-1) for part in (moments.covariance, moments.lagged))
    square = mean * mean
    step = (mean.roll(-1, 1) - mean).square_()
    sums = (
        (~last).to(mean.dtype) @ step,
        square.sum(1),
        at_ends @ square,
        spread.sum(1),
        at_ends @ spread,
        lagged.sum(1),
    )
    # The rest is a few numbers per coordinate, for which NumPy on the host is several times faster.
    decay, variance, steps, values, ends, value_spread, end_spread, lagged_sum = (
        torch.stack([*kernel, *sums]).cpu().numpy()
    )
    step_spread = 2 * value_spread - end_spread - 2 * lagged_sum
    bins = len(first)
    trials = int(first.sum())
    noise = variance * (1 - decay**2)
    stiffness = decay / noise
    pull = (1 - decay) ** 2 / noise
    edge = decay * (1 - decay) / noise / (1 + decay)
    end_determined = edge * (2 * trials * variance - end_spread)
    end_used = edge * ends
    prior_steps = (bins - trials) * 2 * variance * (1 - decay)
    stiffness = stiffness * _ratio(
        stiffness * (prior_steps - step_spread) + end_determined, stiffness * steps + end_used
    )
    pull = pull * _ratio(
        pull * (bins * variance - value_spread) + decay * end_determined, pull * values + decay * end_used
    )
    softness = pull / stiffness
    decay = (1 + softness / 2 - (softness + softness**2 / 4) ** 0.5).clip(*_DECAY_RANGE)
    variance = ((1 - decay) / (1 + decay) / pull).clip(*_VARIANCE_RANGE)
    return Kernel(torch.from_numpy(decay).to(mean.device), torch.from_numpy(variance).to(mean.device))


def _improve_matern(kernel: Kernel, moments: Moments, first: Tensor) -> Kernel:
    """The same kind of step for Matern 3/2, with the derivatives taken by differences.

    Its ``pull`` on the values goes as rate / variance, and its ``stiffness`` as 1 / (rate**3 * variance).
    """
    size = kernel.decay.shape[-1]
    mean = moments.mean
    weights = torch.stack([~last_bins(first), ~first, first]).to(mean.dtype)
    # Axis 0 parts what the means contribute from what the covariances do.
    squares = torch.stack(
        [
            torch.einsum("wt,cti,ctj->wcij", weights, mean, mean),
            torch.einsum("wt,ctij->wcij", weights, moments.covariance),
        ]
    )
    lagged = torch.stack([(mean * weights[0, :, None]).mT @ mean.roll(-1, 1), moments.lagged.sum(1)])

    def changed(pull: Tensor | float, stiffness: Tensor | float) -> Kernel:
        faster = (pull / stiffness) ** 0.25
        return Kernel(kernel.decay**faster, kernel.variance * faster / pull)

    def penalties(trial: Kernel) -> Tensor:
        """Per coordinate, the log determinant less the covariances' penalty, and the means' penalty."""
        transition, noise, initial, _ = state_space(trial, Potentials(moments.covariance[:, :0], mean[:, :0]), True)[0]
        crossed = transition @ lagged
        errors = squares[:, 1] - crossed - crossed.mT + transition @ squares[:, 0] @ transition.mT
        used, spread = (
            (torch.linalg.inv(noise) * errors + torch.linalg.inv(initial) * squares[:, 2])
            .sum(-1)
            .unflatten(-1, (2, size))
            .sum(-2)
        )
        steps = 2 * torch.linalg.cholesky_ex(noise).L.diagonal(dim1=-2, dim2=-1).log().unflatten(-1, (2, size)).sum(-2)
        return torch.stack([-weights[0].sum() * steps - 2 * weights[2].sum() * trial.variance.log() - spread, used])

    ratios = []
    for nudge in ((1.01, 1.0), (1.0, 1.01)):
        slopes = (penalties(changed(*nudge)) - penalties(changed(1 / nudge[0], 1 / nudge[1]))) / (2 * math.log(1.01))
        ratios.append(_ratio(*(slopes - slopes.amin(0).clamp(max=0))))
    decay, variance = changed(*ratios)
    return Kernel(
        decay.clamp(_DECAY_RANGE[0], 0.998), variance.clamp(*_VARIANCE_RANGE)
    )  # slower makes the noise singular
