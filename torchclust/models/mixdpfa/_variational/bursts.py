"""Which neurons have bursts of their own. Given the latents, each neuron decides by its own share of the bound."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchclust.likelihoods._counts import NegativeBinomial
from torchclust.models.mixdpfa import constants
from torchclust.models.mixdpfa._variational import ascent, fluctuations
from torchclust.models.mixdpfa._variational.steps import Piece
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import Neurons, Term

_STEPS = 4


def quiet(neurons: Neurons) -> Neurons:
    """The same neurons without their bursts."""
    return neurons._replace(bursts=neurons.bursts and fluctuations.without(neurons.bursts))


def _where_better(view: View, term: Term, neurons: Neurons, rows: Tensor, trial: Neurons) -> tuple[Term, Neurons]:
    """Refit some neurons from another start, and keep the result for those that it suits."""
    narrow = view.take(rows)
    old = term.take(rows)
    new, trial = ascent.refitted(narrow, old, trial, _STEPS, learn_emission=True, learn_bursts=True)
    gain = ascent.bounds_given_latents(narrow, new, trial) - ascent.bounds_given_latents(
        narrow, old, neurons.take(rows)
    )
    won = (gain > 0).nonzero()[:, 0]
    term = term._replace(
        loadings=term.loadings.index_copy(0, rows[won], new.loadings[won]),
        covariance=term.covariance.index_copy(0, rows[won], new.covariance[won]),
    )
    return term, neurons.put([rows[won]], [trial.take(won)])


def reconsidered(view: View, term: Term, neurons: Neurons) -> tuple[Term, Neurons]:
    """Let neurons with bursts do without, and those without take them up."""
    if neurons.bursts is None:
        return term, neurons
    segment = neurons.bursts.segment
    prospect = fluctuations.prospect(neurons.bursts, fluctuations.beside_term(view, term, neurons))
    had, gain = torch.stack([neurons.bursts.has, prospect.gain]).cpu().numpy()
    leaving, taking = (had > 0) & (gain < 2 * constants.PROCESS_COST), (had == 0) & (gain > 0)
    if leaving.any():
        rows = view.rows.new_tensor(np.flatnonzero(leaving))
        term, neurons = _where_better(view, term, neurons, rows, quiet(neurons.take(rows)))
    if taking.any():
        rows = view.rows.new_tensor(np.flatnonzero(taking))
        trial = neurons.take(rows)._replace(bursts=prospect.begun(rows, segment))
        trial = trial._replace(baseline=trial.baseline - prospect.kernel.variance[rows, 0] / 2)  # keeps the mean rate
        if (dispersion := trial.emission.dispersion) is not None:
            kept = (dispersion * prospect.kept[rows]).clamp(min=NegativeBinomial.parameters["dispersion"].low)
            trial = trial._replace(emission=trial.emission._replace(parameters=kept[:, None]))
        term, neurons = _where_better(view, term, neurons, rows, trial)
    return term, neurons


def renewed(view: View, piece: Piece) -> Piece:
    """The piece with its bursts reconsidered; its bound is no lower."""
    term, neurons = reconsidered(view, piece.term, piece.neurons)
    return piece if neurons is piece.neurons else ascent.measure(view, term, neurons)._replace(step=piece.step)
