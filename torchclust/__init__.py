"""Which neurons work together, how many groups there are, what each does over time, and how sure that is."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchclust import evaluation, plot, priors, simulate
    from torchclust._data.loading import load
    from torchclust._data.recording import Recording
    from torchclust._data.waveforms import Waveforms
    from torchclust._errors import ConvergenceWarning, DataWarning, InputError
    from torchclust._estimators.dpnssm import DPnSSM
    from torchclust._estimators.focused import FocusedMixture
    from torchclust._estimators.mixdpfa import MixDPFA
    from torchclust._estimators.mixplds import MixPLDS
    from torchclust._estimators.registry import load_fit

__all__ = [
    "ConvergenceWarning",
    "DPnSSM",
    "DataWarning",
    "FocusedMixture",
    "InputError",
    "MixDPFA",
    "MixPLDS",
    "Recording",
    "Waveforms",
    "evaluation",
    "load",
    "load_fit",
    "plot",
    "priors",
    "simulate",
]

# Names are imported on first use: torch takes seconds to load, and `torchclust --help` does not need it.
_HOMES = {
    "ConvergenceWarning": "_errors",
    "DataWarning": "_errors",
    "InputError": "_errors",
    "MixDPFA": "_estimators.mixdpfa",
    "MixPLDS": "_estimators.mixplds",
    "DPnSSM": "_estimators.dpnssm",
    "FocusedMixture": "_estimators.focused",
    "Recording": "_data.recording",
    "Waveforms": "_data.waveforms",
    "load": "_data.loading",
    "load_fit": "_estimators.registry",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
