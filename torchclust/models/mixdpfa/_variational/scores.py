"""How well each neuron would do in each cluster, with its loadings integrated out.

A neuron has shaped its own cluster's latents, so scored against them it would never leave. Each score
therefore uses the cluster without the neuron, and lets the latents respond when the neuron joins.

A neuron's evidence about the latents is a Gaussian potential ``psi``, and ``Z`` is the normaliser of the prior times
the cluster's potentials. Holding the latents credits the neuron with ``E log psi``. In place of that it gets

    log Z(with psi) - log Z(without psi).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import parallel, trees
from torchclust._utils.host import in_one_copy
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import log_normalizer
from torchclust.models.mixdpfa._variational import ascent, bursts, passes
from torchclust.models.mixdpfa._variational.view import View, side_by_side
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


class _Scores:
    """The parts of the scores in one cluster. Each takes its label, and positions among the neurons in question."""

    def __init__(self, view: View, clusters: Sequence[Term], neurons: Neurons) -> None:
        self._view = view
        self._clusters = clusters
        self._neurons = neurons
        self._quiet = bursts.quiet(neurons)
        self._newcomers: dict[int, tuple[Tensor, Term, Neurons]] = {}

    def each(self, part: Callable[[int, Tensor], Tensor], asked: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        labels = [label for label, positions in asked.items() if len(positions)]
        device = self._view.data.device
        found = side_by_side(
            self._view.data, lambda label: part(label, torch.from_numpy(asked[label]).to(device)), labels
        )
        return dict(zip(labels, in_one_copy(found), strict=True))

    def at_home(self, label: int, which: Tensor) -> Tensor:
        """Of some of its members."""
        cluster = self._clusters[label].widened()
        view = self._view.take(cluster.rows)
        members = self._neurons.take(cluster.rows)
        is_all = len(which) == len(cluster.rows)
        some = (view, cluster, members) if is_all else (view.take(which), cluster.take(which), members.take(which))
        bounds = ascent.bounds_given_latents(*some)
        if not cluster.process.size:
            return bounds
        return bounds + _response(*some, ascent.pooled(view, cluster, members).target, -1)

    def adopted(self, label: int, rows: Tensor) -> Tensor:
        """Of newcomers, with the latents held still. The other two parts are of some of these."""
        view = self._view.take(rows)
        term, fitted = adopt(view, self._clusters[label], self._quiet.take(rows))
        self._newcomers[label] = rows, term, fitted
        return ascent.bounds_given_latents(view, term, fitted)

    def _some(self, label: int, which: Tensor) -> tuple[View, Term, Neurons]:
        rows, term, fitted = self._newcomers[label]
        return self._view.take(rows[which]), term.take(which), fitted.take(which)

    def response(self, label: int, which: Tensor) -> Tensor:
        return _response(*self._some(label, which), self._clusters[label].widened().process.potentials, 1)

    def with_bursts(self, label: int, which: Tensor) -> Tensor:
        view, term, fitted = self._some(label, which)
        return ascent.bounds_given_latents(view, *bursts.reconsidered(view, term, fitted))


def assignment_scores(
    view: View, clusters: Sequence[Term], neurons: Neurons, allowed: Tensor, scored: Tensor | None = None
) -> Tensor:
    """Return the (neurons, clusters) log predictive probability of each neuron's counts, in the pairs ``allowed``.

    With ``scored``, the view's neurons include those that the clusters hold, and this mask picks the members whose
    score at home is needed; the others' is zero. Otherwise all are newcomers. A newcomer comes without its bursts, and
    may take up new ones where it comes close.
    """
    device = view.data.device
    table = np.full((len(view.rows), len(clusters)), -np.inf)
    outside = allowed.cpu().numpy().copy()
    scores = _Scores(view, clusters, neurons)
    if scored is not None and clusters:
        is_scored = scored.cpu().numpy()
        members = in_one_copy([cluster.rows for cluster in clusters])
        for label, rows in enumerate(members):
            outside[rows, label] = False
            table[rows, label] = 0.0
        asked = {label: np.flatnonzero(is_scored[rows]) for label, rows in enumerate(members)}
        for label, found in scores.each(scores.at_home, asked).items():
            table[members[label][asked[label]], label] = found
    newcomers = {label: np.flatnonzero(column) for label, column in enumerate(outside.T)}
    for label, found in scores.each(scores.adopted, newcomers).items():
        table[newcomers[label], label] = found
    rivals = np.where(outside, table, -np.inf)
    leading = rivals >= np.sort(rivals, axis=1)[:, -_RIVALS:][:, :1]
    close = leading & (rivals > table.max(1, keepdims=True, initial=-np.inf) - _HOPELESS)
    asked = {k: np.flatnonzero(close[rows, k]) for k, rows in newcomers.items() if clusters[k].process.size}
    for label, found in scores.each(scores.response, asked).items():
        table[newcomers[label][asked[label]], label] += found
    if neurons.bursts is not None and neurons.has_bursts:
        leading &= neurons.bursts.has.cpu().numpy()[:, None]
        asked = {label: np.flatnonzero(leading[rows, label]) for label, rows in newcomers.items()}
        for label, found in scores.each(scores.with_bursts, asked).items():
            rows = newcomers[label][asked[label]]
            table[rows, label] = np.maximum(table[rows, label], found)
    return torch.from_numpy(table).to(device)
