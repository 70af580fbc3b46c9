"""Priors over partitions: how many clusters there are, and how large.

Each prior has a partition form, which searches and samplers use, and a stick-breaking form, which the
Pyro models and guides use.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, logsumexp

from torchclust._utils.errors import InputError, check_choice, check_integer, check_positive

__all__ = ["MFM", "DirichletProcess", "FiniteDirichlet"]


class _Prior(ABC):
    """A Gibbs-type prior: ``p(partition) = V(items, clusters) * product of w(size)``."""

    @property
    @abstractmethod
    def _join_offset(self) -> float:
        """An item joins a cluster with a weight of its size plus this."""

    @abstractmethod
    def _log_v(self, items: int, clusters: int) -> float: ...

    @abstractmethod
    def _log_w(self, sizes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _sticks(self, clusters: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first sticks, as a mixture over the number of components.

        Returns each option's log probability (options,), and both Beta parameters (options, clusters).
        A second parameter of zero means that the stick takes all that is left.
        """

    def log_prob(self, sizes: Sequence[float] | np.ndarray) -> float:
        """Return the log probability of one partition whose clusters have these sizes."""
        sizes = np.asarray(sizes, dtype=np.float64)
        sizes = sizes[sizes > 0]
        return self._log_v(round(sizes.sum()), len(sizes)) + float(self._log_w(sizes).sum()) if len(sizes) else 0.0

    def _log_open(self, items: int, clusters: int) -> float:
        """The log weight with which one of ``items`` opens a cluster beside ``clusters`` others."""
        before = self._log_v(items, max(clusters, 1))
        after = self._log_v(items, clusters + 1)
        return after - before + float(self._log_w(np.ones(1))[0]) if after > -math.inf else after

    def _stick_posterior(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As ``_sticks``, given the items in each stick; the weights sum to the labels' probability."""
        log_weight, taken, left = self._sticks(len(sizes))
        later = np.maximum(sizes.sum() - sizes.cumsum(), 0)
        free = np.where(left > 0, left, 1.0)
        evidence = np.where(left > 0, betaln(taken + sizes, free + later) - betaln(taken, free), 0.0)
        return log_weight + evidence.sum(1), taken + sizes, np.where(left > 0, left + later, 0.0)


class _Finite(_Prior):
    """Symmetric Dirichlet weights over a number of components that may itself be random."""

    concentration: float

    @abstractmethod
    def _components(self, least: int) -> tuple[np.ndarray, np.ndarray]:
        """The possible numbers of components from ``least`` up, and their log probabilities."""

    @property
    def _join_offset(self) -> float:
        return self.concentration

    def _log_v(self, items: int, clusters: int) -> float:
        return _finite_log_v(self, items, clusters)

    def _log_w(self, sizes: np.ndarray) -> np.ndarray:
        return gammaln(sizes + self.concentration) - gammaln(self.concentration)

    def _sticks(self, clusters: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        components, log_weight = self._components(clusters)
        left = (components[:, None] - np.arange(1, clusters + 1)) * self.concentration
        return log_weight, np.full_like(left, self.concentration, dtype=np.float64), left


@lru_cache(maxsize=1 << 14)
def _finite_log_v(prior: _Finite, items: int, clusters: int) -> float:
    """V_n(t) of Miller and Harrison (2018)."""
    components, log_weight = prior._components(clusters)
    total = components * prior.concentration
    terms = gammaln(components + 1) - gammaln(components - clusters + 1) + gammaln(total) - gammaln(total + items)
    return float(logsumexp(terms + log_weight)) if len(components) else -math.inf


@dataclass(frozen=True)
class MFM(_Finite):
    """The mixture of finite mixtures: the number of components is finite, and has a prior of its own.

    Parameters
    ----------
    components
        A number is the success probability of a geometric distribution on 1, 2, ... A sequence holds the
        probabilities of 1, 2, ... components, such as ``scipy.stats.poisson(4).pmf(range(50))``.
    concentration
        Of the symmetric Dirichlet distribution of the weights.

    Examples
    --------
    >>> round(math.exp(MFM([0.5, 0.5]).log_prob([1, 1])), 4)
    0.1667
    """

    components: float | Sequence[float] = 0.2
    concentration: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "concentration", check_positive("concentration", self.concentration))
        weights = np.asarray(self.components, dtype=np.float64)
        geometric = weights.ndim == 0 and 1e-3 <= weights < 1
        if not geometric and not (weights.ndim == 1 and (weights >= 0).all() and 0 < weights.sum() < math.inf):
            raise InputError("components must be a probability from 0.001 to below 1, or a list of probabilities.")
        object.__setattr__(self, "components", float(weights) if geometric else tuple(weights.tolist()))

    def _components(self, least: int) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self.components, float):
            rate = -math.log1p(-self.components)
            counts = np.arange(least, least + int((40 + 3 * least) / rate) + 2)
            return counts, math.log(self.components) - rate * (counts - 1)
        weights = np.asarray(self.components) / np.sum(self.components)
        counts = np.flatnonzero(weights) + 1
        return counts[counts >= least], np.log(weights[counts[counts >= least] - 1])


