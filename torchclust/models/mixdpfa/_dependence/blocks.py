"""Blocks: sets of neurons that depend on each other, and on no neuron outside.

Groups are grown from single neurons, each neuron then goes where its evidence is best, and the groups that cannot pay
for their place in the partition are dissolved. That last step is the veto, which the populations face again at the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln, log_softmax, logsumexp, softmax

from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._dependence.evidence import Evidence, Groups, LeftOut
from torchclust.priors import PartitionPrior

_MOST_ROUNDS = 10

_Linker = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from groups' evidence and sizes, which to join to the best


class Blocks(NamedTuple):
    labels: np.ndarray  # (neurons,): the most probable block, or -1
    evidence: np.ndarray  # (neurons, blocks), each neuron left out of its own
    proven: np.ndarray  # (neurons,): in a block that needs no confirmation by the bound
    slow: np.ndarray  # (neurons,): in no block, or in one whose time scale leaves the test few samples
    clear: np.ndarray  # the labels, but -1 where a neuron shows no sign of its own, or its block is in doubt
    allowed: np.ndarray  # (neurons, blocks + 1): the places that are not ruled out, with independence last

    @classmethod
    def of(cls, labels: np.ndarray, evidence: np.ndarray, proven: np.ndarray, slow: np.ndarray) -> Blocks:
        # The last column, which the label -1 indexes, is independence.
        log_posterior = log_softmax(np.column_stack([log_odds(evidence), np.zeros(len(labels))]), axis=1)
        clear = _clear(labels, evidence, log_posterior)
        return cls(labels, evidence, proven, slow, clear, _allowed(labels, evidence, slow, log_posterior))


def _clear(labels: np.ndarray, evidence: np.ndarray, log_posterior: np.ndarray) -> np.ndarray:
    if not evidence.size:
        return labels
    neurons = np.arange(len(labels))
    own = evidence[neurons, labels]
    share = np.bincount(labels + 1)[labels + 1] / len(neurons)
    chance = log_posterior[neurons, labels]
    rivals = log_posterior.copy()
    rivals[neurons, labels] = -math.inf
    probable = (chance > rivals[:, -1] + rules.SURE) & (chance > rivals[:, :-1].max(1) + rules.OTHER_BLOCK)
    return np.where((probable & (own > 0)) | (own + np.log(share) > rules.SURE), labels, -1)


def _allowed(labels: np.ndarray, evidence: np.ndarray, slow: np.ndarray, log_posterior: np.ndarray) -> np.ndarray:
    groups = grouped(labels)
    slow_blocks = np.array([slow[rows[0]] for rows in groups], bool)
    margin = np.where(slow[:, None] & np.append(slow_blocks, True), rules.RULED_OUT_IF_SLOW, rules.RULED_OUT)
    allowed = log_posterior > log_posterior.max(1, keepdims=True) - margin
    if evidence.size:
        needed = np.where(slow_blocks[:, None] & slow_blocks, rules.OPEN_IF_SLOW, rules.SURE)
        linked = _bridges(evidence, groups) > needed
        np.fill_diagonal(linked, True)
        allowed[labels >= 0, :-1] |= linked[labels[labels >= 0]]
    return allowed


def _bridges(evidence: np.ndarray, groups: Groups) -> np.ndarray:
    """The (groups, groups) evidence that some member of either depends on the other."""
    table = np.stack([np.logaddexp.reduce(evidence[rows]) - math.log(len(rows)) for rows in groups])
    return np.logaddexp(table, table.T) - math.log(2)


def grouped(labels: np.ndarray) -> Groups:
    """The rows of each label from zero up that has more than one."""
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
    return [rows for rows in groups if len(rows) > 1]


def labelled(groups: Groups, neurons: int) -> np.ndarray:
    labels = np.full(neurons, -1)
    for label, rows in enumerate(groups):
        labels[rows] = label
    return labels


def log_odds(evidence: np.ndarray) -> np.ndarray:
    """Add the prior odds of each group against independence, whose shares are estimated by EM."""
    likelihood = softmax(np.column_stack([np.zeros(len(evidence)), evidence]), axis=1)
    shares = np.ones(likelihood.shape[1])
    for _ in range(30):
        shares = shares * ((1 / (likelihood @ shares)) @ likelihood) + 1
    return evidence + np.log(shares[1:] / shares[0])


def beside_members(evidence: np.ndarray, groups: Groups) -> np.ndarray:
    """Weak evidence speaks against a neuron where nearly all of a group's members have strong evidence.

    The Bayes factors expect about half of the members to be weak.
    """
    weak = evidence < rules.WEAK
    share = np.array([(weak[rows, number].sum() + 0.5) / (len(rows) + 1) for number, rows in enumerate(groups)])
    return evidence + weak * np.log(np.minimum(2 * share, 1))


def _mutual(table: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Groups that are each other's best partner, on any evidence. Larger ones need more, as a mistake costs more."""
    best = table.argmax(1)
    return (best[best] == np.arange(len(best))) & (table.max(1) > 2 * np.log(np.minimum(sizes, sizes[best])))


