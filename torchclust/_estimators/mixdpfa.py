"""mixDPFA: populations, their number unknown."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchclust import _summaries as summaries
from torchclust import priors
from torchclust._data.counts import Counts, standardized
from torchclust._data.recording import Recording
from torchclust._errors import InputError, check_choice, check_integer, check_positive
from torchclust._estimators import population_sampling, sampling
from torchclust._estimators.mixdpfa_results import Details, MixDPFAResults
from torchclust._estimators.result import Clustering
from torchclust._estimators.spiking import timeline
from torchclust._inference.dpfa import amortized, readout
from torchclust._inference.dpfa.engine import Variational
from torchclust._inference.dpfa.settings import Settings
from torchclust._inference.engine import finished
from torchclust._models.dpfa.pyro_pair import MixDPFAPair
from torchclust._training.amortizer import Amortizer
from torchclust._training.base import FitModule, Stepper


def _inferred(value: Any) -> Any:
    """None for ``"auto"``, else the value as one of Python's own types."""
    return None if value == "auto" else np.asarray(value).item()


class MixDPFA(MixDPFAResults):
    """A mixture of dynamic Poisson factor analysers: which neurons work together, and in how many groups.

    The model of Wei, Stevenson and Wang (2022) is, but for its priors, ``latent_dim=2, n_shared=0,
    likelihood="poisson"``.

    Parameters
    ----------
    n_clusters
        The number of populations; inferred when None.
    latent_dim
        Factors per population, beside its population baseline. ``"auto"`` infers 0 to 4 for each.
    n_shared
        Factors that all neurons share. ``"auto"`` infers 0 to 20.
    likelihood
        ``"poisson"``, ``"negative_binomial"`` with a dispersion per neuron, or ``"auto"``.
    prior
        Over partitions: ``"mfm"``, ``"dp"``, ``"finite"``, or an object from ``torchclust.priors``.
    inference
        ``"variational"``; ``"amortized"``, which trains an encoder and can use several devices; or ``"mcmc"``.
    init
        Where the search starts: ``"auto"``, ``"one"``, ``"singletons"``, (neurons,) labels, or another fit.
        With ``n_clusters``, MCMC starts from the variational fit instead.
    n_samples
        The samples that MCMC keeps, over all chains.
    seed
        The same seed gives the same fit on the same machine.
    drift
        Whether each neuron has a slow private drift: True, False or ``"auto"``.
    dynamics
        Of each latent: ``"ar1"``, or ``"matern"`` for a smoother Gaussian process (Matern 3/2).
    resolution
        Where populations are graded, the share of the loadings' variance that may lie within one.
        Smaller values give more and finer populations.
    mcmc
        Options of the sampler: ``chains``, ``warm_up``, ``estimate``, ``latents``, ``noise`` and ``marginal``.

    Examples
    --------
    >>> from torchclust import simulate
    >>> recording, truth = simulate.populations(sizes=(8, 6), bins=400, seed=1)
    >>> MixDPFA(seed=0).fit(recording).n_clusters_
    2
    """

    _details_type = Details
    _takes_covariates = True
    _panels = "raster", "rates", "latents", "similarity"

    def __init__(
        self,
        n_clusters: int | None = None,
        latent_dim: int | str = "auto",
        n_shared: int | str = "auto",
        likelihood: str = "auto",
        prior: Any = "mfm",
        inference: str = "variational",
        init: Any = "auto",
        n_samples: int = 1000,
        seed: int | None = None,
        *,
        drift: bool | str = "auto",
        dynamics: str = "ar1",
        resolution: float = 0.6,
        mcmc: dict[str, Any] | None = None,
    ) -> None:
        self.n_clusters, self.latent_dim, self.n_shared, self.likelihood = n_clusters, latent_dim, n_shared, likelihood
        self.prior, self.inference, self.init, self.n_samples, self.seed = prior, inference, init, n_samples, seed
        self.drift, self.dynamics, self.resolution, self.mcmc = drift, dynamics, resolution, mcmc
        self._check_options()

    def _check_options(self) -> None:
        check_integer("n_clusters", self.n_clusters, 1, [None])
        check_integer("latent_dim", self.latent_dim, 0, ["auto"])
        check_integer("n_shared", self.n_shared, 0, ["auto"])
        sampling.options(self.mcmc, self.n_samples, population_sampling.DPFA_OPTIONS)
        check_choice("likelihood", self.likelihood, ("auto", "poisson", "negative_binomial"))
        check_choice("inference", self.inference, ("variational", "amortized", "mcmc"))
        check_choice("drift", self.drift, ("auto", True, False))
        check_choice("dynamics", self.dynamics, ("ar1", "matern"))
        check_positive("resolution", self.resolution)
        if isinstance(self.init, str):
            check_choice("init", self.init, ("auto", "one", "singletons"))
        priors._resolve(self.prior, self.n_clusters)

    def _settings(self, rows: int, labels: np.ndarray | None, seed: int) -> Settings:
        start = self._start(rows) if labels is None else labels
        n_clusters = self.n_clusters and int(self.n_clusters) if labels is None else int(labels.max()) + 1
        dimensions = _inferred(self.latent_dim), _inferred(self.n_shared)
        overdispersed = None if self.likelihood == "auto" else self.likelihood != "poisson"
        # The paper's model has no drift, and is chosen by turning shared activity off.
        drift = False if self.drift == "auto" and self.n_shared == 0 else _inferred(self.drift)
        prior, matern = priors._resolve(self.prior, n_clusters), self.dynamics == "matern"
        if start is not None and not np.isfinite(prior.log_prob(np.bincount(start))):
            raise InputError(f"init has {start.max() + 1} clusters, more than the prior allows. Start from fewer.")
        return Settings(
            prior,
            seed,
            n_clusters,
            *dimensions,
            overdispersed,
            drift,
            matern,
            start,
            labels is not None,
            self.resolution,
        )

    def _module(self, data: Recording, labels: np.ndarray | None, seed: int, fingerprint: str) -> FitModule:
        counts, settings = Counts(data), self._settings(data.n_neurons, labels, seed)
        if self.inference == "mcmc":
            chosen = sampling.options(self.mcmc, self.n_samples, population_sampling.DPFA_OPTIONS)
            return population_sampling.start_dpfa(counts, settings, chosen, self.n_samples, fingerprint)
        if self.inference == "amortized":
            return Amortizer(amortized.Amortized(counts, settings), fingerprint)
        return Stepper(Variational(counts, settings), fingerprint)

    def _collect(self, module: Any) -> tuple[Clustering, Details]:
        if not isinstance(module, sampling.Sampling):
            return self._read(module.engine, getattr(module, "pair", None))
        # A variational fit to the sampled partition gives the frame in which the samples are reported.
        clustering, start = module.clustering(self.n_clusters), module.start
        state, groups = start.progress.state, int(clustering.labels.max()) + 1
        if not np.array_equal(summaries.by_size(state.labels.numpy()), clustering.labels):
            settings = replace(
                start.settings,
                start=clustering.labels,
                frozen=True,
                n_clusters=groups,
                n_shared=int(state.n_shared),
                drift=state.drift is not None,
                overdispersed=state.neurons.dispersion is not None,
            )
            start = finished(Variational(start.full, settings))
        details = self._read(start, None)[1]
        frames = zip(details.state.clusters, details.frames, strict=False)
        loadings = [
            (c.loadings[:, f.order] * f.sign).numpy() if c.process.size else np.ones((len(c.rows), 1))
            for c, f in frames
        ]
        shared = state.coupling is not None or details.state.coupling is not None
        return clustering, details._replace(
            posterior=population_sampling.posterior(module, clustering.labels, loadings, shared)
        )

    def _read(self, engine: Any, pair: Any) -> tuple[Clustering, Details]:
        with torch.no_grad():
            state, bound, membership, similarity = engine.outcome() if pair is None else engine.outcome(pair)
            order = summaries.size_order(state.labels.numpy())
            state = readout.on_all_bins(readout.reordered(state, order), engine.full)
        clustering = Clustering(
            state.labels.numpy(), membership[:, order], similarity, bound, engine.progress.converged
        )
        frames = tuple(readout.frame(term) for term in state.terms)
        recording, scaling = engine.full.recording, engine.full.scaling
        covariates = standardized(recording._covariates, scaling)
        return clustering, Details(
            timeline(recording),
            state,
            frames,
            covariates,
            scaling,
            priors._describe(engine.settings.prior),
            pair and dict(pair.encoder.state_dict()),
        )

    def _gaussian_rates(self, columns: np.ndarray) -> np.ndarray:
        return readout.rates(self._own.state, self._own.covariates, torch.from_numpy(columns)).numpy()

    def _gaussian_latents(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (mean.numpy(), variance.sqrt().numpy())
            for mean, variance in readout.cluster_paths(self._own.state, self._own.frames)
        ]

    def _counts(self, data: Recording, bins: np.ndarray | None = None) -> Counts:
        if len(data._covariates) != self._own.scaling.shape[1]:
            raise InputError(
                f"The fit used {self._own.scaling.shape[1]} covariates, and this recording has "
                f"{len(data._covariates)}. Give the same ones."
            )
        return Counts(data, bins, scaling=self._own.scaling)

    def _on(self, data: Recording) -> MixDPFA:
        counts, twin, own, prior = self._counts(data), copy.copy(self), self._own, priors._resolve(self._own.prior)
        with torch.no_grad():
            state = (
                readout.infer_latents(own.state, counts, prior)
                if own.encoder is None
                else amortized.encode(own.state, own.encoder, counts, prior)
            )
            state = readout.on_all_bins(state, counts)
        twin._details = self._own._replace(
            posterior=None,
            timeline=timeline(data),
            state=state,
            covariates=standardized(data._covariates, counts.scaling),
        )
        return twin

    def predict_proba(self, data: Recording) -> np.ndarray:
        """(neurons, clusters) memberships of neurons that were left out of the fit, recorded over the same bins."""
        self._check_kind(data)
        self._check_bin_width(data)
        if not np.array_equal(data._lengths, self._timeline.lengths):
            raise InputError(
                f"These neurons have {data.n_bins:,} bins in {data.n_trials} trials, the fit "
                f"{self._timeline.lengths.sum():,} in "
                f"{len(self._timeline.lengths)}. Bin them over the same time range; for new trials, use transform."
            )
        with torch.no_grad():
            return (
                readout.newcomer_scores(
                    self._own.state, self._counts(data, np.arange(data.n_bins)), priors._resolve(self._own.prior)
                )
                .softmax(1)
                .numpy()
            )

    def predict(self, data: Recording) -> np.ndarray:
        """(neurons,) the most probable population of neurons that were left out of the fit."""
        return self.predict_proba(data).argmax(1)

    def to_pyro(self, data: Recording) -> MixDPFAPair:
        """A torch module whose ``model`` and ``guide`` are this fit, for Pyro's ``SVI`` or ``Predictive``."""
        state = self._covering(data)._own.state
        return MixDPFAPair(state, self._counts(data, np.arange(data.n_bins)), priors._resolve(self._own.prior))
