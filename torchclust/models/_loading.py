"""The estimators by the names of the command line, and loading a saved one."""

from __future__ import annotations

import os

from torchclust._utils.types import Unchecked
from torchclust.base import Estimator
from torchclust.base import _storage as storage
from torchclust.base._estimator import restored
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


def load_fit(path: str | os.PathLike[str]) -> Unchecked:
    """Read back a fit that ``save`` wrote, with all its results.

    Nothing is unpickled or imported. A part or an estimator of your own has to be registered first.
    """
    return storage.read(path, restored)
