"""mixDPFA on minibatches of windows, with an encoder in its guide.

The latents are stationary, so a window that starts from their stationary distribution is an exact marginal of the
whole recording. Its edges therefore do not bias the dynamics.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Kernel
from torchclust.inference._guides import Gaussian, Positive, Stationary
from torchclust.inference._partition import labels_guide, labels_model
from torchclust.models.mixdpfa._amortized.encoder import Bank, Encoder, Window
from torchclust.models.mixdpfa.model import count_distribution
from torchclust.models.mixdpfa.state import BASELINE_SD, Part, State, Term, labels_of
from torchclust.priors import _Prior


class _Terms(nn.Module):
    """Terms padded to one size, so that their chains are solved in one batch. Padding follows its prior, at no cost."""

    member: Tensor
    free: Tensor
    prior_mean: Tensor
    prior_sd: Tensor

    def __init__(self, name: str, terms: tuple[Term, ...], neurons: int) -> None:
        super().__init__()
        self.name = name
        self.known = terms[0].n_known
        self.size = max(1, *(term.process.size for term in terms))
        width = self.known + self.size
        zeros = terms[0].loadings.new_zeros
        mean = zeros(neurons, width)
        prior_mean = zeros(neurons, width)
        prior_sd = zeros(neurons, width)
        member = zeros(neurons, len(terms))
        covariance = zeros(neurons, width, width)
        decay = zeros(len(terms), self.size) + 0.5
        variance = zeros(len(terms), self.size) + 1e-4
        for label, term in enumerate(terms):
            used = slice(term.loadings.shape[1])
            rows = term.residents
            term = term.take(torch.arange(len(rows), device=rows.device))
            mean[rows, used] = term.loadings
            prior_mean[rows, used] = term.prior_mean
            prior_sd[rows, used] = term.loading_sd
            covariance[rows, used, used] = term.covariance
            member[rows, label] = 1
            decay[label, : term.process.size], variance[label, : term.process.size] = term.process.kernel
        for key, value in {
            "member": member.float(),
            "free": prior_sd > 0,
            "prior_mean": prior_mean,
            "prior_sd": prior_sd + (prior_sd == 0),
        }.items():
            self.register_buffer(key, value)
        self.loadings = Gaussian(mean, covariance + torch.diag_embed(~self.free))
        self.dynamics = Stationary(Kernel(decay, variance), terms[0].process.matern)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Of the loadings in use."""
        return torch.where(self.free, self.loadings.mean, self.prior_mean), self.loadings.spread() * self.free[
            :, None
        ] * self.free[..., None]

    def bank(self) -> Bank:
        mean, covariance = (part.detach().float() for part in self.moments())
        mean = mean[:, self.known :]
        covariance = covariance[:, self.known :, self.known :]
        squares = self.member[..., None, None] * (covariance + mean[..., None] * mean[:, None])[:, None]
        return Bank(
            self.member[..., None] * mean[:, None], squares, Kernel(*(part.detach() for part in self.dynamics.kernel()))
        )

    def model(self, window: Window, scale: float) -> Tensor:
        loadings = pyro.sample(f"{self.name}_loadings", dist.Normal(self.prior_mean, self.prior_sd).to_event())
        loadings = torch.where(self.free, loadings, self.prior_mean).float()
        with pyro.poutine.scale(scale=scale):
            latents = pyro.sample(f"{self.name}_latents", self.dynamics(window.first))[..., : self.size].float()
        spread = (self.member[..., None] * loadings[:, None, self.known :]).flatten(1)
        return torch.addmm(
            loadings[:, : self.known] @ window.covariates[:, : self.known].T, spread, latents.mT.flatten(0, 1)
        )

    def guide(self, window: Window, scale: float, potentials: Potentials) -> None:
        pyro.sample(f"{self.name}_loadings", self.loadings())
        with pyro.poutine.scale(scale=scale):
            pyro.sample(f"{self.name}_latents", self.dynamics(window.first, potentials))

    def export(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """The terms with this module's loadings and kernels; their latents are still the old ones."""
        mean, covariance = self.moments()
        kernel = self.dynamics.kernel()
        result = []
        for label, term in enumerate(terms):
            used = slice(term.loadings.shape[1])
            process = term.process._replace(kernel=Kernel(*(part[label, None, : term.process.size] for part in kernel)))
            rows = term.residents
            guests = slice(len(term.residents), None)
            loadings = torch.cat([mean[rows, used], term.loadings[guests]])
            covariances = torch.cat([covariance[rows, used, used], term.covariance[guests]])
            result.append(term._replace(loadings=loadings, covariance=covariances, process=process))
        return tuple(result)


def term_sets(state: State) -> dict[str, tuple[Term, ...]]:
    """The terms that have anything to learn."""
    sets: dict[str, tuple[Term, ...]] = {} if state.shared is None else {"shared": (state.shared,)}
    return sets | ({"clusters": state.clusters} if any(term.process.size for term in state.clusters) else {})


class PartPair(nn.Module):
    """One part of the recording. Its neurons' bursts and drift, and its guests, are left out."""

    rows: Tensor

    def __init__(self, name: str, part: Part) -> None:
        super().__init__()
        state = part.state
        self.name = name
        self.baseline_prior = part.state.baseline_prior
        self.register_buffer("rows", part.rows.clone())
        self.baseline = Gaussian(state.neurons.baseline, state.neurons.baseline_variance)
        self.dispersion = None if state.neurons.dispersion is None else Positive(state.neurons.dispersion)
        self.terms: Any = nn.ModuleDict(
            {kind: _Terms(f"{name}_{kind}", terms, len(part.rows)) for kind, terms in term_sets(state).items()}
        )

    def narrowed(self, window: Window) -> Window:
        observed = None if window.observed is None else window.observed[self.rows]
        return window._replace(counts=window.counts[self.rows], observed=observed)

    def encode(self, encoder: Encoder, window: Window) -> dict[str, Potentials]:
        """For a window of the part's own rows."""
        offset = self.baseline.mean.detach().float()[:, None]
        for terms in (terms for terms in self.terms.values() if terms.known):
            offset = offset + terms.loadings.mean[:, : terms.known].detach().float() @ window.covariates.T
        dispersion = None if self.dispersion is None else self.dispersion().detach().float()
        potentials = encoder(window, offset, dispersion, [terms.bank() for terms in self.terms.values()])
        return dict(zip(self.terms, potentials, strict=True))

    def model(self, window: Window, scale: float) -> None:
        prior = dist.Normal(torch.full_like(self.baseline.mean, self.baseline_prior), BASELINE_SD).to_event()
        baseline = pyro.sample(f"{self.name}_baseline", prior).float()[:, None]
        log_rate = baseline + sum(terms.model(window, scale) for terms in self.terms.values())
        dispersion = None if self.dispersion is None else self.dispersion().float()[:, None]
        counts = count_distribution(log_rate.clamp(max=15), dispersion)
        with pyro.poutine.scale(scale=scale):
            seen = True if window.observed is None else window.observed > 0
            pyro.sample(f"{self.name}_counts", counts.mask(seen).to_event(2), obs=window.counts)

    def guide(self, encoder: Encoder, window: Window, scale: float) -> None:
        pyro.sample(f"{self.name}_baseline", self.baseline())
        for kind, potentials in self.encode(encoder, window).items():
            self.terms[kind].guide(window, scale, potentials)

    def export(self, state: State) -> State:
        """The state that this module was made from, with the parameters that it has learned."""
        sets = {kind: self.terms[kind].export(terms) for kind, terms in term_sets(state).items()}
        neurons = state.neurons._replace(
            baseline=self.baseline.mean.clone(),
            baseline_variance=self.baseline.spread(),
            dispersion=None if self.dispersion is None else self.dispersion(),
        )
        shared = sets["shared"][0] if "shared" in sets else None
        return state._replace(neurons=neurons, clusters=sets.get("clusters", state.clusters), shared=shared)


class AmortizedPair(nn.Module):
    """``model`` and ``guide`` take a window, and the factor by which the whole recording is longer.

    One encoder serves all the parts that have latents. The others have nothing for it to learn.
    """

    labels: Tensor

    def __init__(self, parts: Sequence[Part], prior: _Prior) -> None:
        super().__init__()
        self.prior = prior
        self.register_buffer("labels", labels_of(parts))
        self.parts: Any = nn.ModuleDict(
            {
                str(number): PartPair(f"part_{number}", part)
                for number, part in enumerate(parts)
                if part.state.has_latents
            }
        )
        self.encoder = Encoder()

    def model(self, window: Window, scale: float) -> None:
        labels_model(self.prior, self.labels)
        for part in self.parts.values():
            part.model(part.narrowed(window), scale)

    def guide(self, window: Window, scale: float) -> None:
        labels_guide(self.prior, self.labels)
        for part in self.parts.values():
            part.guide(self.encoder, part.narrowed(window), scale)

    def export(self, number: int, state: State) -> State:
        return self.parts[str(number)].export(state) if str(number) in self.parts else state
