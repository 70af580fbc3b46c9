"""The Gibbs sampler of the focused mixture (section III of Wu et al., 2012). Every step is exact."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, log_ndtr, ndtri_exp

from torchclust.mcmc._sampler import Sampler, assign
from torchclust.mcmc._steps import categorical
from torchclust.models.focused._sorting import Sorting
from torchclust.models.focused._variational import updates
from torchclust.models.focused._variational.engine import Variational
from torchclust.models.focused._variational.overlaps import NO_UNIT
from torchclust.models.focused.state import Batch, Dictionary, Gaussians, NormalWishart, Scores

_SPARE_COMPONENTS = 3
_SPARE_ELEMENTS = 2


class Hyperparameters(NamedTuple):
    """Gamma priors are (shape, rate)."""

    precision: tuple[float, float] = (1e-6, 1e-6)  # of eta and alpha_0
    shape: tuple[float, float] = (0.1, 0.1)  # of gamma_0
    buffet: tuple[float, float] = (1.0, 1.0)  # of alpha
    odds: tuple[float, float] = (1.0, 1.0)  # the Beta prior of p
    unused: tuple[float, float] = (1.0, 1.0)  # the Beta prior of the chance that an element is off


def tables(customers: np.ndarray, concentration: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Lemma III.1: for each n, a sum of Bernoulli(phi / (phi + i - 1)) draws over i = 1..n."""
    flat = customers.ravel().astype(np.int64)
    cell = np.repeat(np.arange(flat.size), flat)
    weight = np.broadcast_to(concentration, customers.shape).ravel()
    seated = np.arange(len(cell)) - (flat.cumsum() - flat)[cell]
    return np.bincount(cell, rng.random(len(cell)) * (weight[cell] + seated) <= weight[cell], flat.size).reshape(
        customers.shape
    )


