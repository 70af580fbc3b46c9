"""The first stage of a fit: from the blocks that correlations propose to a plan for the others."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchclust._utils import summaries
from torchclust.data._counts import Counts
from torchclust.inference._partition import within_prior
from torchclust.likelihoods._counts import NegativeBinomial
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._dependence import blocks, scales
from torchclust.models.mixdpfa._dependence.blocks import Blocks
from torchclust.models.mixdpfa._dependence.evidence import Evidence
from torchclust.models.mixdpfa._dependence.scales import Scale
from torchclust.models.mixdpfa._variational import ascent, dense, excerpt, whole
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import State
from torchclust.priors import MFM

_MOST_GUESSED, _FEW_SAMPLES = 120, 600  # neurons; samples at their time scale


class Plan(NamedTuple):
    blocks: Blocks
    proposal: np.ndarray  # labels, with -1 for the neurons that no population may have
    contested: tuple[np.ndarray, ...]  # the rows of each block that may be graded, then those of its satellites
    excerpt: np.ndarray  # positions of the bins to search


def blank(data: Counts, settings: Settings) -> tuple[State, Tensor]:
    """Every neuron at its mean rate, but for the covariates; and each one's bound."""
    state = whole.blank(data, settings.likelihood or NegativeBinomial(), settings.drift is not False)
    if data.covariates.shape[1]:
        nothing = data.covariates.new_zeros(data.n_neurons, data.n_bins)
        state = whole.sweep(data, dense.with_factors(data, state, nothing, 0, settings.dynamics), 8)
    view = View(data, state, "shared")
    return state, ascent.bounds_given_latents(view, state.shared or whole.bare_term(data, view.rows), state.neurons)


def spectra(data: Counts, settings: Settings, neurons: int | None = None) -> list[Scale]:
    """They are taken after the covariates, so that following the same one is no dependence."""
    data = scales.observed_part(data)
    baselines = data.log_mean.float()[:, None]
    weights = None
    if data.covariates.shape[1]:
        state = blank(excerpt.even(data), settings)[0]
        assert state.shared is not None
        baselines = state.neurons.baseline.float()[:, None]
        weights = state.shared.loadings.float()

    def expected(rows: slice, span: slice) -> Tensor:
        if weights is None:
            return baselines[rows].exp()
        return torch.addmm(baselines[rows], weights[rows], data.covariates[span].T).clamp(max=20).exp()

    return scales.all_scales(data, expected, neurons)


def plan(data: Counts, found: Evidence, settings: Settings) -> Plan:
    """Blocks come apart unless the user's options tie them together."""
    neurons = data.n_neurons
    bounded = settings.prior.log_prob([1] * neurons) == -math.inf
    screened = blocks.find(found, MFM() if bounded else settings.prior)
    groups = blocks.grouped(screened.labels)
    shown = found.left_out(groups) if groups else None
    positions = excerpt.with_events(data, groups, np.ones(neurons) if shown is None else shown.width)
    proposal = screened.labels
    clear = screened.clear >= 0
    blurred = in_faint_set(screened)
    contested = [rows for rows in groups if screened.proven[rows[0]] and not blurred[rows[0]]]
    if settings.frozen and settings.start is not None:
        proposal = settings.start
    elif settings.places_all:
        proposal = np.maximum(proposal, 0)
    too_many = settings.prior.log_prob(np.bincount(proposal[proposal >= 0])) == -math.inf
    proposal = within_prior(proposal, settings.prior)
    is_one_block = settings.places_all or settings.n_shared or too_many  # of all that are placed at all
    if is_one_block:
        contested = [np.flatnonzero(proposal >= 0)]
        best = screened.evidence.max(1, initial=-1.0, keepdims=True)[:, : int((proposal >= 0).sum() > 1)]
        screened = Blocks.of(np.minimum(proposal, 0), best, screened.proven, screened.slow)
        clear = settings.places_all | ((screened.clear >= 0) & screened.proven)
    fewest = rules.FEWEST_GRADED if settings.n_shared != 0 else math.inf
    contested = [rows for rows in contested if clear[rows].sum() >= fewest]
    if contested and shown is not None and not is_one_block:
        contested = blocks.with_satellites(contested, screened, shown)
    return Plan(screened, proposal, tuple(contested), positions)


def within_blocks(start: np.ndarray, block: np.ndarray, proposal: np.ndarray) -> np.ndarray:
    """Divide a given start between the blocks. Neurons that this leaves by themselves go as they are proposed."""
    labels = summaries.by_size(start * (block.max() + 2) + block)
    by_itself = np.bincount(labels)[labels] == 1
    return summaries.by_size(np.where(by_itself, -1 - proposal, labels))


def faint_sets(screened: Blocks, members: np.ndarray, share: float = 0.5) -> list[np.ndarray]:
    """Sets of blocks that are open to more than a share of each other's neurons, as positions among some neurons."""
    labels = screened.labels[members]
    allowed = screened.allowed[members, :-1]
    present = np.unique(labels)
    open_to_most = np.stack([allowed[labels == label][:, present].mean(0) > share for label in present])
    parts = connected_components(open_to_most & open_to_most.T, directed=False)[1]
    several = np.flatnonzero(np.bincount(parts) > 1)
    return [np.flatnonzero(np.isin(labels, present[parts == part])) for part in several]


def in_faint_set(screened: Blocks) -> np.ndarray:
    """A mask of the blocks that have not even a core to tell them from some other. The search has to sort these out.

    A large block is not blurred by a few small ones.
    """
    result = np.zeros(len(screened.labels), bool)
    members = np.flatnonzero(screened.labels >= 0)
    for positions in faint_sets(screened, members, rules.WITHOUT_CORE) if len(members) else ():
        labels = screened.labels[members[positions]]
        sizes = np.bincount(labels)[labels]
        result[members[positions]] = sizes < max(rules.FEWEST_RECUT, rules.OUTWEIGHS * (len(labels) - sizes.max()))
    return result


def needs_second_guess(found: Evidence, screened: Blocks, rows: np.ndarray) -> bool:
    """Correlations of slow signals rest on few samples. Shared factors then guess better, while they are enough."""
    if len(rows) > _MOST_GUESSED:
        return False
    return blocks.is_slow(found, found.left_out(blocks.grouped(screened.labels)), rows, _FEW_SAMPLES)
