"""Starting the samplers of the population models, and reading their results."""

from __future__ import annotations

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from torchclust._utils import memory
from torchclust._utils.errors import require
from torchclust._utils.types import Plain
from torchclust.data._counts import Counts
from torchclust.mcmc._populations import PopulationSampler


class Posterior(NamedTuple):
    """What the snapshots say about the bins that were sampled."""

    bins: np.ndarray
    latents: tuple[np.ndarray, ...]  # per cluster, (snapshots, latents, bins)
    rates: np.ndarray  # (neurons, bins)


def check_sampling(counts: Counts, chosen: dict[str, Plain]) -> None:
    """Refuse, before the start, what could only fail after it."""
    needed = counts.n_bins * (8 * counts.n_neurons * (24 + 8 * chosen["chains"]) + 200 * 8 * 40)
    memory.check(needed, f"MCMC on {counts.recording!r}", "Use variational inference, or a shorter stretch.")
    if chosen["latents"] == "polya-gamma":
        require("polyagamma", "The exact sampler of the latents")


def aligned(
    sampler: PopulationSampler,
    snapshots: list[SimpleNamespace],
    members: list[np.ndarray],
    loadings: list[np.ndarray],
    shared: bool,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Express every snapshot in one frame, that of each cluster's reported (members, latents) loadings.

    Regressing the members' sampled log rates on those aligns labels, order, signs and scales all at once. Paths are
    projected onto the constraint of zero mean over time. ``shared`` counts the shared factors in. Also returns the
    mean rates.
    """
    latents = [np.empty((len(snapshots), part.shape[1], len(sampler.first)), np.float32) for part in loadings]
    rates = np.zeros(sampler.counts.shape)
    seen = sampler.observed > 0
    for number, s in enumerate(snapshots):
        # Sampled dynamics need not be stable, so a path can run away where nothing is observed.
        log_rates = sampler.log_rates(s)
        ceiling = log_rates.max(1, keepdims=True, where=seen | ~seen.any(1, keepdims=True), initial=-np.inf)
        rates += sampler.predict(s, np.minimum(log_rates, ceiling)) / len(snapshots)
        paths = (s.paths - s.paths.mean(0)) * (shared | (s.owner >= 0))
        for label, (rows, part) in enumerate(zip(members, loadings, strict=True)):
            latents[label][number] = np.linalg.pinv(part, 1e-3) @ s.loadings[rows] @ paths.T
    return latents, rates.astype(np.float32)
