"""The partition prior as Pyro statements, in stick-breaking form, for all four families."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.special import betaln, logsumexp
from torch import Tensor

from torchclust.priors import _Prior


def _sticks(parts: tuple[np.ndarray, np.ndarray, np.ndarray], device: torch.device) -> Tensor:
    """Draw the number of components, then the sticks; return the log weights of the first components."""
    log_weight, taken, left = (torch.as_tensor(part, dtype=torch.float64, device=device) for part in parts)
    option = pyro.sample("extra_components", dist.Categorical(logits=log_weight))
    free = left[option] > 0
    sticks = pyro.sample(
        "sticks", dist.Beta(taken[option], torch.where(free, left[option], 1.0)).mask(free).to_event(1)
    )
    passed = torch.nn.functional.pad(torch.log1p(-sticks[..., :-1]).cumsum(-1), (1, 0))
    return torch.where(free, sticks.log(), 0.0) + passed


def partition_model(prior: _Prior, sizes: np.ndarray, device: torch.device) -> Tensor:
    """Return the log probabilities of the labels, given that all items fall into ``len(sizes)`` components.

    Two factors make the density that of the partition. One is the probability of that condition. The other
    counts the relabellings of the partition, over which the guide is implicitly symmetric.
    """
    log_weight, taken, left = prior._sticks(len(sizes))
    log_weights = _sticks((log_weight, taken, left), device)
    covered = log_weights.logsumexp(-1)
    relabellings = prior.log_prob(sizes) - logsumexp(prior._stick_posterior(sizes)[0])
    pyro.factor("partition", float(sizes.sum()) * covered + float(logsumexp(log_weight) + relabellings))
    return log_weights - covered[..., None]


def partition_guide(prior: _Prior, sizes: np.ndarray, device: torch.device) -> None:
    """The optimal guide for the sticks, given how many items each component expects."""
    _sticks(prior._stick_posterior(sizes), device)


def log_prior_with_independent(prior: _Prior, sizes: Sequence[int] | np.ndarray, independent: int) -> float:
    """The log probability of a partition that may leave items out.

    With probability one half it leaves none out. Otherwise each is left out with one probability, which is uniform.
    """
    return math.log(0.5) + float(betaln(independent + 1, np.sum(sizes) + 1)) * (independent > 0) + prior.log_prob(sizes)


def within_prior(labels: np.ndarray, prior: _Prior) -> np.ndarray:
    """Join the last clusters until the prior allows their number. The label -1 is in none."""
    while prior.log_prob(np.bincount(labels[labels >= 0])) == -math.inf:
        labels = np.minimum(labels, labels.max() - 1)
    return labels


def labels_model(prior: _Prior, labels: Tensor) -> None:
    """The same in Pyro, for given labels, in which -1 marks the independent items."""
    independent = labels < 0
    half = torch.tensor(0.5, dtype=torch.float64, device=labels.device)
    pyro.sample("any_independent", dist.Bernoulli(half), obs=independent.any().double())
    if independent.any():
        share = pyro.sample("independent_share", dist.Beta(2 * half, 2 * half))
        pyro.sample("independent", dist.Bernoulli(share).expand(labels.shape).to_event(), obs=independent.double())
    if len(placed := labels[~independent]):
        log_weights = partition_model(prior, placed.bincount().double().cpu().numpy(), labels.device)
        pyro.sample("labels", dist.Categorical(logits=log_weights).expand(placed.shape).to_event(), obs=placed)


def labels_guide(prior: _Prior, labels: Tensor) -> None:
    independent = labels < 0
    if independent.any():
        pyro.sample(
            "independent_share", dist.Beta(1.0 + independent.sum().double(), 1.0 + (~independent).sum().double())
        )
    if len(placed := labels[~independent]):
        partition_guide(prior, placed.bincount().double().cpu().numpy(), labels.device)
