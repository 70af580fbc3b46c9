"""The definition of mixDPFA (Wei, Stevenson and Wang, 2022) as a Pyro model.

    label[i]        ~ independent with a probability of the recording's own, or else drawn through the sticks
    mu[k], x[k]     ~ the dynamics: the population baseline and the factors of cluster k
    g[b]            ~ the dynamics: the factors that the neurons of block b share
    centre[k]       ~ N(0, centre_sd^2): the direction in which cluster k follows them
    s[i]            ~ gain[i] * N(centre[k], spread^2), with the spread that ``resolution`` sets
    c[i], w[i]      ~ N(0, 1)
    predictor[i, t] = baseline[i] + mu[k, t] + c[i]' x[k, t] + s[i]' g[b, t] + w[i]' u[t] + bursts and drift
    count[i, t]     ~ the likelihood

with ``k = label[i]`` and the covariates ``u``. Every block has this model. It may have no shared factors, and where it
has some, a cluster may have no latents of its own.

The numbers of latents, and who has bursts, are structure: a fit chooses them, and the model is built around them. Their
prior is geometric: each further process, with its time scale and variance, is ``exp(-PROCESS_COST)`` times as probable.
Each parameter of a single neuron (gain, dispersion, drift) has the factor ``exp(-PARAMETER_COST)``. The search makes no
other charge. Before a fit there is one block, and each cluster has the same number of factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot, pad

from torchclust._utils.types import Plain
from torchclust.dynamics._process import Process
from torchclust.inference._encoder import Window
from torchclust.inference._guides import FreeEmission, Positive, Stationary, picked
from torchclust.inference._sticks import StickBreaking
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixdpfa import constants
from torchclust.models.mixdpfa._layout import Layout, padded_kernel
from torchclust.models.mixdpfa.state import BASELINE_SD, Own, occam_cost

_LARGEST_PREDICTOR = 15.0  # a recording holds no larger counts


class Latents(nn.Module):
    """The latents of several groups, as one batch of chains."""

    used: Tensor  # (groups + 1, size): which latents a group has; the last row is for the neurons in none

    def __init__(self, name: str, processes: Sequence[Process]) -> None:
        super().__init__()
        self.name = name
        self.prior = Stationary(padded_kernel(processes))
        sizes = torch.tensor([*(process.size for process in processes), 0], device=processes[0].mean.device)
        self.register_buffer("used", torch.arange(self.prior.size, device=sizes.device) < sizes[:, None])

    def plate(self) -> pyro.plate:
        return pyro.plate(f"{self.name}s", len(self.used) - 1, dim=-1)

    def spread_out(self, loadings: Tensor, group: Tensor) -> Tensor:
        """From each row's (rows, size) loadings on its own group to (rows, groups, size)."""
        return one_hot(group, len(self.used))[..., :-1, None] * (loadings * self.used[group])[..., None, :]

    def forward(self, first: Tensor, scale: float) -> Tensor:
        """Return the (groups x size, bins) paths."""
        with self.plate(), pyro.poutine.scale(scale=scale):
            states = pyro.sample(f"{self.name}_latents", self.prior(first))
        return states[..., : self.prior.size].mT.flatten(-3, -2)


