"""The populations' activity bin by bin, from the past alone: an extended Kalman filter over each part's latents."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import block_diag

from torchclust._utils.errors import InputError
from torchclust._utils.types import Unchecked
from torchclust.data._activity import KINDS
from torchclust.models.mixdpfa._results.details import Details, Population
from torchclust.models.mixdpfa.state import Part, State

_NEWTON_STEPS = 2
_LONGEST_STEP = 1.5  # in any neuron's log rate; a burst would otherwise overshoot


class _Filter:
    """Bursts and drift are not followed. They count as more noise in each bin."""

    def __init__(self, parts: Sequence[Part], populations: list[Population]) -> None:
        part = parts[populations[0].part]
        self.rows = part.rows.numpy()
        state = part.state
        self._emission = state.neurons.emission
        terms = [term for term in state.terms if term.process.size]
        chains = [term.process.joined().kernel.chain() for term in terms]
        self._transition, self._noise, self._initial = (
            block_diag(*(chain[field][0].numpy() for chain in chains)) for field in range(3)
        )
        starts = np.cumsum([0, *(chain.transition.shape[1] for chain in chains)])
        columns = {id(term): start + np.arange(term.process.size) for term, start in zip(terms, starts, strict=False)}
        self._loadings = np.zeros((len(self.rows), starts[-1]))
        for term in terms:
            self._loadings[np.ix_(term.rows.numpy(), columns[id(term)])] = term.loadings[:, term.n_known :].numpy()
        self._courses = np.zeros((len(populations), starts[-1]))
        for weights, population in zip(self._courses, populations, strict=True):
            own = [columns[id(term)] for term in population.terms(parts) if term.process.size]
            weights[np.concatenate([starts[:0], *own])] = population.course.weights.numpy()
        self._levels = np.array([population.course.level for population in populations])
        self._weights = None if state.shared is None else state.shared.loadings[:, : state.shared.n_known].numpy()
        self._baselines, self._own_variance = _own_moments(state)
        self.reset()

    def reset(self) -> None:
        self._mean = np.zeros(len(self._initial))
        self._covariance = self._initial

    def step(self, counts: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        loadings = self._loadings
        seen = torch.from_numpy(1.0 * ~np.isnan(counts))[:, None]
        values = torch.from_numpy(np.nan_to_num(counts))[:, None]
        offset = self._baselines + (0 if self._weights is None else self._weights @ covariates)
        mean, covariance = self._mean, self._covariance
        prior_precision = np.linalg.inv(covariance)
        for _ in range(_NEWTON_STEPS):
            variance = self._own_variance + (loadings @ covariance * loadings).sum(1)
            moments = (torch.from_numpy(part)[:, None] for part in (offset + loadings @ mean, variance))
            expectation = self._emission.expect(values, seen, *moments)
            gradient, curvature = expectation.gradient[:, 0].numpy(), expectation.curvature[:, 0].numpy()
            trust = 1 / (1 + curvature * self._own_variance)
            covariance = np.linalg.inv(prior_precision + loadings.T * (trust * curvature) @ loadings)
            change = covariance @ (trust * gradient @ loadings - prior_precision @ (mean - self._mean))
            mean = mean + change / max(1.0, np.abs(loadings @ change).max() / _LONGEST_STEP)
        self._mean = self._transition @ mean
        self._covariance = self._transition @ covariance @ self._transition.T + self._noise
        return self._courses @ mean - self._levels


def _own_moments(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance over time of each neuron's baseline, bursts and drift."""
    mean = state.neurons.baseline.clone()
    variance = torch.zeros_like(mean)
    for own in (each for each in (state.neurons.bursts, state.drift) if each is not None and each.has.any()):
        paths = own.process.mean[..., 0].double()
        mean += own.per_neuron(paths.mean(1))
        variance += own.per_neuron(paths.var(1, correction=0) + own.process.covariance[..., 0, 0].mean(1))
    return mean.numpy(), variance.numpy()


class Stream:
    """From ``MixDPFA.stream``. It follows the fit's populations through new data as they come.

    Attributes
    ----------
    populations : array of shape (populations,)
        Their labels, as in ``findings.courses``.
    """

    def __init__(self, details: Details) -> None:
        line = details.timeline
        if line.decay_time is not None:
            raise InputError(
                f"This fit is of {KINDS[line.kind]}, which is deconvolved from later frames too. "
                "To follow imaging live, deconvolve it online, and fit that activity."
            )
        if details.preparation.lags is not None or details.preparation.correlations == "noise":
            raise InputError("A fit with max_lag or correlations='noise' cannot be followed live. Fit without them.")
        found = {label: each for label, each in enumerate(details.populations) if each is not None}
        self.populations = np.array(list(found), np.int64)
        self._scale = np.ones(len(line.mean_counts)) if line.scale is None else line.scale
        self._scaling = details.scaling
        self._filters = []
        for number, part in enumerate(details.parts):
            own = [label for label, each in found.items() if each.part == number]
            if own and part.state.has_latents:
                places = np.searchsorted(self.populations, own)
                self._filters.append((places, _Filter(details.parts, [found[label] for label in own])))

    def reset(self) -> None:
        """Forget the past, as at the start of a trial."""
        for _, each in self._filters:
            each.reset()

    def step(self, counts: Unchecked, covariates: Unchecked = ()) -> np.ndarray:
        """Take the next bin, and return the (populations,) activity in it.

        Parameters
        ----------
        counts
            (neurons,) in the order of the fit. NaN or a masked entry is unobserved.
        covariates
            (covariates,) in this bin, if the fit has any.
        """
        values = np.ma.filled(np.ma.asarray(counts, np.float64), np.nan)
        known = np.asarray(covariates, np.float64).ravel()
        if values.shape != self._scale.shape or np.isinf(values).any() or (values < 0).any():
            raise InputError(f"Give one bin as {len(self._scale)} counts, each zero or more, or NaN if unobserved.")
        if len(known) != self._scaling.shape[1] or not np.isfinite(known).all():
            raise InputError(f"The fit has {self._scaling.shape[1]} covariates. Give this bin's value of each.")
        values = values / self._scale
        known = (known - self._scaling[0]) / self._scaling[1]
        result = np.zeros(len(self.populations))
        with torch.inference_mode():
            for places, each in self._filters:
                result[places] = each.step(values[each.rows], known)
        return result
