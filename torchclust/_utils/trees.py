"""Named tuples of tensors to and from plain containers, for checkpoints, saved fits and changes of device.

Field names are stored, and of classes only the registered names of parts: the type annotations say what to
rebuild. A field that a stored tree lacks takes its default, so adding one with a default needs no migration.
"""

from __future__ import annotations

import types
import typing
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchclust._utils import parts
from torchclust._utils.types import Plain


def _is_record(value: Plain) -> bool:
    return hasattr(value, "_fields")


def pack(value: Plain, leaf: Callable[[Any], Any]) -> Plain:
    """Return nested dicts and lists of Python scalars, with ``leaf`` applied to every array and tensor."""
    if isinstance(value, Tensor | np.ndarray):
        return leaf(value)
    if isinstance(value, parts.Part):
        return parts.describe(value)
    if _is_record(value) or isinstance(value, dict):
        return {name: pack(item, leaf) for name, item in (value._asdict() if _is_record(value) else value).items()}
    if isinstance(value, tuple | list):
        return [pack(item, leaf) for item in value]
    return value.item() if isinstance(value, np.generic) else value


@cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _record(kind: type, plain: Plain, leaf: Callable[[Plain], Plain]) -> Plain:
    return kind(**{name: unpack(item, _hints(kind)[name], leaf) for name, item in plain.items()})


def unpack(plain: Plain, kind: Plain, leaf: Callable[[Any], Any] = lambda stored: stored) -> Plain:
    """Rebuild a value of the annotated type; ``leaf`` fetches each array or tensor."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if plain is None else unpack(plain, arguments[0], leaf)
    if kind is Tensor:
        return torch.as_tensor(leaf(plain))
    if kind is np.ndarray or origin is np.ndarray:
        value = leaf(plain)
        return value.cpu().numpy() if isinstance(value, Tensor) else value
    if origin in (tuple, list):
        items = [unpack(item, arguments[0], leaf) for item in plain]
        return tuple(items) if origin is tuple else items
    if origin is dict:
        return {name: unpack(item, arguments[1], leaf) for name, item in plain.items()}
    if parts.Part in getattr(kind, "__mro__", ()):
        return parts.restored(plain, kind)
    if _is_record(kind):
        return _record(kind, plain, leaf)
    return plain


def mapped(value: Plain, function: Callable[[Tensor], Any]) -> Plain:
    """Apply a function to every tensor in a tree."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {name: mapped(item, function) for name, item in value.items()}
    if isinstance(value, tuple | list):
        items = [mapped(item, function) for item in value]
        return type(value)(*items) if _is_record(value) else type(value)(items)
    return value


def zipped(values: list[Any], function: Callable[[list[Tensor]], Any]) -> Plain:
    """Apply a function to the corresponding tensors of named tuples of one type. Other fields are the first one's."""
    if isinstance(values[0], Tensor):
        return function(values)
    if _is_record(values[0]):
        return type(values[0])(*(zipped(list(fields), function) for fields in zip(*values, strict=True)))
    return values[0]
