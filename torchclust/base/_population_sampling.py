"""Starting the samplers of the population models, and reading their results."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchclust._utils import memory
from torchclust._utils.errors import require
from torchclust.base._sampling import Sampling
from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Moments
from torchclust.inference._engine import finished
from torchclust.mcmc._populations import Options, PopulationSampler
from torchclust.models.mixdpfa._sampling.proposer import Cluster, Proposer
from torchclust.models.mixdpfa._variational import settings as dpfa_settings
from torchclust.models.mixdpfa._variational import whole
from torchclust.models.mixplds._variational import em
from torchclust.models.mixplds._variational import engine as plds_engine
from torchclust.models.mixplds.sampler import PLDSSampler
from torchclust.models.mixplds.state import State as PLDSState

DPFA_OPTIONS = {
    "latents": ("laplace", "polya-gamma"),
    "noise": ("diagonal", "full"),
    "marginal": ("laplace", "poisson-gamma"),
}
PLDS_OPTIONS = {
    "latents": ("laplace", "polya-gamma"),
    "noise": ("block", "full", "diagonal"),
    "dynamics": ("linear", "matern"),
}


class Posterior(NamedTuple):
    """What the snapshots say about the bins that were sampled."""

    bins: np.ndarray
    latents: tuple[np.ndarray, ...]  # per cluster, (snapshots, latents, bins)
    rates: np.ndarray  # (neurons, bins)


def sampler_options(counts: Counts, settings: Any, chosen: dict[str, Any], matern: bool) -> Options:
    needed = counts.n_bins * (8 * counts.n_neurons * (24 + 8 * chosen["chains"]) + 200 * 8 * 40)
    memory.check(needed, f"MCMC on {counts.recording!r}", "Use variational inference, or a shorter stretch.")
    if exact := chosen["latents"] == "polya-gamma":
        require("polyagamma", "The exact sampler of the latents")
    return Options(
        settings.prior,
        settings.frozen,
        settings.n_clusters is not None,
        exact,
        matern,
        chosen["noise"],
        chosen.get("marginal") == "poisson-gamma",
    )


def image(counts: Counts) -> np.ndarray:
    return counts.read(slice(None), slice(0, counts.n_bins))[0].numpy()


@torch.inference_mode()
def start_plds(
    counts: Counts, settings: plds_engine.Settings, chosen: dict[str, Any], n_samples: int, fingerprint: str
) -> Sampling:
    options = sampler_options(counts, settings, chosen, chosen["dynamics"] == "matern")
    groups = settings.n_clusters if settings.start is None else int(settings.start.max()) + 1
    start = finished(plds_engine.DualVariational(counts, replace(settings, n_clusters=groups)))
    state = start.progress.state
    clusters = []
    assert state is not None
    labels = state.labels.numpy()
    for label, block in enumerate(state.blocks):
        parts = (
            state.baselines[labels == label, label],
            state.loadings[labels == label, block],
            state.moments.mean[0, :, block],
        )
        clusters.append(Cluster(*(part.numpy() for part in parts), np.zeros(0), np.zeros(0)))  # type: ignore[call-arg]
    size = (
        max(state.dims) if settings.start is None or settings.frozen or settings.latent_dim else min(2, max(state.dims))
    )
    # A group's evidence is that of a population by itself: the coupling between groups is left out of it.
    alone = dpfa_settings.Settings(settings.prior, settings.seed, latent_dim=size)
    proposer = (
        None if settings.frozen else Proposer(counts, whole.blank(counts, overdispersed=False), alone, 2 * start.width)
    )
    return Sampling(
        lambda _: PLDSSampler(counts, options, proposer, size, labels, clusters),
        chosen,
        n_samples,
        settings.seed,
        start,
        image(counts),
        fingerprint,
    )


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
        rates += np.exp(np.minimum(log_rates, ceiling)) / len(snapshots)
        paths = (s.paths - s.paths.mean(0)) * (shared | (s.owner >= 0))
        for label, (rows, part) in enumerate(zip(members, loadings, strict=True)):
            latents[label][number] = np.linalg.pinv(part, 1e-3) @ s.loadings[rows] @ paths.T
    return latents, rates.astype(np.float32)


def posterior(module: Sampling, labels: np.ndarray, loadings: list[np.ndarray], shared: bool) -> Posterior:
    """``aligned``, for a module whose one sampler covers all the neurons."""
    sampler: Any = module.engine.samplers[0]
    members = [np.flatnonzero(labels == label) for label in range(len(loadings))]
    latents, rates = aligned(sampler, module.engine.draws()[2], members, loadings, shared)
    return Posterior(module.start.full.bins, tuple(latents), rates)


def with_sampled_dynamics(state: PLDSState, basis: torch.Tensor, found: Posterior, first: torch.Tensor) -> PLDSState:
    """Replace the dynamics by those that the aligned samples imply."""
    paths = torch.from_numpy(np.concatenate(found.latents, axis=1)).double().mT @ torch.linalg.inv(basis).T
    mean = paths.mean(0)
    deviation = (paths - paths.mean(0)) / len(paths) ** 0.5
    covariance, lagged = (torch.einsum("sti,stj->tij", deviation, deviation.roll(-lag, 1)) for lag in (0, 1))
    moments = Moments(mean[None], covariance[None], (lagged * ~first.roll(-1)[:, None, None])[None], mean.new_zeros(1))
    return state._replace(dynamics=em.best_dynamics(moments, first))
