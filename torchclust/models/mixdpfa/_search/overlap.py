"""Neurons that take part in a second population, by either half of the score.

Its own latents raise their score too, by a fair share; or they follow the shared factors as both populations together.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa import constants
from torchclust.models.mixdpfa._search import score
from torchclust.models.mixdpfa._variational import ascent, updates
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import State

_ROUNDS = 5


def second_weights(data: Counts, state: State, level: float) -> Tensor:
    """(neurons, clusters) the strength of each second membership relative to the first, or else zero."""
    weights = _by_own_latents(data, state, level)
    if state.coupling is None or len(state.clusters) < 2:
        return weights
    return torch.maximum(weights, torch.from_numpy(_by_direction(state, level)).to(data.device))


def _gains(points: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(neurons, clusters) the log density of the direction between the own centre and another, over that of the own."""
    along = points @ centres.T
    own = along[np.arange(len(labels)), labels, None]
    length = np.linalg.norm(centres, axis=1)[labels, None]
    together = np.linalg.norm(centres[:, None] + centres, axis=2).clip(1e-9)[labels]
    return (own + along) * length / together - own


def _by_direction(state: State, level: float) -> np.ndarray:
    """Neurons that overlap pull their population's centre toward the other. So it is found again without them."""
    assert state.shared is not None
    points = (state.shared.loadings / state.shared.loading_sd)[:, state.shared.n_known :].cpu().numpy()
    labels = state.labels.cpu().numpy()
    member = np.eye(len(state.clusters))[labels]
    weights = member
    for _ in range(_ROUNDS):
        centres = weights.T @ points / weights.sum(0)[:, None]
        gains = _gains(points, labels, centres)
        weights = member * (softmax(gains, 1) * member).sum(1, keepdims=True).clip(1e-9)
    along = points @ centres.T
    shares = (along / np.abs((along * member).sum(1, keepdims=True)).clip(1e-9)).clip(0, 1)
    return shares * (gains >= gains.max(1, keepdims=True).clip(-math.log(level)))


def _by_own_latents(data: Counts, state: State, level: float) -> Tensor:
    """The root of a neuron's gain in another cluster over that in its own, or else zero."""
    labels = state.labels
    weights = state.neurons.baseline.new_zeros(len(labels), len(state.clusters))
    with_latents = [label for label, cluster in enumerate(state.clusters) if cluster.process.size]
    if len(with_latents) < 2:
        return weights
    view = View(data, state, "clusters")
    promise = torch.zeros_like(weights)
    promise[:, with_latents] = score.promise(view, [state.clusters[label] for label in with_latents], state.neurons)
    is_own = labels[:, None] == torch.arange(weights.shape[1], device=labels.device)
    at_home = promise[is_own][:, None]
    needed = math.log(weights.numel() / level)
    # The rough gains only spare the fits that cannot succeed.
    is_tried = (2 * promise > (constants.SECOND_SHARE * at_home).clamp(min=needed)) & (at_home > 0)
    if not len(rows := (is_tried & ~is_own).any(1).nonzero()[:, 0]):
        return weights
    some = view.take(rows)
    bare = score.adopted(some, updates.bare_term(data, rows), state.neurons.take(rows))
    base = torch.full_like(at_home[:, 0], -torch.inf).index_put_((rows,), ascent.bounds_given_latents(some, *bare))
    is_asked = (is_tried | is_own) & base.isfinite()[:, None]
    gains = (score.in_clusters(view, state, state, is_asked, base) - base[:, None])[rows]
    shares = gains / gains[is_own[rows]].clamp(min=needed)[:, None]
    is_member = (gains > needed) & (shares > constants.SECOND_SHARE) & ~is_own[rows]
    return weights.index_put_((rows,), torch.where(is_member, shares.clamp(0, 1).sqrt(), 0.0))
