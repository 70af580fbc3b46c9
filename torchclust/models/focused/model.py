"""The definition of the focused mixture: its Pyro model and its guide."""

from __future__ import annotations

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust.inference._guides import Positive, PositiveDefinite, parameter
from torchclust.inference._partition import partition_guide, partition_model
from torchclust.models.focused import _usage as usage
from torchclust.models.focused.state import Batch, Dictionary, NormalWishart, Scores, State


class _NormalWishart(nn.Module):
    def __init__(self, value: NormalWishart) -> None:
        super().__init__()
        self.mean = parameter(value.mean)
        self.strength = Positive(value.strength)
        self.scatter = PositiveDefinite(value.scatter)
        self.excess = Positive(value.freedom - value.mean.shape[-1])

    def value(self) -> NormalWishart:
        return NormalWishart(self.mean, self.strength(), self.scatter(), self.excess() + self.mean.shape[-1])

    def forward(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        """Draw a mean and a precision for each component and channel."""
        mean, strength, scatter, freedom = self.value()
        law = dist.Wishart(freedom.expand(shape), precision_matrix=scatter.expand(*shape, -1, -1), validate_args=False)
        precision = pyro.sample("precisions", law.to_event())
        means = dist.MultivariateNormal(
            mean.expand(*shape, -1), precision_matrix=strength[..., None, None] * precision, validate_args=False
        )
        return pyro.sample("means", means.to_event()), precision


class FocusedPair(nn.Module):
    """The site ``waveforms`` is (spikes, channels, samples): the distinct spikes, in the fit's order and scale.

    The guide's labels and scores are their closed-form optima given its other parameters.
    """

    def __init__(self, state: State, batch: Batch, kind: str) -> None:
        super().__init__()
        self.batch = batch
        self.kind = kind
        self.usage = state.usage
        self.elements = parameter(state.dictionary.elements)
        self.noise = Positive(state.dictionary.noise)
        self.base = _NormalWishart(state.base)
        self.components = _NormalWishart(state.components)
        self.base.mean.requires_grad_(False)

    def _rates(self, shapes: Tensor, inverse_scales: Tensor) -> Tensor:
        law = dist.Gamma(shapes.expand_as(self.usage.counts), inverse_scales[:, None]).mask(self.usage.present)
        return pyro.sample("rates", law.to_event()) * self.usage.present

    def model(self, observe: bool = True) -> Tensor:
        """Return the waveforms; with ``observe=False`` they are drawn, as ``Predictive`` needs."""
        values, present, sessions = self.batch
        if self.kind == "dp":
            log_weights = partition_model(
                usage.PARTITION_PRIOR, self.usage.counts.sum(0).numpy(), values.device
            ).expand(len(values), -1)
        else:
            rates = self._rates(self.usage.shapes, 1 / self.usage.odds)
            pyro.sample(
                "spikes", dist.Poisson(rates.sum(1)).to_event(), obs=sessions.bincount(minlength=len(rates)).double()
            )
            pyro.factor("point_estimates", usage.log_prior_of_estimates(self.usage, self.kind))
            log_weights = (rates + 1e-300).log()[sessions]
        labels = pyro.sample("labels", dist.Categorical(logits=log_weights).to_event())
        means, precisions = self.base(self.components.mean.shape[:2])
        root = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(precisions)))
        scores = pyro.sample("scores", dist.MultivariateNormal(means[labels], scale_tril=root[labels]).to_event())
        law = dist.Normal(scores @ self.elements.T, self.noise().sqrt()).mask(True if present is None else present)
        return pyro.sample("waveforms", law.to_event(), obs=values if observe else None)

    def guide(self, observe: bool = True) -> None:
        if self.kind == "dp":
            partition_guide(usage.PARTITION_PRIOR, self.usage.counts.sum(0).numpy(), self.elements.device)
        else:
            self._rates(self.usage.shapes + self.usage.counts, 1 + 1 / self.usage.odds)
        scores = Scores(self.batch, Dictionary(self.elements, self.noise()), self.components.value().gaussians())
        logits = scores.log_likelihood + usage.log_weights(self.usage, self.kind)[self.batch.sessions]
        labels = pyro.sample("labels", dist.Categorical(logits=logits).to_event())
        self.components(self.components.mean.shape[:2])
        roots = scores.covariance_roots(labels)
        pyro.sample(
            "scores",
            dist.MultivariateNormal(
                scores.given(labels), scale_tril=torch.linalg.cholesky(roots.mT @ roots)
            ).to_event(),
        )