def _gamma(shape: np.ndarray | float, rate: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    return np.maximum(rng.gamma(shape, 1 / np.asarray(rate)), 1e-300)


class FocusedSampler(Sampler):
    """Starts from a variational fit and each spike's component, with a few spare components and elements.

    A component's spikes have its unit as their label. In one that is no unit's, each has the ``sorting``'s.
    """

    hyper = Hyperparameters()
    is_stray = np.zeros(1, bool)
    local = ("labels", "components")

    def __init__(self, fit: Variational, components: np.ndarray, sorting: Sorting) -> None:
        super().__init__()
        state = fit.progress.state
        units = sorting.units.of_component
        self.batches: Callable[[], Iterable[Batch]] = lambda: map(fit.spikes.read, fit.spikes.spans())
        self.kind = fit.kind
        self.fixed_noise = fit.settings.noise is not None
        self.frozen = fit.settings.labels is not None
        self.is_stray = fit.spikes.is_stray
        self.matched = sorting.membership.argmax(1)
        spare = _SPARE_COMPONENTS * (not self.frozen)
        extra = _SPARE_ELEMENTS
        pad = torch.nn.functional.pad
        self.units = np.append(units, sorting.membership.shape[1] + np.arange(spare))
        base = state.base
        mean, precision, _ = state.components.gaussians()
        elements = state.dictionary.elements
        scatter = torch.block_diag(base.scatter, base.scatter.diagonal().min() * torch.eye(extra))
        self.base = NormalWishart(pad(base.mean, (0, extra)), base.strength, scatter, base.freedom + extra)
        precisions = (self.base.freedom * torch.linalg.inv(scatter)).repeat(len(self.units), mean.shape[1], 1, 1)
        precisions[: len(units), :, :-extra, :-extra] = precision
        counts = pad(state.usage.counts, (0, spare))
        lengths = elements.norm(dim=0)
        first = SimpleNamespace(
            labels=self._labels(components),
            components=components,
            means=pad(mean, (0, extra, 0, 0, 0, spare)),
            precisions=precisions,
            directions=pad(elements / lengths, (0, extra)),
            lengths=pad(lengths, (0, extra)),
            noise=state.dictionary.noise,
            slab_precision=1.0,
            unused=0.5,
            shape_prior=1.0,
            buffet=1.0,
            present=counts > 0,
            rates=counts,
            shapes=pad(state.usage.shapes, (0, spare), value=1.0),
            odds=state.usage.odds,
            popularity=np.full(len(self.units), 0.5),
        )
        assign(self, vars(first))

    def _labels(self, components: np.ndarray) -> np.ndarray:
        units = self.units[components]
        if NO_UNIT not in self.units and not self.is_stray.any():
            return units
        return np.where((units == NO_UNIT) | self.is_stray, self.matched, units)

    def _update_spikes(
        self, s: SimpleNamespace, rng: np.random.Generator, keep: bool
    ) -> tuple[updates.Sums, updates.SampleSums, float]:
        """Draw each spike's component with its scores integrated out, unless it is to ``keep`` that, and its scores."""
        precisions = torch.from_numpy(s.precisions)
        prior = Gaussians(torch.from_numpy(s.means), precisions, torch.logdet(precisions))
        dictionary = Dictionary(torch.from_numpy(s.directions * s.lengths), torch.from_numpy(s.noise))
        log_weights = torch.from_numpy(s.rates / s.rates.sum(1, keepdims=True).clip(1e-300)).log()
        drawn: list[np.ndarray] = []
        totals = []
        density = 0.0
        for batch in self.batches():
            scores = Scores(batch, dictionary, prior)
            start = sum(len(part) for part in drawn)
            joint = scores.log_likelihood + log_weights[batch.sessions]
            drawn.append(
                s.components[start : start + len(joint)] if self.frozen or keep else categorical(joint.numpy(), rng)
            )
            labels = torch.from_numpy(drawn[-1])
            values = scores.given(labels, torch.from_numpy(rng.standard_normal(scores.shift.shape)))
            totals.append(updates.summarize_draws(batch, values, labels, s.rates.shape))
            density += float(joint.logsumexp(1).sum())
        s.components = np.concatenate(drawn)
        s.labels = self._labels(s.components)
        sums, sample_sums = (sum(parts[1:], parts[0]) for parts in zip(*totals, strict=True))
        return sums, sample_sums, density

    def _update_components(self, s: SimpleNamespace, sums: updates.Sums, rng: np.random.Generator) -> None:
        mean, strength, scatter, freedom = (part.numpy() for part in updates.posterior(self.base, sums))
        size = mean.shape[-1]
        bartlett = np.tril(rng.standard_normal(scatter.shape), -1) + np.sqrt(
            rng.chisquare(freedom[..., None] - np.arange(size))
        )[..., None] * np.eye(size)
        root = np.linalg.solve(np.linalg.cholesky(scatter).mT, bartlett)
        s.precisions = root @ root.mT
        s.means = (
            mean
            + np.linalg.solve(root.mT, rng.standard_normal((*mean.shape, 1)))[..., 0] / np.sqrt(strength)[..., None]
        )

    def _update_dictionary(self, s: SimpleNamespace, sums: updates.SampleSums, rng: np.random.Generator) -> None:
        rows, squares, crossed, second = (part.numpy() for part in sums)
        hyper = self.hyper
        samples, size = crossed.shape
        factor = np.linalg.cholesky(
            second * np.outer(s.lengths, s.lengths) / s.noise[:, None, None] + samples * np.eye(size)
        )
        white = np.linalg.solve(factor, (crossed * s.lengths / s.noise[:, None])[..., None]) + rng.standard_normal(
            (samples, size, 1)
        )
        s.directions = np.linalg.solve(factor.mT, white)[..., 0]
        weighted = s.directions / s.noise[:, None]
        gram = np.einsum("tk,tl,tkl->kl", weighted, s.directions, second)
        shift = (weighted * crossed).sum(0)
        for k in range(size):  # a spike at zero, and a half-normal slab
            s.lengths[k] = 0.0
            precision = gram[k, k] + s.slab_precision
            centre = (shift[k] - gram[k] @ s.lengths) / math.sqrt(precision)
            log_odds = (
                math.log(2 * (1 - s.unused) / s.unused)
                + math.log(s.slab_precision / precision) / 2
                + centre**2 / 2
                + log_ndtr(centre)
            )
            if rng.random() < expit(log_odds):
                s.lengths[k] = (centre - ndtri_exp(log_ndtr(centre) - rng.standard_exponential())) / math.sqrt(
                    precision
                )
        used = np.count_nonzero(s.lengths)
        elements = s.directions * s.lengths
        s.unused = rng.beta(hyper.unused[0] + size - used, hyper.unused[1] + used)
        s.slab_precision = _gamma(hyper.precision[0] + used / 2, hyper.precision[1] + s.lengths @ s.lengths / 2, rng)
        if not self.fixed_noise:
            error = (
                squares - 2 * (elements * crossed).sum(1) + np.einsum("tk,tkl,tl->t", elements, second, elements)
            ).clip(0)
            s.noise = (1 / _gamma(hyper.precision[0] + rows / 2, hyper.precision[1] + error / 2, rng)).clip(
                updates.LEAST_NOISE, 1e12
            )

    def _update_usage(self, s: SimpleNamespace, counts: np.ndarray, rng: np.random.Generator) -> None:
        sessions, components = counts.shape
        hyper = self.hyper
        if self.kind == "dp":
            s.rates = np.tile(_gamma(counts.sum(0) + 1 / components, 1.0, rng), (sessions, 1))
            return
        s.present = np.ones(counts.shape, bool)
        if self.kind == "focused":
            silent = s.popularity * (1 + s.odds[:, None]) ** -s.shapes
            s.present = (counts > 0) | (rng.random(counts.shape) * (silent + 1 - s.popularity) < silent)
            s.popularity = rng.beta(s.buffet / components + s.present.sum(0), 1 + (~s.present).sum(0)).clip(1e-300)
            s.buffet = _gamma(
                hyper.buffet[0] + components, hyper.buffet[1] - np.log(s.popularity).sum() / components, rng
            )
        s.odds = _gamma(hyper.odds[0] + counts.sum(1), 1.0, rng) / _gamma(
            hyper.odds[1] + s.present @ s.shapes, 1.0, rng
        )
        # A component's sessions share its shape, so it is the sum of their tables that is augmented again.
        total = tables(counts, s.shapes, rng).sum(0)
        exposure = np.log1p(s.odds) @ s.present
        s.shape_prior = _gamma(
            hyper.shape[0] + tables(total, s.shape_prior, rng).sum(), hyper.shape[1] + np.log1p(exposure).sum(), rng
        )
        s.shapes = _gamma(s.shape_prior + total, 1 + exposure, rng)
        s.rates = s.present * _gamma(s.shapes + counts, 1 + 1 / s.odds[:, None], rng)

    def sweep(self, s: SimpleNamespace, rng: np.random.Generator, adapt: float) -> dict[str, float]:
        sums, sample_sums, density = self._update_spikes(s, rng, keep=adapt == 1)  # at first, so that the start counts
        self._update_components(s, sums, rng)
        self._update_dictionary(s, sample_sums, rng)
        self._update_usage(s, sums.counts.numpy(), rng)
        return {"log_density": density, "elements": int(np.count_nonzero(s.lengths))}
