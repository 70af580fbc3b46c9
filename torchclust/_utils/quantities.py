"""Times and rates as other libraries hold them. They are told by their methods, so none of those is imported."""

from __future__ import annotations

import datetime

import numpy as np

from torchclust._utils.types import Unchecked


def is_instance(value: Unchecked, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def plain(value: Unchecked, unit: str) -> Unchecked:
    """Numbers in ``"s"`` or ``"Hz"``. What carries no unit comes back as it is; another dimension is a ValueError."""
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float | str) for item in value):
        return [plain(item, unit) for item in value]
    if is_instance(value, "Epoch"):  # Neo
        return np.stack([plain(value.times, unit), plain(value.times + value.durations, unit)], 1)
    if is_instance(value, "IntervalSet"):  # pynapple
        return np.asarray(value.values)
    if is_instance(value, "Ts", "Tsd"):
        return np.asarray(value.t)
    if hasattr(value, "rescale"):  # quantities, and so Neo's events
        quantity = value.times if hasattr(value, "times") else value
        return np.asarray(quantity.rescale(unit).magnitude)[()]
    if is_instance(value, "Quantity") and (convert := getattr(value, "m_as", None) or getattr(value, "to_value", None)):
        try:
            return convert(unit)  # pint, astropy
        except TypeError as error:
            raise ValueError(str(error)) from error
    if isinstance(value, datetime.timedelta) and unit == "s":
        return value.total_seconds()
    if getattr(getattr(value, "dtype", None), "kind", "") == "m" and unit == "s":
        return (np.asarray(value) / np.timedelta64(1, "s"))[()]
    return value
