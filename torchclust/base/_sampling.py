"""The options of ``inference="mcmc"``, and the summaries that all samplers share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchclust._utils import summaries
from torchclust._utils.errors import InputError, check_choice, check_integer, listing
from torchclust.base._result import Clustering, Draws
from torchclust.mcmc._chains import Chains
from torchclust.mcmc._diagnostics import STUCK, disagreement, mixing, partition_traces

ESTIMATES = "pear", "dahl", "map"
_LARGEST_R_HAT = 1.1
_FEWEST_EFFECTIVE = 40
_SETTLED = 0.9  # the share of every chain's samples that lie in one partition
_MOST_COMPARED = 3000  # items; beyond this, matrices of pairs are out of reach


def options(given: Mapping[str, Any] | None, n_samples: int, own: Mapping[str, Any]) -> dict[str, Any]:
    """Check the ``mcmc`` argument and fill in its defaults. In ``own``, a tuple lists choices, the default first."""
    check_integer("n_samples", n_samples, 4)
    known = {"chains": 2, "warm_up": max(50, int(n_samples) // 5), "estimate": ESTIMATES, **own}
    if not isinstance(given, Mapping | None) or (unknown := sorted(set(given or ()) - set(known))):
        problem = f"has no option {listing(unknown)}" if isinstance(given, Mapping) else "must be a dict"
        raise InputError(f"mcmc {problem}. Its options are: {', '.join(known)}.")
    result = {name: default[0] if isinstance(default, tuple) else default for name, default in known.items()} | dict(
        given or {}
    )
    for name, default in known.items():
        if isinstance(default, tuple):
            check_choice(f"mcmc[{name!r}]", result[name], default)
        elif isinstance(default, int):
            check_integer(f"mcmc[{name!r}]", result[name], 0 if name == "warm_up" else 1)
            result[name] = int(result[name])
    return result


def clustering(chains: Chains, estimate: str, n_clusters: int | None = None) -> Clustering:
    draws = Draws(chains.labels(), chains.traces(), chains.progress.starts, chains.parameters())
    flat = draws.labels.reshape(-1, draws.labels.shape[2]).astype(np.int64)
    point = point_estimate(draws, estimate, n_clusters)
    together = summaries.similarity(flat) if len(point) <= _MOST_COMPARED else None
    mixed = bool(draws.traces) and not unmixed(draws)
    return Clustering(point, summaries.membership(flat, point), together, None, mixed, draws)


def _has_moved(draws: Draws) -> bool:
    """A constant trace may be all there is to the posterior, but only if some chain has changed its partition."""
    if draws.starts is None:
        return True
    return any(
        disagreement(start, sample) for start, chain in zip(draws.starts, draws.labels, strict=True) for sample in chain
    )


def diagnostics(draws: Draws) -> dict[str, dict[str, float]]:
    def of_partition(trace: np.ndarray) -> tuple[float, float]:
        return (1.0, float(trace.size)) if np.ptp(trace) == 0 and _has_moved(draws) else mixing(trace)

    def of_figure(trace: np.ndarray) -> tuple[float, float]:
        return mixing(trace) if np.ptp(trace, axis=1).all() else STUCK

    found = {name: (of_partition if name == "clusters" else of_figure)(trace) for name, trace in draws.traces.items()}
    if found:
        r_hats, sizes = zip(*map(of_partition, partition_traces(draws.labels)), strict=True)
        found["partition"] = max(r_hats), min(sizes)
    return {name: {"r_hat": r_hat, "ess": size} for name, (r_hat, size) in found.items()}


def unmixed(draws: Draws) -> list[str]:
    """Brief excursions from one partition give its traces few effective samples, and leave no doubt about it."""
    figures = diagnostics(draws)
    failing = [name for name, d in figures.items() if d["r_hat"] > _LARGEST_R_HAT or d["ess"] < _FEWEST_EFFECTIVE]
    if _has_moved(draws) and any((trace == 0).mean(1).min() >= _SETTLED for trace in partition_traces(draws.labels)):
        return [name for name in failing if name not in ("clusters", "partition")]
    return failing


def point_estimate(draws: Draws, method: str, n_clusters: int | None = None) -> np.ndarray:
    check_choice("method", method, ESTIMATES)
    samples = draws.labels.reshape(-1, draws.labels.shape[2]).astype(np.int64)
    if method == "map":
        distinct, index, visits = np.unique(
            [summaries.by_size(sample) for sample in samples], axis=0, return_index=True, return_counts=True
        )
        density = draws.traces.get("log_density", np.zeros(0)).ravel()
        return distinct[np.lexsort((density[index] if len(density) == len(samples) else index, visits))[-1]]
    if samples.shape[1] > _MOST_COMPARED:  # choose a sample by some of the items, then let all items vote
        some = samples[:, :: 1 + samples.shape[1] // _MOST_COMPARED]
        chosen = summaries.by_size(samples[summaries.dahl(some, summaries.similarity(some))])
        return chosen if method == "dahl" else summaries.by_size(summaries.membership(samples, chosen).argmax(1))
    if method == "pear":
        return summaries.consensus(samples, n_clusters)
    return summaries.by_size(samples[summaries.dahl(samples, summaries.similarity(samples))])


def without_freedom(found: Clustering, chains: Chains) -> Clustering:
    """Where there is no population, every sample would be that partition, and there is nothing to diagnose."""
    shape = chains.schedule.chains, chains.schedule.kept, len(found.labels)
    return found._replace(bound=None, draws=Draws(np.broadcast_to(found.labels.astype(np.int16), shape), {}))
