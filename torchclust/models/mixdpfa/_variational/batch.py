"""Several small terms as one batch of tensors, and the steps of ``ascent`` for all of them at once.

Each term has one chain, and their neurons lie end to end. With ``z = (1, x)`` and ``w = (delta, c)``, a log rate has
the mean ``E[w]'E[z]`` and the mean square ``<E[w w'], E[z z']>``. A neuron's moments are laid out in its own term's
columns, with zeros in all others, so that every sum is one matrix product.

A trial step may overflow. What is not finite stays out of those products, or it would spoil the other terms too.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchclust._utils import trees
from torchclust._utils.types import Plain
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer
from torchclust.likelihoods._base import Expectation, Tally
from torchclust.models.mixdpfa._variational import own
from torchclust.models.mixdpfa._variational.divergences import baseline_divergence, gaussian_divergence
from torchclust.models.mixdpfa._variational.steps import BALANCED, LARGEST_RISE, LEAP, SHORTENINGS
from torchclust.models.mixdpfa._variational.tensors import newton
from torchclust.models.mixdpfa._variational.view import Chunk, View
from torchclust.models.mixdpfa.state import Neurons, Own, latent_cost


class Rows(NamedTuple):
    """What a batch has per neuron, but for the bursts."""

    counts: Tensor
    observed: Tensor | None
    mean: Tensor | None  # of the rest of the log rate
    variance: Tensor | None
    frequency: Tensor  # of the tally's values
    prior_mean: Tensor
    prior_sd: Tensor
    has_bursts: Tensor | None
    loadings: Tensor
    covariance: Tensor
    neurons: Neurons


class Batch(NamedTuple):
    view: View  # of any of the terms, for what they have in common
    sizes: tuple[int, ...]  # each term's neurons
    bursting: tuple[int, ...]  # and those among them with bursts
    rows: Rows
    latents: Process
    bursts: Own | None  # for those neurons alone
    target: Potentials | None = None
    member: Tensor | None = None  # (neurons, terms, 1): whether it is in that one; None until the terms are joined

    def term(self, index: int) -> Batch:
        """One of the terms, without a copy."""
        if len(self.sizes) == 1:
            return self

        def part(counts: Sequence[int], tree: Plain) -> Plain:
            start = sum(counts[:index])
            return trees.mapped(tree, lambda values: values[start : start + counts[index]])

        latents, target = trees.mapped((self.latents, self.target), lambda values: values[index : index + 1])
        bursts = self.bursts and self.bursts._replace(process=part(self.bursting, self.bursts.process))
        rows = part(self.sizes, self.rows)
        return Batch(self.view, (self.sizes[index],), (self.bursting[index],), rows, latents, bursts, target)

    def in_columns(self, values: Tensor) -> Tensor:
        """From (neurons, ...) to (neurons, terms x ...)."""
        assert self.member is not None
        return torch.where(self.member, values.flatten(1)[:, None], 0).flatten(1)

    def totals(self, values: Tensor) -> Tensor:
        """From (neurons, columns) to each term's sums."""
        return self.in_columns(values).sum(0).view(len(self.sizes), -1)

    def own_columns(self, values: Tensor) -> Tensor:
        """The inverse of ``in_columns``."""
        assert self.member is not None
        return torch.where(self.member, values.unflatten(1, (len(self.sizes), -1)), 0).sum(1)

    def spread(self, values: Tensor) -> Tensor:
        """From (terms, columns) to each neuron's."""
        return self.own_columns(values.view(1, -1))


def joined(terms: Sequence[Batch]) -> Batch:
    """From batches of one term each."""
    first = terms[0]
    sizes = tuple(term.sizes[0] for term in terms)
    member = torch.from_numpy(np.repeat(np.eye(len(terms), dtype=bool), sizes, 0)[..., None]).to(first.view.data.device)
    if len(terms) == 1:
        return first._replace(member=member)
    bursts = [term.bursts for term in terms if term.bursts is not None and term.bursting[0]]
    targets = [term.target for term in terms]
    return Batch(
        first.view,
        sizes,
        tuple(term.bursting[0] for term in terms),
        trees.zipped([term.rows for term in terms], torch.cat),
        trees.zipped([term.latents for term in terms], torch.cat),
        bursts[0]._replace(process=trees.zipped([own.process for own in bursts], torch.cat))
        if bursts
        else first.bursts,
        trees.zipped(targets, torch.cat) if all(targets) else None,
        member,
    )


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def _by_bin(values: Tensor) -> Tensor:
    """From (terms, bins, ...) to (terms x ..., bins)."""
    return _finite(values.flatten(2).mT.flatten(0, 1).float())


