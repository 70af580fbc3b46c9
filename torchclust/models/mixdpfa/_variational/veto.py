"""The test against shifts has the last word on the separate populations that the bound has found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._dependence import blocks
from torchclust.models.mixdpfa._dependence.blocks import Blocks
from torchclust.models.mixdpfa._dependence.evidence import Evidence, Groups
from torchclust.models.mixdpfa._variational.progress import Fitted
from torchclust.priors import PartitionPrior


class Ruling(NamedTuple):
    """Its columns are the graded blocks, then the separate populations, then independence."""

    upheld: Groups  # what is left of each separate population; perhaps nothing
    chances: np.ndarray  # (neurons, columns), by the test alone
    dependent: np.ndarray  # (neurons, separate populations): where the evidence is beyond chance


def waived(neurons: int, graded: Groups, separate: Groups) -> Ruling:
    """For a partition that the user has asked for."""
    groups = [*graded, *separate]
    chances = np.eye(len(groups) + 1)[blocks.labelled(groups, neurons)]
    return Ruling(separate, chances, np.zeros((neurons, len(separate)), bool))


def rule(
    evidence: Evidence, graded: Groups, separate: Groups, screened: Blocks, leads: np.ndarray, prior: PartitionPrior
) -> Ruling:
    """The graded blocks have passed the test already, and stand beside the separate populations.

    A neuron needs some evidence from the test, unless the likelihood speaks for it, or in a slow population does not
    object: ``leads`` is what that gains by placing it.
    """
    groups = [*graded, *separate]
    if not groups:
        return waived(evidence.n_neurons, [], [])
    found = evidence.left_out(groups)
    odds = blocks.log_odds(blocks.beside_members(found.evidence, groups))
    standing = np.flatnonzero(blocks.standing(groups, found, prior, screened).upheld)
    upheld = []
    independent = evidence.candidates - sum(len(groups[number]) for number in standing)
    # A prior that allows no further population forces real ones together, which then look like bystanders.
    has_room = math.isfinite(prior.log_prob(np.array([*map(len, groups), 1])))
    for number, rows in enumerate(separate, len(graded)):
        own = found.evidence[rows, number]
        # A few real members can house any number of bystanders, at loadings of zero. Those are not counted as members.
        bystanders = np.sum(own < 0) if has_room and np.median(own) < 0 else 0
        log_odds = own + math.log(max(len(rows) - bystanders, 1) / (independent + bystanders + 1))
        if blocks.is_slow(evidence, found, rows):
            kept = rows[(log_odds > rules.OWN_ODDS_IF_SLOW) & ((own > 0) | (leads[rows] > -rules.SURE))]
        else:
            kept = rows[(log_odds > rules.OWN_ODDS) & ((own > 0) | (leads[rows] > rules.SURE))]
        upheld.append(kept if number in standing and len(kept) > 1 else rows[:0])
    exists = np.array([len(rows) > 0 for rows in (*graded, *upheld)])
    chances = softmax(np.column_stack([np.where(exists, odds, -math.inf), np.zeros(len(odds))]), axis=1)
    return Ruling(upheld, chances, found.evidence[:, len(graded) :] > rules.SURE)


def membership(ruling: Ruling, graded: Sequence[Fitted], searched: np.ndarray, by_bound: np.ndarray) -> np.ndarray:
    """The (neurons, populations + 1) probabilities, with independence last.

    The test's chance of a graded block is shared out by the mixture over loadings, or failing that by size. The rows
    that are ``searched`` take their (searched, separate populations + 1) probabilities from the bound.
    """
    chances = ruling.chances.copy()
    columns = []
    chances[searched] = np.column_stack([np.zeros((len(searched), len(graded))), by_bound])
    for number, part in enumerate(graded):
        rows = part.rows[part.state.labels >= 0].cpu().numpy()
        chances[rows, :-1] = np.outer(1 - chances[rows, -1], np.arange(chances.shape[1] - 1) == number)
    for number, part in enumerate(graded):
        within = np.tile(np.divide(part.state.sizes, sum(part.state.sizes)), (len(chances), 1))
        within[part.rows[part.state.labels >= 0].cpu().numpy()] = part.membership
        columns.append(chances[:, number, None] * within)
    exists = [len(rows) > 0 for rows in ruling.upheld]
    table = np.column_stack([*columns, chances[:, len(graded) : -1][:, exists], chances[:, -1]])
    table[:, -1] += 1 - table.sum(1)  # the chances of the populations that have been dissolved
    return table.clip(0, 1)


def dependence(evidence: Evidence, parts: Sequence[Fitted]) -> tuple[np.ndarray, np.ndarray]:
    """The evidence against shifts between each two populations, infinite within a graded block; and within each."""
    populations = [rows for part in parts for rows in part.populations()]
    if not populations:
        return np.zeros((0, 0)), np.zeros(0)
    block = np.array([k if part.state.coupling else -1 for k, part in enumerate(parts) for _ in part.state.clusters])
    table = evidence.between(populations)
    table[(block[:, None] == block) & (block >= 0)] = math.inf
    return table, worth(evidence, populations)


def worth(evidence: Evidence, populations: Groups) -> np.ndarray:
    """A single neuron's is zero."""
    result = np.zeros(len(populations))
    several = np.array([len(rows) > 1 for rows in populations])
    if groups := [rows for rows in populations if len(rows) > 1]:
        result[several] = blocks.worth(groups, evidence.left_out(groups))
    return result
