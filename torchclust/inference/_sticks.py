"""A prior over partitions as Pyro statements: stick-breaking, and a guide for the sticks.

With sticks ``v``, label ``k`` has the weight ``v[k] * prod(1 - v[:k])``. A partition can be labelled in many ways, and
a guide that held one of them would fall short of the partition's probability. So this guide stands for all of them: it
meets the clusters in size-biased order, which is the given one with probability ``prod(v[:K])``. That factor is part of
its density. For clusters of sizes ``n`` the best sticks are then

    v[k] ~ Beta(taken[k] + n[k] - 1, left[k] + sum(n[k + 1:])),

and by Pitman's (1995) formula the bound is the log probability of the partition, if the sticks are the prior's own.
"""

from __future__ import annotations

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.special import betaln, log_softmax, softmax
from torch import Tensor, nn
from torch.nn.functional import pad

from torchclust.inference._guides import Positive
from torchclust.priors import PartitionPrior, Sticks

_MOST_SLOTS = 100
_STRAYS = 0.01  # the expected number of items beyond the truncation


def prior_sticks(prior: PartitionPrior, count: int) -> Sticks:
    """With an axis of options, and normalised weights."""
    taken, left, log_weight = prior.sticks(count)
    taken, left = (np.atleast_2d(np.asarray(part, np.float64)) for part in (taken, left))
    return Sticks(taken, left, log_softmax(np.asarray(log_weight, np.float64)))


def posterior_sticks(sticks: Sticks, sizes: np.ndarray) -> Sticks:
    """The module's formula. Its log weights sum to the partition's probability; slots of size zero keep their prior."""
    later = np.maximum(sizes[::-1].cumsum()[::-1] - sizes, 0)
    is_free = sticks.left > 0
    left = np.where(is_free, sticks.left, 1.0)
    taken = np.maximum(sticks.taken + np.where(sizes > 0, sizes - 1, 0), 1e-3)
    evidence = np.where(is_free, betaln(taken, left + later) - betaln(sticks.taken, left), 0.0)
    # A stick that takes all leaves nothing for a later cluster.
    evidence[~is_free & (later > 1e-9)] = -math.inf
    return Sticks(taken, np.where(is_free, left + later, 0.0), sticks.log_weight + evidence.sum(1))


def truncation(prior: PartitionPrior, items: int, most: int = _MOST_SLOTS) -> int:
    """How many sticks hold nearly all of the items."""
    taken, left, log_weight = prior_sticks(prior, most)
    remainder = softmax(log_weight) @ np.cumprod(left.clip(0) / (taken + left.clip(0)), axis=1)
    return min(1 + int(np.sum(items * remainder > _STRAYS)), most)


class StickBreaking(nn.Module):
    """The weights of the labels of as many clusters as there are ``sizes``.

    Before a fit all sizes are zero, and the last cluster takes the weight of all later ones. After it, one more label
    has that weight; the guide never draws it, and the model lets it share the last cluster's parameters.
    """

    log_weight: Tensor
    taken: Tensor
    left: Tensor
    occupied: Tensor
    guide_log_weight: Tensor

    def __init__(self, prior: PartitionPrior, sizes: np.ndarray) -> None:
        super().__init__()
        self.n_clusters = len(sizes)
        self.n_labels = len(sizes) + (bool(sizes.any()) or not len(sizes))
        sticks = prior_sticks(prior, max(len(sizes), 1))
        posterior = posterior_sticks(sticks, np.pad(sizes.astype(np.float64), (0, int(not len(sizes)))))
        for name, value in sticks._asdict().items():
            self.register_buffer(name, torch.tensor(value))
        self.register_buffer("occupied", torch.tensor(sizes > 0))
        self.register_buffer("guide_log_weight", torch.tensor(log_softmax(posterior.log_weight)))
        self.guide_taken = Positive(torch.tensor(posterior.taken))
        self.guide_left = Positive(torch.tensor(np.where(posterior.left > 0, posterior.left, 1.0)))

    def _draw(self, log_weight: Tensor, taken: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        """The sticks, and which of them are random."""
        option = pyro.sample("components", dist.Categorical(logits=log_weight))
        is_free = self.left[option] > 0
        law = dist.Beta(taken[option], torch.where(is_free, left[option], 1.0))
        return pyro.sample("sticks", law.mask(is_free).to_event(1)), is_free

    def model(self) -> Tensor:
        """Draw the sticks, and return the labels' log weights."""
        if not self.n_clusters:
            return self.log_weight.new_zeros(1)
        sticks, is_free = self._draw(self.log_weight, self.taken, self.left)
        remainders = pad(torch.log1p(-sticks).masked_fill(~is_free, -math.inf).cumsum(-1), (1, 0))
        log_weights = remainders + pad(sticks.log().masked_fill(~is_free, 0.0), (0, 1))
        if self.n_labels > self.n_clusters:
            return log_weights
        return torch.cat([log_weights[..., :-2], remainders[..., -2:-1]], -1)

    def guide(self) -> Tensor:
        """Draw the sticks, and return which labels they leave any weight for."""
        if not self.n_clusters:
            return self.occupied.new_ones(self.n_labels)
        sticks, is_free = self._draw(self.guide_log_weight, self.guide_taken(), self.guide_left())
        pyro.factor("order", torch.where(is_free & self.occupied, sticks, 1.0).log().sum(-1), has_rsample=True)
        return pad(is_free, (1, 0), value=True).cumprod(-1)[..., : self.n_labels] > 0

    def expected_log_weights(self) -> Tensor:
        """(clusters,) under the guide, which is what its labels' update adds to their log-likelihoods."""
        taken = self.guide_taken()
        left = self.guide_left()
        is_free = self.left > 0
        log_stick = (taken.digamma() - (taken + left).digamma()) * is_free
        log_rest = (left.digamma() - (taken + left).digamma()) * is_free
        return self.guide_log_weight.exp() @ (log_stick + log_rest.cumsum(1) - log_rest)

    def over_labels(self, logits: Tensor, possible: Tensor) -> Tensor:
        """Extend (items, clusters) logits of a guide to all labels, of which ``guide`` has left some ``possible``."""
        return torch.where(possible, pad(logits, (0, self.n_labels - self.n_clusters), value=-math.inf), -math.inf)

    def cluster_of(self, labels: Tensor) -> Tensor:
        return labels.clamp(max=self.n_clusters - 1)
