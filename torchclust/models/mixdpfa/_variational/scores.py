"""How well each neuron would do in each cluster, with its loadings integrated out.

A neuron has shaped its own cluster's latents, so scored against them it would never leave. Each score
therefore uses the cluster without the neuron, and lets the latents respond when the neuron joins.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchclust.dynamics._chains import Potentials, smooth
from torchclust.dynamics._process import Kernel, state_space
from torchclust.models.mixdpfa._variational import ascent, bursts
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import Neurons, Term, coefficients

_RIVALS = 3  # clusters per neuron whose latents are allowed to respond
_HOPELESS = 300.0  # nats
_CHAIN_CELLS = 1 << 21


def adopt(
    view: View, cluster: Term, neurons: Neurons, steps: int = 3, dispersion: bool = False
) -> tuple[Term, Neurons, Tensor]:
    """Fit the view's neurons to a cluster's latents, which stay as they are; also return their bounds."""
    count = len(view.rows)
    prior_mean = cluster.prior_mean[:1].expand(count, -1)
    covariance = torch.diag(0.01 * cluster.prior_sd.square()).expand(count, -1, -1)
    term = Term(view.rows, prior_mean, covariance, prior_mean, cluster.prior_sd, cluster.process)
    for _ in range(steps):
        term, neurons = ascent.improve_loadings(view, term, neurons, 1.0, dispersion)
    return term, neurons, ascent.bounds_given_latents(view, term, neurons)


def _own_potentials(view: View, term: Term, neurons: Neurons) -> Potentials:
    """Each neuron's evidence about the latents, as a batch of chains."""
    parts = [(p.chunk.counts, p.expectation.weight) for p in ascent.evaluate(view, term, neurons)]
    counts, weight = (torch.cat(part, 1).double() for part in zip(*parts, strict=True))
    second = coefficients(term.loadings, term.covariance)[1].view(-1, 2, *term.covariance.shape[1:])[:, 0]
    working = counts - weight + weight * (term.loadings @ term.process.mean[0].T)
    return Potentials(weight[..., None, None] * second[:, None], working[..., None] * term.loadings[:, None])


def _response(view: View, term: Term, neurons: Neurons, cluster: Potentials, sign: int) -> Tensor:
    """What each neuron's bound gains once the latents take in its evidence (+1), or loses without it (-1)."""
    process = term.process
    first = view.data.first
    alone = smooth(*state_space(process.kernel, cluster, process.matern), first)
    square = (process.covariance + process.mean[..., None] * process.mean[..., None, :]).flatten()
    results = []
    for part in torch.arange(len(term.rows), device=first.device).split(max(1, _CHAIN_CELLS // len(square))):
        own = _own_potentials(view.take(part), term.take(part), neurons.take(part))
        expected = own.shift.flatten(1) @ process.mean.flatten() - own.precision.flatten(1) @ square / 2
        combined = Potentials(*(torch.add(a, b, alpha=sign) for a, b in zip(cluster, own, strict=True)))
        kernel = Kernel(*(value.expand(len(part), -1) for value in process.kernel))
        changed = smooth(*state_space(kernel, combined, process.matern), first).log_normalizer
        results.append(sign * (changed - alone.log_normalizer) - expected)
    return torch.cat(results).nan_to_num(0.0)


def assignment_scores(
    view: View, clusters: Sequence[Term], neurons: Neurons, members: bool = True, allowed: Tensor | None = None
) -> Tensor:
    """Return the (neurons, clusters) log predictive probability of each neuron's counts.

    With ``members``, the view's neurons include those that the clusters hold; otherwise all are newcomers. A newcomer
    comes without its bursts, and may take up new ones where it comes close. Pairs that are not ``allowed`` are
    skipped.
    """
    table = neurons.baseline.new_full((len(view.rows), len(clusters)), -torch.inf)
    outside = torch.ones_like(table, dtype=torch.bool) if allowed is None else allowed.clone()
    for label, cluster in enumerate(clusters if members else ()):
        own_view = view.take(cluster.rows)
        own = neurons.take(cluster.rows)
        total = ascent.measure(own_view, cluster, own).target or cluster.process.potentials
        table[cluster.rows, label] = ascent.bounds_given_latents(own_view, cluster, own)
        if cluster.process.size:
            table[cluster.rows, label] += _response(own_view, cluster, own, total, -1)
        outside[cluster.rows, label] = False
    quiet = bursts.quiet(neurons)
    adopted = {}
    for label, cluster in enumerate(clusters):
        if len(rows := outside[:, label].nonzero()[:, 0]):
            term, fitted, table[rows, label] = adopt(view.take(rows), cluster, quiet.take(rows))
            adopted[label] = rows, term, fitted
    rivals = table.masked_fill(~outside, -torch.inf)
    leading = rivals >= rivals.topk(min(_RIVALS, len(clusters)), 1).values[:, -1:]
    close = leading & (rivals > table.amax(1, keepdim=True) - _HOPELESS)
    bursting = torch.zeros_like(close[:, 0]) if neurons.bursts is None else neurons.bursts.has
    for label, (rows, term, fitted) in adopted.items():
        if len(near := close[rows, label].nonzero()[:, 0]) and term.process.size:
            potentials = clusters[label].process.potentials
            table[rows[near], label] += _response(
                view.take(rows[near]), term.take(near), fitted.take(near), potentials, 1
            )
        if len(near := (leading[:, label] & bursting)[rows].nonzero()[:, 0]):
            narrow = view.take(rows[near])
            bounds = ascent.bounds_given_latents(
                narrow, *bursts.reconsidered(narrow, term.take(near), fitted.take(near))
            )
            table[rows[near], label] = torch.maximum(table[rows[near], label], bounds)
    return table