@dataclass(frozen=True)
class FiniteDirichlet(_Finite):
    """A known number of components, some of which may stay empty.

    Parameters
    ----------
    n_components
        The most clusters that there can be.
    concentration
        Of the symmetric Dirichlet distribution of the weights.
    """

    n_components: int
    concentration: float = 1.0

    def __post_init__(self) -> None:
        check_integer("n_components", self.n_components, 1)
        object.__setattr__(self, "n_components", int(self.n_components))
        object.__setattr__(self, "concentration", check_positive("concentration", self.concentration))

    def _components(self, least: int) -> tuple[np.ndarray, np.ndarray]:
        counts = np.array([self.n_components] if least <= self.n_components else [], dtype=np.int64)
        return counts, np.zeros(len(counts))


@dataclass(frozen=True)
class DirichletProcess(_Prior):
    """Infinitely many components, so that the number of clusters grows with the number of items.

    Parameters
    ----------
    concentration
        The weight with which an item opens a new cluster.
    """

    concentration: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "concentration", check_positive("concentration", self.concentration))

    @property
    def _join_offset(self) -> float:
        return 0.0

    def _log_v(self, items: int, clusters: int) -> float:
        alpha = self.concentration
        return clusters * math.log(alpha) + math.lgamma(alpha) - math.lgamma(alpha + items)

    def _log_w(self, sizes: np.ndarray) -> np.ndarray:
        return gammaln(sizes)

    def _sticks(self, clusters: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(1), np.ones((1, clusters)), np.full((1, clusters), self.concentration)


_KINDS: dict[str, Any] = {"mfm": MFM, "dp": DirichletProcess, "finite": FiniteDirichlet}


def _resolve(prior: Any, n_clusters: int | None = None) -> _Prior:
    """Turn a name, a prior or a stored description into a prior."""
    if isinstance(prior, dict):
        check_choice("the prior's kind", prior.get("kind"), _KINDS)
        try:
            prior = _KINDS[prior["kind"]](**{name: value for name, value in prior.items() if name != "kind"})
        except TypeError as error:
            raise InputError(f"prior={prior} cannot be used: {error}. Use the arguments of that prior.") from error
    if not isinstance(prior, _Prior):
        check_choice("prior", prior, _KINDS)
        if prior == "finite" and n_clusters is None:
            raise InputError("prior='finite' needs a number of components. Give n_clusters, or FiniteDirichlet(k).")
        prior = FiniteDirichlet(n_clusters or 1) if prior == "finite" else _KINDS[prior]()
    if n_clusters is not None and prior._log_v(n_clusters, n_clusters) == -math.inf:
        raise InputError(f"{prior} does not allow {n_clusters} clusters. Ask for fewer, or widen the prior.")
    return prior


def _describe(prior: Any) -> dict[str, Any]:
    """The inverse of ``_resolve``, in plain values."""
    return {"kind": next(name for name, kind in _KINDS.items() if isinstance(prior, kind)), **asdict(prior)}
