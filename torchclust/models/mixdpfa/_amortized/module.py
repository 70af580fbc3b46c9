"""Training the amortized engine: Pyro's ELBO under Lightning's automatic optimisation, on any number of devices."""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust._utils.types import Plain
from torchclust.inference._encoder import Window
from torchclust.models.mixdpfa._amortized.engine import Amortized
from torchclust.training._module import FitModule, Job

_RATES = 3e-2, 4e-3  # for the encoder, which starts from nothing, and for the rest, which starts from the search


class Amortizer(FitModule[Amortized]):
    """Each batch is one step of the engine. In those that are no gradient steps, the first process works for all.

    Only the encoder exists before the search, so it alone is a submodule. The other parameters join the optimiser when
    they appear, and their gradients are averaged over the processes here.
    """

    _distributable = True

    def __init__(self, engine: Amortized, job: Job) -> None:
        super().__init__(engine, job)
        self.encoder = engine.encoder
        self._took_gradient = False
        self._loss_failed = False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [{"params": list(self.encoder.parameters())}, {"params": self._engine.parameters()}]
        return torch.optim.Adam(groups, betas=(0.8, 0.99))

    def _no_loss(self) -> Tensor:
        """Several processes need a loss that reaches every parameter."""
        zero = torch.zeros((), device=self.device, requires_grad=True)
        return zero + sum(value.nan_to_num(0.0, 0.0, 0.0).sum() * 0 for value in self.encoder.parameters())

    def _step_engine(self) -> None:
        figures = None
        if self.trainer.is_global_zero:
            with torch.inference_mode():
                figures = self._engine.step()
        if self.trainer.world_size > 1:
            figures, stored = self.trainer.strategy.broadcast((figures, figures and self._engine.dump()))
            if not self.trainer.is_global_zero:
                self._engine.restore(stored)
                self._engine.to(self.device)
        assert figures is not None
        self._record(figures)

    def training_step(self, window: Window, index: int) -> Tensor:
        engine = self._engine
        if engine.stage != "train":
            if not engine.done:
                self._step_engine()
            return self._no_loss()
        loss = engine.loss(window, 1, engine.progress.steps, self.global_rank) / engine.full.n_bins
        engine.count_step()
        self._took_gradient = True
        if not loss.isfinite():
            self._loss_failed = True
            return self._no_loss()
        return loss + self._no_loss() if self.trainer.world_size > 1 else loss

    def _averaged_and_finite(self) -> bool:
        """Average the gradients that Lightning does not know of; say whether every process's step is sound."""
        late = self._engine.parameters()
        gradients = [torch.zeros_like(value) if value.grad is None else value.grad for value in late]
        flat = torch.cat([*(gradient.flatten() for gradient in gradients), late[0].new_tensor([self._loss_failed])])
        if self.trainer.world_size > 1:
            flat = self.trainer.strategy.reduce(flat, reduce_op="mean")
            for value, gradient in zip(late, flat[:-1].split([value.numel() for value in late]), strict=True):
                value.grad = gradient.view_as(value)
        known = [value.grad for value in self.encoder.parameters() if value.grad is not None]
        return bool(flat[-1] == 0) and all(gradient.isfinite().all() for gradient in (flat, *known))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        optimizer.param_groups[1]["params"] = self._engine.parameters()
        for group, rate in zip(optimizer.param_groups, _RATES, strict=True):
            group["lr"] = rate / self._engine.slowdown
        is_sound = self._took_gradient and self._averaged_and_finite()
        if self._took_gradient and not is_sound:
            self._engine.count_failure()
        if not is_sound:
            optimizer.zero_grad(set_to_none=True)  # Adam passes over a parameter without a gradient
        self._took_gradient = self._loss_failed = False

    def get_extra_state(self) -> dict[str, Plain]:
        """Travels in the state dict, which is all that a spawned process hands back."""
        is_shared = self._trainer is not None and self.trainer.world_size > 1
        return {"progress": self._engine.dump(), "history": self._history} if is_shared else {}

    def set_extra_state(self, state: dict[str, Plain]) -> None:
        if state:
            self._engine.restore(state["progress"])
            self._engine.to(self.device)
            self._history = state["history"]
