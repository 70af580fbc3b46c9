"""How far one group's state moves another's, and how much of that chance would give."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, Potentials, smooth
from torchclust.models.mixplds._variational import em
from torchclust.models.mixplds._variational.readout import latent_covariance
from torchclust.models.mixplds.state import State

_STRETCHES = 8
_FEWEST_BINS = 10  # in each
_ROUNDS = 15
_LEVEL = 0.95


def _whitened(state: State, transitions: Tensor) -> Tensor:
    """Between whitened latents, so that no change of basis alters the size of a block."""
    covariance = latent_covariance(state)
    root = torch.block_diag(*(torch.linalg.cholesky(covariance[block, block]) for block in state.blocks))
    return torch.linalg.solve(root, transitions @ root)


def influence(state: State) -> np.ndarray:
    """The root mean square, over a's latents, of what b's add to them in one bin."""
    transition = _whitened(state, state.dynamics.transition)[0]
    squares = [[float(transition[a, b].square().sum()) for b in state.blocks] for a in state.blocks]
    return np.sqrt(np.array(squares) / np.maximum(state.dims, 1)[:, None])


def _transition_within(state: State, first: Tensor, bins: Tensor) -> Tensor:
    """EM for the dynamics alone, on the evidence of some bins. It starts without any coupling."""
    potentials = Potentials(*(part[:, bins] for part in state.potentials))
    first = first[bins] | (bins.diff(prepend=bins[:1]) != 1)
    own = torch.block_diag(*(potentials.shift.new_ones(size, size) for size in state.dims))
    dynamics = Dynamics._make([*(part * own for part in state.dynamics[:3]), state.dynamics.initial_mean])
    for _ in range(_ROUNDS):
        dynamics = em.best_dynamics(smooth(dynamics, potentials, first), first, dynamics)
    return dynamics.transition[0]


def uncertainty(state: State, first: Tensor) -> np.ndarray:
    """The error that no influence between two groups exceeds, with a probability of 95%.

    The dynamics are fitted to each of eight stretches by itself. The error of the whole fit is a block of entries
    whose covariance is that of the stretches around it, over eight. Its squared size over the estimate of its mean is
    about F-distributed (Satterthwaite), and the level is shared out among the pairs (Bonferroni). An influence is the
    size of a block, so it errs by no more than the size of the block's error.
    """
    groups = int(np.count_nonzero(state.dims))
    result = np.zeros((len(state.dims),) * 2)
    seen = state.potentials.precision[0].flatten(1).any(1).nonzero()[:, 0]
    if len(seen) < _STRETCHES * _FEWEST_BINS:
        return np.where(np.outer(state.dims, state.dims) > 0, np.inf, result)
    transitions = torch.stack([_transition_within(state, first, bins) for bins in seen.tensor_split(_STRETCHES)])
    errors = _whitened(state, transitions - state.dynamics.transition)
    level = 1 - (1 - _LEVEL) / max(groups * (groups - 1), 1)
    for a, b in itertools.product(np.flatnonzero(state.dims), repeat=2):
        spectrum = torch.linalg.svdvals(errors[:, state.blocks[a], state.blocks[b]].flatten(1)).numpy() ** 2 + 1e-300
        freedom = 1 / np.square(spectrum / spectrum.sum()).sum()
        mean_square = spectrum.sum() / (_STRETCHES * (_STRETCHES - 1)) / state.dims[a]
        result[a, b] = np.sqrt(mean_square * stats.f.ppf(level, freedom, freedom * (_STRETCHES - 1)))
    return result
