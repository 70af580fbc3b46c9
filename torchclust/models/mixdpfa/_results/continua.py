"""The populations that are pieces of one continuum, and the order of the neurons along it."""

from __future__ import annotations

import numpy as np
import torch

from torchclust.models.mixdpfa._results import courses
from torchclust.models.mixdpfa._search import borders
from torchclust.models.mixdpfa.state import State


def directions(state: State) -> np.ndarray:
    """(neurons, latents) unit vectors, whose inner products are the correlations of the neurons' fitted signals."""
    terms = [term for term in state.terms if term.process.size]
    loadings = terms[0].loadings.new_zeros(len(state.labels), sum(term.process.size for term in terms))
    for term, columns in zip(terms, loadings.split([term.process.size for term in terms], 1), strict=True):
        columns[term.rows] = term.loadings[:, term.n_known :]
    return torch.nn.functional.normalize(loadings @ courses.signal_axes(terms)[0], dim=1).numpy()


def of_clusters(state: State) -> np.ndarray:
    """(clusters,) numbers that the pieces of one continuum share. Only graded populations can be such pieces."""
    numbers = np.arange(len(state.clusters))
    if len(graded := [label for label in numbers.tolist() if courses.is_graded(state, label)]) > 1:
        labels = state.labels.numpy()
        inside = np.isin(labels, graded)
        numbers[graded] = len(numbers) + borders.continua(
            directions(state)[inside], np.searchsorted(graded, labels[inside])
        )
    return numbers


def along(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """An order of some directions by their angle on two principal components. Each piece stays together.

    It begins after the widest gap between two pieces, which on an open arc is where that ends.
    """
    centred = points - points.mean(0)
    axes = np.linalg.svd(centred, full_matrices=False)[2][:2]
    axes *= np.sign(axes.sum(1, keepdims=True))
    places = centred @ axes.T @ np.array([1, 1j])[: len(axes)]
    pieces = np.unique(labels, return_inverse=True)[1]
    centres = np.angle(np.eye(pieces.max() + 1)[pieces].T @ places)
    around = np.sort(centres)
    first = around[np.diff(around, prepend=around[-1] - 2 * np.pi).argmax()]
    return np.lexsort((np.angle(places * np.exp(-1j * centres[pieces])), (centres[pieces] - first) % (2 * np.pi)))
