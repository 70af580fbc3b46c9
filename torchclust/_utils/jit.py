"""The one way in which loops for the CPU are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numba
import numpy as np
from numba.core import cgutils

from torchclust._utils.types import Foreign

# Every fast-math flag except those that assume finite numbers: a diverged step must show as NaN.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
INLINED = {
    "forceinline": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

# Contiguous arrays, by their type and their number of axes.
Flags: TypeAlias = Annotated[np.ndarray, numba.boolean[::1]]
Whole1: TypeAlias = Annotated[np.ndarray, numba.int64[::1]]
Single2: TypeAlias = Annotated[np.ndarray, numba.float32[:, ::1]]
Single3: TypeAlias = Annotated[np.ndarray, numba.float32[:, :, ::1]]
Double1: TypeAlias = Annotated[np.ndarray, numba.float64[::1]]
Double2: TypeAlias = Annotated[np.ndarray, numba.float64[:, ::1]]
Double3: TypeAlias = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Double4: TypeAlias = Annotated[np.ndarray, numba.float64[:, :, :, ::1]]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk where some folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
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
