"""The one way in which loops for the CPU are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils

from torchclust._utils.types import Foreign

# Every fast-math flag except those that assume finite numbers: a diverged step must show as NaN.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
INLINED = {"forceinline": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cpython_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk where some folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper once, for LLVM to copy into its callers, where their compile-time sizes unroll its loops."""
    return numba.njit(**INLINED)(function)


@numba.extending.intrinsic
def stack_space(typing_context: Foreign) -> Foreign:
    """A pointer to 256 float64 numbers in the caller's frame, which the compiler can keep in registers."""

    def generate(context: Foreign, builder: Foreign, signature: Foreign, arguments: Foreign) -> Foreign:
        return cgutils.alloca_once(builder, context.get_data_type(numba.float64), size=256)

    return numba.types.CPointer(numba.float64)(), generate
