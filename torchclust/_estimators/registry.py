"""The estimators by name, and loading a saved one."""

from __future__ import annotations

import os
from typing import Any

from torchclust._estimators import storage
from torchclust._estimators.base import Estimator
from torchclust._estimators.dpnssm import DPnSSM
from torchclust._estimators.focused import FocusedMixture
from torchclust._estimators.mixdpfa import MixDPFA
from torchclust._estimators.mixplds import MixPLDS

MODELS: dict[str, type[Estimator]] = {
    "mixdpfa": MixDPFA,
    "focused": FocusedMixture,
    "dpnssm": DPnSSM,
    "mixplds": MixPLDS,
}


def load_fit(path: str | os.PathLike[str]) -> Any:
    """Read back a fit that ``save`` wrote, with all its results. Nothing is unpickled."""
    by_name = {model.__name__: model for model in MODELS.values()}
    return storage.read(path, lambda header, fetch: by_name[header["model"]]._restore(header, fetch))
