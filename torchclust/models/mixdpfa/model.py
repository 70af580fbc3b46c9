"""The definition of mixDPFA: its Pyro model and its structured guide."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust.data._counts import Counts
from torchclust.inference._guides import FreePotentials, Gaussian, Pair, Positive, Stationary
from torchclust.inference._partition import labels_guide, labels_model
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa.state import (
    BASELINE_SD,
    Own,
    Part,
    Term,
    gathered,
    labels_of,
    log_prior_of_guests,
    occam_cost,
)
from torchclust.priors import _Prior

_POISSON_DISPERSION = 1e-7  # stands for the Poisson in the parts that have it, where others are overdispersed


def count_distribution(log_rate: Tensor, dispersion: Tensor | None) -> dist.Distribution:
    """Poisson or negative binomial counts; ``dispersion`` broadcasts against the log rates."""
    if dispersion is None:
        return dist.Poisson(log_rate.exp(), validate_args=False)
    return dist.NegativeBinomial(1 / dispersion, logits=log_rate + dispersion.log(), validate_args=False)


class _TermPair(nn.Module):
    """The latents and the free loadings of one term. ``rows`` are the recording's."""

    rows: Tensor

    def __init__(self, name: str, term: Term, rows: Tensor) -> None:
        super().__init__()
        self.name = name
        self.pinned = int((term.prior_sd == 0).sum())
        self.known = term.n_known
        self.register_buffer("rows", rows[term.rows])
        free = slice(self.pinned, None)
        self.loadings = (
            Gaussian(term.loadings[:, free], term.covariance[:, free, free]) if len(term.prior_sd[free]) else None
        )
        self.dynamics = Stationary(term.process.kernel, term.process.matern) if term.process.size else None
        self.potentials = FreePotentials(term.process.potentials) if term.process.size else None

    def loading_prior(self) -> tuple[Tensor | float, Tensor | float]:
        """The mean and the standard deviation."""
        return 0.0, 1.0

    def model(self, first: Tensor, covariates: Tensor) -> Tensor:
        """Return the term's (rows, bins) part of the log rates."""
        regressors = covariates[:, : self.known]
        if self.dynamics is not None:
            latents = pyro.sample(f"{self.name}_latents", self.dynamics(first))[0, :, : self.dynamics.size]
            regressors = torch.cat([regressors, latents], 1)
        loadings = regressors.new_ones(len(self.rows), self.pinned)
        if self.loadings is not None:
            mean, sd = self.loading_prior()
            prior = dist.Normal(torch.zeros_like(self.loadings.mean) + mean, sd).to_event()
            loadings = torch.cat([loadings, pyro.sample(f"{self.name}_loadings", prior)], 1)
        return loadings @ regressors.T

    def guide(self, first: Tensor) -> None:
        if self.dynamics is not None and self.potentials is not None:
            pyro.sample(f"{self.name}_latents", self.dynamics(first, self.potentials()))
        if self.loadings is not None:
            pyro.sample(f"{self.name}_loadings", self.loadings())


class _GradedPair(_TermPair):
    """Shared factors on which a neuron's loading is its gain times ``N(its population's centre, spread**2)``.

    An independent neuron's centre is zero.
    """

    labels: Tensor

    def __init__(self, suffix: str, part: Part) -> None:
        shared = part.state.shared
        tie = part.state.coupling
        assert shared is not None and tie is not None
        super().__init__(f"shared{suffix}", shared, part.rows)
        self.centres_name = f"centres{suffix}"
        self.register_buffer("labels", part.state.labels)
        self.centres = Gaussian(tie.centre, tie.centre_variance)
        self.reach = Positive(tie.reach)
        self.spread = Positive(shared.prior_sd[shared.n_known :])
        self.gains = None if shared.gains is None else Positive(shared.gains[:, None])

    def loading_prior(self) -> tuple[Tensor, Tensor]:
        prior = dist.Normal(torch.zeros_like(self.centres.mean), self.reach()).to_event()
        pad = nn.functional.pad
        gains = 1.0 if self.gains is None else self.gains()
        centres = pad(pyro.sample(self.centres_name, prior), (0, 0, 0, 1))[self.labels]
        return pad(gains * centres, (self.known, 0)), pad(gains * self.spread(), (self.known, 0), value=1.0)

    def guide(self, first: Tensor) -> None:
        pyro.sample(self.centres_name, self.centres())
        super().guide(first)


