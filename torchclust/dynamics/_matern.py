"""The Matern 3/2 process as a chain (Hartikainen and Sarkka, 2010).

The state holds the value and its slope over ``rate = sqrt(3) / time scale``, which makes its stationary covariance a
multiple of the identity. As for the AR(1), the Fellner-Schall rule learns two weights: the shrinkage of the values,
which goes as ``rate / variance``, and the stiffness, which goes as ``1 / (rate^3 variance)``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchclust._loops.autoregression import LARGEST_CHANGE, VARIANCE_RANGE
from torchclust._utils.parts import register
from torchclust.dynamics._base import DECAY_RANGE, Kernel, LatentDynamics
from torchclust.dynamics._chains import Dynamics, Moments, last_bins

_NUDGE = 1.01  # the factor on a weight, for derivatives by differences


def _transition(decay: Tensor) -> list[list[Tensor]]:
    rate = -math.sqrt(3) * decay.log()
    return [[entry * (-rate).exp() for entry in row] for row in ([1 + rate, rate], [-rate, 1 - rate])]


def _reweighted(kernel: Kernel, shrinkage: Tensor | float, stiffness: Tensor | float) -> Kernel:
    """The kernel whose two weights are these multiples of the given one's."""
    faster = (shrinkage / stiffness) ** 0.25
    return kernel._replace(decay=kernel.decay**faster, variance=kernel.variance * faster / shrinkage)


@register(name="matern")
@dataclass(frozen=True)
class Matern32(LatentDynamics):
    """A Gaussian process whose paths have a slope, and so are smoother than those of ``AR1``."""

    def state_space(self, decay: Tensor) -> tuple[Tensor, Tensor]:
        transition = torch.stack([torch.stack(row, -1) for row in _transition(decay)], -2)
        return transition, torch.eye(2, dtype=decay.dtype, device=decay.device) - transition @ transition.mT

    def _chain(self, kernel: Kernel) -> Dynamics:
        rows = [torch.cat([torch.diag_embed(entry) for entry in row], -1) for row in _transition(kernel.decay)]
        transition = torch.cat(rows, -2)
        stationary = torch.diag_embed(kernel.variance.repeat(1, 2))
        noise = stationary * (1 + 1e-9) - transition @ stationary @ transition.mT
        return Dynamics(transition, noise, stationary, torch.zeros_like(stationary[..., 0]))

    def _improved(self, kernel: Kernel, moments: Moments, first: Tensor) -> Kernel:
        size = kernel.decay.shape[-1]
        mean = moments.mean
        where = torch.stack([~last_bins(first), ~first, first]).to(mean.dtype)
        # In each of these sums, axis 0 parts what the means contribute from what the covariances do.
        of_means = torch.einsum("wt,cti,ctj->wcij", where, mean, mean)
        of_covariances = torch.einsum("wt,ctij->wcij", where, moments.covariance)
        before, after, starts = torch.stack([of_means, of_covariances], 1)
        lagged = torch.stack([(mean * where[0, :, None]).mT @ mean.roll(-1, 1), moments.lagged.sum(1)])

        def per_latent(values: Tensor) -> Tensor:
            return values.unflatten(-1, (2, size)).sum(-2)

        def terms(trial: Kernel) -> Tensor:
            """The prior's log determinant less the covariances' penalty, and the means' penalty."""
            transition, noise, initial, _ = trial.chain()
            crossed = transition @ lagged
            errors = after - crossed - crossed.mT + transition @ before @ transition.mT
            penalties = torch.linalg.inv(noise) * errors + torch.linalg.inv(initial) * starts
            mean_penalty, covariance_penalty = per_latent(penalties.sum(-1))
            log_noise = 2 * per_latent(torch.linalg.cholesky_ex(noise).L.diagonal(dim1=-2, dim2=-1).log())
            log_determinant = -where[0].sum() * log_noise - 2 * where[2].sum() * trial.variance.log()
            return torch.stack([log_determinant - covariance_penalty, mean_penalty])

        factors = []
        for shrinkage, stiffness in (_NUDGE, 1.0), (1.0, _NUDGE):
            above = terms(_reweighted(kernel, shrinkage, stiffness))
            below = terms(_reweighted(kernel, 1 / shrinkage, 1 / stiffness))
            slopes = (above - below) / (2 * math.log(_NUDGE))
            determined, penalty = slopes - slopes.amin(0).clamp(max=0)
            factors.append(((determined + 0.1) / (penalty + 0.1)).clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE))
        better = _reweighted(kernel, *factors)
        return better._replace(decay=better.decay.clamp(*DECAY_RANGE), variance=better.variance.clamp(*VARIANCE_RANGE))
