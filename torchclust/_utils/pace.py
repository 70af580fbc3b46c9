"""How far a step has come, for another thread to show."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sized
from contextvars import ContextVar
from typing import TypeVar

_Item = TypeVar("_Item")
# Where it is set, the loops that are running keep a note each in this list, the outermost first.
NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def counted(items: Iterable[_Item], what: str, total: int | None = None) -> Iterator[_Item]:
    """The same items. ``total`` is needed where they have no length."""
    notes = NOTES.get()
    if notes is None:
        yield from items
        return
    total = len(items) if total is None and isinstance(items, Sized) else total
    depth = len(notes)
    try:
        notes.append(f"{what} 0/{total}")
        for number, item in enumerate(items, 1):
            yield item
            notes[depth:] = [f"{what} {number}/{total}"]
    finally:
        del notes[depth:]
