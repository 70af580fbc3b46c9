"""The definition of the focused mixture (Wu et al., 2012): its Pyro model and its guide.

rate[session, k]      ~ Gamma(shape[k], odds[session]) where the component is present, else zero
label[spike]          ~ in proportion to its session's rates; with the prior "dp", drawn through the sticks
mean, precision       ~ normal-Wishart, per component and channel; by default, all channels count as one
scores[spike]         ~ N(mean[label], precision[label]^-1)
waveform[spike]       ~ N(dictionary @ scores, noise[session, channel])

The waveform is the recorded one, shifted back and divided by its session's gains, which are point estimates.
"""

from __future__ import annotations

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchclust.inference._guides import Pair, Positive, PositiveDefinite, parameter, picked
from torchclust.inference._sticks import StickBreaking, truncation
from torchclust.models.focused import _usage as usage
from torchclust.models.focused.state import Batch, Dictionary, NormalWishart, Scores, State, Usage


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
        with pyro.plate("clusters", shape[0], dim=-1):
            precision = pyro.sample("precisions", law.to_event(1))
            means = dist.MultivariateNormal(
                mean.expand(*shape, -1), precision_matrix=strength[..., None, None] * precision, validate_args=False
            )
            return pyro.sample("means", means.to_event(1)), precision


def template(state: State, spikes: int) -> State:
    """The model before any fit, around a first dictionary: as many components as it may need, all like the base."""
    count = truncation(usage.PARTITION_PRIOR, spikes)
    channels = state.components.mean.shape[1]
    components = NormalWishart(*(part.expand(count, channels, *part.shape) for part in state.base))
    counts = (state.usage.counts.sum(1, keepdim=True) / count).expand(-1, count)
    shapes = torch.ones_like(counts[0])
    return state._replace(components=components, usage=Usage(counts, counts >= 0, shapes, counts[:, 0].clamp(min=1)))


class FocusedPair(Pair):
    """The site ``waveforms`` is (spikes, channels, samples): the distinct spikes, in the fit's order and scale. With
    correlated noise it has one channel, which holds the samples of all.

    The guide's labels and scores are their closed-form optima given its other parameters.
    """

    def __init__(self, state: State, batch: Batch, kind: str, fitted: bool) -> None:
        super().__init__()
        self.fitted = fitted
        self.sticks = (
            StickBreaking(usage.PARTITION_PRIOR, state.usage.counts.sum(0).numpy() * fitted) if kind == "dp" else None
        )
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
        return pyro.sample("rates", law.to_event(1)) * self.usage.present

    def _log_weights(self) -> Tensor:
        """Of each spike's label."""
        if self.sticks is not None:
            return self.sticks.model()
        sessions = self.batch.sessions
        if self.fitted:
            pyro.factor("point_estimates", usage.log_prior_of_estimates(self.usage, self.kind))
        with pyro.plate("sessions", len(self.usage.counts), dim=-1):
            rates = self._rates(self.usage.shapes, 1 / self.usage.odds)
            spikes = sessions.bincount(minlength=len(self.usage.counts)).double()
            pyro.sample("spikes", dist.Poisson(rates.sum(-1)), obs=spikes)
        return (rates + 1e-300).log()[..., sessions, :]

    def model(self, observe: bool = True) -> Tensor:
        values, weights = self.batch.values, self.batch.weights()
        log_weights = self._log_weights()
        means, precisions = self.base(self.components.mean.shape[:2])
        root = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(precisions)))
        with pyro.plate("events", len(values), dim=-1):
            labels = pyro.sample("labels", dist.Categorical(logits=log_weights))
            cluster = labels if self.sticks is None else self.sticks.cluster_of(labels)
            law = dist.MultivariateNormal(picked(means, cluster, 2), scale_tril=picked(root, cluster, 3))
            scores = pyro.sample("scores", law.to_event(1))
            variance = self.noise() / torch.where(weights > 0, weights, 1.0)
            law = dist.Normal(scores @ self.elements.T, variance.sqrt()).mask(weights > 0)
            return pyro.sample("waveforms", law.to_event(2), obs=values if observe else None)

    def guide(self, observe: bool = True) -> None:
        scores = Scores(self.batch, Dictionary(self.elements, self.noise()), self.components.value().gaussians())
        logits = scores.log_likelihood + usage.log_weights(self.usage, self.kind)[self.batch.sessions]
        if self.sticks is None:
            with pyro.plate("sessions", len(self.usage.counts), dim=-1):
                self._rates(self.usage.shapes + self.usage.counts, 1 + 1 / self.usage.odds)
        else:
            possible = self.sticks.guide()
            logits = self.sticks.over_labels(logits, possible)
        self.components(self.components.mean.shape[:2])
        with pyro.plate("events", len(self.batch.values), dim=-1):
            labels = pyro.sample("labels", dist.Categorical(logits=logits))
            particles = labels.reshape(-1, labels.shape[-1])
            mean, roots = (
                torch.stack(list(map(read, particles))).flatten(0, 1).unflatten(0, labels.shape)
                for read in (scores.given, scores.covariance_roots)
            )
            law = dist.MultivariateNormal(mean, scale_tril=torch.linalg.cholesky(roots.mT @ roots))
            pyro.sample("scores", law.to_event(1))
