"""Running tasks side by side, so that one batched call serves all that have come to the same operation.

A GPU takes as long to launch a small operation as a large one. Each task is ordinary code, in a greenlet, which pauses
at ``batched``. All of it happens on the calling thread and in a fixed order, so the results are repeatable.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from greenlet import getcurrent, greenlet

from torchclust._utils import pace
from torchclust._utils.types import Foreign

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_TASKS = 32  # at a time


class _Task(greenlet):
    pass


class _Request(NamedTuple):
    function: Callable[[list[Any]], Sequence[Any]]
    kind: object
    patience: int
    item: object


def is_running() -> bool:
    """Whether the caller is one of the tasks."""
    return isinstance(getcurrent(), _Task)


def batched(
    function: Callable[[list[_Item]], Sequence[Foreign]], item: _Item, kind: object, patience: int = 0
) -> Foreign:
    """``function([item])[0]``, in one call with the items of the other tasks that ask for it with an equal ``kind``.

    The least patient request is served first. A costly one should wait, so that others catch up with it.
    """
    task = getcurrent()
    if not isinstance(task, _Task) or task.parent is None:
        return function([item])[0]
    return task.parent.switch(_Request(function, kind, patience, item))


def _side_by_side(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    tasks = [_Task(function) for _ in items]
    said = [task.switch(item) for task, item in zip(tasks, items, strict=True)]  # a request, or at last a result
    while waiting := [number for number, task in enumerate(tasks) if not task.dead]:
        first = min((said[number] for number in waiting), key=lambda request: request.patience)
        served = [number for number in waiting if (said[number].function, said[number].kind) == first[:2]]
        answers = first.function([said[number].item for number in served])
        for number, answer in zip(served, answers, strict=True):
            said[number] = tasks[number].switch(answer)
    return said


def mapped(function: Callable[[_Item], _Result], items: Sequence[_Item], what: str) -> list[_Result]:
    """Like ``map``. The status line names the items ``what``."""
    if is_running():
        return [function(item) for item in items]
    waves = pace.counted(range(0, len(items), _MOST_TASKS), f"batches of {what}")
    return [result for start in waves for result in _side_by_side(function, items[start : start + _MOST_TASKS])]
