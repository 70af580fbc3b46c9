"""The mean and the variance of a state's log rates, with any of its parts left out."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchclust.models.mixdpfa._moments import coefficients, features, in_loops
from torchclust.models.mixdpfa.state import State, Term

_FEW_ROWS = 16  # for more, a matrix product is worth laying out


def is_bare(state: State, without: tuple[str, ...]) -> bool:
    """Whether no term and no drift is left once the parts named are out."""
    has_clusters = "clusters" not in without and any(cluster.process.size for cluster in state.clusters)
    has_shared = "shared" not in without and state.shared is not None
    return not (has_clusters or has_shared or ("drift" not in without and state.drift is not None))


def _of_cluster(cluster: Term, inside: Tensor | slice) -> Callable[[slice | Tensor, Tensor], tuple[Tensor, Tensor]]:
    """From some bins and their covariates to the moments of what a cluster adds to some of its rows' log rates."""
    process = cluster.process
    loadings = cluster.loadings[inside], cluster.covariance[inside]
    if not cluster.runs_in_loops or len(loadings[0]) > _FEW_ROWS:
        weights = coefficients(*loadings, process)
        return lambda span, known: weights.added_to(None, None, features(process, known, span))
    return lambda span, known: in_loops(process, span, *loadings)


def log_rates(
    state: State, covariates: Tensor, rows: Tensor, without: tuple[str, ...] = ()
) -> Callable[[slice | Tensor], tuple[Tensor, Tensor]]:
    """A function from some bins to the mean and variance of some neurons' log rates, leaving out the parts named."""
    neurons = state.neurons
    baseline = None if "baseline" in without else (neurons.baseline[rows], neurons.baseline_variance[rows])
    shared = None if "shared" in without else state.shared
    weights = shared and coefficients(shared.loadings[rows], shared.covariance[rows], shared.process, baseline)
    own = [each for name, each in (("bursts", neurons.bursts), ("drift", state.drift)) if each and name not in without]
    position = rows.new_full(neurons.baseline.shape, -1)
    position[rows] = torch.arange(len(rows), device=rows.device)
    clusters = []
    for cluster in state.clusters if "clusters" not in without else ():
        if cluster.process.size:
            places = position[cluster.rows]
            inside = slice(None) if len(rows) == len(position) else (places >= 0).nonzero()[:, 0]
            if len(places := places[inside]):
                clusters.append((places, _of_cluster(cluster, inside)))

    def during(span: slice | Tensor) -> tuple[Tensor, Tensor]:
        known = covariates[span]
        if shared is not None and weights is not None:
            mean, variance = weights.added_to(None, None, features(shared.process, known[:, : shared.n_known], span))
        elif baseline is None:
            mean, variance = known.new_zeros(2, len(rows), len(known))
        else:
            mean, variance = (values.float()[:, None].repeat(1, len(known)) for values in baseline)
        for each in own:
            each.add_to(mean, variance, span, rows)
        for places, added in clusters:
            more_mean, more_variance = added(span, known[:, :0])
            mean.index_add_(0, places, more_mean)
            variance.index_add_(0, places, more_variance)
        return mean, variance

    return during
