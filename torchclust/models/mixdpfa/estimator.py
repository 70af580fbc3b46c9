"""mixDPFA: populations, their number unknown."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchclust import priors
from torchclust._utils import summaries, trees
from torchclust._utils.errors import InputError, check_choice, check_integer, check_positive
from torchclust.base import _population_sampling as population_sampling
from torchclust.base import _sampling as sampling
from torchclust.base._result import Clustering
from torchclust.base._spiking import timeline
from torchclust.data._counts import Counts, standardized
from torchclust.data._recording import Recording
from torchclust.models.mixdpfa._amortized import engine as amortized
from torchclust.models.mixdpfa._amortized.module import Amortizer
from torchclust.models.mixdpfa._results import details as mixdpfa_details
from torchclust.models.mixdpfa._results import newcomers, readout
from torchclust.models.mixdpfa._results.details import Details
from torchclust.models.mixdpfa._results.results import MixDPFAResults
from torchclust.models.mixdpfa._sampling import run as mixdpfa_sampling
from torchclust.models.mixdpfa._variational.engine import Variational
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.model import MixDPFAPair
from torchclust.models.mixdpfa.state import Part
from torchclust.training._module import FitModule, Stepper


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
        The number of populations; inferred when None. If it is given, every neuron is placed in one.
    latent_dim
        Factors per population, beside its population baseline. ``"auto"`` infers 0 to 4 for each.
    n_shared
        Factors that all neurons in populations share. ``"auto"`` infers 0 to 20 for each independent block.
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
        Whether each neuron has a slow drift of its own: True, False or ``"auto"``. False turns its bursts off too.
    dynamics
        Of each latent: ``"ar1"``, or ``"matern"`` for a smoother Gaussian process (Matern 3/2).
    resolution
        Where populations are graded and have no gaps between them, how much their neurons may differ.
        Smaller values give more and finer populations.
    mcmc
        Options of the sampler: ``chains``, ``warm_up``, ``estimate``, ``latents``, ``noise`` and ``marginal``.

    Examples
    --------
    >>> from torchclust import simulate
    >>> recording, truth = simulate.populations(sizes=(8, 6), bins=400, seed=1)
    >>> MixDPFA(seed=0).fit(recording).n_populations_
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
        self.n_clusters = n_clusters
        self.latent_dim = latent_dim
        self.n_shared = n_shared
        self.likelihood = likelihood
        self.prior = prior
        self.inference = inference
        self.init = init
        self.n_samples = n_samples
        self.seed = seed
        self.drift = drift
        self.dynamics = dynamics
        self.resolution = resolution
        self.mcmc = mcmc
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
        prior = priors._resolve(self.prior, n_clusters)
        matern = self.dynamics == "matern"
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
        return self._module_for(data, self._settings(data.n_neurons, labels, seed), fingerprint)

    def _module_for(self, data: Recording, settings: Settings, fingerprint: str) -> FitModule:
        if self.inference == "mcmc":
            chosen = sampling.options(self.mcmc, self.n_samples, population_sampling.DPFA_OPTIONS)
            return mixdpfa_sampling.start(Counts(data), settings, chosen, self.n_samples, fingerprint)
        if self.inference == "amortized":
            return Amortizer(amortized.Amortized(Counts(data), settings), fingerprint)
        return Stepper(Variational(Counts(data), settings), fingerprint)

    def _restarted(
        self, stored: dict[str, Any], data: Recording, labels: np.ndarray | None, seed: int
    ) -> FitModule | None:
        """A checkpoint of format 1 holds another model's progress. The fit starts again from its partition."""
        if stored["version"] > 1:
            return None
        settings = self._settings(data.n_neurons, labels, seed)
        progress = stored["progress"]
        if self.inference == "mcmc":
            start = progress["states"][0]["labels"].numpy()
        else:
            start = np.zeros(data.n_neurons, np.int64)
            for label, cluster in enumerate(progress.get("search", progress)["state"]["clusters"]):
                start[cluster["rows"].numpy()] = label
        if start.any() and not settings.frozen:
            settings = replace(settings, start=summaries.by_size(start))
        return self._module_for(data, settings, stored["fingerprint"])

    def _collect(self, module: Any) -> tuple[Clustering, Details]:
        if isinstance(module, sampling.Sampling):
            return mixdpfa_sampling.collect(module, self.n_clusters)
        engine = module.engine
        pair = getattr(module, "pair", None)
        with torch.no_grad():
            outcome = engine.outcome() if pair is None else engine.outcome(pair)
            prior = priors._describe(engine.settings.prior)
            labels, membership, details = mixdpfa_details.read(outcome, engine.full, engine.excerpt, prior)
        clustering = Clustering(labels, membership, None, outcome.bound, engine.progress.converged)
        return clustering, details._replace(encoder=pair and dict(pair.encoder.state_dict()))

    @classmethod
    def _stored_details(cls, header: dict[str, Any], fetch: Any) -> Details:
        if header["version"] > 1:
            return super()._stored_details(header, fetch)
        return mixdpfa_details.upgraded(trees.unpack(header["details"], mixdpfa_details.DetailsOfFormat1, fetch))

    def _counts(self, data: Recording, bins: np.ndarray | None = None) -> Counts:
        if len(data._covariates) != self._own.scaling.shape[1]:
            raise InputError(
                f"The fit used {self._own.scaling.shape[1]} covariates, and this recording has "
                f"{len(data._covariates)}. Give the same ones."
            )
        return Counts(data, bins, scaling=self._own.scaling)

    def _on(self, data: Recording) -> MixDPFA:
        counts = self._counts(data)
        twin = copy.copy(self)
        encoder = self._own.encoder

        @torch.no_grad()
        def inferred(part: Part) -> Part:
            own = counts.take(part.rows)
            state = (
                readout.infer_latents(part.state, own)
                if encoder is None
                else amortized.encode(part.state, encoder, own)
            )
            return Part(part.rows, readout.on_all_bins(state, own))

        twin._details = self._own._replace(
            posterior=None,
            timeline=timeline(data),
            parts=tuple(map(inferred, self._own.parts)),
            covariates=standardized(data._covariates, counts.scaling),
        )
        return twin

    def transform(self, data: Recording, result: str = "latents") -> Any:
        """Follow the populations through new stretches or trials of the same neurons, such as sleep after a task.

        Parameters
        ----------
        result
            ``"latents"`` gives them in the form of ``latents_``, and ``"activity"`` in that of ``activity_``.
        """
        check_choice("result", result, ("latents", "activity"))
        self._check_same_neurons(data)
        twin = self._on(data)
        return twin.latents_ if result == "latents" else twin.activity_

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
            counts = self._counts(data, np.arange(data.n_bins))
            weights = newcomers.log_weights(self._own.parts, counts, priors._resolve(self._own.prior))
        column = np.full(self.n_clusters_, -1)
        column[self._labels_by_part()] = np.arange(self.n_populations_)
        return weights[:, column].softmax(1).numpy()

    def _labels_by_part(self) -> list[int]:
        """The populations' labels, in the order in which the parts hold them."""
        return [label for *_, label in sorted((p.part, p.cluster, label) for label, p, _ in self._populations())]

    def predict(self, data: Recording) -> np.ndarray:
        """(neurons,) the most probable cluster of neurons that were left out of the fit."""
        return self.predict_proba(data).argmax(1)

    def to_pyro(self, data: Recording) -> MixDPFAPair:
        """A torch module whose ``model`` and ``guide`` are this fit, for Pyro's ``SVI`` or ``Predictive``."""
        parts = self._covering(data)._own.parts
        counts = self._counts(data, np.arange(data.n_bins))
        return MixDPFAPair(parts, self._labels_by_part(), counts, priors._resolve(self._own.prior))
