"""What all of our Lightning modules do alike: logging, history and checkpoints."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

from torchclust._utils import trees
from torchclust._utils.errors import InputError
from torchclust.inference._engine import Engine

CHECKPOINT_VERSION = 2


def own_content(checkpoint: dict[str, Any], fingerprint: str) -> dict[str, Any]:
    """What torchclust has stored in a Lightning checkpoint, if it belongs to this fit."""
    stored = checkpoint.get("torchclust", {})
    if stored.get("version", 0) > CHECKPOINT_VERSION:
        raise InputError("This checkpoint comes from a newer torchclust. Upgrade to resume it.")
    if stored.get("fingerprint") != fingerprint:
        raise InputError("This checkpoint belongs to other data or other options. Use the same ones, or start afresh.")
    return stored


class FitModule(pl.LightningModule):
    """Runs an engine, one step per epoch, and stops the trainer when the engine has converged.

    ``fingerprint`` identifies the data and the options, so that a checkpoint of another fit is refused.
    """

    distributable = False
    seed = 0
    context: Any = None  # whatever else the estimator needs to read the results

    def __init__(self, engine: Engine, fingerprint: str) -> None:
        super().__init__()
        self.engine = engine
        self.fingerprint = fingerprint
        self.history: list[dict[str, float]] = []

    def prepare(self, device: torch.device) -> None:
        """Do what must precede the trainer."""

    def move_engine(self, device: torch.device) -> None:
        self.engine.to(device)
        self.engine.progress = trees.mapped(self.engine.progress, lambda tensor: tensor.to(device))

    def on_train_start(self) -> None:
        self.move_engine(self.device)
        self.trainer.should_stop = self.engine.done

    def record(self, figures: dict[str, float]) -> None:
        """Log one step's figures."""
        self.history.append({name: float(value) for name, value in figures.items()})
        for logger in self.loggers:
            logger.log_metrics(self.history[-1], step=len(self.history))
        # Callbacks such as EarlyStopping and ModelCheckpoint read these.
        self.log_dict(self.history[-1], logger=False, prog_bar=True, batch_size=1)
        self.trainer.should_stop |= self.engine.done

    def on_train_end(self) -> None:
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("sorted_raster", self.engine.picture(), len(self.history), dataformats="HW")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        progress = trees.pack(
            self.engine.progress,
            lambda leaf: torch.tensor(leaf) if isinstance(leaf, np.ndarray) else leaf.detach().cpu(),
        )
        checkpoint["torchclust"] = {
            "version": CHECKPOINT_VERSION,
            "fingerprint": self.fingerprint,
            "seed": self.seed,
            "progress": progress,
            "history": self.history,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = own_content(checkpoint, self.fingerprint)
        self.engine.progress = trees.unpack(stored["progress"], type(self.engine.progress))
        self.history = stored["history"]


class Stepper(FitModule):
    """For engines that need no gradients: closed-form updates, searches and samplers."""

    def __init__(self, engine: Engine, fingerprint: str) -> None:
        super().__init__(engine, fingerprint)
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> list[int]:
        return [0]  # an engine reads its own data

    def training_step(self, batch: int, index: int) -> None:
        if not self.engine.done:
            with torch.inference_mode():
                figures = self.engine.step()
            self.record(figures)
        self.optimizers().step()  # type: ignore[union-attr]  # counts the step; without it, no checkpoint is written
