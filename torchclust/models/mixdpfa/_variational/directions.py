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
from torchclust._utils import parallel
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
_SETTLED = 0.02  # the relative change of the spread in a step
_NEGLIGIBLE = 1e-3  # a probability
_CELLS = 1 << 17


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


def loadings(data: Counts, state: State, exact: bool = True) -> Loadings:
    """Integrate out each neuron's baseline and covariate weights."""
    shared = state.shared
    assert shared is not None
    precision, shift, _ = passes.regression(View(data, state, "shared"), shared, state.neurons, exact=exact)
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


def _diagonalised(precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and vectors. The precisions are sums in float32, so they lose nothing by being solved in that."""
    pieces = torch.from_numpy(precisions).float().tensor_split(1 + precisions.size // _CELLS)
    values, vectors = zip(*parallel.mapped(torch.linalg.eigh, pieces), strict=True)
    return torch.cat(values).double().numpy(), torch.cat(vectors).double().numpy()


class Placement:
    """Each neuron in each population, with its gain and loading integrated out.

    ``centres`` has the shape (neurons, clusters, shared). Their uncertainty multiplies spread^2 by the ``widening``.
    ``gain_prior`` is the mean and the standard deviation of the log gains; with the latter zero, all gains are one.

    On the axes that diagonalise a potential, with its curvature ``h`` and its shift ``s``, a prior ``N(m, v)`` has the
    log evidence ``((2 m s - h m^2 + v s^2) / (1 + v h) - log(1 + v h)) / 2``.
    """

    def __init__(
        self,
        found: Loadings,
        centres: np.ndarray,
        widening: np.ndarray,
        spread: np.ndarray,
        gain_prior: tuple[float, float],
    ) -> None:
        curvature, self._axes = _diagonalised(found.precision * (spread * spread[:, None]))
        self._curvature = curvature.clip(0)
        self._shift = ((found.shift * spread)[:, None] @ self._axes)[:, 0]
        self._centres = (centres / spread) @ self._axes
        self._widening = widening
        self._spread = spread
        typical = math.sqrt((centres**2).sum(2).mean() + spread @ spread)
        self._gains = found.length[:, None] / typical * _GAIN_NODES if gain_prior[1] else np.ones((len(centres), 1))
        pieces = np.array_split(np.arange(len(centres)), 1 + centres.size * len(_GAIN_NODES) // _CELLS)
        log_weights = np.concatenate(list(parallel.mapped(self._given_gains, pieces)))
        if gain_prior[1]:
            step = math.log(_GAIN_NODES[1] / _GAIN_NODES[0])
            log_weights += norm.logpdf(np.log(self._gains), *gain_prior)[:, None] + math.log(step)
        self.log_evidence = logsumexp(log_weights, axis=2)
        self._weights = np.exp(log_weights - self.log_evidence[..., None])
        self.log_gain = self._weights @ np.log(self._gains)[..., None] ** np.array([1, 2])  # its two moments

    def _given_gains(self, rows: np.ndarray) -> np.ndarray:
        """The (rows, clusters, gains) log evidence."""
        gain = self._gains[rows, None]
        centres = self._centres[rows]
        curvature = self._curvature[rows, None]
        shift = self._shift[rows, None]
        variance = gain**2 * self._widening[rows, :, None]
        narrowing = variance.reshape(len(rows), -1, 1) * curvature
        narrowing += 1
        volume = np.log(narrowing, dtype=np.float32) @ np.ones(narrowing.shape[2], np.float32)
        shrinking = np.reciprocal(narrowing, out=narrowing).reshape(*variance.shape, -1)
        terms = np.stack(np.broadcast_arrays(centres * shift, curvature * centres**2, shift**2), -1)
        crossed, of_centres, of_shift = np.moveaxis(shrinking @ terms, -1, 0)
        return (2 * gain * crossed - gain**2 * of_centres + variance * of_shift - volume.reshape(variance.shape)) / 2

    def deviations(self, rows: np.ndarray, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some pairs of a neuron and a cluster, the (pairs, shared) means of ``e`` and of its square."""
        gain = self._gains[rows, :, None]
        weights = self._weights[rows, clusters, :, None]
        widening = self._widening[rows, clusters, None, None]
        curvature = self._curvature[rows, None]
        axes = self._axes[rows].mT
        narrowing = 1 + gain**2 * widening * curvature
        gradient = self._shift[rows, None] - curvature * gain * self._centres[rows, clusters, None]
        mean = (gain * widening * gradient / narrowing) @ axes
        variance = ((weights / narrowing).sum(1, keepdims=True) @ axes**2)[:, 0]
        square = (weights * mean**2 / widening).sum(1) + variance
        return self._spread * (weights * mean).sum(1), self._spread**2 * square


def memberships(
    found: Loadings, labels: np.ndarray, log_prior: np.ndarray, frozen: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Learn the spread by EM, from these labels and (neurons, clusters) priors. Return the posteriors, and the gains.

    Each neuron is weighed against centres that leave it out. The centres stay those of the given members, because on a
    continuum they would otherwise wander.
    """
    chance = given = np.eye(labels.max() + 1)[labels]
    unit = found.divided(found.length)
    direction = unit.mean
    posterior_variance = np.diagonal(unit.covariance, axis1=1, axis2=2).mean(0)
    residuals = unit.mean - (chance.T @ unit.mean / chance.sum(0)[:, None])[labels]
    spread = np.sqrt((residuals**2).mean(0) + posterior_variance)
    gain_prior = float(np.log(found.length).mean()), float(np.log(found.length).std() + 0.1)
    others = given.sum(0) - given
    for _ in range(_EM_STEPS):
        shares = given[..., None] * direction[:, None]
        pseudo_count = (spread**2).sum() / (unit.mean**2).sum(1).mean()  # of the centres' prior
        centres = (shares.sum(0) - shares) / (others + pseudo_count)[..., None]
        placed = Placement(found, centres, 1 + 1 / (others + pseudo_count), spread, gain_prior)
        chance = given if frozen else softmax(placed.log_evidence + log_prior, axis=1)
        pairs = np.nonzero((chance > _NEGLIGIBLE) | (given > 0))
        deviation, square = placed.deviations(*pairs)
        direction = (centres[pairs] + deviation)[given[pairs] > 0]
        before = spread
        spread = np.sqrt(chance[pairs] @ square / len(labels))
        log_gain = (chance[..., None] * placed.log_gain).sum(1)
        level, square = log_gain.mean(0)
        gain_prior = float(level), math.sqrt(max(square - level**2, 0.01))
        if np.abs(np.log(spread / before)).mean() < _SETTLED:
            break
    return chance, np.exp(log_gain[:, 0] - gain_prior[0])
