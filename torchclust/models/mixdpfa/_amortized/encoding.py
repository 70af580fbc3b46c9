"""The latents of a whole recording: one pass of the encoder, and one solve per chain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchclust._utils import pace
from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Potentials
from torchclust.dynamics._process import Process, infer, resting
from torchclust.inference._encoder import Encoder, Window
from torchclust.models.mixdpfa._amortized.pair import AmortizedPair
from torchclust.models.mixdpfa._amortized.windows import read_window
from torchclust.models.mixdpfa._guide import point_mass
from torchclust.models.mixdpfa._layout import Layout
from torchclust.models.mixdpfa._rates import log_rates
from torchclust.models.mixdpfa._variational import updates
from torchclust.models.mixdpfa.state import Part, State, Term, gathered
from torchclust.priors import MFM

_READ_TOGETHER = 4  # stretches
_FEW = 0.05  # of the neurons; the bursts of so few hardly move the latents


def _share_with_own(state: State) -> float:
    """The share of the neurons that have bursts or drift."""
    bursts = state.neurons.bursts
    return 1.0 if state.drift is not None else 0.0 if bursts is None else float(bursts.has.float().mean())


def _own_log_rates(parts: Sequence[Part], data: Counts, span: slice) -> Tensor:
    """The (neurons, bins) log of the factor that bursts and drift put on the rates."""

    def read(state: State) -> Tensor:
        rows = torch.arange(len(state.neurons.baseline), device=data.device)
        mean, variance = log_rates(state, data.covariates, rows, ("baseline", "shared", "clusters"))(span)
        return mean + variance / 2

    return gathered(parts, read)


def _stretches(data: Counts, context: int) -> Iterator[tuple[slice, slice, Window]]:
    """Each stretch, the same with its context, and the window of that. Several are read at once, as a file prefers."""

    def widened(start: int, stop: int) -> slice:
        return slice(max(0, start - context), min(stop + context, data.n_bins))

    spans = list(data.spans(2 * data.n_neurons))
    for first in pace.counted(range(0, len(spans), _READ_TOGETHER), "stretches"):
        some = spans[first : first + _READ_TOGETHER]
        everything = widened(some[0].start, some[-1].stop)
        counts, observed, covariates, begins = read_window(data, [everything])
        for span in some:
            wide = widened(span.start, span.stop)
            own = slice(wide.start - everything.start, wide.stop - everything.start)
            seen = None if observed is None else observed[:, own].contiguous()
            starts = torch.cat([begins[:1], begins[own][1:]])
            yield span, wide, Window(counts[:, own].contiguous(), seen, covariates[own], starts)


def _potentials(parts: Sequence[Part], encoder: Encoder, data: Counts, with_own: bool) -> dict[str, list[Potentials]]:
    """For the blocks and for the clusters, each at its own size."""
    layout = Layout(parts)
    pair = AmortizedPair(parts, point_mass(layout), MFM(), encoder).to(data.device)  # the prior plays no part here
    banks = pair.banks()

    def empty(term: Term) -> Potentials:
        shift = term.loadings.new_zeros(1, data.n_bins, term.process.size, dtype=torch.float32)
        return Potentials(torch.diag_embed(shift), shift)

    found = {"block": list(map(empty, layout.blocks)), "cluster": list(map(empty, layout.clusters))}
    for span, wide, window in _stretches(data, encoder.context):
        inner = slice(span.start - wide.start, span.stop - wide.start)
        own = _own_log_rates(parts, data, wide) if with_own else None
        for name, encoded in pair.encode(window, banks, own).items():
            for chain, target in enumerate(found[name]):
                size = target.shift.shape[-1]
                target.precision[0, span] = encoded.precision[chain, inner, :size, :size]
                target.shift[0, span] = encoded.shift[chain, inner, :size]
    return found


def _encoded(parts: Sequence[Part], encoder: Encoder, data: Counts, with_own: bool) -> list[Part]:
    if not any(part.state.has_latents for part in parts):
        return list(parts)
    was_training = encoder.training
    found = _potentials(parts, encoder.eval(), data, with_own)
    encoder.train(was_training)

    def solved(term: Term, name: str) -> Term:
        potentials = found[name].pop(0)
        if not term.process.size:
            return term
        process = infer(term.process.kernel, Potentials(*(each.double() for each in potentials)), data.first)
        if data.is_resident:
            return term._replace(process=process)
        process = process.single()
        data.hand_back()
        return term._replace(process=process)

    result = []
    for rows, state in parts:
        shared = solved(state.shared, "block") if state.shared is not None and state.n_shared else state.shared
        clusters = tuple(solved(term, "cluster") for term in state.clusters)
        result.append(Part(rows, state._replace(clusters=clusters, shared=shared)))
    return result


def _without_latents(process: Process, is_own: bool) -> Process:
    return process if is_own else resting(process.kernel, process.mean.shape[1])


def one_pass(parts: Sequence[Part], encoder: Encoder, data: Counts) -> list[Part]:
    """Infer the latents alone, with the bursts and the drift at rest."""
    return _encoded([Part(rows, updates.at_rest(state, data)) for rows, state in parts], encoder, data, with_own=False)


def encode(parts: Sequence[Part], encoder: Encoder, data: Counts, learn: bool) -> list[Part]:
    """Infer the latents, then the bursts and the drift; with ``learn``, also what else each neuron has to itself.

    Where many have bursts or drift, the latents have taken up some of them, and are encoded once more.
    """
    parts = one_pass(parts, encoder, data)
    for number, (rows, state) in enumerate(parts):
        if learn or _share_with_own(state):
            own = data.take(rows)
            parts[number] = Part(
                rows, updates.sweep_own(own, updates.improve_drift(own, state, learn, 3), 4, learn, slack=2.0)
            )
    if any(_share_with_own(state) > _FEW and state.has_latents for _, state in parts):
        parts = [Part(rows, state.with_processes(_without_latents)) for rows, state in parts]
        parts = _encoded(parts, encoder, data, with_own=True)
    return parts
