"""mixDPFA on minibatches of windows, with an encoder in its guide.

The latents are stationary, so a window that starts from their stationary distribution is an exact marginal of the
whole recording. Its edges therefore do not bias the dynamics.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust._chains import Potentials
from torchclust._chains.process import Kernel
from torchclust._models.dpfa.encoder import Bank, Encoder, Window
from torchclust._models.dpfa.pyro_pair import count_distribution
from torchclust._models.dpfa.state import BASELINE_SD, Neurons, State, Term
from torchclust._models.parameters import Gaussian, Positive, Stationary
from torchclust._models.partition import partition_guide, partition_model
from torchclust.priors import _Prior


class _Terms(nn.Module):
    """Terms padded to one size, so that their chains are solved in one batch. Padding follows its prior, at no cost."""

    member: Tensor
    free: Tensor
    prior_mean: Tensor
    prior_sd: Tensor

    def __init__(self, name: str, terms: tuple[Term, ...], neurons: int) -> None:
        super().__init__()
        self.name, self.known, self.size = name, terms[0].n_known, max(1, *(term.process.size for term in terms))
        width, zeros = self.known + self.size, terms[0].loadings.new_zeros
        mean, prior_mean, prior_sd, member = (
            zeros(neurons, width),
            zeros(neurons, width),
            zeros(neurons, width),
            zeros(neurons, len(terms)),
        )
        covariance, decay, variance = (
            zeros(neurons, width, width),
            zeros(len(terms), self.size) + 0.5,
            zeros(len(terms), self.size) + 1e-4,
        )
        for label, term in enumerate(terms):
            used, rows = slice(term.loadings.shape[1]), term.rows
            mean[rows, used], prior_mean[rows, used], prior_sd[rows, used] = (
                term.loadings,
                term.prior_mean,
                term.prior_sd,
            )
            covariance[rows, used, used], member[rows, label] = term.covariance, 1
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
        mean, covariance = mean[:, self.known :], covariance[:, self.known :, self.known :]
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
        (mean, covariance), kernel, result = self.moments(), self.dynamics.kernel(), []
        for label, term in enumerate(terms):
            used = slice(term.loadings.shape[1])
            process = term.process._replace(kernel=Kernel(*(part[label, None, : term.process.size] for part in kernel)))
            result.append(
                term._replace(
                    loadings=mean[term.rows, used], covariance=covariance[term.rows, used, used], process=process
                )
            )
        return tuple(result)


class AmortizedPair(nn.Module):
    """``model`` and ``guide`` take a window, and the factor by which the whole recording is longer."""

    labels: Tensor

    def __init__(self, state: State, prior: _Prior) -> None:
        super().__init__()
        self.prior, self.sizes, self.baseline_prior = (
            prior,
            np.array(state.sizes, dtype=np.float64),
            state.baseline_prior,
        )
        self.register_buffer("labels", state.labels)
        self.baseline = Gaussian(state.neurons.baseline, state.neurons.baseline_variance)
        self.dispersion = None if state.neurons.dispersion is None else Positive(state.neurons.dispersion)
        self.terms: Any = nn.ModuleDict(
            {name: _Terms(name, terms, len(state.labels)) for name, terms in self.parts(state).items()}
        )
        self.encoder = Encoder()

    @staticmethod
    def parts(state: State) -> dict[str, tuple[Term, ...]]:
        """The terms that have anything to learn."""
        shared: dict[str, tuple[Term, ...]] = {} if state.shared is None else {"shared": (state.shared,)}
        return (
            shared
            if shared and not any(term.process.size for term in state.clusters)
            else shared | {"clusters": state.clusters}
        )

    def encode(self, window: Window) -> dict[str, Potentials]:
        offset = self.baseline.mean.detach().float()[:, None]
        for terms in (terms for terms in self.terms.values() if terms.known):
            offset = offset + terms.loadings.mean[:, : terms.known].detach().float() @ window.covariates.T
        dispersion = None if self.dispersion is None else self.dispersion().detach().float()
        return dict(
            zip(
                self.terms,
                self.encoder(window, offset, dispersion, [terms.bank() for terms in self.terms.values()]),
                strict=True,
            )
        )

    def model(self, window: Window, scale: float) -> None:
        log_weights = partition_model(self.prior, self.sizes, self.labels.device)
        pyro.sample(
            "labels", dist.Categorical(logits=log_weights).expand(self.labels.shape).to_event(), obs=self.labels
        )
        prior = dist.Normal(torch.full_like(self.baseline.mean, self.baseline_prior), BASELINE_SD).to_event()
        log_rate = pyro.sample("baseline", prior).float()[:, None] + sum(
            terms.model(window, scale) for terms in self.terms.values()
        )
        counts = count_distribution(
            log_rate.clamp(max=15), None if self.dispersion is None else self.dispersion().float()[:, None]
        )
        with pyro.poutine.scale(scale=scale):
            pyro.sample(
                "counts",
                counts.mask(True if window.observed is None else window.observed > 0).to_event(2),
                obs=window.counts,
            )

    def guide(self, window: Window, scale: float) -> None:
        partition_guide(self.prior, self.sizes, self.labels.device)
        pyro.sample("baseline", self.baseline())
        for name, potentials in self.encode(window).items():
            self.terms[name].guide(window, scale, potentials)

    def export(self, state: State) -> State:
        """The state that this module was made from, with the parameters that it has learned."""
        parts = {name: self.terms[name].export(terms) for name, terms in self.parts(state).items()}
        neurons = Neurons(
            self.baseline.mean.clone(), self.baseline.spread(), None if self.dispersion is None else self.dispersion()
        )
        return state._replace(
            neurons=neurons, clusters=parts.get("clusters", state.clusters), shared=parts.get("shared", (None,))[0]
        )
