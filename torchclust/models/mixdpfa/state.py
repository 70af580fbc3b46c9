"""The parameters of mixDPFA and of its guide, as immutable values.

A neuron's log rate is its baseline, plus its cluster's term, plus the shared term, plus its own bursts and drift. A
``State`` holds these for some neurons, and a whole fit is a tuple of ``Part``s that have nothing in common.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchclust._utils import trees
from torchclust._utils.host import is_host
from torchclust.dynamics._process import Process
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa import _segments as segments
from torchclust.models.mixdpfa import constants

BASELINE_SD = 2.0
_MOST_IN_LOOPS = 5


class Own(NamedTuple):
    """An AR(1) process of each neuron's own, constant within each segment of time."""

    process: Process  # (active neurons, segments, 1)
    segment: Tensor  # (bins,)
    active: Tensor | None = None  # (neurons,): which have one; None stands for all

    @property
    def has(self) -> Tensor:
        return torch.ones_like(self.process.divergence, dtype=torch.bool) if self.active is None else self.active

    def take(self, rows: Tensor) -> Own:
        kept = self.has[rows]
        if not self.process.mean.shape[0]:
            return Own(self.process, self.segment, kept)
        chain = self.has.cumsum(0) - 1
        return Own(self.process.take(chain[rows][kept]), self.segment, kept)

    def followed_by(self, *others: Own) -> Own:
        first, *rest = [own.process for own in (self, *others) if len(own.process.mean)] or [self.process]
        return Own(
            first.followed_by(*rest) if rest else first, self.segment, torch.cat([own.has for own in (self, *others)])
        )

    def per_neuron(self, values: Tensor) -> Tensor:
        """Lay out values of the active neurons over all, with zeros for the rest."""
        return values.new_zeros(len(self.has), *values.shape[1:]).index_put_((self.has,), values)

    def add_to(self, mean: Tensor, variance: Tensor, span: slice | Tensor, rows: Tensor | None = None) -> None:
        """Add to the (rows, bins) moments of some neurons' log rates, in place."""
        if not self.process.mean.shape[0]:
            return
        process = self.process
        segments.add(
            process.mean[..., 0], process.covariance[..., 0, 0], self.active, rows, self.segment[span], mean, variance
        )


class Neurons(NamedTuple):
    """What each neuron has for itself; shape (neurons,)."""

    baseline: Tensor  # delta in eq. (1)
    baseline_variance: Tensor
    emission: Emission
    bursts: Own | None = None  # fluctuations at any time scale, which compete with the populations' latents

    def take(self, rows: Tensor) -> Neurons:
        bursts = None if self.bursts is None else self.bursts.take(rows)
        return Neurons(self.baseline[rows], self.baseline_variance[rows], self.emission.take(rows), bursts)

    def followed_by(self, *others: Neurons) -> Neurons:
        parts = self, *others
        bursts = [part.bursts for part in parts if part.bursts is not None]
        return Neurons(
            torch.cat([part.baseline for part in parts]),
            torch.cat([part.baseline_variance for part in parts]),
            trees.zipped([part.emission for part in parts], torch.cat),
            bursts[0].followed_by(*bursts[1:]) if bursts else None,
        )

    def put(self, rows: Sequence[Tensor], parts: Sequence[Neurons]) -> Neurons:
        """Replace disjoint sets of the neurons."""
        if not rows:
            return self
        count = len(self.baseline)
        replaced = torch.cat(list(rows))
        index = torch.arange(count + len(replaced), device=replaced.device)
        return self.followed_by(*parts).take(index[:count].index_copy(0, replaced, index[count:]))

    @property
    def has_bursts(self) -> bool:
        return self.bursts is not None and self.bursts.process.mean.shape[0] > 0

    def burst_penalty(self) -> Tensor | float:
        """What each neuron's bursts take from the bound."""
        if self.bursts is None or not self.has_bursts:
            return 0.0
        return self.bursts.per_neuron(self.bursts.process.divergence + constants.PROCESS_COST)


