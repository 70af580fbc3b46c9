"""Starting mixDPFA's sampler from the variational fit, and reading its results."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from torchclust._utils import summaries
from torchclust._utils.types import Plain
from torchclust.base import _population_sampling as population_sampling
from torchclust.base._population_sampling import Posterior
from torchclust.base._result import Clustering
from torchclust.dynamics._autoregression import AR1
from torchclust.mcmc._chains import Chains
from torchclust.mcmc._populations import Options
from torchclust.mcmc._starts import Starts
from torchclust.models.mixdpfa._fit import Variational
from torchclust.models.mixdpfa._progress import Fitted
from torchclust.models.mixdpfa._results import readout
from torchclust.models.mixdpfa._results.details import Details, read
from torchclust.models.mixdpfa._sampling import relabelling
from torchclust.models.mixdpfa._sampling.parts import INDEPENDENT, PartsSampler, own_state
from torchclust.models.mixdpfa._sampling.proposer import PopulationProposer
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa.sampler import DPFASampler
from torchclust.models.mixdpfa.state import gathered

OPTIONS = {
    "latents": ("laplace", "polya-gamma"),
    "noise": ("diagonal", "full"),
    "marginal": ("laplace", "poisson-gamma"),
}


def _part_samplers(
    start: Variational, part: Fitted, settings: Settings, options: Options, starts: Starts
) -> tuple[np.ndarray, list[DPFASampler]]:
    """A part's rows, and their sampler in each chain."""
    rows = part.rows.numpy()
    data = start.recording.take(part.rows)
    labels = part.state.labels.numpy()
    state = relabelling.refitted(data, part.state, labels, settings)
    proposer = None
    if relabelling.is_graded(part.state):
        # The number of graded populations is a matter of resolution, which the sampler leaves alone.
        options = replace(options, fixed_number=True)
        starts = starts._replace(fixed_number=True)
    elif not settings.frozen:
        proposer = PopulationProposer(data, state, settings)
        if settings.start is not None and not settings.n_clusters:
            labels = summaries.by_size(settings.start[rows])
    return rows, [
        DPFASampler(data, options, proposer, state, each) for each, _ in starts.around(labels, settings.prior)
    ]


def samplers(start: Variational, settings: Settings, chosen: dict[str, Plain], starts: Starts) -> list[PartsSampler]:
    """The chains. The first begins at the variational fit's labels, unless the settings have a start."""
    options = Options(
        prior=settings.prior,
        frozen=settings.frozen,
        fixed_number=settings.n_clusters is not None,
        polya_gamma=chosen["latents"] == "polya-gamma",
        dynamics=None if type(settings.dynamics) is AR1 and chosen["noise"] == "full" else settings.dynamics,
        noise=chosen["noise"],
        poisson_gamma=chosen["marginal"] == "poisson-gamma",
    )
    parts = [part for part in start.progress.parts if part.state.clusters]
    made = [_part_samplers(start, part, settings, options, starts) for part in parts]
    rows = [own for own, _ in made]
    return [
        PartsSampler([each[chain] for _, each in made], rows, start.recording.n_neurons, settings.places_all)
        for chain in range(starts.chains)
    ]


def _first_chain(chains: Chains[Variational]) -> PartsSampler:
    assert isinstance(chains.samplers[0], PartsSampler)
    return chains.samplers[0]


def _independent_apart(chains: Chains[Variational], clustering: Clustering) -> np.ndarray:
    """The point estimate, with -1 for the neurons that are mostly independent or that it leaves by themselves."""
    labels = clustering.labels
    if chains.start.settings.places_all:
        return labels
    assert clustering.draws is not None
    mostly = (clustering.draws.labels == INDEPENDENT).mean((0, 1)) > 0.5
    labels = np.where(mostly, -1, labels)
    return np.where(np.bincount(labels + 1)[labels + 1] > 1, labels, -1)


def _posterior(chains: Chains[Variational], labels: np.ndarray, details: Details) -> Posterior:
    """Each part's snapshots in the frame of its variational fit. Neurons that were not sampled keep its rates."""
    chain = _first_chain(chains)
    snapshots = chains.snapshots()
    bins = chains.start.full.bins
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
            own = (cluster.loadings[:, frame.order] * frame.sign).numpy()
            loadings.append(own if own.size else np.ones((len(own), 1)))
        members = [np.flatnonzero(labels[rows] == label) for label in present]
        states = [own_state(snapshot, number) for snapshot in snapshots]
        aligned, rates[rows] = population_sampling.aligned(sampler, states, members, loadings, sampler.graded)
        for label, paths in zip(present, aligned, strict=True):
            latents[label] = paths
    return Posterior(bins, tuple(latents), rates)


def collect(chains: Chains[Variational], clustering: Clustering) -> tuple[Clustering, Details]:
    """A variational fit to the sampled partition gives the frame in which the samples are reported."""
    engine = chains.start
    assert clustering.draws is not None
    with torch.inference_mode():
        outcome = relabelling.relabelled(engine, _independent_apart(chains, clustering))
        refitted, details = read(outcome, engine, converged=True)
    labels = refitted.labels
    samples = clustering.draws.labels.reshape(-1, len(labels)).astype(np.int64)
    together = clustering.similarity
    if together is not None and not engine.settings.places_all:  # sharing that label is not working together
        apart = (samples == INDEPENDENT).astype(np.float64)
        together = (together - apart.T @ apart / len(samples)).clip(0, 1)
        np.fill_diagonal(together, 1.0)
    clustering = clustering._replace(
        labels=labels, membership=summaries.membership(samples, labels), similarity=together
    )
    if not _first_chain(chains).samplers:  # there was nothing to sample
        clustering = clustering._replace(converged=engine.progress.converged)
    return clustering, details._replace(posterior=_posterior(chains, labels, details))
