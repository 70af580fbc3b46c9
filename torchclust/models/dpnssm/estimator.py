"""DPnSSM: types of response to a stimulus."""

from __future__ import annotations

import math
import numbers
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from torchclust._utils import summaries
from torchclust._utils.errors import InputError, check_choice, check_integer, check_positive, in_unit
from torchclust._utils.parts import describe, register
from torchclust.base import _sampling as sampling
from torchclust.base._result import Clustering
from torchclust.base._spiking import timeline
from torchclust.data._recording import Recording, store
from torchclust.inference._partition import resolved_prior
from torchclust.inference._sticks import truncation
from torchclust.mcmc._chains import Chains
from torchclust.mcmc._diagnostics import shortest_interval
from torchclust.mcmc._sampler import Sampler
from torchclust.models.dpnssm._laplace import laplace
from torchclust.models.dpnssm._particles import Density, Filter
from torchclust.models.dpnssm._results import Details, DPnSSMResults
from torchclust.models.dpnssm._variational.engine import Tabulated, means
from torchclust.models.dpnssm.model import DPnSSMPair, prior_grid
from torchclust.models.dpnssm.sampler import ResponseSampler
from torchclust.models.dpnssm.state import LOG_VARIANCE_RANGE, Design, Grid, Series
from torchclust.priors import PartitionPrior
from torchclust.training._module import Job

_OVERLAY_COLUMNS = 400


class _Clusters(NamedTuple):
    """The fields of ``Details`` that depend on the engine."""

    values: np.ndarray
    interval: np.ndarray
    grids: tuple[Grid, ...]
    responsibilities: np.ndarray


def _interval(grid: Grid) -> np.ndarray:
    edges = np.append(grid.jumps, 2 * grid.jumps[-1] - grid.jumps[-2]) - (grid.jumps[1] - grid.jumps[0]) / 2
    return np.interp([0.025, 0.975], np.append(0, grid.weights.sum(1).cumsum()), edges)


def _overlays(recording: Recording, labels: np.ndarray) -> np.ndarray:
    length = int(store(recording).lengths.max())
    member = np.eye(labels.max() + 1, dtype=np.float32)[labels].T
    starts = np.linspace(0, length, min(length, _OVERLAY_COLUMNS), endpoint=False).astype(int)
    trials = (member @ counts for counts, _ in store(recording).by_trial())
    return np.stack(
        [np.add.reduceat(np.pad(trial, ((0, 0), (0, length - trial.shape[1]))), starts, axis=1) for trial in trials], 1
    ).astype(np.float32)


