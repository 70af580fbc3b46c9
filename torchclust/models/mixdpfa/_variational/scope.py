"""What a search over some of the neurons has to know about the others, and what it may not do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchclust.inference._partition import log_open, log_prior_with_independent
from torchclust.models.mixdpfa.state import Neurons
from torchclust.priors import PartitionPrior


class Alone(NamedTuple):
    """The neurons as they are fitted in no population, which a population has to beat."""

    neurons: Neurons
    bounds: Tensor  # (neurons,)


class Scope(NamedTuple):
    allowed: Tensor  # (neurons, blocks + 1): the places that the test against shifts leaves open; independence last
    other_sizes: tuple[int, ...] = ()  # of the populations among the other neurons
    other_independent: int = 0
    alone: Alone | None = None  # None where every neuron has to be placed

    @classmethod
    def unlimited(cls, neurons: int, device: torch.device) -> Scope:
        return cls(torch.ones(neurons, 2, dtype=torch.bool, device=device))

    def log_prior(self, prior: PartitionPrior, sizes: Sequence[int], independent: int) -> float:
        """Of the whole recording's partition."""
        return log_prior_with_independent(prior, [*self.other_sizes, *sizes], self.other_independent + independent)

    def log_weights(self, labels: Tensor, count: int, prior: PartitionPrior) -> Tensor:
        """The (neurons, clusters + 1) log prior of each neuron's label given the others', with independence last.

        A neuron that is a cluster by itself gets the weight of opening one.
        """
        member = torch.nn.functional.one_hot(labels % (count + 1), count + 1).double()
        others = member.sum(0) - member
        placed = sum(self.other_sizes) + int((labels >= 0).sum())
        groups = len(self.other_sizes) + count
        in_any = math.log(placed + 1) + prior.log_v(placed + 1, groups) - prior.log_v(placed, groups)
        joining = torch.where(others > 0, (others + prior.join_offset).log(), log_open(prior, placed, groups - 1))
        weights = joining + (in_any if math.isfinite(in_any) else 0.0)
        independent = others[:, -1] + self.other_independent
        weights[:, -1] = torch.where(independent > 0, (independent + 1).log(), -math.log(placed + 1))
        in_blocks = self.allowed[:, :-1].double()
        homes = (member[:, :-1].T @ (1 - in_blocks) == 0).double()  # the blocks that are open to all of a cluster
        is_open = torch.cat([in_blocks @ homes.T > 0, self.allowed[:, -1:]], 1)
        return weights.masked_fill(~is_open & (member == 0), -math.inf)
