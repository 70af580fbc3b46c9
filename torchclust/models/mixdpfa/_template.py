"""The structure of the model before any fit: clusters that have no members yet, and parameters where they start."""

from __future__ import annotations

import torch

from torchclust.data._counts import Counts
from torchclust.dynamics._base import Kernel
from torchclust.dynamics._process import resting
from torchclust.inference._sticks import truncation
from torchclust.likelihoods import NegativeBinomial
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import fluctuations, new_terms, updates
from torchclust.models.mixdpfa.state import Part, Term

_FACTORS = 2
_DECAY = 0.95
_BASELINE_VARIANCE = 0.25
_FACTOR_VARIANCE = 0.1


def template(data: Counts, settings: Settings) -> Part:
    """Whatever a fit would infer is left out, except the factors and the dispersion."""
    everyone = torch.arange(data.n_neurons, device=data.device)

    def term(variances: list[float], known: int, pinned: bool) -> Term:
        variance = data.log_mean.new_tensor(variances)[None]
        process = resting(Kernel.of(torch.full_like(variance, _DECAY), variance, settings.dynamics), data.n_bins)
        return new_terms.assemble(everyone, variance.new_zeros(data.n_neurons, known + len(variances)), process, pinned)

    factors = _FACTORS if settings.latent_dim is None else settings.latent_dim
    cluster = term([_BASELINE_VARIANCE] + [_FACTOR_VARIANCE] * factors, 0, pinned=True).take(everyone[:0])
    shared = term([_FACTOR_VARIANCE] * (settings.n_shared or 0), data.covariates.shape[1], pinned=False)
    state = updates.constant_rates(data, settings.likelihood or NegativeBinomial())._replace(
        clusters=(cluster,) * (settings.n_clusters or truncation(settings.prior, data.n_neurons)),
        shared=shared if shared.loadings.shape[1] else None,
        drift=fluctuations.new_drift(data) if settings.drift else None,
    )
    return Part(everyone, state)
