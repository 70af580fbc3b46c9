"""Importing large libraries."""

from __future__ import annotations

import gc
import importlib
import sys
from collections.abc import Callable
from types import ModuleType

_MANY = 100  # modules


def quickly(name: str, settle: Callable[[], object] = gc.collect) -> ModuleType:
    """Torch and Lightning make half a million lasting objects, which the collector would otherwise scan many times.

    One scan is due all the same, and is made now, so that it does not fall into a fit. A program that owns its process
    can ``settle`` them with ``gc.freeze`` instead.
    """
    was_enabled = gc.isenabled()
    known = len(sys.modules)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if was_enabled:
            if len(sys.modules) > known + _MANY:
                settle()
            gc.enable()
