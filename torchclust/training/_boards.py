"""What a fit shows in TensorBoard and other loggers."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
from lightning_fabric.loggers import Logger
from pytorch_lightning.loggers import TensorBoardLogger

from torchclust.inference._engine import Engine

_MOST_SHARES = 10
_PICTURE_PAUSE = 20  # times as long as the last picture has taken


class Boards:
    """``logged`` holds each step's figures by tag, so that a resumed fit can show its whole course."""

    def __init__(self) -> None:
        self.logged: list[dict[str, float]] = []
        self._stage = ""
        self._picture_due = 0.0

    def replay(self, loggers: Sequence[Logger]) -> None:
        for logger in loggers:
            for step, tags in enumerate(self.logged, 1):
                logger.log_metrics(tags, step=step)

    def add(self, loggers: Sequence[Logger], engine: Engine, figures: dict[str, float], stage: str) -> None:
        """One step's figures, and what else the engine can tell. ``stage`` is the one in which it was taken."""
        self.logged.append({})
        if not loggers:
            return
        sizes = np.sort(engine.sizes())[::-1]
        shares = {f"shares/{rank}": size / sizes.sum() for rank, size in enumerate(sizes[:_MOST_SHARES])}
        self.extend(loggers, engine.tags(figures) | shares)
        is_new = stage != self._stage
        self._stage = stage
        for board in _boards(loggers) if is_new else ():
            board.experiment.add_text("stage", stage, len(self.logged))
        if time.monotonic() >= self._picture_due and not engine.done:
            self.draw(loggers, engine)

    def extend(self, loggers: Sequence[Logger], tags: dict[str, float]) -> None:
        """More of the last step."""
        tags = {name: float(value) for name, value in tags.items()}
        self.logged[-1] |= tags
        for logger in loggers:
            logger.log_metrics(tags, step=len(self.logged))

    def draw(self, loggers: Sequence[Logger], engine: Engine) -> None:
        start = time.monotonic()
        for board in _boards(loggers):
            board.experiment.add_image("sorted_raster", engine.picture(), len(self.logged), dataformats="HW")
        self._picture_due = start + _PICTURE_PAUSE * (time.monotonic() - start)


def _boards(loggers: Sequence[Logger]) -> list[TensorBoardLogger]:
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
