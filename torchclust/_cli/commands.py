"""What each command does."""

from __future__ import annotations

import inspect as inspect_module
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import torchclust
from torchclust._cli.describe import describe
from torchclust._cli.folder import Folder
from torchclust._cli.main import FAMILIES
from torchclust._utils.errors import InputError, listing
from torchclust.data._loading import load
from torchclust.data._recording import Recording
from torchclust.data._waveforms import Waveforms

if TYPE_CHECKING:
    from jsonargparse import Namespace

    from torchclust.base import Estimator
    from torchclust.evaluation import Stability, Validation

_READING = "bin_width", "sample_rate", "variable", "columns", "decimal", "transpose", "kind"
_CHOOSING = "quality", "area", "units", "min_rate", "start", "stop", "events", "window", "conditions"


def _load_options(arguments: Namespace) -> dict[str, Any]:
    return {name: arguments[name] for name in (*_READING, *_CHOOSING)}


def inspect(arguments: Namespace, command: str) -> None:
    print(describe(arguments.input, _load_options(arguments)))


def _estimator(model: str, options: dict[str, Any]) -> Estimator:
    family = getattr(torchclust, FAMILIES[model])
    known = sorted(inspect_module.signature(family).parameters)
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"{model} has no option {listing(unknown)}. It has: {', '.join(known)}.")
    if "onset" in known and "onset" not in options:
        raise InputError(
            "dpnssm needs the onset. Cut trials with --events and a --window that begins before zero, or "
            "give --options.onset S."
        )
    return family(**options)


def _fit(
    estimator: Estimator,
    data: Recording | Waveforms,
    folder: Folder,
    trainer: dict[str, Any],
    labels: np.ndarray | None = None,
    resume: bool = False,
) -> bool:
    """Fit with progress, logs and a checkpoint; return whether this process is the one that writes results."""
    from pytorch_lightning.callbacks import LambdaCallback
    from pytorch_lightning.loggers import TensorBoardLogger

    from torchclust.training._callbacks import LatestCheckpoint, StatusLine
    from torchclust.training._run import plain_trainer, quietly

    checkpoint = folder.checkpoint if resume and folder.checkpoint.exists() else None
    logger = TensorBoardLogger(folder.path, default_hp_metric=False)
    prepare = LambdaCallback(setup=lambda run, *_, **__: folder.prepare(resume) if run.is_global_zero else None)
    callbacks = [prepare, StatusLine(), LatestCheckpoint(folder.checkpoint)]  # a refused fit leaves the folder alone
    try:
        lightning = plain_trainer(**{"logger": logger, "callbacks": callbacks, **trainer})
    except Exception as error:  # Lightning raises TypeError, ValueError and its own
        raise InputError(f"The trainer's options {trainer} cannot be used: {error} Correct --trainer.") from error
    with quietly():
        estimator.fit(data, lightning, labels, resume=checkpoint)
    return lightning.is_global_zero


def _write(
    fit: Estimator, folder: Folder, command: str, held_out: Validation | None = None, stability: Stability | None = None
) -> None:
    from torchclust._report.page import write_report
    from torchclust.base._export import write_table
    from torchclust.base._views import FitView

    columns = dict(FitView(fit).columns)
    table = {
        "unit_id": columns.pop("unit_id"),
        "cluster": columns.pop("cluster"),
        "probability": columns.pop("probability").round(4),
    }
    folder.path.mkdir(parents=True, exist_ok=True)
    fit.save(folder.fit)
    write_table(folder.table, table | ({} if stability is None else {"stability": stability.neurons}) | columns)
    write_report(folder.report, fit, command, held_out, stability)
    folder.checkpoint.unlink(missing_ok=True)
    print(fit.summary())
    print(f"Wrote {folder.table}, {folder.fit} and {folder.report}.")


