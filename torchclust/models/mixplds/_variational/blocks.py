"""Between a state of uncoupled groups and the states of each group by itself."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchclust.dynamics._chains import Dynamics, Moments, Potentials, smooth
from torchclust.models.mixplds.state import State


def _diagonal(parts: Sequence[Tensor]) -> Tensor:
    """Batches of square matrices along one diagonal."""
    size = sum(part.shape[-1] for part in parts)
    whole = parts[0].new_zeros(*parts[0].shape[:-2], size, size)
    start = 0
    for part in parts:
        block = slice(start, start + part.shape[-1])
        whole[..., block, block] = part
        start = block.stop
    return whole


def assembled(states: Sequence[State], members: Sequence[Tensor]) -> State:
    """States side by side, without any coupling. Their ``members`` are rows that make up all neurons between them."""
    order = torch.cat(list(members)).argsort()

    def stacked(name: str) -> Tensor:
        return torch.block_diag(*(getattr(state, name) for state in states))[order]

    *matrices, initial_mean = zip(*(state.dynamics for state in states), strict=True)
    precision, shift = zip(*(state.potentials for state in states), strict=True)
    mean, covariance, lagged, log_normalizer = zip(*(state.moments for state in states), strict=True)
    return State(
        dims=tuple(size for state in states for size in state.dims),
        dynamics=Dynamics._make([*map(_diagonal, matrices), torch.cat(initial_mean, -1)]),
        loadings=stacked("loadings"),
        baselines=stacked("baselines"),
        baseline_prior=states[0].baseline_prior,
        responsibilities=stacked("responsibilities"),
        potentials=Potentials(_diagonal(precision), torch.cat(shift, -1)),
        moments=Moments(
            torch.cat(mean, -1), _diagonal(covariance), _diagonal(lagged), torch.stack(log_normalizer).sum(0)
        ),
        emission=states[0].emission._replace(
            parameters=torch.cat([state.emission.parameters for state in states])[order]
        ),
    )


def with_members(state: State, whole: State, rows: Tensor, label: int) -> State:
    """One group's state with other members, whose coefficients come from a state of all neurons."""
    baselines = whole.baselines[rows, whole.labels[rows], None]
    return state._replace(
        loadings=whole.loadings[rows, whole.blocks[label]],
        baselines=baselines,
        responsibilities=torch.ones_like(baselines),
        emission=whole.emission.take(rows),
    )


def alone(whole: State, label: int, first: Tensor) -> State:
    """One group's state, out of one without coupling."""
    block = whole.blocks[label]
    *matrices, initial_mean = whole.dynamics
    dynamics = Dynamics._make([*(part[:, block, block] for part in matrices), initial_mean[:, block]])
    potentials = Potentials(whole.potentials.precision[..., block, block], whole.potentials.shift[..., block])
    moments = smooth(dynamics, potentials, first)
    state = whole._replace(dims=(whole.dims[label],), dynamics=dynamics, potentials=potentials, moments=moments)
    return with_members(state, whole, (whole.labels == label).nonzero()[:, 0], label)