def _bursts(batch: Batch) -> Own | None:
    return batch.bursts._replace(active=batch.rows.has_bursts) if batch.bursts and any(batch.bursting) else None


class _Pass:
    """The log rates of all neurons, and their likelihood."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        rows = batch.rows
        z = pad(batch.latents.mean, (1, 0), value=1.0)
        self.z = _by_bin(z)
        self.zz = _by_bin(pad(batch.latents.covariance, (1, 0, 1, 0)).addcmul_(z[..., None], z[..., None, :]))
        self.w = torch.cat([rows.neurons.baseline[:, None], rows.loadings], 1)
        self.ww = pad(rows.covariance, (1, 0, 1, 0))
        self.ww[:, 0, 0] = rows.neurons.baseline_variance
        self.ww.addcmul_(self.w[..., None], self.w[:, None])
        self.own = batch.in_columns(self.w.float()) @ self.z  # what the baseline and the term add to the mean

    def without_bursts(self) -> Chunk:
        rows = self._batch.rows
        variance = (self._batch.in_columns(self.ww.float()) @ self.zz).addcmul_(self.own, self.own, value=-1).relu_()
        mean = self.own.clone() if rows.mean is None else self.own + rows.mean
        variance = variance if rows.variance is None else variance.add_(rows.variance)
        return self._batch.view.whole()._replace(
            counts=rows.counts, observed=rows.observed, mean=mean, variance=variance
        )

    @cached_property
    def expectation(self) -> Expectation:
        span, _, counts, observed, mean, variance = self.without_bursts()
        assert mean is not None and variance is not None
        if (bursts := _bursts(self._batch)) is not None:
            bursts.add_to(mean, variance, span)
        return self._batch.rows.neurons.emission.expect(counts, observed, mean, variance)


def _tally(batch: Batch) -> Tally:
    return Tally(batch.view.tally.values, batch.rows.frequency)


def _shares(batch: Batch, found: _Pass) -> Tensor:
    rows = batch.rows
    shares = found.expectation.value + rows.neurons.emission.constant(_tally(batch))
    shares -= gaussian_divergence(rows.loadings, rows.covariance, rows.prior_mean, rows.prior_sd, False)
    shares -= baseline_divergence(rows.neurons, batch.view.state.baseline_prior)
    bursts = _bursts(batch)
    return shares if bursts is None else shares - rows.neurons._replace(bursts=bursts).burst_penalty()


def bounds(batch: Batch) -> tuple[Tensor, ...]:
    return _shares(batch, _Pass(batch)).split(batch.sizes)


def _target(batch: Batch, found: _Pass) -> Potentials:
    rows = batch.rows
    size = rows.loadings.shape[1]
    curvature = found.expectation.curvature
    working = found.expectation.gradient.addcmul(curvature, found.own - rows.neurons.baseline[:, None].float())
    precision = _finite(curvature).T @ batch.in_columns(found.ww[:, 1:, 1:].float())
    shift = _finite(working).T @ batch.in_columns(rows.loadings.float())
    return Potentials(
        precision.double().unflatten(1, (-1, size, size)).transpose(0, 1),
        shift.double().unflatten(1, (-1, size)).transpose(0, 1),
    )


def with_target(batch: Batch) -> Batch:
    return batch if batch.target else batch._replace(target=_target(batch, _Pass(batch)))


def measured(batch: Batch) -> tuple[Batch, list[float]]:
    found = _Pass(batch)
    rows = batch.rows
    totals = batch.totals(torch.stack([_shares(batch, found), (rows.prior_sd == 0).sum(1)], 1))
    columns = torch.cat([totals, batch.latents.divergence[:, None]], 1).tolist()
    reached = [
        shares - divergence - latent_cost(round(pinned / neurons), rows.loadings.shape[1])
        for (shares, pinned, divergence), neurons in zip(columns, batch.sizes, strict=True)
    ]
    return batch._replace(target=_target(batch, found)), reached


def with_latents(batch: Batch, steps: Sequence[float], learn: bool) -> Batch:
    old = batch.latents
    target = with_target(batch).target
    assert target is not None
    step, share = old.mean.new_tensor([steps, np.minimum(steps, 1.0).tolist()])[..., None, None]
    kernel = old.better_kernel if learn else old.kernel
    if learn and min(steps) < 1:
        decay = old.kernel.decay.lerp(kernel.decay, share[:, 0])
        variance = old.kernel.variance.lerp(kernel.variance, share[:, 0])
        kernel = Kernel(decay, variance, old.kernel.shape.lerp(kernel.shape, share), kernel.dynamics)
    added = target.precision - old.potentials.precision
    holding = (added @ old.mean[..., None])[..., 0]
    precision = old.potentials.precision.addcmul(added, share[..., None])
    held = old.potentials.shift.addcmul(holding, share)
    change = (target.shift - old.potentials.shift).sub_(holding)
    loadings = batch.in_columns(batch.rows.loadings.float())
    for _ in range(SHORTENINGS):
        new = infer(kernel, Potentials(precision, held.addcmul(change, step)), batch.view.data.first)
        rises = loadings @ _by_bin(new.mean - old.mean)
        if not rises.max() > LEAP:
            break
        rise = torch.stack([own.amax(0) for own in rises.split(batch.sizes)])
        shortened = LARGEST_RISE / rise.clamp(min=LARGEST_RISE)
        change *= torch.where(rise.amax(1, keepdim=True) > LEAP, shortened, 1.0)[..., None]
    return batch._replace(latents=new, target=None)


def with_loadings(batch: Batch, steps: Sequence[float], learn_emission: bool) -> Batch:
    found = _Pass(batch)
    rows = batch.rows
    expectation = found.expectation
    curvature = expectation.curvature
    precision = batch.own_columns(curvature @ found.zz.T).double().view(found.ww.shape)
    shift = batch.own_columns(expectation.gradient.addcmul(curvature, found.own) @ found.z.T).double()
    prior = rows.prior_mean, rows.prior_sd, batch.view.state.baseline_prior
    target, variance, covariance = newton(precision, shift, *prior, is_factorised=False)
    step = shift.new_tensor(np.repeat(steps, batch.sizes))[:, None]
    change = target - found.w
    rise = (batch.in_columns(change.float()) @ found.z).amax(1, keepdim=True)
    w = found.w.addcdiv(change, torch.maximum(rise / LARGEST_RISE, 1 / step))
    emission = rows.neurons.emission
    if learn_emission and emission.n_parameters:
        emission = emission.improved(expectation.statistics.double(), _tally(batch), 1.0)
    if min(steps) < 1:
        share = step.clamp(max=1)
        covariance = rows.covariance.lerp(covariance, share[..., None])
        variance = rows.neurons.baseline_variance.lerp(variance, share[:, 0])
        emission = emission._replace(parameters=rows.neurons.emission.parameters.lerp(emission.parameters, share))
    rows = rows._replace(loadings=w[:, 1:], covariance=covariance, neurons=Neurons(w[:, 0], variance, emission))
    return batch._replace(rows=rows, target=None)


def balanced(batch: Batch) -> Batch:
    rows = batch.rows
    power = rows.covariance.diagonal(0, 1, 2).addcmul(rows.loadings, rows.loadings)
    sums = batch.totals(torch.cat([power, rows.prior_sd.square(), rows.prior_mean.abs()], 1))
    power, prior_variance, prior_mean = sums.chunk(3, 1)
    factor = torch.where(prior_mean == 0, (power / prior_variance).sqrt(), 1.0)
    factor = torch.where((factor - 1).abs().amax(1, keepdim=True) < BALANCED, 1.0, factor)
    each = batch.spread(factor)
    rows = rows._replace(loadings=rows.loadings / each, covariance=rows.covariance / (each[..., None] * each[:, None]))
    return batch._replace(rows=rows, latents=batch.latents.scaled(factor))


def with_bursts(batch: Batch, learn: bool) -> Batch:
    if (bursts := _bursts(batch)) is None:
        return batch
    bursting = bursts.has.byte().argsort(descending=True, stable=True)[: sum(batch.bursting)]
    rest = _Pass(batch).without_bursts().take(bursting)
    background = own.Background(batch.view.data, rest.during, batch.rows.neurons.emission.take(bursting))
    return batch._replace(bursts=own.improved(bursts._replace(active=None), background, learn), target=None)
