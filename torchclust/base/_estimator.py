"""The contract that the four estimators share."""

from __future__ import annotations

import json
import os
import platform
import time
import warnings
from abc import ABC, abstractmethod
from importlib import metadata
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from torchclust import __version__, priors
from torchclust._utils import summaries, trees
from torchclust._utils.errors import ConvergenceWarning, InputError, check_integer, require
from torchclust.base import _sampling as sampling
from torchclust.base import _storage as storage
from torchclust.base._fingerprint import fingerprint
from torchclust.base._result import Clustering, Draws, Result, Source
from torchclust.data._arrays import plain_column
from torchclust.training._module import FitModule, own_content
from torchclust.training._run import read_checkpoint, train

if TYPE_CHECKING:
    import pytorch_lightning as pl
    from matplotlib.figure import Figure

_LARGEST_SIMILARITY = 20_000
_LIBRARIES = "torch", "pyro-ppl", "pytorch-lightning", "numpy", "numba", "scipy"


class Estimator(BaseEstimator, ABC):
    """Fits a clustering model, and holds its results."""

    seed: int | None
    _details_type: ClassVar[Any]  # the named tuple in which a family keeps its own results
    _item: ClassVar[str] = "neuron"
    _group: ClassVar[str] = "population"
    _panels: ClassVar[tuple[str, ...]]  # the functions of torchclust.plot that show this family

    @abstractmethod
    def _check_options(self) -> None: ...

    @abstractmethod
    def _check_data(self, data: Any) -> Source:
        """Refuse data that the model cannot fit; describe the rest."""

    @abstractmethod
    def _module(self, data: Any, labels: np.ndarray | None, seed: int, fingerprint: str) -> FitModule: ...

    @abstractmethod
    def _collect(self, module: Any) -> tuple[Clustering, Any]:
        """Read the results off a module that has been trained, perhaps not to the end."""

    @abstractmethod
    def _findings(self) -> list[str]:
        """The sentences of the summary that are special to the family."""

    @abstractmethod
    def score(self, data: Any) -> float:
        """How well the fit predicts new data; higher is better."""

    def fit(
        self,
        data: Any,
        trainer: pl.Trainer | None = None,
        labels: Any = None,
        *,
        resume: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Fit the model, and return the estimator.

        Parameters
        ----------
        data
            A ``Recording``, or ``Waveforms`` for the focused mixture.
        trainer
            A new ``pytorch_lightning.Trainer``, for devices, loggers and checkpoints. Without one, the fit
            runs on the CPU and writes nothing.
        labels
            (rows,) a known grouping, such as brain area, which is then kept as it is.
        resume
            A checkpoint of an interrupted fit of the same data with the same options.
        """
        started = time.perf_counter()
        self._check_options()
        source = self._check_data(data)._replace(digest=data._digest())
        rows = len(source.unit_ids)
        wanted = getattr(self, "n_clusters", None)
        known = None if labels is None else as_labels(labels, rows, "labels")
        if wanted is not None and wanted > rows:
            raise InputError(f"n_clusters={wanted} is more than the {rows} {self._item}s. Ask for fewer clusters.")
        if known is not None and wanted not in (None, known.max() + 1):
            raise InputError(f"labels holds {known.max() + 1} groups, but n_clusters={wanted}. Leave n_clusters out.")
        seed = self._choose_seed(resume)
        identity = fingerprint(self, self._plain_options(), source.digest, known)
        module = None
        if resume is not None:
            module = self._restarted(own_content(read_checkpoint(resume), identity), data, known, seed)
        if module is None:
            module = self._module(data, known, seed, identity)
        else:
            resume = None
        module.seed = seed
        train(module, trainer, resume)
        clustering, details = self._collect(module)
        clustering = clustering._replace(converged=clustering.converged and module.engine.done)
        names = dict.fromkeys(name for figures in module.history for name in figures)
        history = {name: np.array([figures.get(name, np.nan) for figures in module.history]) for name in names}
        self._details = trees.mapped(details, lambda tensor: tensor.detach().cpu())
        self._fitted = Result(
            clustering, source, history, seed, time.perf_counter() - started, _versions(), known is not None
        )
        self._fitted_options = self._plain_options()
        if not self.converged_:
            warnings.warn(self._convergence_advice(), ConvergenceWarning, stacklevel=2)
        return self

    def _restarted(self, stored: dict[str, Any], data: Any, labels: np.ndarray | None, seed: int) -> FitModule | None:
        """A module that starts afresh from what an outdated checkpoint holds; None if that can be resumed as it is."""
        return None

    def _choose_seed(self, resume: str | os.PathLike[str] | None) -> int:
        check_integer("seed", self.seed, 0, [None])
        if self.seed is not None:
            return int(self.seed)
        return (
            int(np.random.default_rng().integers(2**31))
            if resume is None
            else read_checkpoint(resume).get("torchclust", {}).get("seed", 0)
        )

    def _convergence_advice(self) -> str:
        if self._result.clustering.draws is not None:
            return (
                "The chains have not mixed well enough (see diagnostics_). "
                "Raise n_samples, and let the trainer run to the end."
            )
        return (
            "The fit stopped before it had converged. "
            "Raise the trainer's max_epochs or max_time, or resume from a checkpoint."
        )

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in self.__dict__

    @property
    def _result(self) -> Result:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} has no results yet. Call fit first.")
        return self._fitted

    @property
    def _own(self) -> Any:
        """The family's own results."""
        return self._result and self._details

    @property
    def labels_(self) -> np.ndarray:
        """(rows,) the cluster of each input row, from 0, largest cluster first."""
        return self._result.clustering.labels

    @property
    def n_clusters_(self) -> int:
        """The number of clusters."""
        return int(self.membership_.shape[1])

    @property
    def membership_(self) -> np.ndarray:
        """(rows, clusters) the probability that each row belongs to each cluster."""
        return self._result.clustering.membership

    @property
    def similarity_(self) -> np.ndarray:
        """(rows, rows) the probability that two rows share a cluster. Independent neurons share none."""
        if len(self.labels_) > _LARGEST_SIMILARITY:
            raise InputError(
                f"A similarity matrix of {len(self.labels_):,} rows would take "
                f"{8 * len(self.labels_) ** 2 / 2**30:.0f} GiB. "
                "For some of the rows, it is membership_[rows] @ membership_[rows].T."
            )
        return self._similarity(np.arange(len(self.labels_)))

    def _similarity(self, rows: np.ndarray) -> np.ndarray:
        if (stored := self._result.clustering.similarity) is not None:
            return stored[np.ix_(rows, rows)]
        real = np.arange(self.n_clusters_) != self._independent_label
        return summaries.similarity_of(self.membership_[rows][:, real])

    @property
    def _independent_label(self) -> int | None:
        """The label that the rows in no cluster share, where the model has such rows."""
        return None

    @property
    def unit_ids_(self) -> np.ndarray:
        """(rows,) the id of each input row."""
        return self._result.source.unit_ids

    @property
    def bound_(self) -> float | None:
        """The evidence lower bound in nats; None after MCMC."""
        return self._result.clustering.bound

    @property
    def converged_(self) -> bool:
        """Whether the fit converged, or the chains mixed."""
        return self._result.clustering.converged

    @property
    def history_(self) -> dict[str, np.ndarray]:
        """The figures that were logged at each step."""
        return self._result.history

    @property
    def _draws(self) -> Draws:
        if (draws := self._result.clustering.draws) is None:
            raise AttributeError("This result needs a fit with inference='mcmc'.")
        return draws

    @property
    def label_samples_(self) -> np.ndarray:
        """After MCMC, the (chains, samples, rows) sampled labels."""
        return self._draws.labels

    @property
    def n_clusters_posterior_(self) -> np.ndarray:
        """After MCMC, entry k is the probability of k clusters."""
        counts = 1 + (np.diff(np.sort(self._draws.labels), axis=-1) > 0).sum(-1)
        return np.bincount(counts.ravel()) / counts.size

    @property
    def diagnostics_(self) -> dict[str, dict[str, float]]:
        """After MCMC, ``"r_hat"`` and the effective sample size ``"ess"`` of each traced figure."""
        return sampling.diagnostics(self._draws)

    def point_estimate(self, method: str = "pear") -> np.ndarray:
        """After MCMC, labels by ``"pear"`` (maxPEAR), ``"dahl"`` (least squares) or ``"map"`` (the most visited)."""
        return sampling.point_estimate(self._draws, method)

    def to_arviz(self) -> Any:
        """After MCMC, the traces and the labels as ArviZ ``InferenceData``."""
        labels, traces = self._draws
        unthinned = all(trace.shape == labels.shape[:2] for trace in traces.values())
        posterior = traces | ({"labels": labels} if unthinned else {})
        return require("arviz", "to_arviz").from_dict(
            posterior=posterior, coords={"unit": self.unit_ids_}, dims={"labels": ["unit"]}
        )

    def _columns(self) -> dict[str, np.ndarray]:
        """One row per input row: id, cluster, probability, then the metadata."""
        probability = self.membership_[np.arange(len(self.labels_)), self.labels_]
        own = {"unit_id": self.unit_ids_, "cluster": self.labels_, "probability": probability}
        last = self._last_columns()
        given = self._result.source.metadata
        return own | {name + "_metadata" * (name in own | last): column for name, column in given.items()} | last

    def _last_columns(self) -> dict[str, np.ndarray]:
        """What a family adds to the table of rows."""
        return {}

    def _cluster_columns(self) -> dict[str, Any]:
        """What the report's table says of each cluster."""
        return {}

    def to_pandas(self) -> Any:
        """A table with a row per input row: its id, cluster and probability, then the recording's metadata."""
        return require("pandas", "to_pandas").DataFrame(self._columns())

    def summary(self) -> str:
        """The finding in a few plain sentences."""
        placed = self.labels_ != self._independent_label
        sizes = np.unique(self.labels_[placed], return_counts=True)[1]
        lines = [f"{type(self).__name__} on {self._result.source.description}."]
        listed = f", of {', '.join(f'{size:,}' for size in sizes)} {self._item}s" if len(sizes) else ""
        found = f"{len(sizes) or 'no'} {self._group}{'s' * (len(sizes) != 1)}{listed}."
        lines.append(f"The given labels make {found}" if self._result.labels_given else f"Found {found}")
        if len(sizes) > 1 and not self._result.labels_given:
            sure = int(np.sum(self._columns()["probability"][placed] >= 0.9))
            lines.append(f"{sure:,} of {placed.sum():,} {self._item}s are assigned with a probability of 0.9 or more.")
        if self._result.clustering.draws is not None and not self._result.labels_given:
            chances = enumerate(self.n_clusters_posterior_)
            what = "their number" if placed.all() else "the number of labels, that of the independent neurons included"
            lines.append(f"The posterior of {what}: {', '.join(f'{k} ({p:.0%})' for k, p in chances if p >= 0.005)}.")
        lines += self._findings()
        return "\n".join(lines if self.converged_ else [*lines, self._convergence_advice()])

    def plot(self) -> Figure:
        """An overview of the fit. Each panel is also a function in ``torchclust.plot``."""
        from torchclust import plot

        return plot._overview(self, self._result and self._panels)

    def _plain_options(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, priors._Prior):
                return priors._describe(value)
            if isinstance(value, Estimator):
                return value.labels_.tolist()
            if hasattr(value, "tolist"):
                return value.tolist()
            return (
                value if isinstance(value, str | int | float | list | tuple | dict | None) else None
            )  # functions are not stored

        return json.loads(
            json.dumps({name: plain(value) for name, value in self.get_params(deep=False).items()}, default=plain)
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write the fit to one ``.npz`` file, atomically; ``torchclust.load_fit`` reads it back."""
        content = {
            "result": self._result,
            "details": self._details,
            "model": type(self).__name__,
            "options": self._fitted_options,
        }
        storage.write(path, content, overwrite)

    @classmethod
    def _restore(cls, header: dict[str, Any], fetch: Any) -> Self:
        options = {
            name: priors._resolve(value) if name == "prior" and isinstance(value, dict) else value
            for name, value in header["options"].items()
        }
        fit = cls(**options)
        fit._fitted = trees.unpack(header["result"], Result, fetch)
        fit._fitted_options = header["options"]
        fit._details = cls._stored_details(header, fetch)
        return fit

    @classmethod
    def _stored_details(cls, header: dict[str, Any], fetch: Any) -> Any:
        return trees.unpack(header["details"], cls._details_type, fetch)


def as_labels(labels: Any, rows: int, name: str) -> np.ndarray:
    """Check one label of any type per row, and renumber them."""
    values = plain_column(labels)
    if values.shape != (rows,) or (values.dtype.kind == "f" and np.isnan(values).any()):
        raise InputError(f"{name} has shape {values.shape}. Give one label, and no NaN, for each of the {rows} rows.")
    return summaries.by_size(values)


def _versions() -> dict[str, str]:
    return {"torchclust": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in _LIBRARIES
    }
