"""SIGTERM, which a scheduler sends a little before it kills."""

from __future__ import annotations

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

CODE = 128 + signal.SIGTERM
_GRACE = 8.0  # seconds in which a step may still end, and be checkpointed


@contextmanager
def handled() -> Iterator[None]:
    """End with ``SystemExit(CODE)``: at once, or in a fit when its step has ended or the grace has."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    timer = threading.Timer(_GRACE, _thread.interrupt_main)
    timer.daemon = True

    def handle(*_: object) -> None:
        if signal.getsignal(signal.SIGTERM) is handle:  # else Lightning has put its own handler in front
            raise SystemExit(CODE)
        if timer.ident is None:
            timer.start()

    before = signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGTERM, before)
