"""mixDPFA's model with an encoder in its guide, and the way back from their parameters to a fit's parts."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchclust._utils import trees
from torchclust.dynamics._chains import Potentials
from torchclust.inference._encoder import Bank, Encoder, Readout, Window
from torchclust.models.mixdpfa._guide import Guide, sticks_for
from torchclust.models.mixdpfa._layout import Layout
from torchclust.models.mixdpfa._variational import coupling
from torchclust.models.mixdpfa.model import Latents, Model
from torchclust.models.mixdpfa.state import Part, State, Term
from torchclust.priors import PartitionPrior


def _squares(mean: Tensor, covariance: Tensor, used: Tensor) -> Tensor:
    return (covariance + mean[..., None] * mean[..., None, :]) * used[..., None] * used[..., None, :]


class AmortizedPair(nn.Module):
    """``model`` and ``guide`` take a window, and the factor by which the whole recording is longer."""

    def __init__(self, parts: Sequence[Part], membership: Tensor, prior: PartitionPrior, encoder: Encoder) -> None:
        super().__init__()
        layout = Layout(parts)
        self.generative = Model(layout, sticks_for(prior, membership), with_own=False)
        self.variational = Guide(layout, membership)
        self.encoder = encoder
        if self.generative.grading is not None:  # these have closed forms, which ``export`` applies
            self.generative.grading.requires_grad_(False)

    def model(self, window: Window, scale: float) -> None:
        self.generative(window, scale)

    def guide(self, window: Window, scale: float) -> None:
        self.variational(self.generative, window.first, scale, self.encode(window, self.banks()))

    def _shared_bank(self, latents: Latents) -> Bank:
        known = self.generative.n_covariates
        block = self.generative.block
        mean = self.variational.shared_loadings.mean[:, 0, known:]
        covariance = self.variational.shared_loadings.covariance()[:, known:, known:]
        member = nn.functional.one_hot(block, len(latents.used))[:, :-1, None, None]
        squares = member * _squares(mean, covariance, latents.used[block])[:, None]
        return Bank(latents.spread_out(mean, block).float(), squares.float(), latents.prior.kernel())

    def _cluster_bank(self, latents: Latents) -> Bank:
        """Each neuron counts in each cluster by its probability of being there."""
        membership = self.variational.label_logits.softmax(1)[:, :-1]
        loadings = self.variational.loadings
        mean = pad(loadings.mean, (1, 0), value=1.0)
        squares = _squares(mean, pad(loadings.covariance(), (1, 0, 1, 0))[:, None], latents.used)
        mean = membership[..., None] * (mean * latents.used)[:, :-1]
        squares = membership[..., None, None] * squares[:, :-1]
        return Bank(mean.float(), squares.float(), latents.prior.kernel())

    @torch.no_grad()
    def banks(self) -> dict[str, Bank]:
        """The encoder sees the parameters, but does not train them."""
        model = self.generative
        banks = {} if model.shared is None else {model.shared.name: self._shared_bank(model.shared)}
        return banks if model.clusters is None else banks | {model.clusters.name: self._cluster_bank(model.clusters)}

    def encode(self, window: Window, banks: dict[str, Bank], own: Tensor | None = None) -> dict[str, Potentials]:
        """``own`` is what bursts and drift add to the log rates, where that is known."""
        with torch.no_grad():
            offset = self.variational.baseline.mean.float()[:, None]
            if known := self.generative.n_covariates:
                offset = offset + self.variational.shared_loadings.mean[:, 0, :known].float() @ window.covariates.T
            emissions = self.generative.emissions_by_rows()
        readout = Readout(window, offset.detach() if own is None else offset + own, emissions, list(banks.values()))
        return dict(zip(banks, self.encoder(window, readout), strict=True))

    def _with_kernel(self, term: Term, latents: Latents | None, chain: int) -> Term:
        if latents is None or not term.process.size:
            return term
        kernel = trees.mapped(latents.prior.kernel(), lambda values: values[chain, None, : term.process.size].clone())
        return term._replace(process=term.process._replace(kernel=kernel, better_kernel=kernel))

    def _exported_cluster(self, term: Term, rows: Tensor, label: int) -> Term:
        used = slice(max(term.process.size - 1, 0))
        mean = self.variational.loadings.mean[rows[term.rows], label]
        covariance = self.variational.loadings.covariance()[rows[term.rows]]
        pinned = min(term.process.size, 1)
        term = term._replace(
            loadings=pad(mean[:, used], (pinned, 0), value=1.0),
            covariance=pad(covariance[:, used, used], (pinned, 0, pinned, 0)),
        )
        return self._with_kernel(term, self.generative.clusters, label)

    def _exported(self, part: Part, first_label: int) -> State:
        rows, state = part
        guide = self.variational
        emission = state.neurons.emission
        for own_rows, learned in self.generative.emissions_by_rows():
            if type(learned.likelihood) is type(emission.likelihood):
                emission = learned.take(torch.searchsorted(own_rows, rows))
        neurons = state.neurons._replace(
            baseline=guide.baseline.mean[rows], baseline_variance=guide.baseline.variance()[rows], emission=emission
        )
        shared = state.shared
        if shared is not None:
            used = slice(shared.loadings.shape[1])
            covariance = guide.shared_loadings.covariance()[rows, used, used]
            shared = shared._replace(loadings=guide.shared_loadings.mean[rows, 0, used], covariance=covariance)
            shared = self._with_kernel(shared, self.generative.shared, int(self.generative.block[rows[0]]))
        clusters = (self._exported_cluster(term, rows, label) for label, term in enumerate(state.clusters, first_label))
        return coupling.improve(state._replace(neurons=neurons, shared=shared, clusters=tuple(clusters)))

    @torch.no_grad()
    def export(self, parts: Sequence[Part]) -> list[Part]:
        """The parts that this pair was made from, with the parameters that it has learned, and their old latents.

        One without latents stays as it was, since windows know nothing of its neurons' bursts.
        """
        result = []
        first_label = 0
        for part in parts:
            result.append(Part(part.rows, self._exported(part, first_label)) if part.state.has_latents else part)
            first_label += len(part.state.clusters)
        return result
