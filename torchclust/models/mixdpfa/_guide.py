"""The structured guide of mixDPFA, and the pair of model and guide that ``to_pyro`` returns.

    q = q(sticks) * product over neurons of q(label) q(baseline) q(loadings | label) * product over groups of q(paths)

Each ``q(paths)`` is the prior times a Gaussian potential per bin. The potentials are free, or an encoder's output.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Potentials
from torchclust.inference._encoder import Window
from torchclust.inference._guides import CountsPair, FreePotentials, Gaussian, PositiveDefinite, parameter
from torchclust.inference._sticks import StickBreaking
from torchclust.models.mixdpfa._layout import Layout, Loadings, padded_potentials
from torchclust.models.mixdpfa.model import Model, own_processes
from torchclust.models.mixdpfa.state import gathered
from torchclust.priors import PartitionPrior


class PaddedGaussian(nn.Module):
    """A Gaussian vector per row, with a mean for each of its labels. The coordinates not in use are standard normal."""

    def __init__(self, loadings: Loadings, label: Tensor | None = None, n_labels: int = 1) -> None:
        super().__init__()
        own = loadings.mean[:, None]
        self.mean = parameter(own if label is None else one_hot(label, n_labels)[..., None] * own)
        self.covariance = PositiveDefinite(loadings.covariance)

    def forward(self, used: Tensor, label: Tensor | int = 0) -> dist.Distribution:
        """Those in use come first, so their block of the Cholesky factor stands by itself."""
        identity = torch.eye(used.shape[-1], dtype=self.mean.dtype, device=used.device)
        root = torch.where(used[..., None], self.covariance.root(), identity)
        mean = self.mean[torch.arange(len(self.mean), device=used.device), label]
        return dist.MultivariateNormal(mean * used, scale_tril=root, validate_args=False)


class Guide(nn.Module):
    """``membership`` holds the (neurons, clusters + 1) probabilities of the labels, with independence last."""

    independent: Tensor  # (2,): the numbers of neurons that are independent, and that are not

    def __init__(self, layout: Layout, membership: Tensor) -> None:
        super().__init__()
        self.label_logits = nn.Parameter(membership.log(), requires_grad=False)
        self.register_buffer("independent", torch.stack([membership[:, -1].sum(), membership[:, :-1].sum()]))
        self.baseline = Gaussian(
            gathered(layout.parts, lambda state: state.neurons.baseline),
            gathered(layout.parts, lambda state: state.neurons.baseline_variance),
        )
        self.loadings = PaddedGaussian(layout.factor_loadings(), layout.cluster_index(), membership.shape[1])
        self.shared_loadings = PaddedGaussian(layout.shared_loadings())
        centres = membership.new_zeros(len(layout.places), max([0, *(block.process.size for block in layout.blocks)]))
        variances = torch.ones_like(centres)
        for label, place in enumerate(layout.places):
            if (coupling := layout.parts[place.part].state.coupling) is not None:
                centres[label, : len(coupling.centre_sd)] = coupling.centre[place.cluster]
                variances[label, : len(coupling.centre_sd)] = coupling.centre_variance[place.cluster]
        self.centres = Gaussian(centres, variances)

    def _draw_labels(self, model: Model, neurons: pyro.plate) -> Tensor:
        possible = model.sticks.guide()
        any_independent = pyro.sample("any_independent", dist.Bernoulli((self.independent[0] > 0).double()))
        pyro.sample("independent_share", dist.Beta(*(1 + any_independent[..., None] * self.independent).unbind(-1)))
        logits = model.sticks.over_labels(self.label_logits[:, :-1], possible)
        logits = torch.cat([logits, self.label_logits[:, -1:].expand(*logits.shape[:-1], 1)], -1)
        with neurons:
            return model.cluster_of(pyro.sample("labels", dist.Categorical(logits=logits)))

    def forward(self, model: Model, first: Tensor, scale: float, potentials: Mapping[str, Potentials]) -> None:
        neurons = model.neurons()
        cluster = self._draw_labels(model, neurons)
        with neurons:
            pyro.sample("baseline", self.baseline())
            if self.shared_loadings.mean.shape[2]:
                pyro.sample("shared_loadings", self.shared_loadings(model.shared_in_use()))
        if model.shared is not None and model.grading is not None:
            with model.grading.plate():
                pyro.sample("centres", self.centres().mask(model.grading.in_use(model.shared.used)).to_event(1))
        if model.clusters is not None and model.clusters.prior.size > 1:
            with neurons:
                pyro.sample("loadings", self.loadings(model.clusters.used[cluster, 1:], cluster))
        for latents in model.latents():
            with latents.plate(), pyro.poutine.scale(scale=scale):
                pyro.sample(f"{latents.name}_latents", latents.prior(first, potentials[latents.name]))


def point_mass(layout: Layout) -> Tensor:
    """The memberships that are the layout's own labels."""
    return one_hot(layout.cluster_index(), len(layout.places) + 1).double()


def sticks_for(prior: PartitionPrior, membership: Tensor) -> StickBreaking:
    return StickBreaking(prior, membership[:, :-1].sum(0).cpu().numpy())


class MixDPFAPair(CountsPair):
    """After a fit, the guide's labels are a point mass on its partition. Before it, they are uniform, and learnable."""

    covariates: Tensor

    def __init__(self, layout: Layout, data: Counts, prior: PartitionPrior, fitted: bool, places_all: bool) -> None:
        super().__init__(data)
        self.register_buffer("covariates", data.covariates.double())
        count = len(layout.places)
        if fitted:
            membership = point_mass(layout)
            sticks = sticks_for(prior, membership)
        else:
            membership = pad(self.counts.new_full((layout.n_neurons, count), 1 / count), (0, 1))
            sticks = StickBreaking(prior, np.zeros(count))
        self.generative = Model(layout, sticks, with_own=True, places_all=places_all)
        self.variational = Guide(layout, membership)
        self.variational.label_logits.requires_grad_(not fitted)
        groups = {"cluster": layout.clusters, "block": layout.blocks}
        potentials = {
            latents.name: padded_potentials([term.process for term in groups[latents.name]])
            for latents in self.generative.latents()
        }
        potentials |= {name: own.process.potentials for name, (own, _) in own_processes(layout).items()}
        self.potentials = nn.ModuleDict({name: FreePotentials(each) for name, each in potentials.items()})

    def model(self, observe: bool = True) -> Tensor:
        return self.generative(Window(self.counts, self.observed, self.covariates, self.first), observe=observe)

    def guide(self, observe: bool = True) -> None:
        potentials = {name: free() for name, free in self.potentials.items()}
        self.variational(self.generative, self.first, 1.0, potentials)
        for own in self.generative.own_processes():
            with own.plate():
                pyro.sample(own.name, own.prior(own.start, potentials[own.name]))
