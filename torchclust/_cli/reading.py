"""From the arguments to the data, and to the events and behaviour beside them."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from torchclust._utils.errors import InputError
from torchclust.data import _loading as loading
from torchclust.data import _signals as signals
from torchclust.data._readers.common import Binned, Options
from torchclust.data._recording import Recording
from torchclust.data._selection import UnitChoice
from torchclust.data._spikes import Spikes
from torchclust.data._waveforms import Waveforms


class Session(NamedTuple):
    data: Recording | Waveforms
    events: np.ndarray | None = None  # of --align
    conditions: np.ndarray | None = None
    behaviour: dict[str, np.ndarray] | None = None  # per bin


def options_of(arguments: dict[str, Any]) -> Options:
    return Options(**{field.name: arguments[field.name] for field in fields(Options)})


def source_of(arguments: dict[str, Any]) -> str | list[str]:
    return [arguments["input"], *arguments["join"]] if arguments["join"] else arguments["input"]


def built(found: Spikes | Binned | Waveforms, options: Options, arguments: dict[str, Any]) -> Session:
    """With --align, the window and the conditions belong to those events, and the recording stays whole."""
    source, align, behaviour = (arguments[name] for name in ("input", "align", "behaviour"))
    if align is not None and arguments["events"] is not None:
        raise InputError("--events cuts trials, and --align leaves the recording whole. Give one of them.")
    choice = UnitChoice(*(arguments[name] for name in ("quality", "area", "min_rate", "units")))
    trials = [None if align else arguments[name] for name in ("events", "window", "conditions")]
    data = loading.build(
        found, loading.for_bins(options, found, align), choice, arguments["start"], arguments["stop"], *trials
    )
    data = loading.add_covariates(data, arguments["covariates"], source, options.decimal)
    if isinstance(found, Waveforms):
        return Session(data)
    events, conditions = (
        loading.onsets(align, arguments["conditions"], found, options.decimal) if align else (None, None)
    )
    if behaviour is not None:
        given = signals.gathered(behaviour, source, options.decimal)
        behaviour = signals.on_bins(given, signals.Bins.of(data), signals.angles_among(arguments["angles"], given))
    elif arguments["angles"]:
        raise InputError("--angles names signals of --behaviour. Give that too.")
    return Session(data, events, conditions, behaviour)


def read(arguments: dict[str, Any]) -> Session:
    options = options_of(arguments)
    return built(loading.read(source_of(arguments), options), options, arguments)


def epoch(arguments: dict[str, Any], like: Recording, times: list[float], as_fitted: bool) -> Recording:
    """The same units at other times. Only ``as_fitted`` has the fit's trials and covariates."""
    changes = {"start": times[0], "stop": times[1], "units": like.unit_ids.tolist(), "min_rate": None}
    dropped = ["align", "behaviour", "angles"] + ["covariates"] * (not as_fitted)
    if not as_fitted or arguments["align"]:
        dropped += ["events", "window", "conditions"]
    data = read(arguments | changes | dict.fromkeys(dropped)).data
    assert isinstance(data, Recording)
    return data
