"""Reading mixDPFA's fits and checkpoints of formats 1 and 2."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import trees
from torchclust._utils.types import Plain
from torchclust.base._population_sampling import Posterior
from torchclust.base._result import Timeline
from torchclust.models.mixdpfa._results import continua, courses, storage, tree
from torchclust.models.mixdpfa._results.details import (
    Details,
    Guests,
    Population,
    distinct_of,
    participation_of,
    tree_of,
)
from torchclust.models.mixdpfa._results.readout import Frame
from torchclust.models.mixdpfa.state import Part, State


class _Details(NamedTuple):
    """One state held all the neurons, each in a cluster."""

    timeline: Timeline
    state: State
    frames: tuple[Frame, ...]
    covariates: Tensor
    scaling: np.ndarray
    prior: dict[str, Any]
    encoder: dict[str, Tensor] | None = None
    posterior: Posterior | None = None


def checkpoint_labels(progress: Plain, neurons: int) -> np.ndarray:
    """Such a checkpoint holds another search's progress, of which only the partition is of use."""
    if progress.get("states"):
        return progress["states"][0]["labels"].numpy()
    search = progress.get("start") or progress.get("search") or progress
    everyone = torch.arange(neurons)
    parts = [{"rows": everyone, "state": search["state"]}] if "state" in search else list(search.get("parts", ()))
    if (pool := search.get("pool")) is not None:
        parts.append({"rows": pool["rows"], "state": pool["standing"]["state"]})
    labels = np.zeros(neurons, np.int64)
    for part in parts:
        for cluster in (part["state"] or {}).get("clusters", ()):
            residents = cluster["rows"][: len(cluster["rows"]) - cluster.get("guests", 0)]
            labels[part["rows"][residents].numpy()] = labels.max() + 1
    return labels


def _renamed(stored: Plain, fetch: Callable[[Plain], np.ndarray]) -> Plain:
    """Dynamics were a flag, the likelihood was implied by the dispersion, and ``centre_sd`` was ``reach``."""
    if isinstance(stored, list):
        return [_renamed(item, fetch) for item in stored]
    if not isinstance(stored, dict):
        return stored
    result = {name: _renamed(item, fetch) for name, item in stored.items()}
    if "matern" in result:
        dynamics = {"kind": "matern" if result.pop("matern") else "ar1"}
        for kernel in result["kernel"], result["better_kernel"]:
            kernel.update(dynamics=dynamics, shape=np.zeros((*fetch(kernel["decay"]).shape, 0)))
    if "dispersion" in result:
        dispersion = result.pop("dispersion")
        kind = "poisson" if dispersion is None else "negative_binomial"
        values = np.zeros((len(fetch(result["baseline"])), 0)) if dispersion is None else fetch(dispersion)[:, None]
        result["emission"] = {"likelihood": {"kind": kind}, "parameters": values}
    result.pop("gain_sd", None)
    if "reach" in result:
        result["centre_sd"] = result.pop("reach")
    return result


def from_first(stored: Plain, fetch: Callable[[Plain], np.ndarray]) -> Details:
    """The same fit. It never faced a test, so it has no independent neurons and one block."""
    old: _Details = trees.unpack(stored | {"state": _renamed(stored["state"], fetch)}, _Details, fetch)
    state = old.state
    labels = old.state.labels.numpy()
    parts = (Part(torch.arange(len(labels)), state),)
    count = len(state.clusters)
    populations = tuple(
        Population(
            0, k, courses.course(courses.driving_terms(state, k, state.coupling is not None)), "untested", np.nan
        )
        for k in range(count)
    )
    merges, leaves = tree_of(parts, populations, np.full((count, count), np.inf), labels)
    raster = old.timeline.raster
    rates = old.timeline.mean_counts
    order = tree.order(merges, leaves, np.sqrt(np.where(np.isnan(raster), rates[:, None], raster)).__getitem__, rates)
    return Details(
        old.timeline,
        parts,
        (old.frames,),
        populations,
        *participation_of(parts, populations),
        merges,
        order,
        old.covariates,
        old.scaling,
        old.prior,
        encoder=old.encoder,
        posterior=old.posterior,
        distinct=distinct_of([continua.of_clusters(state)], populations, labels),
    )


def from_second(stored: Plain, fetch: Callable[[Plain], np.ndarray], labels: np.ndarray) -> Details:
    """The last rows of a cluster were its ``guests``, which had their label elsewhere."""
    guests = []
    for number, part in enumerate(stored["parts"]):
        state = part["state"]
        (state["coupling"] or {}).pop("gain_sd", None)
        (state["shared"] or {}).pop("guests", None)
        guests += [(number, label, cluster.pop("guests", 0)) for label, cluster in enumerate(state["clusters"])]
    old: Details = trees.unpack({name: item for name, item in stored.items() if name != "vetoed"}, Details, fetch)
    parts = list(storage.completed(old.parts, old.timeline.lengths))
    kept = []
    for number, label, count in (each for each in guests if each[2]):
        rows, state = parts[number]
        residents, visitors = torch.arange(state.sizes[label]).split([state.sizes[label] - count, count])
        kept.append(Guests(number, label, *state.clusters[label].take(visitors)[:3]))
        clusters = list(state.clusters)
        clusters[label] = clusters[label].take(residents)
        parts[number] = Part(rows, state._replace(clusters=tuple(clusters)))
    pieces = [continua.of_clusters(part.state) for part in parts]
    return old._replace(parts=tuple(parts), guests=tuple(kept), distinct=distinct_of(pieces, old.populations, labels))
