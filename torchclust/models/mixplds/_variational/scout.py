"""MixDPFA's search, which proposes the groups, and tells by its test against shifts which neurons are in none."""

from __future__ import annotations

import numpy as np
import torch

from torchclust.data._counts import Counts
from torchclust.likelihoods import Tweedie
from torchclust.models.mixdpfa._dependence.evidence import Evidence
from torchclust.models.mixdpfa._variational.engine import Variational
from torchclust.models.mixdpfa._variational.screening import spectra
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.veto import worth
from torchclust.models.mixdpfa._variational.wide import engine_for
from torchclust.priors import MFM


def scout(counts: Counts, seed: int) -> Variational:
    """It looks for separate populations, as mixPLDS has them. Their number is free, whatever the user's prior."""
    likelihood = Tweedie() if counts.store.fractional else None
    return engine_for(counts, Settings(MFM(), seed, n_shared=0, likelihood=likelihood, drift=False))


def has_decided(search: Variational) -> bool:
    """Its last stage changes no label."""
    return search.stage in ("refine", "done")


def evidence(counts: Counts, labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each label's evidence against shifts, in nats; NaN for one that is not among the ``groups``."""
    result = np.full(labels.max() + 1, np.nan)
    if len(rows := np.flatnonzero(np.isin(labels, groups))):
        found = Evidence(spectra(counts.take(torch.from_numpy(rows)), Settings(MFM(), 0)))
        result[groups] = worth(found, [np.flatnonzero(labels[rows] == label) for label in groups])
    return result
