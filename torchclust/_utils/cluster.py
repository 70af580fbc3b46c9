"""Jobs on a Dask cluster, which may lose its workers."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any, TypeVar

from torchclust._utils.errors import InputError, require

PATIENCE = 60.0  # seconds without any worker
_LOOK_SECONDS = 2.0
_Value = TypeVar("_Value")


class Cluster:
    def __init__(self, address: str) -> None:
        self._distributed = require("distributed", "--scheduler")
        self._address = address
        try:
            self.client = self._distributed.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}. Start it, or leave --scheduler out.") from error
        self._alone_since: float | None = None

    def _check_workers(self) -> None:
        if self.client.nthreads():
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = time.monotonic()
            print(f"The scheduler at {self._address} has no workers. Waiting {PATIENCE:g} s for one.", file=sys.stderr)
        elif time.monotonic() - self._alone_since > PATIENCE:
            raise InputError(
                f"The scheduler at {self._address} has had no workers for {PATIENCE:g} s. "
                "Start some, and add --resume to the same command."
            )

    def mapped(
        self, function: Callable[..., _Value], calls: Iterable[tuple[Any, ...]], in_order: bool
    ) -> Iterator[_Value]:
        """The scheduler gives a lost worker's job to another."""
        left = [self.client.submit(function, *arguments, pure=False) for arguments in calls]
        looked = 0.0
        try:
            while left:
                if done := [future for future in (left[:1] if in_order else left) if future.done()]:
                    left.remove(done[0])
                    yield done[0].result()
                elif time.monotonic() - looked > _LOOK_SECONDS:
                    looked = time.monotonic()
                    self._check_workers()
                else:
                    time.sleep(0.1)
        except self._distributed.KilledWorker as error:
            raise BrokenExecutor from error
        except (CancelledError, OSError) as error:
            raise InputError(
                f"The scheduler at {self._address} is gone. Start it again, and add --resume to the same command."
            ) from error
