"""Spreading a step's work over the CPU's cores.

The work is cut into pieces that do not depend on the number of threads, and each piece runs on one. So neither do the
results. Torch's own threads rest meanwhile: they would compete with these, and gain little on small arrays.
"""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

from torchclust._utils import pace

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# A worker does not inherit this, so its own pieces run one after the other.
_POOL: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
FEWEST_CELLS = 1 << 18  # neurons x bins in a piece; in a smaller one, threads would only queue for the interpreter


@contextmanager
def on_all_cores(device: torch.device) -> Iterator[None]:
    """Let ``mapped`` use as many threads as torch would."""
    threads = torch.get_num_threads()
    if threads == 1 or device.type != "cpu":
        yield
        return
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(threads, "torchclust", torch.set_num_threads, (1,))
    token = _POOL.set((pool, threads))
    try:
        yield
    finally:
        _POOL.reset(token)
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def mapped(
    function: Callable[[_Item], _Result], items: Iterable[_Item], cells: float = FEWEST_CELLS, what: str = ""
) -> Iterator[_Result]:
    """Like ``map``, with few results held at a time.

    ``cells`` is the size of a typical item's work. The status line counts the items if ``what`` names them.
    """
    found = _POOL.get()
    items = list(items)
    is_serial = found is None or cells < FEWEST_CELLS or len(items) < 2
    results = map(function, items) if found is None or is_serial else _in_pool(function, items, *found)
    return pace.counted(results, what, len(items)) if what and len(items) > 1 else results


def _in_pool(
    function: Callable[[_Item], _Result], items: Iterable[_Item], pool: ThreadPoolExecutor, threads: int
) -> Iterator[_Result]:
    work = torch.inference_mode(torch.is_inference_mode_enabled())(function)
    pending: collections.deque[Future[_Result]] = collections.deque()
    for item in items:
        pending.append(pool.submit(work, item))
        if len(pending) > 2 * threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def each(function: Callable[[_Item], None], items: Iterable[_Item], what: str = "") -> None:
    """``mapped``, for work in place."""
    collections.deque(mapped(function, items, what=what), 0)


def summed(function: Callable[[_Item], list[torch.Tensor]], items: Iterable[_Item]) -> list[torch.Tensor]:
    """Add up the lists of tensors that ``mapped`` gives, in place and in their order."""
    parts = mapped(function, items, what="stretches")
    totals = next(parts)
    for part in parts:
        for total, values in zip(totals, part, strict=True):
            total += values
    return totals
