"""The focused mixture: sorting spike waveforms across sessions."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchclust._utils import summaries
from torchclust._utils.errors import InputError, check_choice, check_positive, listing
from torchclust.base import _sampling as sampling
from torchclust.base._result import Clustering, Source
from torchclust.data._waveforms import Waveforms
from torchclust.inference._engine import finished
from torchclust.models.focused import _usage as usage
from torchclust.models.focused._results import Details, FocusedMixtureResults
from torchclust.models.focused._variational import readout
from torchclust.models.focused._variational.engine import Settings, Variational
from torchclust.models.focused._variational.spikes import SpikeSet
from torchclust.models.focused.model import FocusedPair
from torchclust.models.focused.sampler import FocusedSampler
from torchclust.training._module import FitModule, Stepper

_FEWEST_SPIKES = 10
_SHOWN_SPIKES = 4000


class FocusedMixture(FocusedMixtureResults):
    """Learns waveform features and units together, over all channels and over several sessions.

    After Wu, Carlson et al. (2012). Results depend neither on the order of the spikes nor on the unit of voltage.

    Parameters
    ----------
    inference
        ``"variational"`` is deterministic; ``"mcmc"`` is the paper's Gibbs sampler.
    seed
        Only the sampler needs it.
    prior
        ``"focused"`` lets a unit be absent from a session, ``"hdp"`` does not, and ``"dp"`` ignores the sessions.
    noise_precision
        One over the noise variance, in the data's own units; learned for each sample when None. Lower values put more
        of the spikes' differences down to noise, and give coarser clusters.
    n_samples
        The samples that MCMC keeps, over all chains.
    mcmc
        Options of the sampler: ``chains``, ``warm_up`` and ``estimate``.

    Examples
    --------
    >>> from torchclust import simulate
    >>> waveforms, truth = simulate.waveforms(units=3, sessions=2, spikes=100, seed=0)
    >>> fit = FocusedMixture().fit(waveforms)
    >>> fit.n_clusters_, int(fit.artifacts_.sum())
    (4, 1)
    """

    _details_type = Details
    _item = "spike"
    _group = "cluster"
    _panels = "templates", "features", "presence", "similarity"

    def __init__(
        self,
        inference: str = "variational",
        seed: int | None = None,
        *,
        prior: str = "focused",
        noise_precision: float | None = None,
        n_samples: int = 1000,
        mcmc: dict[str, Any] | None = None,
    ) -> None:
        self.inference = inference
        self.seed = seed
        self.prior = prior
        self.noise_precision = noise_precision
        self.n_samples = n_samples
        self.mcmc = mcmc
        self._check_options()

    def _check_options(self) -> None:
        check_choice("inference", self.inference, ("variational", "mcmc"))
        check_choice("prior", self.prior, ("focused", "hdp", "dp"))
        if self.noise_precision is not None:
            check_positive("noise_precision", self.noise_precision)
        sampling.options(self.mcmc, self.n_samples, {})

    def _check_kind(self, data: Any) -> None:
        if not isinstance(data, Waveforms):
            raise InputError(
                f"FocusedMixture takes Waveforms, not a {type(data).__name__}. "
                "Use Waveforms(array), or load a file of waveforms."
            )

    def _check_data(self, data: Any) -> Source:
        self._check_kind(data)
        if np.count_nonzero(data._present) < _FEWEST_SPIKES or data._total == 0:
            raise InputError(
                f"{data!r} is too small, or all zero. Give at least {_FEWEST_SPIKES} spikes with samples in them."
            )
        metadata = {
            name: column for name, column in (("session", data.sessions), ("time", data.times)) if column is not None
        }
        return Source(
            np.arange(len(data.array)), metadata, data.notes, repr(data).removeprefix("Waveforms(")[:-1], data._present
        )

    def _module(self, data: Waveforms, labels: np.ndarray | None, seed: int, fingerprint: str) -> FitModule:
        names, sessions = np.unique(
            np.zeros(len(data.array), np.int64) if data.sessions is None else data.sessions, return_inverse=True
        )
        if len(names) > max(100, len(sessions) // 10):
            raise InputError(
                f"There are {len(names):,} sessions for {len(sessions):,} spikes. "
                "Give each spike its day or recording, not its time."
            )
        spikes = SpikeSet(data, sessions)
        known = None if labels is None else labels[spikes.rows]
        if labels is not None and known is not None and not np.array_equal(known[spikes.inverse], labels):
            raise InputError(
                "Identical spikes have different labels. Give them the same one, or leave the duplicates out."
            )
        noise = None if self.noise_precision is None else 1 / (self.noise_precision * spikes.scale**2)
        engine = Variational(spikes, Settings(self.prior, noise, known))
        module: FitModule = Stepper(engine, fingerprint)
        if self.inference == "mcmc":
            state = finished(engine).progress.state
            components = self._shares(engine).argmax(1)
            units = self._units(engine)

            def make(chain: int) -> FocusedSampler:
                return FocusedSampler(
                    lambda: map(spikes.read, spikes.spans()),
                    state,
                    components,
                    units,
                    self.prior,
                    noise is not None,
                    known is not None,
                )

            image = spikes.read(slice(1000)).values.flatten(1).numpy()
            module = sampling.Sampling(
                make, sampling.options(self.mcmc, self.n_samples, {}), self.n_samples, seed, engine, image, fingerprint
            )
        module.context = data, names, sessions
        return module

    @staticmethod
    def _shares(engine: Variational) -> np.ndarray:
        return torch.cat([shares for _, _, shares in engine.batches(engine.progress.state, whole=True)]).numpy()

    def _units(self, engine: Variational) -> np.ndarray:
        state = engine.progress.state
        return (
            readout.find_units(engine.spikes, state, self.prior)
            if engine.settings.labels is None
            else np.arange(len(state.usage.shapes))
        )

    def _collect(self, module: Any) -> tuple[Clustering, Details]:
        data, names, sessions = module.context
        sampled = isinstance(module, sampling.Sampling)
        engine: Variational = module.start if sampled else module.engine
        spikes = engine.spikes
        state = engine.progress.state
        shares = self._shares(engine)
        if sampled:
            clustering = module.clustering()
        else:
            units = self._units(engine)
            membership = shares @ np.eye(units.max() + 1)[units]
            labels = membership.argmax(1)
            clustering = Clustering(labels, membership, None, engine.progress.bound, engine.progress.converged)
        clustering = _for_all_rows(clustering, spikes.inverse)
        # A component belongs to the cluster that holds most of its spikes; a cluster without one borrows its spikes'
        # components.
        table = shares.T @ np.eye(clustering.membership.shape[1])[clustering.labels[spikes.rows]]
        member = (table.argmax(1)[:, None] == np.arange(table.shape[1])).astype(np.float64)
        member = np.where(member.any(0), member, table / table.sum(1, keepdims=True).clip(1e-300))
        chance = usage.presence(state.usage, self.prior).numpy()
        if sampled and self.prior != "dp":
            chance = np.mean([s.present[:, : len(member)] for s in module.engine.draws()[2]], axis=0)
        presence = 1 - np.prod(1 - chance[..., None] * member, axis=1)
        shown = spikes.read(slice(_SHOWN_SPIKES)).values.flatten(1)
        left, values, _ = torch.linalg.svd(shown - shown.mean(0), full_matrices=False)
        projection = torch.nn.functional.pad(left * values * spikes.scale, (0, 1))[:, :2].numpy()
        return clustering, Details(
            state,
            spikes.scale,
            self.prior,
            torch.from_numpy(member),
            names,
            sessions,
            data.times,
            presence,
            spikes.rows[:_SHOWN_SPIKES],
            projection,
        )

    def _new_spikes(self, data: Waveforms) -> SpikeSet:
        """A session that the fit has not seen gets the last row of the predictive weights."""
        self._check_kind(data)
        if data.array.shape[1:] != self.templates_.shape[1:]:
            raise InputError(
                f"These spikes have (samples, channels) {data.array.shape[1:]}, and the fit has "
                f"{self.templates_.shape[1:]}. Cut them alike."
            )
        place = {name: index for index, name in enumerate(self.sessions_.tolist())}
        names, sessions = np.unique(
            np.zeros(len(data.array), np.int64) if data.sessions is None else data.sessions, return_inverse=True
        )
        known = [
            place.get(name, len(place)) if data.sessions is not None or len(place) == 1 else len(place)
            for name in names.tolist()
        ]
        return SpikeSet(data, np.array(known)[sessions], self._own.scale)

    def _joint(self, data: Waveforms) -> torch.Tensor:
        spikes = self._new_spikes(data)
        return torch.cat([joint for _, _, joint in readout.predictive(spikes, self._own.state, self._own.kind)])[
            spikes.inverse
        ]

    def predict_proba(self, data: Waveforms) -> np.ndarray:
        """(spikes, clusters) the memberships of new spikes, from known sessions or from new ones."""
        return torch.nn.functional.normalize(self._joint(data).softmax(1) @ self._own.member, p=1, dim=1).numpy()

    def predict(self, data: Waveforms) -> np.ndarray:
        """(spikes,) the most probable cluster of new spikes."""
        return self.predict_proba(data).argmax(1)

    def score(self, data: Waveforms) -> float:
        """The mean log density of new spikes, in nats per spike, in the data's own units."""
        return float(self._joint(data).logsumexp(1).mean()) - float(data._present.mean() * np.log(self._own.scale))

    def impute(self, data: Waveforms) -> tuple[np.ndarray, np.ndarray]:
        """The waveforms with their missing samples predicted, and the standard deviations of those; zero elsewhere."""
        spikes = self._new_spikes(data)
        own = self._own
        parts = [
            torch.stack(readout.impute(*batch, own.state)).mul(own.scale).float()
            for batch in readout.predictive(spikes, own.state, own.kind)
        ]
        values, sd = torch.cat(parts, 1)[:, spikes.inverse].numpy()
        return np.where(np.isnan(data.array), values, data.array), sd

    def to_pyro(self, data: Waveforms) -> FocusedPair:
        """A torch module whose ``model`` and ``guide`` are this fit, for Pyro's ``SVI`` or ``Predictive``."""
        spikes = self._new_spikes(data)
        if spikes.sessions.max() >= len(self.sessions_):
            raise InputError(
                f"The Pyro pair covers the fit's own sessions: {listing(self.sessions_.tolist())}. "
                "Give spikes from those."
            )
        return FocusedPair(self._own.state, spikes.read(slice(None)), self._own.kind)


def _for_all_rows(clustering: Clustering, inverse: np.ndarray) -> Clustering:
    """Back from the distinct spikes to the rows given, with the largest cluster first."""
    labels = clustering.labels[inverse]
    draws = clustering.draws
    membership = clustering.membership[inverse][:, summaries.size_order(labels)] + 1e-300
    together = None if clustering.similarity is None else clustering.similarity[np.ix_(inverse, inverse)]
    draws = draws and draws._replace(labels=draws.labels[..., inverse])
    return clustering._replace(
        labels=summaries.by_size(labels),
        membership=membership / membership.sum(1, keepdims=True),
        similarity=together,
        draws=draws,
    )
