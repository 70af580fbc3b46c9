"""How spikes are shared out among the components in each session: the focused prior, and its two rivals.

Under ``"focused"`` a component is present in a session or not, and if it is, its count is negative binomial.
``"hdp"`` is the same with every component always present (section II-D). ``"dp"`` ignores the sessions.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust.models.focused.state import Usage
from torchclust.priors import DirichletProcess

PARTITION_PRIOR = DirichletProcess()


def fit_usage(counts: Tensor, kind: str, present: Tensor | None = None) -> Usage:
    """The most probable shapes and odds, by the fixed point that the expected table counts of Lemma III.1 give."""
    present = (
        torch.ones_like(counts, dtype=torch.bool)
        if kind != "focused"
        else counts > 1e-9
        if present is None
        else present
    )
    shapes = torch.ones_like(counts[0])
    for _ in range(1 if kind == "dp" else 12):
        odds = (counts.sum(1) + 1) / (present.double() @ shapes + 1)
        tables = shapes * (torch.digamma(counts + shapes) - torch.digamma(shapes))
        shapes = (1 + tables.sum(0)) / (1 + odds.log1p() @ present.double())
    return Usage(counts, present, shapes, odds)


def log_weights(usage: Usage, kind: str, everywhere: bool = False) -> Tensor:
    """The (sessions, components) expected log weights; ``everywhere`` lets absent components compete too."""
    if kind == "dp":
        return torch.digamma(usage.counts.sum(0) + 1e-3).expand_as(usage.counts)
    weights = torch.digamma(usage.counts + usage.shapes)
    return weights if everywhere else weights.masked_fill(~usage.present, -torch.inf)


def presence(usage: Usage, kind: str) -> Tensor:
    """The (sessions, components) probability of being present: one with spikes, and otherwise as in section III."""
    sessions = len(usage.counts)
    prior_odds = usage.present.sum(0) / (sessions - usage.present.sum(0)).clamp(min=1)
    unseen = prior_odds * (1 + usage.odds[:, None]) ** -usage.shapes
    return torch.where(usage.present, 1.0, unseen / (1 + unseen))


def predictive_weights(usage: Usage, kind: str) -> Tensor:
    """The (sessions + 1, components) shares of future spikes. The last row is for a session not seen before."""
    overall = usage.counts.sum(0, keepdim=True) if kind == "dp" else usage.shapes * usage.present.sum(0, keepdim=True)
    known = overall.expand_as(usage.counts) if kind == "dp" else usage.counts + presence(usage, kind) * usage.shapes
    return torch.nn.functional.normalize(torch.cat([known, overall]), p=1, dim=1)


def log_prior_of_estimates(usage: Usage, kind: str) -> Tensor:
    """Gamma(1, 1) on each shape and a uniform p, on the log scales; the Indian buffet for the presences."""
    total = (usage.shapes.log() - usage.shapes).sum() + (usage.odds.log() - 2 * usage.odds.log1p()).sum()
    sessions = usage.present.new_tensor(len(usage.counts), dtype=torch.float64)
    days = usage.present.sum(0).double().clamp(min=1)
    return (
        total
        + (kind == "focused")
        * (torch.lgamma(sessions - days + 1) + torch.lgamma(days) - torch.lgamma(sessions + 1)).sum()
    )


def log_prob(usage: Usage, kind: str) -> float:
    """Of the labels and the numbers of spikes, with the Poisson rates integrated out."""
    counts, _, shapes, odds = usage
    if kind == "dp":
        return PARTITION_PRIOR.log_prob(counts.sum(0).cpu().numpy())
    cells = (
        torch.lgamma(counts + shapes)
        - torch.lgamma(shapes)
        + counts * odds.log()[:, None]
        - (counts + shapes) * odds.log1p()[:, None]
    )
    return float(
        (cells * usage.present).sum() - torch.lgamma(counts.sum(1) + 1).sum() + log_prior_of_estimates(usage, kind)
    )