class Grading(nn.Module):
    """The prior of the shared loadings: around the centre of a neuron's cluster."""

    block_of_cluster: Tensor  # (clusters + 1,): its block with shared factors, or -1

    def __init__(self, layout: Layout, size: int) -> None:
        super().__init__()
        ones = torch.ones(size, dtype=torch.float64, device=layout.device)
        spread = ones.repeat(len(layout.blocks) + 1, 1)
        centre_sd = spread.clone()
        gains = ones.new_ones(layout.n_neurons)
        block_of_cluster = torch.full((len(layout.places) + 1,), -1, device=layout.device)
        for block, (number, term) in enumerate(zip(layout.block_parts, layout.blocks, strict=True)):
            if (coupling := layout.parts[number].state.coupling) is not None:
                spread[block, : term.process.size] = term.prior_sd[term.n_known :]
                centre_sd[block, : term.process.size] = coupling.centre_sd
                gains[term.rows] = 1.0 if term.gains is None else term.gains
                block_of_cluster[[k for k, place in enumerate(layout.places) if place.part == number]] = block
        self.spread = Positive(spread)
        self.centre_sd = Positive(centre_sd)
        self.gains = Positive(gains)
        self.register_buffer("block_of_cluster", block_of_cluster)

    def plate(self) -> pyro.plate:
        return pyro.plate("graded_clusters", len(self.block_of_cluster) - 1, dim=-1)

    def in_use(self, used: Tensor) -> Tensor:
        """(clusters, size): the axes on which each has a centre, given those that each block has."""
        return used[self.block_of_cluster[:-1]]

    def forward(self, cluster: Tensor, block: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        """Draw the centres; return the (neurons, size) mean and standard deviation of the loadings."""
        centre_sd = self.centre_sd()[self.block_of_cluster[:-1]]
        with self.plate():
            centres = pyro.sample("centres", dist.Normal(0 * centre_sd, centre_sd).mask(self.in_use(used)).to_event(1))
        at_home = (self.block_of_cluster[cluster] == block)[..., None] & used[block]
        gains = self.gains()[:, None]
        mean = gains * picked(pad(centres, (0, 0, 0, 1)), cluster, 1) * at_home
        return mean, torch.where(used[block], gains * self.spread()[block], 1.0)


class OwnProcess(nn.Module):
    """The bursts or the drift of some neurons, which run on through the gaps between trials."""

    rows: Tensor
    segment: Tensor
    start: Tensor

    def __init__(self, name: str, own: Own, rows: Tensor) -> None:
        super().__init__()
        self.name = name
        self.prior = Stationary(own.process.kernel)
        self.register_buffer("rows", rows[own.has])
        self.register_buffer("segment", own.segment.clone())
        self.register_buffer("start", torch.arange(own.process.mean.shape[1], device=rows.device) == 0)

    def plate(self) -> pyro.plate:
        return pyro.plate(f"{self.name}_neurons", len(self.rows), dim=-1)

    def forward(self) -> Tensor:
        with self.plate():
            return pyro.sample(self.name, self.prior(self.start))[..., self.segment, 0]


def own_processes(layout: Layout) -> dict[str, tuple[Own, Tensor]]:
    """By the name of their site, with the rows of their part."""
    return {
        f"{kind}_{number}": (own, rows)
        for number, (rows, state) in enumerate(layout.parts)
        for kind, own in (("bursts", state.neurons.bursts), ("drift", state.drift))
        if own is not None and own.has.any()
    }


class _ByRows(dist.TorchDistribution):
    """A (neurons, bins) batch in which each set of rows has a distribution of its own."""

    arg_constraints: ClassVar[dict[str, Plain]] = {}
    support = dist.constraints.real

    def __init__(self, rows: Sequence[Tensor], laws: Sequence[dist.Distribution]) -> None:
        self._parts = list(zip(rows, laws, strict=True))
        self._order = torch.cat(list(rows)).argsort()
        super().__init__(
            torch.Size([*laws[0].batch_shape[:-2], len(self._order), laws[0].batch_shape[-1]]), validate_args=False
        )

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return torch.cat([law.sample(sample_shape) for _, law in self._parts], -2)[..., self._order, :]

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.cat([law.log_prob(value[..., rows, :]) for rows, law in self._parts], -2)[..., self._order, :]


class Model(nn.Module):
    """Calling it runs the generative process on a window, for a recording that is ``scale`` times as long.

    The latents are stationary, so a window that starts from their stationary distribution is an exact marginal of the
    whole recording. Bursts and drift belong to the recording's own bins, and a model for windows leaves them out.
    The site ``labels`` counts the clusters from zero, and its last value is independence.
    """

    block: Tensor  # (neurons,); one past the last for none
    likelihood_index: Tensor

    def __init__(self, layout: Layout, sticks: StickBreaking, with_own: bool, places_all: bool = False) -> None:
        super().__init__()
        states = [part.state for part in layout.parts]
        self.sticks = sticks
        self.places_all = places_all
        self.baseline_prior = states[0].baseline_prior
        self.n_covariates = layout.n_covariates
        processes = [cluster.process for cluster in layout.clusters]
        self.clusters = Latents("cluster", processes) if any(process.size for process in processes) else None
        self.shared = Latents("block", [block.process for block in layout.blocks]) if layout.blocks else None
        is_graded = self.shared is not None and any(state.coupling is not None for state in states)
        self.grading = Grading(layout, self.shared.prior.size) if self.shared is not None and is_graded else None
        self.register_buffer("block", layout.block_index())
        own = own_processes(layout) if with_own else {}
        self.own = nn.ModuleList(OwnProcess(name, *given) for name, given in own.items())
        emissions = layout.emissions()
        self.emissions = nn.ModuleList(FreeEmission(emission) for _, emission in emissions)
        self.register_buffer("likelihood_index", layout.index([rows for rows, _ in emissions]))
        self.log_prior_of_structure = 0.0
        if sticks.occupied.any() or not sticks.n_clusters:  # a fit, which has chosen one
            bursting = sum(int(state.neurons.bursts.has.sum()) for state in states if state.neurons.bursts is not None)
            self.log_prior_of_structure = -sum(map(occam_cost, states)) - constants.PROCESS_COST * bursting

    def neurons(self) -> pyro.plate:
        return pyro.plate("neurons", len(self.block), dim=-1)

    def latents(self) -> list[Latents]:
        return [latents for latents in (self.shared, self.clusters) if latents is not None]

    def own_processes(self) -> list[OwnProcess]:
        return [own for own in self.own if isinstance(own, OwnProcess)]

    def shared_in_use(self) -> Tensor:
        """(neurons, covariates + size): which of the shared loadings each neuron has."""
        factors = self.block.new_zeros(len(self.block), 0) > 0 if self.shared is None else self.shared.used[self.block]
        return pad(factors, (self.n_covariates, 0), value=True)

    def emissions_by_rows(self) -> list[tuple[Tensor, Emission]]:
        return [((self.likelihood_index == k).nonzero()[:, 0], free()) for k, free in enumerate(self.emissions)]

    def cluster_of(self, labels: Tensor) -> Tensor:
        """One past the last cluster for the independent neurons."""
        count = self.sticks.n_clusters
        return torch.where((labels < self.sticks.n_labels) & (count > 0), self.sticks.cluster_of(labels), count)

    def _log_weights(self) -> Tensor:
        """With probability one half no neuron is independent. Otherwise their share is uniform."""
        log_weights = self.sticks.model()
        half = self.sticks.taken.new_tensor(0.5)
        any_independent = pyro.sample("any_independent", dist.Bernoulli(0 * half if self.places_all else half))
        share = pyro.sample("independent_share", dist.Beta(2 * half, 2 * half))
        independent = any_independent.log() + share.log()  # the log of their product would have no gradient at zero
        log_weights = log_weights + torch.log1p(-any_independent * share)[..., None]
        return torch.cat([log_weights, independent[..., None].expand(*log_weights.shape[:-1], 1)], -1)

    def _standard_normal(self, name: str, rows: int, size: int) -> Tensor:
        zeros = self.sticks.taken.new_zeros(rows, size)
        return pyro.sample(name, dist.Normal(zeros, 1.0).to_event(1)) if size else zeros

    def _cluster_loadings(self, latents: Latents, cluster: Tensor, neurons: pyro.plate) -> Tensor:
        """(neurons, clusters, size), with a one for each population baseline."""
        factors = latents.prior.size - 1
        with neurons:
            own = self._standard_normal("loadings", len(self.block), factors)
        return latents.spread_out(pad(own, (1, 0), value=1.0), cluster)

    def _shared_loadings(self, cluster: Tensor, neurons: pyro.plate) -> Tensor:
        """(neurons, covariates + size)."""
        if self.shared is None or self.grading is None:
            size = self.n_covariates + (0 if self.shared is None else self.shared.prior.size)
            with neurons:
                return self._standard_normal("shared_loadings", len(self.block), size)
        mean, sd = self.grading(cluster, self.block, self.shared.used)
        law = dist.Normal(pad(mean, (self.n_covariates, 0)), pad(sd, (self.n_covariates, 0), value=1.0))
        with neurons:
            return pyro.sample("shared_loadings", law.to_event(1))

    def forward(self, window: Window, scale: float = 1.0, observe: bool = True) -> Tensor:
        neurons = self.neurons()
        dtype = window.counts.dtype
        log_weights = self._log_weights()
        pyro.factor("structure", self.sticks.taken.new_tensor(self.log_prior_of_structure))
        with neurons:
            cluster = self.cluster_of(pyro.sample("labels", dist.Categorical(logits=log_weights)))
            baseline = pyro.sample(
                "baseline", dist.Normal(self.sticks.taken.new_tensor(self.baseline_prior), BASELINE_SD)
            )

        shared_loadings = self._shared_loadings(cluster, neurons).to(dtype)
        weights = shared_loadings[..., : self.n_covariates]
        predictor = baseline.to(dtype)[..., None] + weights @ window.covariates.T.to(dtype)
        if self.shared is not None:
            loadings = self.shared.spread_out(shared_loadings[..., self.n_covariates :], self.block)
            predictor = predictor + loadings.flatten(-2) @ self.shared(window.first, scale).to(dtype)
        if self.clusters is not None:
            loadings = self._cluster_loadings(self.clusters, cluster, neurons).to(dtype)
            predictor = predictor + loadings.flatten(-2) @ self.clusters(window.first, scale).to(dtype)
        for own in self.own_processes():
            predictor = predictor.index_add(-2, own.rows, own())

        emissions = self.emissions_by_rows()
        predictor = predictor.clamp(max=_LARGEST_PREDICTOR)
        if len(emissions) == 1:
            law = emissions[0][1].distribution(predictor)
        else:
            laws = [emission.distribution(predictor[..., rows, :]) for rows, emission in emissions]
            law = _ByRows([rows for rows, _ in emissions], laws)
        law = law.mask(True if window.observed is None else window.observed > 0)
        with neurons, pyro.poutine.scale(scale=scale):
            return pyro.sample("counts", law.to_event(1), obs=window.counts if observe else None)