def _fragments(table: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Groups whose evidence for their best partner would place a neuron there, as many times as they are large."""
    best = table.argmax(1)
    return table.max(1) + np.log(sizes[best] / sizes.sum() / sizes) > rules.LINKED


def beyond_chance(table: np.ndarray) -> np.ndarray:
    """Which entries of (groups, groups) evidence the best of all pairs would hardly reach by chance."""
    return table > math.log(max(math.comb(len(table), 2), 1)) + rules.SURE


def _united(groups: Groups, links: np.ndarray) -> Groups:
    count, parts = connected_components(links, directed=False)
    return [np.sort(np.concatenate([groups[k] for k in np.flatnonzero(parts == part)])) for part in range(count)]


def _joined(evidence: Evidence, groups: Groups, weaker: _Linker) -> Groups:
    """Join all groups whose evidence is beyond chance; failing that, some by a weaker rule."""
    for _ in range(_MOST_ROUNDS):
        if len(groups) < 2:
            break
        table = evidence.between(groups)
        links = beyond_chance(table)
        if not links.any():
            chosen = weaker(table, np.array([len(rows) for rows in groups]))
            links[chosen, table.argmax(1)[chosen]] = True
        if not links.any():
            break
        groups = _united(groups, links)
    return [rows for rows in groups if len(rows) > 1]


def _linked(evidence: Evidence, groups: Groups) -> Groups:
    """Join groups that depend on each other, be it only through some neurons that follow both."""
    bridged = _united(groups, beyond_chance(_bridges(evidence.left_out(groups).evidence, groups)))
    return _joined(evidence, bridged, _fragments)


def _reassigned(table: np.ndarray) -> Groups:
    odds = log_odds(table)
    return grouped(np.where(logsumexp(odds, axis=1) > 0, odds.argmax(1), -1))


def _totals(groups: Groups, shown: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
    """Sum what each group's members show. Among n of them there are only n - 1 coincidences."""
    return np.array([shown(rows, number).sum() * (1 - 1 / len(rows)) for number, rows in enumerate(groups)])


def worth(groups: Groups, found: LeftOut) -> np.ndarray:
    """Each group's evidence against chance. A member counts for no more than the exact test grants it."""
    return _totals(
        groups, lambda rows, k: np.minimum(found.evidence[rows, k], found.surprise[rows] - rules.SURPRISE_DISCOUNT)
    )


def _faint_worth(groups: Groups, found: LeftOut) -> np.ndarray:
    """Among many shifted neurons, some nearly line up by chance. So a faint group's must fit best without a lag."""
    alignment = found.alignment.clip(-rules.SURE)
    return _totals(groups, lambda rows, k: np.minimum(found.evidence[rows, k] + rules.FAINT_CREDIT, alignment[rows]))


class Verdicts(NamedTuple):
    """Masks over groups."""

    upheld: np.ndarray  # the firm ones, and any faint ones that stand together
    proven: np.ndarray  # the same, if those pay their whole price and so need no confirmation by the bound


def standing(groups: Groups, found: LeftOut, prior: PartitionPrior, screened: Blocks | None = None) -> Verdicts:
    """Which groups chance does not explain.

    A group is firm if its evidence outweighs the number of ways to choose its members from the neurons that no firm
    group has taken. The fainter ones stand or fall together, as a partition of those neurons: their evidence has to
    reach what the prior charges for it, or only a share of that if they leave hardly any neuron out.

    Proposals have picked up chance members, so they take only the neurons that show evidence. The bound's search in
    the ``screened`` blocks gives chance a second try, so after it only what comes from a proven block can be firm.
    """
    values = worth(groups, found)
    sizes = np.array([len(rows) for rows in groups])
    if screened is None:
        taken = np.array([(found.evidence[rows, k] > rules.LINKED).sum() for k, rows in enumerate(groups)])
        eligible = np.ones(len(groups), bool)
        share = rules.FAINT_PROPOSED
    else:
        taken = sizes
        share = rules.FAINT_CONFIRMED
        eligible = np.array([screened.proven[rows].mean() > 0.5 for rows in groups])
    firm = np.zeros(len(groups), bool)
    free = found.candidates
    while (new := eligible & ~firm & (values > _log_choices(free, sizes) + rules.SURE)).any():
        firm |= new
        free -= taken[new].sum()
    take_all = sizes[~firm].sum() >= rules.NEARLY_ALL * (found.candidates - sizes[firm].sum())
    share = share if take_all else 1.0
    margin = 0.0 if take_all and screened is not None and firm.any() else rules.SURE
    values = _faint_worth(groups, found)
    for faint in (~firm, ~firm & (values > 0)):
        charge = _log_choices(free, sizes[faint].sum()) - prior.log_prob(sizes[faint])
        if values[faint].sum() > share * charge + margin:
            return Verdicts(firm | faint, firm | (faint & (values[faint].sum() > charge + margin)))
    return Verdicts(firm, firm)


def _log_choices(items: int, chosen: np.ndarray | int) -> np.ndarray:
    return gammaln(items + 1) - gammaln(chosen + 1) - gammaln(np.maximum(items - chosen, 0) + 1)


def is_slow(evidence: Evidence, found: LeftOut, rows: np.ndarray, samples: int = rules.FEW_SAMPLES) -> bool:
    """Whether a group has so few samples at its time scale that a lack of evidence says little."""
    return bool(evidence.scales[0].data.n_bins < samples * np.median(found.width[rows]))


def with_satellites(hosts: Groups, screened: Blocks, found: LeftOut) -> Groups:
    """Add to some blocks the others that are too faint to stand alone, and seem to depend on them."""
    groups = grouped(screened.labels)
    sizes = np.array([len(rows) for rows in groups])
    numbers = [screened.labels[rows[0]] for rows in hosts]
    faint = worth(groups, found) <= _log_choices(found.candidates, sizes) + rules.SURE
    faint[numbers] = False
    bridges = _bridges(screened.evidence, groups)[:, numbers]
    host = np.where(faint & (bridges.max(1) > rules.LINKED), bridges.argmax(1), -1)
    return [np.concatenate([rows, *(groups[k] for k in np.flatnonzero(host == h))]) for h, rows in enumerate(hosts)]


def _core(rows: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """The members with evidence of their own, if there are two."""
    shown = rows[evidence[rows] > rules.SURE]
    return shown if len(shown) > 1 else rows


def find(evidence: Evidence, prior: PartitionPrior) -> Blocks:
    """Propose blocks, for the bound to examine."""
    neurons = evidence.n_neurons
    groups = _joined(evidence, list(np.arange(neurons)[:, None]), _mutual)
    for _ in range(2):
        groups = _reassigned(evidence.left_out(groups).evidence) if groups else []
    in_proven = np.zeros(neurons, bool)
    if groups:
        found = evidence.left_out(groups)
        upheld, proven = standing(groups, found, prior)
        in_proven = labelled([groups[k] for k in np.flatnonzero(proven)], neurons) >= 0
        # Unless all groups stand, some neurons are independent. Those that chance has added would vouch for each other.
        groups = [groups[k] if upheld.all() else _core(groups[k], found.evidence[:, k]) for k in np.flatnonzero(upheld)]
    groups = _reassigned(evidence.left_out(_linked(evidence, groups)).evidence) if groups else []
    if not groups:
        return Blocks.of(np.full(neurons, -1), np.zeros((neurons, 0)), np.zeros(neurons, bool), np.ones(neurons, bool))
    groups = _linked(evidence, groups)
    proven_blocks = labelled([rows for rows in groups if in_proven[rows].sum() > 1], neurons) >= 0
    found = evidence.left_out(groups)
    fast_blocks = labelled([rows for rows in groups if not is_slow(evidence, found, rows)], neurons) >= 0
    return Blocks.of(labelled(groups, neurons), found.evidence, proven_blocks, ~fast_blocks)


def placed(evidence: np.ndarray, places_all: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From (neurons, blocks) evidence: the chance of each block, the likeliest or -1, and whether that is clear."""
    likeliest = np.where(evidence.max(1) > 0, evidence.argmax(1), -1)
    evidence = beside_members(evidence, [np.flatnonzero(likeliest == k) for k in range(evidence.shape[1])])
    odds = np.column_stack([log_odds(evidence), np.full(len(evidence), -math.inf if places_all else 0.0)])
    log_posterior = log_softmax(odds, axis=1)
    labels = np.where(log_posterior[:, -1] < math.log(0.5), odds[:, :-1].argmax(1), -1)
    return np.exp(log_posterior[:, :-1]), labels, places_all | (_clear(labels, evidence, log_posterior) >= 0)