def _check_extras(arguments: Namespace, data: Recording | Waveforms) -> np.ndarray | None:
    """Refuse, before the fit, what could only fail after it; return the known labels, if any."""
    if not isinstance(data, Recording):
        if arguments.model != "focused":
            raise InputError(f"{arguments.input} holds waveforms. Sort them with --model focused.")
        if arguments.labels or arguments.to_phy or arguments.held_out or arguments.stability:
            raise InputError(
                "--labels, --to-phy, --held-out and --stability are for recordings of units. Leave them out."
            )
        return None
    if arguments.held_out and arguments.model == "dpnssm":
        raise InputError(
            "--held-out predicts neurons from other neurons, which dpnssm does not model. Use --stability."
        )
    if arguments.to_phy:
        column = Path(arguments.input) / "cluster_population.tsv"
        if not (column.parent / "spike_times.npy").is_file() or not os.access(column.parent, os.W_OK):
            raise InputError(
                "--to-phy needs a writable Phy folder as the input. Leave it out; clusters.csv has the same numbers."
            )
        if column.exists() and not (arguments.overwrite or arguments.resume):
            raise InputError(f"{column} exists already. Add --overwrite, or leave --to-phy out.")
    if arguments.labels is not None and arguments.labels not in data.metadata:
        raise InputError(
            f"The input has no column {arguments.labels!r}. It has: {listing(list(data.metadata)) or 'none'}."
        )
    return None if arguments.labels is None else data.metadata[arguments.labels]


def fit(arguments: Namespace, command: str) -> None:
    folder = Folder(arguments.out)
    if not folder.check(arguments.overwrite or "LOCAL_RANK" in os.environ, arguments.resume):
        print(f"The fit in {folder.path} is complete already.")
        return
    data = load(arguments.input, **_load_options(arguments))
    labels = _check_extras(arguments, data)
    options = {"seed": arguments.seed, **arguments.options}
    if arguments.model == "dpnssm" and arguments.window is not None and arguments.window[0] < 0:
        options.setdefault("onset", -arguments.window[0])
    print(f"Read {data!r}.", *data.notes, sep="\n", flush=True)
    estimator = _estimator(arguments.model, options)
    if not _fit(estimator, data, folder, dict(arguments.trainer), labels, arguments.resume):
        return
    from torchclust import evaluation
    from torchclust.base._spiking import SpikingEstimator

    held_out = stability = None
    if arguments.held_out:
        print("Refitting with part of the data hidden.", flush=True)
        held_out = evaluation.compare_groupings(
            data, data.metadata.get("area") if labels is None else labels, estimator, seed=arguments.seed
        )
        print(held_out)
    if arguments.stability:
        print("Refitting on halves of the data.", flush=True)
        assert isinstance(estimator, SpikingEstimator)
        stability = evaluation.stability(estimator, data, seed=arguments.seed)
    if arguments.to_phy:
        assert isinstance(estimator, SpikingEstimator)
        print(f"Wrote {estimator.to_phy(arguments.input, overwrite=True)}.")
    _write(estimator, folder, command, held_out, stability)


def demo(arguments: Namespace, command: str) -> None:
    folder = Folder(arguments.out)
    folder.check(arguments.overwrite, resume=False)
    estimator = _estimator(arguments.model, {"seed": 0} | ({"onset": 0.5} if arguments.model == "dpnssm" else {}))
    from sklearn.metrics import adjusted_rand_score

    from torchclust import simulate

    makers: dict[str, Any] = {
        "mixplds": simulate.interacting,
        "dpnssm": simulate.responses,
        "focused": simulate.waveforms,
    }
    data, truth = (
        makers[arguments.model](seed=0)
        if arguments.model in makers
        else simulate.populations((24, 16, 12, 8, 6), seed=0)
    )
    print(f"Simulated {data!r} with {len(np.unique(truth))} clusters.", flush=True)
    _fit(estimator, data, folder, {})
    _write(estimator, folder, command)
    print(
        f"Agreement with the simulated truth (adjusted Rand index): {adjusted_rand_score(truth, estimator.labels_):.2f}"
    )
