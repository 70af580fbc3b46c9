"""How well each neuron would do in each cluster, with its loadings integrated out.

A neuron has shaped its own cluster's latents, so scored against them it would never leave. Each score
therefore uses the cluster without the neuron, and lets the latents respond when the neuron joins.

A neuron's evidence about the latents is a Gaussian potential ``psi``, and ``Z`` is the normaliser of the prior times
the cluster's potentials. Holding the latents credits the neuron with ``E log psi``. In place of that it gets

    log Z(with psi) - log Z(without psi).
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter, itemgetter

import torch
from torch import Tensor

from torchclust._utils import parallel, trees
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import log_normalizer
from torchclust.models.mixdpfa._variational import ascent, bursts, passes
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import Neurons, Term

_RIVALS = 3  # clusters per neuron whose latents are allowed to respond
_HOPELESS = 300.0  # nats
_CHAIN_CELLS = 1 << 19


def adopt(
    view: View, cluster: Term, neurons: Neurons, steps: int = 3, learn_emission: bool = False
) -> tuple[Term, Neurons]:
    """Fit the view's neurons to a cluster's latents, which stay as they are."""
    count = len(view.rows)
    prior_mean = cluster.prior_mean[:1].expand(count, -1)
    covariance = torch.diag(0.01 * cluster.prior_sd.square()).expand(count, -1, -1)
    term = Term(view.rows, prior_mean, covariance, prior_mean, cluster.prior_sd, cluster.process).widened()
    return ascent.refitted(view, term, neurons, steps, learn_emission)


def _response(view: View, term: Term, neurons: Neurons, cluster: Potentials, sign: int) -> Tensor:
    """What each neuron's bound gains once the latents take in its evidence (+1), or loses without it (-1)."""
    process = term.process
    first = view.data.first
    paths = process.paths
    alone = log_normalizer(process.kernel, cluster, first)
    square = torch.baddbmm(process.covariance[0], paths[:, :, None], paths[:, None]).flatten(1)

    def of_some(part: Tensor) -> Tensor:
        some = term.take(part)
        found = passes.evaluate(view.take(part), some, neurons.take(part), attrgetter("gradient", "curvature"))
        gradient, curvature = (torch.cat(each, 1).double() for each in zip(*found, strict=True))
        # A neuron's potential has the precision h E[c c'], and the shift (g + h m'u) m.
        second = torch.addcmul(some.covariance, some.loadings[:, :, None], some.loadings[:, None]).flatten(1)
        working = gradient.addcmul_(curvature, some.loadings @ paths.T)
        expected = (working @ paths * some.loadings).sum(1) - (curvature @ square * second).sum(1) / 2
        precision = cluster.precision.flatten(2).addcmul(curvature[..., None], second[:, None], value=sign)
        shift = cluster.shift.addcmul(working[..., None], some.loadings[:, None], value=sign)
        kernel = trees.mapped(process.kernel, itemgetter(torch.zeros_like(part)))
        changed = log_normalizer(kernel, Potentials(precision.unflatten(2, (-1, process.size)), shift), first)
        return sign * (changed - alone) - expected

    parts = torch.arange(len(term.rows), device=first.device).split(max(1, _CHAIN_CELLS // square.numel()))
    return torch.cat(list(parallel.mapped(of_some, parts))).nan_to_num(0.0)


def _at_home(view: View, cluster: Term, members: Neurons, which: Tensor) -> Tensor:
    """The scores of some of a cluster's own members."""
    some = view.take(which), cluster.take(which), members.take(which)
    bounds = ascent.bounds_given_latents(*some)
    if not cluster.process.size:
        return bounds
    return bounds + _response(*some, ascent.pooled(view, cluster, members).target, -1)


def assignment_scores(
    view: View, clusters: Sequence[Term], neurons: Neurons, allowed: Tensor, scored: Tensor | None = None
) -> Tensor:
    """Return the (neurons, clusters) log predictive probability of each neuron's counts, in the pairs ``allowed``.

    With ``scored``, the view's neurons include those that the clusters hold, and this mask picks the members whose
    score at home is needed; the others' is zero. Otherwise all are newcomers. A newcomer comes without its bursts, and
    may take up new ones where it comes close.
    """
    table = neurons.baseline.new_full((len(view.rows), len(clusters)), -torch.inf)
    outside = allowed.clone()
    for label, cluster in enumerate(clusters) if scored is not None else ():
        assert scored is not None
        outside[cluster.rows, label] = False
        table[cluster.rows, label] = 0.0
        if len(which := scored[cluster.rows].nonzero()[:, 0]):
            table[cluster.rows[which], label] = _at_home(
                view.take(cluster.rows), cluster, neurons.take(cluster.rows), which
            )
    quiet = bursts.quiet(neurons)
    adopted = {}
    for label, cluster in enumerate(clusters):
        if len(rows := outside[:, label].nonzero()[:, 0]):
            narrow = view.take(rows)
            term, fitted = adopt(narrow, cluster, quiet.take(rows))
            table[rows, label] = ascent.bounds_given_latents(narrow, term, fitted)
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