class Term(NamedTuple):
    """Some neurons' loadings times regressors: first the covariates, if any, then the latents.

    A loading whose prior standard deviation is zero is pinned at its prior mean. In a cluster, the first
    latent is the population baseline (mu), with its loading pinned at one; the rest are factors (x).
    """

    rows: Tensor  # (neurons,)
    loadings: Tensor  # (neurons, regressors)
    covariance: Tensor  # (neurons, regressors, regressors); only the diagonal where the process is factorised
    prior_mean: Tensor  # (neurons, regressors)
    prior_sd: Tensor  # (regressors,)
    process: Process  # one chain, perhaps of size zero
    gains: Tensor | None = None  # (neurons,): scale the latents' loadings; prior_mean includes them, prior_sd does not

    @property
    def n_known(self) -> int:
        return self.loadings.shape[1] - self.process.size

    @property
    def variances(self) -> Tensor:
        return self.covariance if self.covariance.dim() == 2 else self.covariance.diagonal(0, 1, 2)

    @property
    def whole_covariance(self) -> Tensor:
        return torch.diag_embed(self.covariance) if self.covariance.dim() == 2 else self.covariance

    def with_process(self, process: Process) -> Term:
        """The covariance takes the form that goes with it."""
        return self._replace(
            process=process, covariance=self.variances if process.is_factorised else self.whole_covariance
        )

    @property
    def runs_in_loops(self) -> bool:
        """Whether compiled loops serve this term. For many regressors, matrix products are faster."""
        chains, _, size = self.process.mean.shape
        return (
            chains == 1
            and self.loadings.shape[1] == size <= _MOST_IN_LOOPS
            and is_host(self.loadings, self.process.mean)
        )

    @property
    def loading_sd(self) -> Tensor:
        """The prior standard deviations with the gains in them, of shape (neurons or 1, regressors)."""
        if self.gains is None:
            return self.prior_sd[None]
        latent = torch.arange(len(self.prior_sd), device=self.prior_sd.device) >= self.n_known
        return self.prior_sd * torch.where(latent, self.gains[:, None], 1.0)

    @property
    def occam_cost(self) -> float:
        gains = 0 if self.gains is None else len(self.gains)
        return constants.PROCESS_COST * self.process.size + constants.PARAMETER_COST * gains

    def take(self, which: Tensor) -> Term:
        return Term(
            self.rows[which],
            self.loadings[which],
            self.covariance[which],
            self.prior_mean[which],
            self.prior_sd,
            self.process,
            gains=None if self.gains is None else self.gains[which],
        )

    def followed_by(self, *others: Term) -> Term:
        """The same latents, with other terms' neurons after this one's."""
        terms = self, *others
        rows, loadings, covariance, prior_mean = map(torch.cat, zip(*(term[:4] for term in terms), strict=True))
        gains = None
        if any(term.gains is not None for term in terms):
            gains = torch.cat([loadings.new_ones(len(t.rows)) if t.gains is None else t.gains for t in terms])
        return Term(rows, loadings, covariance, prior_mean, self.prior_sd, self.process, gains=gains)

    def widened(self) -> Term:
        """Finished latents are kept in float32, and are worked on in float64."""
        return self if self.process.mean.dtype == torch.float64 else self._replace(process=self.process.double())


class Coupling(NamedTuple):
    """The prior of the shared loadings: a neuron's is its gain times its cluster's ``N(centre, spread**2)``."""

    centre: Tensor  # (clusters, shared)
    centre_variance: Tensor
    centre_sd: Tensor  # (shared,): of their prior


class State(NamedTuple):
    """The fit of some neurons."""

    neurons: Neurons
    baseline_prior: float  # the mean of the baselines' prior
    clusters: tuple[Term, ...]  # a neuron that is in none is independent
    shared: Term | None
    coupling: Coupling | None  # wherever there are shared factors and clusters
    drift: Own | None

    @property
    def labels(self) -> Tensor:
        """Each neuron's cluster, or -1."""
        labels = torch.full_like(self.neurons.baseline, -1, dtype=torch.int64)
        for label, cluster in enumerate(self.clusters):
            labels[cluster.rows] = label
        return labels

    @property
    def sizes(self) -> list[int]:
        return [len(cluster.rows) for cluster in self.clusters]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.clusters if self.shared is None else (*self.clusters, self.shared)

    @property
    def has_latents(self) -> bool:
        return any(term.process.size for term in self.terms)

    @property
    def n_shared(self) -> int:
        return 0 if self.shared is None else self.shared.process.size

    def with_processes(self, change: Callable[[Process, bool], Process]) -> State:
        """Change every process; ``change`` is told whether it is the neurons' own."""

        def of_term(term: Term) -> Term:
            return term.with_process(change(term.process, False))

        def of_own(own: Own | None) -> Own | None:
            return own and own._replace(process=change(own.process, True))

        return self._replace(
            neurons=self.neurons._replace(bursts=of_own(self.neurons.bursts)),
            clusters=tuple(map(of_term, self.clusters)),
            shared=self.shared and of_term(self.shared),
            drift=of_own(self.drift),
        )


class Part(NamedTuple):
    """Some of a recording's neurons, which share no latent with the others. The state counts them from zero."""

    rows: Tensor
    state: State


class _HasPart(Protocol):
    @property
    def rows(self) -> Tensor: ...

    @property
    def state(self) -> State: ...


def labels_of(parts: Sequence[_HasPart]) -> Tensor:
    """Number the clusters of parts that cover a recording, one part after the other. Independent neurons get -1."""
    labels = torch.cat([part.rows for part in parts])
    count = 0
    for part in parts:
        own = part.state.labels
        labels[part.rows] = torch.where(own >= 0, own + count, -1)
        count += len(part.state.clusters)
    return labels


def joined(states: Sequence[State]) -> State:
    """One state for the neurons of several, in turn. They keep their clusters, and have the first's shared latents."""
    starts = [0, *itertools.accumulate(len(state.neurons.baseline) for state in states)]
    clusters: list[Term] = []
    shared = []
    for state, start in zip(states, starts, strict=False):
        clusters += [cluster._replace(rows=cluster.rows + start) for cluster in state.clusters]
        if state.shared is not None:
            shared.append(state.shared._replace(rows=state.shared.rows + start))
    return states[0]._replace(
        neurons=Neurons.followed_by(*(state.neurons for state in states)),
        clusters=tuple(clusters),
        shared=Term.followed_by(*shared) if shared else None,
    )


def gathered(parts: Sequence[_HasPart], read: Callable[[State], Tensor]) -> Tensor:
    """Put together what each part has per neuron, in the order of the recording's rows."""
    return torch.cat([read(part.state) for part in parts])[torch.cat([part.rows for part in parts]).argsort()]


def occam_cost(state: State) -> float:
    """Minus the log prior of the point estimates, apart from those of the bursts."""
    extras = (state.drift is not None) + state.neurons.emission.n_parameters
    return sum(term.occam_cost for term in state.terms) + constants.PARAMETER_COST * extras * len(
        state.neurons.baseline
    )
