"""How far one group's state moves another's from trial to trial, and how much of that chance would give."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, Potentials, smooth
from torchclust.models.mixplds._variational import em
from torchclust.models.mixplds._variational.readout import given, latent_covariance
from torchclust.models.mixplds._variational.residuals import Design
from torchclust.models.mixplds.state import State

_STRETCHES = 8
_FEWEST_BINS = 10  # in each
_ROUNDS = 15
_LEVEL = 0.95
_LONGEST_LAG = 50  # bins


class Influence(NamedTuple):
    """Entry [a, b] of each is of group b on group a."""

    size: np.ndarray
    uncertainty: np.ndarray
    sign: np.ndarray
    lag: np.ndarray  # in bins


def _uncoupled(state: State) -> Dynamics:
    own = torch.block_diag(*(state.loadings.new_ones(size, size) for size in state.dims))
    return Dynamics._make([*(part * own for part in state.dynamics[:3]), 0 * state.dynamics.initial_mean])


def _roots(state: State) -> Tensor:
    """Of the covariance of each group's latents."""
    covariance = latent_covariance(state)
    return torch.block_diag(*(torch.linalg.cholesky(covariance[block, block]) for block in state.blocks))


def _scaled(state: State, residual: State, transitions: Tensor) -> Tensor:
    """So that a block's norm is the size of an influence, whatever the basis.

    The target's latents are weighed as in the whole fit, lest one that only follows the stimulus count for much.
    """
    whole, varying = _roots(state), _roots(residual)
    shares = torch.linalg.solve(whole, varying).square().sum(1)
    totals = torch.cat([shares[block].sum().expand(size) for block, size in zip(state.blocks, state.dims, strict=True)])
    return torch.linalg.solve(whole, transitions @ varying) / totals.sqrt()[:, None]


def _residual(state: State, first: Tensor, design: Design) -> State:
    """EM for the dynamics and for what the design explains, on the neurons' potentials. It starts without coupling."""
    potentials = Potentials(*(part / design.freedom for part in state.potentials))  # the means take some noise along
    dynamics = _uncoupled(state)
    moments = smooth(dynamics, potentials, first)
    for done in range(2 * _ROUNDS):
        potentials = design.removed(potentials, moments.mean[0])
        moments = smooth(dynamics, potentials, first)
        dynamics = em.best_dynamics(moments, first, dynamics)
        if done < 3:  # the mean responses are not all gone yet
            dynamics = _uncoupled(state._replace(dynamics=dynamics))
    return given(state._replace(dynamics=dynamics), potentials, first)


def _transition_within(state: State, first: Tensor, bins: Tensor) -> Tensor:
    """EM for the dynamics alone, on the evidence of some bins."""
    potentials = Potentials(*(part[:, bins] for part in state.potentials))
    first = first[bins] | (bins.diff(prepend=bins[:1]) != 1)
    dynamics = _uncoupled(state)
    for _ in range(_ROUNDS):
        dynamics = em.best_dynamics(smooth(dynamics, potentials, first), first, dynamics)
    return dynamics.transition[0]


def _uncertainty(state: State, residual: State, first: Tensor, freedom: float) -> np.ndarray:
    """The error that no influence between two groups exceeds, with a probability of 95%.

    The dynamics are fitted to each of eight stretches by itself. The error of the whole fit is a block of entries
    whose covariance is that of the stretches around it, over eight. Its squared size over the estimate of its mean is
    about F-distributed (Satterthwaite), and the level is shared out among the pairs (Bonferroni). An influence is the
    size of a block, so it errs by no more than the size of the block's error. Stretches that share their mean responses
    are not independent, and count by their share of the ``freedom``.
    """
    groups = int(np.count_nonzero(state.dims))
    result = np.zeros((len(state.dims),) * 2)
    seen = state.potentials.precision[0].flatten(1).any(1).nonzero()[:, 0]
    stretches = _STRETCHES * freedom
    if len(seen) < _STRETCHES * _FEWEST_BINS or stretches < 2:
        return np.where(np.outer(state.dims, state.dims) > 0, np.inf, result)
    transitions = torch.stack([_transition_within(residual, first, bins) for bins in seen.tensor_split(_STRETCHES)])
    errors = _scaled(state, residual, transitions - residual.dynamics.transition)
    level = 1 - (1 - _LEVEL) / max(groups * (groups - 1), 1)
    for a, b in itertools.product(np.flatnonzero(state.dims), repeat=2):
        spectrum = torch.linalg.svdvals(errors[:, state.blocks[a], state.blocks[b]].flatten(1)).numpy() ** 2 + 1e-300
        directions = 1 / np.square(spectrum / spectrum.sum()).sum()
        mean_square = spectrum.sum() / (_STRETCHES * (stretches - 1))
        result[a, b] = np.sqrt(mean_square * stats.f.ppf(level, directions, directions * (stretches - 1)))
    return result


def _block_norms(matrices: Tensor, state: State) -> np.ndarray:
    """From (..., latents, latents) to (..., groups, groups)."""
    owner = torch.eye(len(state.dims)).double().repeat_interleave(torch.tensor(state.dims), 1)
    return (owner @ matrices.square() @ owner.T).sqrt().numpy()


def _signs(state: State, residual: State) -> np.ndarray:
    """Whether the target's members fire more, taken together, after the source's have."""
    summed = (
        torch.nn.functional.one_hot(state.labels, len(state.dims)).T.double() @ state.loadings
    ) * torch.block_diag(*(state.loadings.new_ones(1, size) for size in state.dims))
    roots = _roots(residual)
    return (summed @ residual.dynamics.transition[0] @ roots @ roots.T @ summed.T).sign().numpy()


def _lags(state: State, residual: State, first: Tensor) -> np.ndarray:
    """Where the cross-covariance peaks, of latents that each group's own neurons alone have informed."""
    paths = smooth(_uncoupled(residual), residual.potentials, first).mean[0]
    paths = torch.linalg.solve(_roots(state), (paths - paths.mean(0)).T).T
    trial = first.cumsum(0)
    lags = range(1, 2 + min(_LONGEST_LAG, int(trial.bincount().max()) // 2))
    same = [trial[lag:] == trial[:-lag] for lag in lags]
    products = [
        paths[lag:][kept].T @ paths[:-lag][kept] / (1 + kept.sum()) for lag, kept in zip(lags, same, strict=True)
    ]
    return 1 + _block_norms(torch.stack(products), state).argmax(0)


def judged(state: State, first: Tensor, design: Design | None) -> Influence:
    """Of what the ``design`` leaves; without one, of the latents as they are."""
    if not sum(state.dims):
        return Influence(*np.zeros((4, 1, 1)))
    residual = state if design is None else _residual(state, first, design)
    return Influence(
        _block_norms(_scaled(state, residual, residual.dynamics.transition[0]), state),
        _uncertainty(state, residual, first, 1.0 if design is None else design.freedom),
        _signs(state, residual),
        _lags(state, residual, first),
    )