class _OwnPair(nn.Module):
    """The bursts or the drift of some neurons, which run on through the gaps between trials."""

    rows: Tensor
    segment: Tensor
    start: Tensor

    def __init__(self, name: str, own: Own, rows: Tensor) -> None:
        super().__init__()
        self.name = name
        self.dynamics = Stationary(own.process.kernel, False)
        self.potentials = FreePotentials(own.process.potentials)
        self.register_buffer("rows", rows[own.has])
        self.register_buffer("segment", own.segment.clone())
        self.register_buffer("start", torch.arange(own.process.mean.shape[1], device=rows.device) == 0)

    def model(self, first: Tensor, covariates: Tensor) -> Tensor:
        return pyro.sample(self.name, self.dynamics(self.start))[:, self.segment, 0]

    def guide(self, first: Tensor) -> None:
        pyro.sample(self.name, self.dynamics(self.start, self.potentials()))


def _summands(parts: Sequence[Part], names: Sequence[int]) -> list[nn.Module]:
    """All that is added to the baselines. ``names`` holds the label of each population, in the order of the parts."""
    result: list[nn.Module] = []
    unused = iter(names)
    for number, (rows, state) in enumerate(parts):
        suffix = f"_{number}" if number else ""
        result += [_TermPair(f"cluster_{next(unused)}", term, rows) for term in state.clusters]
        if state.coupling is not None:
            result.append(_GradedPair(suffix, parts[number]))
        elif state.shared is not None:
            result.append(_TermPair(f"shared{suffix}", state.shared, rows))
        for name, own in (("bursts", state.neurons.bursts), ("drift", state.drift)):
            if own is not None and own.has.any():
                result.append(_OwnPair(name + suffix, own, rows))
    return result


class MixDPFAPair(Pair):
    """``model`` and ``guide`` hold all their parameters in this module.

    The guide is a point mass on the fit's partition, and the sites of each cluster are laid out for it.
    The site ``counts`` has shape (neurons, bins), with the trials end to end.
    """

    covariates: Tensor
    labels: Tensor

    def __init__(self, parts: Sequence[Part], names: Sequence[int], data: Counts, prior: _Prior) -> None:
        super().__init__()
        self.hold(data)
        self.register_buffer("covariates", data.covariates.double())
        self.register_buffer("labels", labels_of(parts))
        states = [part.state for part in parts]
        self.prior = prior
        self.baseline_prior = states[0].baseline_prior
        bursting = sum(int(state.neurons.bursts.has.sum()) for state in states if state.neurons.bursts is not None)
        self.occam_cost = sum(map(occam_cost, states)) + rules.BURST_COST * bursting
        self.log_prior_of_guests = sum(map(log_prior_of_guests, states))
        self.baseline = Gaussian(
            gathered(parts, lambda state: state.neurons.baseline),
            gathered(parts, lambda state: state.neurons.baseline_variance),
        )
        dispersion = gathered(parts, lambda state: state.neurons.alpha)
        self.dispersion = Positive(dispersion.clamp(min=_POISSON_DISPERSION)) if dispersion.any() else None
        self.summands: Any = nn.ModuleList(_summands(parts, names))

    def model(self, observe: bool = True) -> Tensor:
        """Return the counts; with ``observe=False`` they are drawn, as ``Predictive`` needs."""
        labels_model(self.prior, self.labels)
        pyro.factor("guests", self.counts.new_tensor(self.log_prior_of_guests))
        pyro.factor("point_estimates", self.counts.new_tensor(-self.occam_cost))
        baseline = pyro.sample(
            "baseline", dist.Normal(torch.full_like(self.baseline.mean, self.baseline_prior), BASELINE_SD).to_event()
        )
        log_rate = baseline[:, None].expand_as(self.counts)
        for summand in self.summands:
            log_rate = log_rate.index_add(0, summand.rows, summand.model(self.first, self.covariates))
        counts = count_distribution(log_rate, None if self.dispersion is None else self.dispersion()[:, None])
        return pyro.sample("counts", counts.mask(self.observed).to_event(2), obs=self.counts if observe else None)

    def guide(self, observe: bool = True) -> None:
        labels_guide(self.prior, self.labels)
        pyro.sample("baseline", self.baseline())
        for summand in self.summands:
            summand.guide(self.first)
