"""Starting mixPLDS's sampler from the variational fit, and reading its results."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import summaries
from torchclust._utils.types import Plain
from torchclust.base._population_sampling import Posterior, aligned
from torchclust.base._result import Clustering
from torchclust.dynamics import Matern32
from torchclust.dynamics._chains import Moments
from torchclust.dynamics._chains.types import Dynamics
from torchclust.inference._engine import finished
from torchclust.mcmc._chains import Chains
from torchclust.mcmc._populations import Options
from torchclust.mcmc._proposer import Cluster
from torchclust.mcmc._starts import Starts
from torchclust.models.mixplds._results import Details, details_of, with_independent
from torchclust.models.mixplds._variational import em, readout
from torchclust.models.mixplds._variational.engine import DualVariational
from torchclust.models.mixplds._variational.groups import Fit
from torchclust.models.mixplds.sampler import GroupProposer, PLDSSampler, as_cluster
from torchclust.models.mixplds.state import State

OPTIONS = {
    "latents": ("laplace", "polya-gamma"),
    "noise": ("block", "full", "diagonal"),
    "dynamics": ("linear", "matern"),
}


def samplers(start: DualVariational, chosen: dict[str, Plain], starts: Starts) -> list[PLDSSampler]:
    settings = start.settings
    state = start.progress.state
    assert state is not None
    options = Options(
        prior=settings.prior,
        frozen=settings.frozen,
        fixed_number=starts.fixed_number,
        polya_gamma=chosen["latents"] == "polya-gamma",
        dynamics=Matern32() if chosen["dynamics"] == "matern" else None,
        noise=chosen["noise"],
    )
    # A given start may hold several groups in one, and then says little about their dimension.
    is_guess = settings.start is not None and not settings.frozen and not settings.latent_dim
    size = min(2, max(state.dims)) if is_guess else max(state.dims)
    found = state.labels.numpy()
    proposer = None if settings.frozen else GroupProposer(start.fitter, size, found)

    def cluster(labels: np.ndarray, label: int) -> Cluster:
        if proposer is None or np.array_equal(labels == label, found == label):
            return as_cluster(state, label, size)
        return proposer.cluster(np.flatnonzero(labels == label))

    return [
        PLDSSampler(
            start.fitter.counts,
            options,
            proposer,
            state.emission,
            size,
            labels,
            [cluster(labels, k) for k in np.unique(labels)],
        )
        for labels, _ in starts.around(found, settings.prior)
    ]


def _sampled_dynamics(latents: list[np.ndarray], basis: Tensor, first: Tensor) -> Dynamics:
    """Those that the aligned samples imply."""
    paths = torch.from_numpy(np.concatenate(latents, axis=1)).double().mT @ torch.linalg.inv(basis).T
    mean = paths.mean(0)
    deviation = (paths - mean) / len(paths) ** 0.5
    covariance, lagged = (torch.einsum("sti,stj->tij", deviation, deviation.roll(-lag, 1)) for lag in (0, 1))
    lagged = lagged * ~first.roll(-1)[:, None, None]
    return em.best_dynamics(Moments(mean[None], covariance[None], lagged[None], mean.new_zeros(1)), first)


def _refitted(
    chains: Chains[DualVariational], labels: np.ndarray, size: int
) -> tuple[State, list[np.ndarray], np.ndarray]:
    """The placed neurons' state with the sampled dynamics, each group's draws of its latents, and the mean rates.

    A variational fit to the sampled partition gives the frame in which the samples are reported.
    """
    data = chains.start.fitter.counts
    settings = replace(chains.start.settings, start=labels, frozen=True, n_clusters=None, latent_dim=size)
    assert chains.start.progress.state is not None
    likelihood = chains.start.progress.state.emission.likelihood  # the one that was sampled
    state = finished(DualVariational(data, replace(settings, likelihood=likelihood))).progress.state
    sampler = chains.samplers[0]
    assert state is not None and isinstance(sampler, PLDSSampler)
    basis = readout.basis(state, nonnegative=False)
    everyone = (state.loadings @ torch.linalg.inv(basis)).numpy()
    members = [np.flatnonzero(labels == label) for label in range(len(state.dims))]
    loadings = [everyone[rows, block] for rows, block in zip(members, state.blocks, strict=True)]
    latents, rates = aligned(sampler, chains.snapshots(), members, loadings, shared=False)
    levels = np.split((basis @ state.moments.mean[0].mean(0)).numpy()[:, None], len(loadings))
    shifted = [(draws + level).astype(np.float32) for draws, level in zip(latents, levels, strict=True)]
    return state._replace(dynamics=_sampled_dynamics(latents, basis, data.first)), shifted, rates


def _among_all(clustering: Clustering, placed: np.ndarray, labels: np.ndarray, membership: np.ndarray) -> Clustering:
    """The samples, with one more label for the independent neurons."""
    draws = clustering.draws
    assert draws is not None

    def widened(drawn: np.ndarray, fill: float | None = None) -> np.ndarray:
        everyone = np.full((*drawn.shape[:-1], len(labels)), drawn.max() + 1 if fill is None else fill, drawn.dtype)
        everyone[..., placed] = drawn
        return everyone

    similarity = None
    if clustering.similarity is not None:
        similarity = np.eye(len(labels))
        similarity[np.ix_(placed, placed)] = clustering.similarity
    starts = None if draws.starts is None else widened(draws.starts)
    parameters = {name: widened(values, np.nan) for name, values in (draws.parameters or {}).items()}
    draws = draws._replace(labels=widened(draws.labels), starts=starts, parameters=parameters)
    return clustering._replace(labels=labels, membership=membership, similarity=similarity, draws=draws)


def collect(chains: Chains[DualVariational], clustering: Clustering) -> tuple[Clustering, Details]:
    """The ``clustering`` is of the placed neurons, which alone are sampled."""
    engine = chains.start
    sampler = chains.samplers[0]
    assert isinstance(sampler, PLDSSampler)
    placed, latents, sampled_rates = _refitted(chains, clustering.labels, sampler.size)
    (state, _), membership = with_independent(engine, (Fit(placed, 0.0), torch.from_numpy(clustering.membership)))
    order = summaries.size_order(state.labels.numpy())
    rates = readout.rates(state, torch.arange(engine.full.n_bins)).float().numpy()
    rates[engine.placed] = sampled_rates
    latents.append(latents[0][:, :0])  # the independent neurons'
    posterior = Posterior(engine.full.bins, tuple(latents[k] for k in order), rates)
    labels = summaries.by_size(state.labels.numpy())
    details = details_of(engine, readout.reordered(state, order))._replace(posterior=posterior)
    return _among_all(clustering, engine.placed, labels, membership.numpy()[:, order]), details