@register
class DPnSSM(DPnSSMResults):
    """A mixture of state-space models: neurons grouped by how far a stimulus moves their rate, and for how long.

    After Lin et al. (2019). At the onset a neuron's log odds of firing jump, and then follow a random walk. The size of
    the jump and the variance of the walk belong to its cluster.

    Parameters
    ----------
    onset
        Seconds from the start of a trial to the stimulus.
    over
        ``"time"`` sums over trials and follows the response within them. ``"trials"`` sums each trial from the onset
        on, and follows the change from ``first_trial`` on.
    inference
        ``"variational"`` is deterministic; ``"mcmc"`` is the paper's particle sampler.
    seed
        Only the sampler needs it.
    first_trial
        With ``over="trials"``, the first trial of the new condition, counted from 0. Those before it are the baseline.
    prior
        Over partitions: ``"dp"``, ``"mfm"``, or a ``PartitionPrior``.
    spike_resolution
        The seconds within which a neuron fires at most once; it sets the binomial's number of draws.
    exact_baselines
        Take each neuron's measured baseline as exact, as the paper does, instead of allowing for its sampling error.
    n_samples
        The samples that MCMC keeps, over all chains.
    mcmc
        Options of the sampler: ``chains``, ``warm_up``, ``estimate``, ``filter``, ``particles``, ``iterations``,
        ``auxiliary``.
    density, state_dim
        For MCMC, a log density ``density(state, count, draws, step)`` in place of the binomial, and the length of its
        ``state``. Numba must be able to compile it. Each coordinate starts at its own jump, the first above the
        baseline. Rates, scores and the words for the response types still rest on the binomial.
    sampler
        With ``inference="mcmc"``, a ``Sampler`` of your own.

    Examples
    --------
    >>> from torchclust import simulate
    >>> recording, truth = simulate.responses(seed=0)
    >>> sorted(DPnSSM(onset=0.5).fit(recording).response_types_)
    ['excited, sustained', 'excited, transient', 'inhibited, sustained', 'inhibited, transient', 'unresponsive']
    """

    _details_type = Details
    _group = "response type"
    _panels = "responses", "response_rasters", "response_parameters", "similarity"

    def __init__(
        self,
        onset: float,
        over: str = "time",
        inference: str = "variational",
        seed: int | None = None,
        *,
        first_trial: int | None = None,
        prior: str | PartitionPrior = "dp",
        spike_resolution: float = 0.001,
        exact_baselines: bool = False,
        n_samples: int = 1000,
        mcmc: dict[str, Any] | None = None,
        density: Density | None = None,
        state_dim: int = 1,
        sampler: Sampler | None = None,
    ) -> None:
        self.onset = in_unit("onset", onset, "seconds")
        self.over = over
        self.inference = inference
        self.seed = seed
        self.first_trial = first_trial
        self.prior = prior
        self.spike_resolution = in_unit("spike_resolution", spike_resolution, "seconds")
        self.exact_baselines = exact_baselines
        self.n_samples = n_samples
        self.mcmc = mcmc
        self.density = density
        self.state_dim = state_dim
        self.sampler = sampler
        self._check_options()

    def _sampler_options(self) -> dict[str, Any]:
        """The binomial's first policy comes from Laplace's approximation, so it needs less than the paper's effort."""
        effort = {"particles": 32, "iterations": 1} if self.density is None else {"particles": 64, "iterations": 3}
        return sampling.options(
            self.mcmc,
            self.n_samples,
            {"estimate": ("dahl", "pear", "map"), "filter": ("controlled", "bootstrap"), "auxiliary": 5, **effort},
        )

    def _check_options(self) -> None:
        if isinstance(self.onset, bool) or not isinstance(self.onset, numbers.Real) or not math.isfinite(self.onset):
            raise InputError(
                f"onset={self.onset!r} cannot be used. Give the seconds from the start of a trial to the stimulus."
            )
        check_choice("over", self.over, ("time", "trials"))
        super()._check_options()
        check_choice("exact_baselines", self.exact_baselines, (False, True))
        check_integer("first_trial", self.first_trial, 1, [None])
        check_integer("state_dim", self.state_dim, 1)
        check_positive("spike_resolution", self.spike_resolution, "seconds")
        if (self.over == "trials") != (self.first_trial is not None):
            raise InputError(
                "over='trials' and first_trial go together: give the first trial of the new condition, counted from 0."
            )
        if self.inference != "mcmc" and (self.density is not None or self.state_dim > 1):
            raise InputError("Only the sampler takes another density or a larger state. Add inference='mcmc'.")
        resolved_prior(self.prior)

    def _design(self, data: Recording) -> Design:
        return Design.of(data, self.onset, self.first_trial, self.spike_resolution, self.exact_baselines)

    def _variational(self, job: Job[Recording]) -> Tabulated:
        if self.state_dim > 1 and self.density is None:
            raise InputError("The binomial has a state of one dimension. With state_dim, give a density too.")
        prior = resolved_prior(self.prior, None if job.labels is None else int(job.labels.max()) + 1)
        return Tabulated(self._design(job.data).series(job.data), prior, job.labels)

    def _samplers(self, job: Job[Recording], start: Tabulated) -> list[ResponseSampler]:
        chosen = self._sampler_options()
        used, labels = np.unique(start.progress.responsibilities.argmax(1), return_inverse=True)
        values = np.array([means(start.progress.grids[k]) for k in used])
        values = np.insert(values, [1] * (self.state_dim - 1), 0.0, axis=1)  # the further coordinates' jumps
        controlled = chosen["filter"] == "controlled"
        iterations = chosen["iterations"] if controlled else 0
        estimate = Filter(chosen["particles"], iterations, controlled and self.density is None, self.density)
        shared = start.series, start.prior, estimate, chosen["auxiliary"], start.frozen, labels, values
        return [ResponseSampler(*shared, seed=[job.seed, chain]) for chain in range(chosen["chains"])]

    def _details_of(self, data: Recording, engine: Tabulated, labels: np.ndarray, found: _Clusters) -> Details:
        own = found.values[labels]
        paths = laplace(engine.series, np.arange(len(own)), own[:, 0], own[:, -1], paths=True)
        return Details(
            timeline=timeline(data),
            design=self._design(data),
            series=engine.series,
            **found._asdict(),
            chances=expit(paths.mode),
            overlays=_overlays(data, labels),
            prior=describe(engine.prior),
        )

    def _read(self, job: Job[Recording], engine: Tabulated) -> tuple[Clustering, Details]:
        state = engine.progress
        labels = state.responsibilities.argmax(1)
        order = summaries.size_order(labels)
        membership = engine.membership()[:, order] + 1e-300
        membership = membership / membership.sum(1, keepdims=True)
        clustering = Clustering(summaries.by_size(labels), membership, None, engine.bound(state), state.settled)
        grids = tuple(state.grids[k] for k in order)
        values = np.array([means(grid) for grid in grids])
        interval = np.array([_interval(grid) for grid in grids])
        found = _Clusters(values, interval, grids, state.responsibilities[:, order] + 1e-300)
        return clustering, self._details_of(job.data, engine, clustering.labels, found)

    def _read_samples(self, job: Job[Recording], chains: Chains[Tabulated]) -> tuple[Clustering, Details]:
        clustering = sampling.clustering(chains, self._sampler_options()["estimate"])
        responsibilities = np.eye(clustering.labels.max() + 1)[clustering.labels]
        grids = tuple(chains.start.table.posterior(column)[0] for column in responsibilities.T)
        found = _Clusters(*_averaged(chains.snapshots(), clustering.labels), grids, responsibilities)
        return clustering, self._details_of(job.data, chains.start, clustering.labels, found)

    def _flat_rates(self, columns: np.ndarray) -> np.ndarray:
        own = self._own
        ends = self._timeline.lengths.cumsum()
        trial = np.searchsorted(ends, columns, "right")
        step = (
            trial - own.design.first_trial
            if own.design.first_trial
            else columns - (ends - self._timeline.lengths)[trial] - own.design.onset_bin
        )
        return own.design.draws_per_bin * np.where(
            step < 0, expit(own.series.baselines)[:, None], own.chances[:, np.maximum(step, 0)]
        )

    def _series_of(self, data: Recording) -> Series:
        data = self._same_neurons(data)
        design = self._own.design
        return design._replace(
            onset_bin=Design.of(data, design.onset_bin * data.bin_width, design.first_trial, 1.0, False).onset_bin
        ).series(data)

    def score(self, data: Recording) -> float:
        """Bits per spike on new trials of the same neurons under their clusters' parameters, above no response."""
        series = self._series_of(data)
        own = self._own.values[self.labels_]
        fitted, still = (
            laplace(series, np.arange(len(own)), *values).log_likelihood.sum()
            for values in ((own[:, 0], own[:, -1]), (0.0, LOG_VARIANCE_RANGE[0]))
        )
        return float((fitted - still) / max(series.counts.sum(), 1) / math.log(2))

    def to_pyro(self, data: Recording) -> DPnSSMPair:
        """A torch module with the Pyro ``model`` of these data and its ``guide``, for ``SVI`` or ``Predictive``.

        Before a fit, it is the prior, around the data's baselines. After one, the guide is the fit's.
        """
        if self.__sklearn_is_fitted__():
            own = self._own
            return DPnSSMPair(self._series_of(data), own.grids, own.responsibilities, resolved_prior(own.prior), True)
        engine = self._variational(self._job(data, None))
        count = truncation(engine.prior, data.n_neurons)
        uniform = np.full((data.n_neurons, count), 1 / count)
        return DPnSSMPair(engine.series, (prior_grid(),) * count, uniform, engine.prior, False)


def _averaged(snapshots: list[SimpleNamespace], labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Appendix C: each cluster's mean parameters over the samples that hold it.

    Where those are few, its best match stands in.
    """
    overlaps = [summaries.overlap(labels, s.labels) for s in snapshots]
    values = np.array([s.values[overlap.argmax(1)] for s, overlap in zip(snapshots, overlaps, strict=True)])
    exact = np.array([overlap.max(1) == 1 for overlap in overlaps])
    chosen = [values[exact[:, k] if exact[:, k].sum() >= 20 else slice(None), k] for k in range(labels.max() + 1)]
    return np.array([draws.mean(0) for draws in chosen]), np.array(
        [shortest_interval(draws[:, 0], 0.95) for draws in chosen]
    )
