"""Amortized mixDPFA. The search on an excerpt starts the guide, which then learns on all the data.

1. ``search``: the stages of the default engine.
2. ``train``: gradient steps on random windows. The Lightning module takes them.
3. ``check``: the bound on a fixed set of windows. When it has stopped rising, the learning rate is halved, and
4. ``relabel`` updates the guide's labels and sticks on all bins. The third time, that ends the fit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
import pyro
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor, nn

from torchclust._utils import trees
from torchclust._utils.types import Plain
from torchclust.data._counts import Counts
from torchclust.inference._encoder import Encoder, Window
from torchclust.inference._engine import Engine, stored_leaf
from torchclust.models.mixdpfa._amortized import labels, windows
from torchclust.models.mixdpfa._amortized.encoding import encode
from torchclust.models.mixdpfa._amortized.pair import AmortizedPair
from torchclust.models.mixdpfa._fit import Variational
from torchclust.models.mixdpfa._progress import Fitted, Outcome
from torchclust.models.mixdpfa._results import readout
from torchclust.models.mixdpfa._settings import Settings
from torchclust.models.mixdpfa._variational import updates
from torchclust.models.mixdpfa.state import Part, labels_of

_STEPS_PER_CHECK = 12
_HALVINGS = 3
_MOST_CHECKS = 60
_MOST_SETBACKS = 6
_ENOUGH = 1e-4  # nats per neuron and bin
_NEGLIGIBLE = 1e-3  # a label's probability in the guide
_RULED_OUT = 1e-6  # and in the search
_NOTICEABLE = 0.05  # a change in it


class Progress(NamedTuple):
    stage: str = "search"
    parts: tuple[Fitted, ...] = ()  # with the parameters of the last relabelling
    membership: np.ndarray | None = None  # (neurons, populations + 1), with independence last
    steps: int = 0  # gradient steps, the failed ones included
    failures: int = 0  # those whose loss or gradient was not finite, and that were skipped
    checked_failures: int = 0  # as of the last check
    halvings: int = 0  # of the learning rate, because the bound had stopped rising
    setbacks: int = 0  # the same, because steps had failed; these never count toward convergence
    best: float = -math.inf


@contextmanager
def seeded(rng: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Let torch's random numbers follow from a generator, and leave the program's own as they were."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        generator = torch.cuda.default_generators[device.index] if device.type == "cuda" else torch.default_generator
        generator.manual_seed(int(rng.integers(2**62)))
        yield


def _joined(part: Fitted) -> Fitted:
    """An encoder gives the shared factors a joint guide."""
    shared = part.state.shared
    return part._replace(state=part.state._replace(shared=shared and shared.with_process(shared.process.joined())))


def _plain(parts: tuple[Fitted, ...]) -> list[Part]:
    return [Part(part.rows, part.state) for part in parts]


class Amortized(Engine[Progress]):
    def __init__(self, data: Counts, settings: Settings, encoder: Encoder) -> None:
        self.settings = settings
        self.encoder = encoder
        self.search = Variational(data, settings, excerpt_only=True)
        self.progress = Progress()
        self.pair: AmortizedPair | None = None

    @property
    def full(self) -> Counts:
        return self.search.recording

    @property
    def stage(self) -> str:
        return self.search.stage if self.progress.stage == "search" else self.progress.stage

    @property
    def position(self) -> str:
        if self.progress.stage in ("search", "done"):
            return self.search.position
        return f"train, halvings of the learning rate {self.progress.halvings}/{_HALVINGS}"

    @property
    def converged(self) -> bool:
        return self.done and self.progress.halvings >= _HALVINGS and self.search.progress.converged

    @property
    def slowdown(self) -> int:
        """By how much the learning rates have been divided."""
        return 2 ** (self.progress.halvings + self.progress.setbacks)

    def parameters(self) -> list[nn.Parameter]:
        """Those of the model and the guide, the encoder aside. The search decides their shapes."""
        modules = () if self.pair is None else (self.pair.generative, self.pair.variational)
        return [value for module in modules for value in module.parameters() if value.requires_grad and value.numel()]

    def to(self, device: torch.device) -> None:
        super().to(device)
        self.search.to(device)
        (self.pair or self.encoder).to(device)

    def dump(self) -> Plain:
        weights = trees.pack(dict((self.pair or self.encoder).state_dict()), stored_leaf)
        return super().dump() | {"search": self.search.dump(), "weights": weights}

    def restore(self, stored: Plain) -> None:
        super().restore({name: value for name, value in stored.items() if name not in ("search", "weights")})
        self.search.restore(stored["search"])
        if self.pair is None and self._is_trainable and self.progress.stage != "search":
            self.pair = self._new_pair()
        (self.pair or self.encoder).load_state_dict(stored["weights"])

    def picture(self, labels: np.ndarray | None = None) -> np.ndarray:
        if labels is None and self.progress.parts:
            labels = labels_of(self.progress.parts).cpu().numpy()
        return self.search.picture(labels)

    def sizes(self) -> np.ndarray:
        membership = self.progress.membership
        return self.search.sizes() if membership is None else membership[:, :-1].sum(0)

    def tags(self, figures: dict[str, float]) -> dict[str, float]:
        """The bound that training estimates on some windows is not comparable with the search's."""
        if "log_likelihood_per_spike" in figures:
            return self.search.tags(figures)
        return {"training_bound" if name == "bound" else name: value for name, value in figures.items()}

    def snapshot(self) -> Self:
        twin: Self = super().snapshot()
        twin.search = self.search.snapshot()
        return twin

    def _update(self, **changes: Plain) -> None:
        self.progress = self.progress._replace(**changes)

    @property
    def _is_trainable(self) -> bool:
        return any(part.state.has_latents for part in self.progress.parts)

    def _guide_membership(self) -> Tensor:
        """Each placed neuron's probabilities within its own part, and certainty for an independent one."""
        assert self.progress.membership is not None
        own = labels_of(self.progress.parts)
        sizes = [len(part.state.clusters) for part in self.progress.parts]
        part_of = torch.repeat_interleave(own.new_tensor([*sizes, 1]))
        table = torch.from_numpy(self.progress.membership).to(own.device)
        table = torch.nn.functional.normalize(table * (part_of[own, None] == part_of), p=1, dim=1)
        table = table * (table > _NEGLIGIBLE)
        table[torch.arange(len(own), device=own.device), own] += 1e-9
        return table / table.sum(1, keepdim=True)

    def _new_pair(self) -> AmortizedPair:
        parts = _plain(self.progress.parts)
        with torch.inference_mode(False), torch.no_grad():  # autograd refuses tensors made in inference mode
            pair = AmortizedPair(parts, self._guide_membership(), self.settings.prior, self.encoder)
            return pair.to(parts[0].rows.device)

    def loss(self, window: Window, *place: int) -> Tensor:
        """Minus the bound of the whole recording, as these windows estimate it. ``place`` seeds the guide's draws."""
        assert self.pair is not None
        scale = self.full.n_bins / window.counts.shape[1]
        rng = np.random.default_rng([self.settings.seed, *place])
        with seeded(rng, window.counts.device), pyro.validation_enabled(False):
            try:
                return Trace_ELBO().differentiable_loss(self.pair.model, self.pair.guide, window, scale)
            except torch.linalg.LinAlgError:
                return window.counts.new_tensor(math.nan)

    def count_step(self) -> None:
        steps = self.progress.steps + 1
        self._update(steps=steps, stage="train" if steps % _STEPS_PER_CHECK else "check")

    def count_failure(self) -> None:
        self._update(failures=self.progress.failures + 1)

    def step(self) -> dict[str, float]:
        """Any step but a gradient step."""
        if self.progress.stage == "search":
            return self._search()
        bound = self._check() if self.progress.stage == "check" else self._relabel()
        clusters = sum(len(part.state.clusters) for part in self.progress.parts)
        return {"bound": bound, "clusters": clusters, "failed_steps": self.progress.failures}

    def _search(self) -> dict[str, float]:
        figures = self.search.step()
        if self.search.done:
            outcome = self.search.outcome()
            self._update(parts=tuple(map(_joined, outcome.parts)), membership=outcome.membership)
            if self._is_trainable:
                self._update(stage="train")
                self.pair = self._new_pair()
            else:
                self._update(stage="relabel", halvings=_HALVINGS)
        return figures | {"failed_steps": 0}

    def _fixed_bound(self) -> float:
        window = windows.draw_window(self.full, np.random.default_rng([self.settings.seed, 2]), 4 * windows.WINDOWS)
        return -float(self.loss(window, 2))

    @property
    def _is_over(self) -> bool:
        progress = self.progress
        out_of_steps = progress.steps >= _MOST_CHECKS * _STEPS_PER_CHECK
        return progress.halvings >= _HALVINGS or progress.setbacks >= _MOST_SETBACKS or out_of_steps

    def _check(self) -> float:
        progress = self.progress
        bound = self._fixed_bound()
        if progress.failures > progress.checked_failures or not math.isfinite(bound):
            self._update(setbacks=progress.setbacks + 1, checked_failures=progress.failures)
        else:
            is_flat = not bound > progress.best + _ENOUGH * self.full.n_neurons * self.full.n_bins
            self._update(halvings=progress.halvings + is_flat, best=max(bound, progress.best))
        has_choices = any((self._open_places(part).sum(1) > 1).any() for part in progress.parts)
        relabels = self._is_over or (self.progress.halvings > progress.halvings and has_choices)
        self._update(stage="relabel" if relabels else "train")
        return bound

    def _open_places(self, part: Fitted) -> Tensor:
        """A (neurons, clusters) mask: those that the search's scores on its excerpt have not ruled out."""
        searched = self.search.progress.membership
        assert searched is not None
        number = next(k for k, each in enumerate(self.progress.parts) if each.rows is part.rows)
        first = sum(len(each.state.clusters) for each in self.progress.parts[:number])
        chance = searched[part.rows.cpu().numpy(), first : first + len(part.state.clusters)]
        own = part.state.labels[:, None] == torch.arange(chance.shape[1], device=part.rows.device)
        return own | (torch.from_numpy(chance > _RULED_OUT).to(own.device) & (not self.settings.frozen))

    @property
    def has_encoder(self) -> bool:
        """False where training has not begun, or has broken down. The latents are then found by iteration."""
        progress = self.progress
        return self.pair is not None and progress.best > -math.inf and progress.setbacks < _MOST_SETBACKS

    def _on(self, data: Counts) -> list[Part]:
        """The parts as the guide has them now, over these bins."""
        parts = _plain(self.progress.parts)
        if self.pair is not None and self.has_encoder:
            return encode(self.pair.export(parts), self.encoder, data, learn=True)
        return [Part(rows, readout.infer_latents(state, data.take(rows))) for rows, state in parts]

    def _log_weights(self) -> list[Tensor]:
        """For each part, the (neurons, clusters) log prior of the labels that the data may yet prefer."""
        assert self.pair is not None
        parts = self.progress.parts
        expected = self.pair.generative.sticks.expected_log_weights().split([len(p.state.clusters) for p in parts])
        return [torch.where(self._open_places(p), own, -math.inf) for p, own in zip(parts, expected, strict=True)]

    def _relabel(self) -> float:
        assert self.progress.membership is not None
        tables = self._log_weights() if self.has_encoder else []
        parts = self._on(self.full)
        before = self.progress.membership
        membership = before.copy()
        first_label = 0
        for number, table in enumerate(tables):
            rows, state = parts[number]
            columns = np.arange(first_label, first_label + len(state.clusters))
            first_label += len(columns)
            if not _has_choices(table):
                continue
            data = self.full.take(rows)
            chance = labels.membership(data, state, table)
            new = labels.tenable(state.labels, torch.where(state.labels >= 0, chance.argmax(1), -1))
            parts[number] = Part(rows, labels.moved(data, state, new))
            learned = (new == chance.argmax(1)) & (table.isfinite().sum(1) > 1)
            cells = np.ix_(rows[learned].cpu().numpy(), columns)
            membership[cells] = membership[cells].sum(1, keepdims=True) * chance[learned].cpu().numpy()
        self.search.forget()
        fitted = self._fitted(parts)
        if self._is_over:
            self._update(stage="done", parts=fitted, membership=membership)
        else:
            at_rest = tuple(part._replace(state=updates.at_rest(part.state, self.full)) for part in fitted)
            self._update(stage="train", parts=at_rest, membership=membership)
            assert self.pair is not None
            self.pair.load_state_dict(self._new_pair().state_dict())
            if np.abs(membership - before).max() > _NOTICEABLE:  # the old bound is no longer one to compare with
                self._update(best=self._fixed_bound())
        return self.search.bound_of(fitted)

    def _fitted(self, parts: list[Part]) -> tuple[Fitted, ...]:
        return tuple(
            old._replace(state=state, bound=updates.bound(self.full.take(rows), state))
            for old, (rows, state) in zip(self.progress.parts, parts, strict=True)
        )

    def outcome(self) -> Outcome:
        """The best fit so far, over all bins."""
        found = self.search.outcome()
        if self.progress.membership is None:  # the trainer stopped the search
            self._update(parts=found.parts, membership=found.membership)
        assert self.progress.membership is not None
        parts = self.progress.parts if self.done else self._fitted(self._on(self.full))
        return found._replace(parts=parts, bound=self.search.bound_of(parts), membership=self.progress.membership)


def _has_choices(log_weights: Tensor) -> bool:
    return bool((log_weights.isfinite().sum(1) > 1).any())
