"""Ways to cut a cloud of spikes in two, which the bound then judges."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

FEWEST_SPIKES = 5


def _best(positions: Tensor, members: Tensor) -> Tensor:
    """The side of each point, for the two-means cut that explains the most of one axis's variance among the members."""
    ordered = positions[members].sort(0).values
    centred = ordered - ordered.mean(0)
    below = torch.arange(1, len(ordered), device=positions.device)[:, None]
    explained = centred.cumsum(0)[:-1] ** 2 / (below * (len(ordered) - below)) / centred.square().sum(0)
    place, axis = divmod(int(explained.nan_to_num(0.0).argmax()), positions.shape[1])
    return positions[:, axis] > ordered[place, axis]


def _principal(points: Tensor, members: Tensor) -> Tensor:
    """Positions along the members' principal axes, each of unit variance, with the widest last."""
    centred = points - points[members].mean(0)
    power, axes = torch.linalg.eigh(centred[members].T @ centred[members])
    return (centred @ axes * power.clamp(min=1e-300).rsqrt())[:, power >= 1e-9 * power[-1]]


def widest(points: Tensor, members: Tensor) -> Tensor:
    return _best(_principal(points, members)[:, -1:], members)


def clearest(points: Tensor, members: Tensor) -> Tensor:
    """Noise may be wider than the gap between two units. The axes of the fourth moments show the gap all the same."""
    white = _principal(points, members)
    own = white[members]
    if len(own) < 10 * own.shape[1]:  # too few for fourth moments
        return _best(white, members)
    axes = torch.linalg.eigh((own * own.square().sum(1, keepdim=True)).T @ own).eigenvectors
    return _best(torch.cat([white, white @ axes], 1), members)


def outer(points: Tensor, members: Tensor) -> Tensor:
    """Overlapping spikes and outliers lie all around a unit's clean ones."""
    distance = (points - points[members].median(0).values).norm(dim=1, keepdim=True)
    return _best(distance.clamp(min=0.5 * float(distance[members].median()) + 1e-300).log(), members)


def halved(points: Tensor, labels: Tensor, cut: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Labels from zero up, with each cluster cut in two where both parts are large enough."""
    result = 2 * labels
    for label in labels.unique():
        if (members := labels == label).sum() >= 2 * FEWEST_SPIKES:
            side = cut(points, members) & members
            if FEWEST_SPIKES <= side.sum() <= members.sum() - FEWEST_SPIKES:
                result += side
    return result.unique(return_inverse=True)[1]
