"""Starting mixDPFA's sampler from the variational fit, and reading its results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchclust import priors
from torchclust._utils import summaries
from torchclust.base import _population_sampling as population_sampling
from torchclust.base._population_sampling import Posterior
from torchclust.base._result import Clustering
from torchclust.base._sampling import Sampling
from torchclust.data._counts import Counts
from torchclust.inference._engine import finished
from torchclust.models.mixdpfa._results import details as mixdpfa_details
from torchclust.models.mixdpfa._results import readout
from torchclust.models.mixdpfa._results.details import Details
from torchclust.models.mixdpfa._sampling import relabelling
from torchclust.models.mixdpfa._sampling.parts import INDEPENDENT, PartsSampler, own_state
from torchclust.models.mixdpfa._sampling.proposer import Proposer
from torchclust.models.mixdpfa._variational import whole
from torchclust.models.mixdpfa._variational.engine import Variational
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.sampler import DPFASampler
from torchclust.models.mixdpfa.state import gathered


@torch.inference_mode()
def start(counts: Counts, settings: Settings, chosen: dict[str, Any], n_samples: int, fingerprint: str) -> Sampling:
    """The variational fit settles what is independent and what is shared. It gives the labels unless ``init`` does."""
    options = population_sampling.sampler_options(counts, settings, chosen, settings.matern)
    engine = finished(Variational(counts, settings if settings.frozen else replace(settings, start=None)))
    assert engine.progress.blocks is not None
    arguments = []
    all_rows = []
    for part in (part for part in engine.progress.parts if part.state.clusters):
        placed = (part.state.labels >= 0).nonzero()[:, 0]
        rows = part.rows[placed].numpy()
        state = whole.restricted(part.state, placed)
        data = counts.take(part.rows[placed])
        proposer = None
        labels = None
        if not settings.frozen and state.coupling is None:
            allowed = None if settings.places_all else engine.progress.blocks.allowed[rows, :-1]
            proposer = Proposer(data, state, settings, allowed=allowed)
            labels = None if settings.start is None or settings.n_clusters else summaries.by_size(settings.start[rows])
        # The number of graded populations is a matter of resolution, which the sampler leaves alone.
        own_options = replace(options, fixed_number=True) if state.coupling is not None else options
        arguments.append((data, own_options, proposer, state, labels))
        all_rows.append(rows)

    def chain(_: int) -> PartsSampler:
        return PartsSampler(
            [DPFASampler(*given) for given in arguments], all_rows, counts.n_neurons, settings.places_all
        )

    return Sampling(chain, chosen, n_samples, settings.seed, engine, population_sampling.image(counts), fingerprint)


def _independent_apart(module: Sampling, clustering: Clustering) -> np.ndarray:
    """The point estimate, with -1 for the neurons that are mostly independent or that it leaves by themselves."""
    labels = clustering.labels
    if module.start.settings.places_all:
        return labels
    assert clustering.draws is not None
    mostly = (clustering.draws.labels == INDEPENDENT).mean((0, 1)) > 0.5
    labels = np.where(mostly, -1, labels)
    return np.where(np.bincount(labels + 1)[labels + 1] > 1, labels, -1)


def _posterior(module: Sampling, labels: np.ndarray, details: Details) -> Posterior:
    """Each part's snapshots in the frame of its variational fit. Neurons that were not sampled keep its rates."""
    chain: Any = module.engine.samplers[0]
    snapshots = module.engine.draws()[2]
    bins = module.start.full.bins
    rates = gathered(
        details.parts, lambda state: readout.rates(state, details.covariates, torch.from_numpy(bins))
    ).numpy()
    latents = [np.zeros((len(snapshots), 1, len(bins)), np.float32) for _ in details.populations]
    for number, (sampler, rows) in enumerate(zip(chain.samplers, chain.rows, strict=True)):
        present = [label for label in np.unique(labels[rows]) if details.populations[label] is not None]
        loadings = []
        for population in (details.populations[label] for label in present):
            cluster = details.parts[population.part].state.clusters[population.cluster]
            frame = details.frames[population.part][population.cluster]
            count = len(cluster.residents)
            own = (cluster.loadings[:count, frame.order] * frame.sign).numpy()
            loadings.append(own if own.size else np.ones((count, 1)))
        members = [np.flatnonzero(labels[rows] == label) for label in present]
        states = [own_state(snapshot, number) for snapshot in snapshots]
        aligned, rates[rows] = population_sampling.aligned(sampler, states, members, loadings, sampler.graded)
        for label, paths in zip(present, aligned, strict=True):
            latents[label] = paths
    return Posterior(bins, tuple(latents), rates)


def collect(module: Sampling, n_clusters: int | None) -> tuple[Clustering, Details]:
    """A variational fit to the sampled partition gives the frame in which the samples are reported."""
    clustering = module.clustering(n_clusters)
    engine = module.start
    assert clustering.draws is not None
    with torch.inference_mode():
        outcome = relabelling.relabelled(engine, _independent_apart(module, clustering))
        labels, _, details = mixdpfa_details.read(
            outcome, engine.full, engine.excerpt, priors._describe(engine.settings.prior)
        )
    samples = clustering.draws.labels.reshape(-1, len(labels)).astype(np.int64)
    together = clustering.similarity
    if together is not None and not engine.settings.places_all:  # sharing that label is not working together
        apart = (samples == INDEPENDENT).astype(np.float64)
        together = (together - apart.T @ apart / len(samples)).clip(0, 1)
        np.fill_diagonal(together, 1.0)
    clustering = clustering._replace(
        labels=labels, membership=summaries.membership(samples, labels), similarity=together
    )
    if not module.engine.samplers[0].samplers:  # there was nothing to sample
        clustering = clustering._replace(converged=engine.progress.converged)
    return clustering, details._replace(posterior=_posterior(module, labels, details))
