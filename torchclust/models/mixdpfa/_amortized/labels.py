"""The update of the guide's labels on all the data.

The optimal ``q(label)`` is the softmax of the expected log weight under the sticks, plus the neuron's log-likelihood in
each cluster. The plain expectation of that would hold every neuron where it is, so the search's score takes its place.
The number of clusters, the blocks and the independent neurons stay as the search left them.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._search import placing, score
from torchclust.models.mixdpfa._variational import coupling
from torchclust.models.mixdpfa.state import State


def membership(data: Counts, state: State, log_weights: Tensor) -> Tensor:
    """From (neurons, clusters) log prior weights, minus infinity where closed."""
    nobody = torch.zeros_like(state.labels, dtype=torch.bool)
    has_choices = log_weights.isfinite().sum(1, keepdim=True) > 1
    table = score.log_evidence(data, state, state, nobody, log_weights.isfinite() & has_choices)
    return (torch.where(has_choices, table, 0.0) + log_weights).softmax(1)


def tenable(old: Tensor, new: Tensor) -> Tensor:
    """The new labels, but for the moves that would leave a cluster with fewer than two neurons."""
    while True:
        sizes = torch.bincount(new + 1, minlength=int(old.max()) + 2)
        undone = (new != old) & (sizes[old + 1] < 2)
        if not undone.any():
            return new
        new = torch.where(undone, old, new)


def moved(data: Counts, state: State, labels: Tensor) -> State:
    return state if labels.equal(state.labels) else coupling.improve(placing.relabelled(data, state, labels))
