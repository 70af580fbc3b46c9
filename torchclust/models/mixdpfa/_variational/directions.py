"""The mixture over shared loadings, given the shared factors.

A neuron's data then reduce to one Gaussian potential on its loading c. In population k,

    c = gain * (centre_k + e),    e ~ N(0, spread^2),    centre_k ~ N(0, centre_prior),

so that populations differ in the direction of their loadings, and a weakly loaded neuron is not at home anywhere.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from torchclust._loops.mixture import relabel
from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import passes
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import BASELINE_SD, State

_WARM_UP = 30
_KEPT = 20
_THINNING = 2
_FIRST_CLUSTERS = 12
_GAIN_NODES = np.exp(np.linspace(-1.0, 1.0, 11))  # the quadrature over a gain, relative to the loading's length
_EM_STEPS = 8
_CELLS = 1 << 22


class Loadings(NamedTuple):
    """What the data say of each neuron's loading, in units in which every factor has variance one."""

    precision: np.ndarray  # (neurons, shared, shared): of the potential
    shift: np.ndarray  # (neurons, shared)
    mean: np.ndarray  # (neurons, shared): of the posterior
    covariance: np.ndarray  # (neurons, shared, shared)
    factor_correlation: np.ndarray  # (shared, shared)
    renewal: np.ndarray  # (shared,): the share of each factor's variance that is new in each bin

    @property
    def length(self) -> np.ndarray:
        """(neurons,) the root of the expected squared length."""
        return np.sqrt((self.mean**2).sum(1) + np.trace(self.covariance, axis1=1, axis2=2))

    def take(self, rows: np.ndarray) -> Loadings:
        parts = self.precision[rows], self.shift[rows], self.mean[rows], self.covariance[rows]
        return Loadings(*parts, self.factor_correlation, self.renewal)

    def divided(self, gains: np.ndarray) -> Loadings:
        """The same about each loading over its gain."""
        vector = gains[:, None]
        matrix = gains[:, None, None] ** 2
        parts = self.precision * matrix, self.shift * vector, self.mean / vector, self.covariance / matrix
        return Loadings(*parts, self.factor_correlation, self.renewal)

    def weighted(self, power: float) -> Loadings:
        """The same with each factor scaled by a power of its renewal, so that slow ones count for less."""
        weight = self.renewal**power
        square = weight[:, None] * weight
        parts = self.precision / square, self.shift / weight, self.mean * weight, self.covariance * square
        return Loadings(*parts, self.factor_correlation, self.renewal)

    def decorrelated(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and covariances on axes along which the inner product of two loadings is that of their signals."""
        power, axes = np.linalg.eigh(self.factor_correlation)
        basis = axes * np.sqrt(power.clip(1e-8))
        return self.mean @ basis, basis.T @ self.covariance @ basis


def factor_moments(data: Counts, state: State) -> torch.Tensor:
    """The covariance of the shared factors over the observed bins."""
    assert state.shared is not None
    paths = state.shared.process.paths[torch.from_numpy(data.store.any_observed[data.bins]).to(data.device)]
    return torch.atleast_2d(paths.T.cov(correction=0)) + 1e-8 * torch.eye(state.n_shared, device=data.device)


def loadings(data: Counts, state: State) -> Loadings:
    """Integrate out each neuron's baseline and covariate weights."""
    shared = state.shared
    assert shared is not None
    precision, shift, _ = passes.regression(View(data, state, "shared"), shared, state.neurons, exact=True)
    known = shared.n_known
    own = slice(0, known + 1)
    rest = slice(known + 1, None)
    prior_sd = torch.nn.functional.pad(shared.prior_sd[:known], (1, 0), value=BASELINE_SD)
    shift[:, 0] += state.baseline_prior / BASELINE_SD**2
    explained = torch.linalg.solve(precision[:, own, own] + torch.diag(prior_sd**-2), precision[:, own, rest]).mT
    shift = shift[:, rest] - (explained @ shift[:, own, None])[..., 0]
    precision = precision[:, rest, rest] - explained @ precision[:, own, rest]
    moments = factor_moments(data, state)
    sd = moments.diagonal().sqrt()
    square = sd[:, None] * sd
    mean = shared.loadings[:, known:] * sd
    covariance = shared.covariance[:, known:, known:] * square
    parts = (
        precision / square,
        shift / sd,
        mean,
        covariance,
        moments / square,
        1 - shared.process.kernel.decay.flatten() ** 2,
    )
    return Loadings(*(part.cpu().numpy() for part in parts))


def sample_partitions(
    found: Loadings, share: float, opening: np.ndarray, offset: float, rng: np.random.Generator
) -> np.ndarray:
    """Return (samples, neurons) labels from a Gibbs chain, with the gains and the spread held still.

    The gains are the loadings' lengths. The squared spread is this share of their directions' variance along a typical
    axis. ``opening`` and ``offset`` are as in ``relabel``.
    """
    found = found.divided(found.length)
    count, size = found.mean.shape
    middle = found.mean.mean(0)
    variance = found.mean.var(0) + np.diagonal(found.covariance, axis1=1, axis2=2).mean(0)
    spread = math.sqrt(share * (variance**2).sum() / variance.sum())
    start = (found.mean - middle) / spread
    centre_prior = np.maximum(variance / spread**2, 1e-9)
    curvature, axes = np.linalg.eigh(found.precision * spread**2)
    curvature = curvature.clip(0)
    shift = (spread * (found.shift - found.precision @ middle)[:, None] @ axes)[:, 0]
    seeds = min(_FIRST_CLUSTERS, max(count // 2, 1), 1 + int(np.isfinite(opening[1:]).sum()))
    widening = np.sqrt(1 + curvature)
    samples = []
    drawn = np.ascontiguousarray(start)
    labels = (start @ start[rng.choice(count, seeds, replace=False)].T).argmax(1)
    for sweep in range(_WARM_UP + _KEPT * _THINNING):
        slots = min(len(opening), int(labels.max()) + 4)  # room for a few more, however many there are
        tallies = relabel(drawn, labels, centre_prior, opening[:slots], float(offset), int(rng.integers(2**62)))
        centre_variance = 1 / (tallies[:, :1] + 1 / centre_prior)
        of_centres, of_loadings = rng.standard_normal((2, count, size))  # as many, whatever the labels are
        centres = centre_variance * tallies[:, 1:] + np.sqrt(centre_variance) * of_centres[:slots]
        along_axes = (shift + (centres[labels, None] @ axes)[:, 0] + widening * of_loadings) / (1 + curvature)
        drawn = (axes @ along_axes[..., None])[..., 0]
        if sweep >= _WARM_UP and sweep % _THINNING == 0:
            samples.append(labels.copy())
    return np.array(samples)


class Placement(NamedTuple):
    """Each neuron in each population, with its gain and loading integrated out."""

    log_evidence: np.ndarray  # (neurons, clusters)
    log_gain: np.ndarray  # (neurons, clusters, 2): its first and second moment
    direction: np.ndarray  # (neurons, clusters, shared): the mean of centre + e
    scatter: np.ndarray  # (neurons, clusters, shared): the mean of e^2


def place(
    found: Loadings, centres: np.ndarray, widening: np.ndarray, spread: np.ndarray, gain_prior: tuple[float, float]
) -> Placement:
    """Weigh (neurons, clusters, shared) centres. Their uncertainty multiplies spread^2 by the ``widening``.

    ``gain_prior`` is the mean and the standard deviation of the log gains. With the latter zero, all gains are one.
    """
    pieces = 1 + centres.size * len(_GAIN_NODES) // _CELLS
    parts = [
        _place(found.take(rows), centres[rows], widening[rows], spread, gain_prior)
        for rows in np.array_split(np.arange(len(centres)), pieces)
    ]
    return Placement(*map(np.concatenate, zip(*parts, strict=True)))


def _place(
    found: Loadings, centres: np.ndarray, widening: np.ndarray, spread: np.ndarray, gain_prior: tuple[float, float]
) -> Placement:
    """Arrays have the axes (neurons, clusters, gains, shared), on the axes that diagonalise each potential."""
    curvature, axes = np.linalg.eigh(found.precision * spread * spread[:, None])
    curvature = curvature.clip(0)[:, None, None]
    shift = ((found.shift * spread)[:, None] @ axes)[:, None]
    typical = math.sqrt((centres**2).sum(2).mean() + spread @ spread)
    nodes = found.length[:, None] / typical * _GAIN_NODES if gain_prior[1] else np.ones((len(centres), 1))
    gain = nodes[:, None, :, None]
    mean = gain * ((centres / spread) @ axes)[:, :, None]
    variance = gain**2 * widening[..., None, None]
    gradient = shift - curvature * mean
    narrowing = 1 + variance * curvature
    log_weight = (mean * (shift + gradient) + variance * gradient**2 / narrowing - np.log(narrowing)).sum(3) / 2
    log_gain = np.log(gain[..., 0])
    if gain_prior[1]:
        step = math.log(_GAIN_NODES[1] / _GAIN_NODES[0])
        log_weight += norm.logpdf(log_gain, *gain_prior) + math.log(step)
    weight = softmax(log_weight, axis=2)[..., None]
    deviation = (variance * gradient / narrowing / gain) @ axes.mT[:, None]
    posterior_variance = (weight * widening[..., None, None] / narrowing).sum(2) @ (axes**2).mT
    return Placement(
        logsumexp(log_weight, axis=2),
        (weight * np.stack([log_gain, log_gain**2], -1)).sum(2),
        centres + spread * (weight * deviation).sum(2),
        spread**2 * ((weight * deviation**2).sum(2) + posterior_variance) / widening[..., None],
    )


def memberships(
    found: Loadings, labels: np.ndarray, log_prior: np.ndarray, frozen: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Learn the spread by EM, from these labels and (neurons, clusters) priors. Return the posteriors, and the gains.

    Each neuron is weighed against centres that leave it out. The centres stay those of the given members, because on a
    continuum they would otherwise wander.
    """
    chance = given = np.eye(labels.max() + 1)[labels]
    unit = found.divided(found.length)
    direction = np.broadcast_to(unit.mean[:, None], (*chance.shape, unit.mean.shape[1]))
    posterior_variance = np.diagonal(unit.covariance, axis1=1, axis2=2).mean(0)
    residuals = unit.mean - (chance.T @ unit.mean / chance.sum(0)[:, None])[labels]
    spread = np.sqrt((residuals**2).mean(0) + posterior_variance)
    gain_prior = float(np.log(found.length).mean()), float(np.log(found.length).std() + 0.1)
    others = given.sum(0) - given
    for _ in range(_EM_STEPS):
        shares = given[..., None] * direction
        pseudo_count = (spread**2).sum() / (unit.mean**2).sum(1).mean()  # of the centres' prior
        centres = (shares.sum(0) - shares) / (others + pseudo_count)[..., None]
        placed = place(found, centres, 1 + 1 / (others + pseudo_count), spread, gain_prior)
        chance = given if frozen else softmax(placed.log_evidence + log_prior, axis=1)
        direction = placed.direction
        spread = np.sqrt((chance[..., None] * placed.scatter).sum(1).mean(0))
        log_gain = (chance[..., None] * placed.log_gain).sum(1)
        level, square = log_gain.mean(0)
        gain_prior = float(level), math.sqrt(max(square - level**2, 0.01))
    return chance, np.exp(log_gain[:, 0] - gain_prior[0])
