"""mixPLDS: interacting populations."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchclust import priors
from torchclust._utils import memory, summaries
from torchclust._utils.errors import InputError, check_choice, check_integer
from torchclust.base import _population_sampling as population_sampling
from torchclust.base import _sampling as sampling
from torchclust.base._result import Clustering
from torchclust.base._spiking import timeline
from torchclust.data._counts import Counts
from torchclust.data._recording import Recording
from torchclust.inference._engine import finished
from torchclust.models.mixplds._results import Details, MixPLDSResults
from torchclust.models.mixplds._variational import em, readout
from torchclust.models.mixplds._variational.engine import MOST_LATENTS, DualVariational, Settings, at_rest
from torchclust.models.mixplds.model import MixPLDSPair
from torchclust.training._module import FitModule, Stepper


class MixPLDS(MixPLDSResults):
    """A mixture of Poisson linear dynamical systems: groups of neurons, and how they drive each other.

    After Buesing, Machado, Cunningham and Paninski (2014). It also takes fractional activity, such as deconvolved
    calcium, which should be scaled to about spikes per bin.

    Parameters
    ----------
    n_clusters
        The number of groups; inferred when None.
    latent_dim
        Latents per group: ``"auto"``, one number, or one for each group of the starting partition, largest first.
    nonnegative
        Keep loadings at zero or above, so that neurons in antiphase fall into different groups.
    inference
        ``"variational"`` is dual variational inference, and ``"mcmc"`` the Gibbs sampler of coupled groups.
    seed
        The same seed gives the same fit on the same machine.
    prior
        Over partitions: ``"mfm"``, ``"dp"``, ``"finite"``, or an object from ``torchclust.priors``.
    init
        ``"auto"`` is Poisson subspace clustering. Or start from ``"one"`` group, (neurons,) labels, or another fit.
    n_samples
        The samples that MCMC keeps, over all chains.
    mcmc
        Options of the sampler: ``chains``, ``warm_up``, ``estimate``, ``latents``, ``noise`` and ``dynamics``.

    Examples
    --------
    >>> from torchclust import simulate
    >>> recording, truth = simulate.interacting((10, 10), trials=2, baseline=-1, seed=0)
    >>> MixPLDS(n_clusters=2, seed=0).fit(recording).influence_.shape
    (2, 2)
    """

    _details_type = Details
    _takes_fractions = True
    _group = "group"
    _panels = "raster", "rates", "latents", "influence", "similarity"

    def __init__(
        self,
        n_clusters: int | None = None,
        latent_dim: Any = "auto",
        nonnegative: bool = False,
        inference: str = "variational",
        seed: int | None = None,
        *,
        prior: Any = "mfm",
        init: Any = "auto",
        n_samples: int = 1000,
        mcmc: dict[str, Any] | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.latent_dim = latent_dim
        self.nonnegative = nonnegative
        self.inference = inference
        self.seed = seed
        self.prior = prior
        self.init = init
        self.n_samples = n_samples
        self.mcmc = mcmc
        self._check_options()

    def _check_options(self) -> None:
        check_integer("n_clusters", self.n_clusters, 1, [None])
        for size in self.latent_dim if np.ndim(self.latent_dim) else [self.latent_dim]:
            check_integer("latent_dim", size, 1, [] if np.ndim(self.latent_dim) else ["auto"])
        check_choice("nonnegative", self.nonnegative, (False, True))
        check_choice("inference", self.inference, ("variational", "mcmc"))
        sampling.options(self.mcmc, self.n_samples, population_sampling.PLDS_OPTIONS)
        if self.nonnegative and self.inference == "mcmc":
            raise InputError(
                "The sampler's loadings are Gaussian, so they cannot be kept nonnegative. Use inference='variational'."
            )
        if self.inference == "mcmc" and len(np.unique(self.latent_dim)) > 1:
            raise InputError("The sampler gives every group the same dimension. Give latent_dim as one number.")
        if isinstance(self.init, str):
            check_choice("init", self.init, ("auto", "one"))
        priors._resolve(self.prior, self.n_clusters)

    def _settings(self, rows: int, labels: np.ndarray | None, seed: int) -> Settings:
        start = self._start(rows) if labels is None else labels
        groups = self.n_clusters if start is None else int(start.max()) + 1
        if self.n_clusters not in (None, groups):
            raise InputError(f"init holds {groups} groups, but n_clusters={self.n_clusters}. Leave one of them out.")
        dims: Any = (
            tuple(map(int, self.latent_dim))
            if np.ndim(self.latent_dim)
            else None
            if self.latent_dim == "auto"
            else int(self.latent_dim)
        )
        if isinstance(dims, tuple) and len(dims) != groups:
            raise InputError(
                f"latent_dim has {len(dims)} entries. Give one for each group, together with n_clusters or labels."
            )
        return Settings(
            priors._resolve(self.prior, groups),
            seed,
            self.n_clusters,
            dims,
            self.nonnegative,
            start,
            labels is not None,
        )

    def _module(self, data: Recording, labels: np.ndarray | None, seed: int, fingerprint: str) -> FitModule:
        settings = self._settings(data.n_neurons, labels, seed)
        latents = (
            MOST_LATENTS
            if settings.latent_dim is None
            else int(np.sum(np.broadcast_to(settings.latent_dim, settings.n_clusters or np.size(settings.latent_dim))))
        )
        needed = 8 * data.n_bins * (16 * data.n_neurons + 14 * latents**2) + 48 * data.n_neurons**2
        memory.check(
            needed,
            f"MixPLDS on {data!r}",
            "Widen the bins, take a shorter stretch, or use MixDPFA, which works out of core.",
        )
        if self.inference == "mcmc":
            chosen = sampling.options(self.mcmc, self.n_samples, population_sampling.PLDS_OPTIONS)
            return population_sampling.start_plds(Counts(data), settings, chosen, self.n_samples, fingerprint)
        return Stepper(DualVariational(Counts(data), settings), fingerprint)

    def _collect(self, module: Any) -> tuple[Clustering, Details]:
        if not isinstance(module, sampling.Sampling):
            return self._read(module.engine)
        # A variational fit to the sampled partition gives the frame in which the samples are reported.
        clustering = module.clustering(self.n_clusters)
        sampler = module.engine.samplers[0]
        settings = replace(
            module.start.settings, start=clustering.labels, frozen=True, n_clusters=None, latent_dim=sampler.size
        )
        details = self._read(finished(DualVariational(module.start.full, settings)))[1]
        everyone = (details.state.loadings @ torch.linalg.inv(details.basis)).numpy()
        loadings = [everyone[clustering.labels == label, block] for label, block in enumerate(details.state.blocks)]
        found = population_sampling.posterior(module, clustering.labels, loadings, shared=False)
        state = population_sampling.with_sampled_dynamics(details.state, details.basis, found, module.start.full.first)
        level = np.split((details.basis @ state.moments.mean[0].mean(0)).numpy()[:, None], len(loadings))
        found = found._replace(
            latents=tuple((draws + shift).astype(np.float32) for draws, shift in zip(found.latents, level, strict=True))
        )
        return clustering, details._replace(state=state, posterior=found)

    def _read(self, engine: DualVariational) -> tuple[Clustering, Details]:
        progress = engine.progress
        with torch.no_grad():
            state, bound, membership = engine.outcome()
            labels = state.labels.numpy()
            order = summaries.size_order(labels)
            state = readout.on_all_bins(readout.reordered(state, order), engine.full)
        clustering = Clustering(summaries.by_size(labels), membership[:, order], None, bound, progress.converged)
        return clustering, Details(
            timeline(engine.full.recording),
            state,
            readout.basis(state, self.nonnegative),
            priors._describe(engine.settings.prior),
        )

    def _gaussian_rates(self, columns: np.ndarray) -> np.ndarray:
        return readout.rates(self._own.state, torch.from_numpy(columns)).numpy()

    def _gaussian_latents(self) -> list[tuple[np.ndarray, np.ndarray]]:
        state = self._own.state
        basis = self._own.basis
        mean = basis @ state.moments.mean[0].T
        variance = ((basis @ state.moments.covariance[0]) * basis).sum(2).T
        return [(mean[block].numpy(), variance[block].sqrt().numpy()) for block in state.blocks]

    def _on(self, data: Recording) -> MixPLDS:
        counts = Counts(data)
        twin = copy.copy(self)
        with torch.no_grad():
            state = readout.on_all_bins(em.infer(em.Data.of(counts), at_rest(self._own.state, counts.first)), counts)
        twin._details = self._own._replace(posterior=None, timeline=timeline(data), state=state)
        return twin

    def to_pyro(self, data: Recording) -> MixPLDSPair:
        """A torch module whose ``model`` and ``guide`` are this fit, for Pyro's ``SVI`` or ``Predictive``."""
        counts = Counts(data, np.arange(data.n_bins))
        prior = priors._resolve(self._own.prior)
        return MixPLDSPair(self._covering(data)._own.state, counts, prior, self._fitted_options["nonnegative"])
