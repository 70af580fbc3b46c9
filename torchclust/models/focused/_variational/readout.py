"""From components to units, and from a fitted state to templates, assignments and imputed samples."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchclust.models.focused import _usage as usage
from torchclust.models.focused._variational import valleys
from torchclust.models.focused._variational.spikes import SpikeSet
from torchclust.models.focused.state import Batch, Scores, State


def predictive(
    spikes: SpikeSet, state: State, kind: str, places: np.ndarray | None = None
) -> Iterator[tuple[Batch, Scores, Tensor]]:
    """Minibatches of some spikes or all, with the log joint density of each spike and each component."""
    log_weights = usage.predictive_weights(state.usage, kind).log()
    prior = state.components.gaussians()
    for batch in map(spikes.read, spikes.spans() if places is None else spikes.batched(places)):
        scores = Scores(batch, state.dictionary, prior)
        yield batch, scores, scores.log_likelihood + log_weights[batch.sessions]


def filled(batch: Batch, scores: Scores, components: Tensor, state: State) -> Tensor:
    """The values, with the missing ones as these components predict them, and with no more than the usual noise."""
    if batch.present is None and batch.factors is None:
        return batch.values
    predicted = scores.given(components) @ state.dictionary.elements.T
    return predicted.lerp(batch.values, batch.weights().clamp(max=1).sqrt())


def find_units(spikes: SpikeSet, state: State, kind: str, places: np.ndarray) -> np.ndarray:
    """The unit of each component, from some spikes.

    The spikes' own projections are judged, as their scores are drawn toward a component.
    """
    features = []
    labels = []
    for batch, scores, joint in predictive(spikes, state, kind, places):
        labels.append(joint.argmax(1))
        features.append((filled(batch, scores, labels[-1], state) @ state.dictionary.elements).flatten(1))
    return valleys.units(torch.cat(features).cpu().numpy(), torch.cat(labels).cpu().numpy(), len(state.usage.shapes))


def templates(state: State, member: Tensor) -> tuple[Tensor, Tensor]:
    """Each unit's packed mean and standard deviation, from a (components, units) indicator."""
    elements, noise = state.dictionary
    mean, precision, _ = state.components.gaussians()
    shares = torch.nn.functional.normalize(member * state.usage.counts.sum(0)[:, None], p=1, dim=0).T
    shapes = mean @ elements.T
    variance = ((elements @ torch.linalg.inv(precision)) * elements).sum(-1) + noise
    centre = torch.tensordot(shares, shapes, 1)
    return centre, (torch.tensordot(shares, variance + shapes**2, 1) - centre**2).sqrt()


def impute(batch: Batch, scores: Scores, joint: Tensor, state: State) -> tuple[Tensor, Tensor]:
    """The values with the missing ones predicted, and their standard deviations."""
    values = batch.values.clone()
    sd = torch.zeros_like(batch.values)
    elements, noise = state.dictionary
    gaps = tuple(scores.gaps)
    if batch.present is not None:
        shares = joint.softmax(1)[gaps[0], :, None]
        shapes = scores.gap_mean @ elements.T
        mean = (shares * shapes).sum(1)
        variance = (shares * ((shapes - mean[:, None]) ** 2 + (scores.gap_root @ elements.T).square().sum(2))).sum(
            1
        ) + noise / (1.0 if batch.factors is None else batch.factors[batch.levels][gaps].clamp(min=1e-6))
        values[gaps] = torch.where(batch.present[gaps], values[gaps], mean)
        sd[gaps] = variance.sqrt() * ~batch.present[gaps]
    return values, sd


def amplitudes(spikes: SpikeSet, state: State, member: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(spikes,) the factor on its cluster's template that fits each best."""
    shapes = templates(state, torch.from_numpy(member))[0]
    found = []
    for span in spikes.spans():
        batch = spikes.read(span)
        own = shapes[labels[span]]
        weighted = own * batch.weights()
        found.append((weighted * batch.values).sum((1, 2)) / (weighted * own).sum((1, 2)))
    return torch.cat(found).float().numpy()
