"""Training the amortized engine: Pyro's ELBO under Lightning's automatic optimisation, on any number of devices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pyro.infer import Trace_ELBO

from torchclust._utils import trees
from torchclust.models.mixdpfa._amortized.engine import WINDOWS, Amortized, draw_window
from torchclust.models.mixdpfa._amortized.guide import AmortizedPair
from torchclust.models.mixdpfa.state import Part
from torchclust.training._module import FitModule

_STEPS_PER_EPOCH = 12
_RATES = 3e-2, 4e-3  # for the encoder, which starts from nothing, and for the rest, which starts from the search


class Amortizer(FitModule):
    """The search fixes the parameters' shapes, so it runs before the trainer does."""

    engine: Amortized
    distributable = True

    def prepare(self, device: torch.device) -> None:
        self.move_engine(device)
        while self.engine.progress.search.stage != "done":
            with torch.inference_mode():
                self.engine.step()
        self.move_engine(torch.device("cpu"))
        self._build()

    def _build(self) -> None:
        parts = [Part(part.rows, part.state) for part in self.engine.progress.search.parts]
        with self._seeded():  # cloned, because autograd refuses tensors made in inference mode
            self.pair = AmortizedPair(trees.mapped(parts, torch.clone), self.engine.settings.prior)

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:  # rounding may have led the ranks' searches apart
            self.engine.progress, self.seed = self.trainer.strategy.broadcast((self.engine.progress, self.seed))
            self._build()

    @contextmanager
    def _seeded(self, *place: int) -> Iterator[np.random.Generator]:
        """Random numbers that depend on the seed and the place in the run alone."""
        rng = np.random.default_rng([self.seed, *place])
        with torch.random.fork_rng(devices=[self.device] if self.device.type == "cuda" else []):
            generator = (
                torch.cuda.default_generators[self.device.index]
                if self.device.type == "cuda"
                else torch.default_generator
            )
            generator.manual_seed(int(rng.integers(2**62)))
            yield rng

    def _loss(self, windows: int, *place: int) -> torch.Tensor:
        with self._seeded(*place) as rng:
            return Trace_ELBO().differentiable_loss(
                self.pair.model, self.pair.guide, *draw_window(self.engine.full, rng, windows)
            )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rest = [value for name, value in self.pair.named_parameters() if not name.startswith("encoder.")]
        return torch.optim.Adam([{"params": list(self.pair.encoder.parameters())}, {"params": rest}], betas=(0.8, 0.99))

    def train_dataloader(self) -> list[int]:
        return list(range(_STEPS_PER_EPOCH))  # each rank draws its own windows

    def on_train_epoch_start(self) -> None:
        for group, rate in zip(self.trainer.optimizers[0].param_groups, _RATES, strict=True):
            group["lr"] = 0.0 if self.engine.done else rate / 2**self.engine.progress.halvings

    def training_step(self, batch: int, index: int) -> torch.Tensor:
        if not self.pair.parts:  # no populations; Lightning still wants a loss that reaches every parameter
            return 0 * sum(value.sum() for value in self.pair.parameters())  # type: ignore[return-value]
        return self._loss(WINDOWS, 1, self.engine.progress.epochs, index, self.global_rank) / self.engine.full.n_bins

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for value in self.pair.parameters():
            if value.grad is not None:
                value.grad.nan_to_num_(0.0, 0.0, 0.0)  # one window with an overflow must not undo the fit

    def on_train_batch_end(self, outputs: Any, batch: int, index: int) -> None:
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            with torch.no_grad():
                self.engine.end_epoch(bound := self.trainer.strategy.broadcast(-float(self._loss(4 * WINDOWS, 2))))
            self.record({"bound": bound, "clusters": int(self.pair.labels.max()) + 1})

    def get_extra_state(self) -> dict[str, Any]:
        """Travels in the state dict, which is all that a spawned process hands back."""
        return {"schedule": list(self.engine.progress[1:]), "history": self.history}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.engine.progress = type(self.engine.progress)(self.engine.progress.search, *state["schedule"])
        self.history = state["history"]
