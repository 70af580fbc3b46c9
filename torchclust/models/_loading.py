"""The estimators by name, and loading a saved one."""

from __future__ import annotations

import os
from typing import Any

from torchclust.base import _storage as storage
from torchclust.base._estimator import Estimator
from torchclust.models.dpnssm.estimator import DPnSSM
from torchclust.models.focused.estimator import FocusedMixture
from torchclust.models.mixdpfa.estimator import MixDPFA
from torchclust.models.mixplds.estimator import MixPLDS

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
