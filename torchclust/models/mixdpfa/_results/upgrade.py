"""Reading mixDPFA's fits and checkpoints of format 1."""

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
from torchclust.models.mixdpfa._results import courses, tree
from torchclust.models.mixdpfa._results.details import Details, Population, participation_of, tree_of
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
    """Such a checkpoint holds another model's progress, of which only the partition is of use."""
    if "states" in progress:
        return progress["states"][0]["labels"].numpy()
    labels = np.zeros(neurons, np.int64)
    for label, cluster in enumerate(progress.get("search", progress)["state"]["clusters"]):
        labels[cluster["rows"].numpy()] = label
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
    if "reach" in result:
        result["centre_sd"] = result.pop("reach")
    return result


def details(stored: Plain, fetch: Callable[[Plain], np.ndarray]) -> Details:
    """The same fit. It never faced the test against shifts, so it has no independent neurons and one block."""
    old: _Details = trees.unpack(stored | {"state": _renamed(stored["state"], fetch)}, _Details, fetch)
    state = old.state
    labels = old.state.labels.numpy()
    parts = (Part(torch.arange(len(labels)), state),)
    count = len(state.clusters)
    populations = tuple(Population(0, k, courses.course(state, k), "untested", np.nan) for k in range(count))
    merges, leaves = tree_of(parts, populations, np.full((count, count), np.inf), labels)
    raster = old.timeline.raster
    rates = old.timeline.mean_counts
    order = tree.order(merges, leaves, np.sqrt(np.where(np.isnan(raster), rates[:, None], raster)).__getitem__, rates)
    return Details(
        old.timeline,
        parts,
        (old.frames,),
        populations,
        *participation_of(parts, populations, None),
        merges,
        order,
        old.covariates,
        old.scaling,
        old.prior,
        encoder=old.encoder,
        posterior=old.posterior,
    )
