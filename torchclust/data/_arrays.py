"""Checks that turn what a user passes into trials of known shape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from torchclust._utils.errors import InputError
from torchclust._utils.types import Matrix, Shaped, Unchecked
from torchclust.data._binning import LazyMatrix

Form = Literal["matrix", "stack", "list"]
_SHAPES = "Give (neurons, bins), (trials, neurons, bins), or a list of (neurons, bins) arrays."


def as_array(value: Unchecked, name: str) -> Matrix:
    """View numbers as an array, without copying a memory map or losing a mask."""
    if isinstance(value, LazyMatrix):
        return value
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    elif hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise InputError(
            f"The rows of {name} differ in length. Pad them with NaN, or give a list of trials."
        ) from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}. Give real numbers.")
    return np.asarray(array) if isinstance(array, np.matrix) else array


def as_trials(value: Unchecked, name: str) -> tuple[list[Matrix], Form, Shaped]:
    """Return one (rows, bins) array per trial, the form they came in, and the whole in that form."""
    if isinstance(value, list | tuple) and len(value) and len(as_array(value[0], name).shape) == 2:
        trials = [as_array(trial, name) for trial in value]
        for number, trial in enumerate(trials):
            if len(trial.shape) != 2 or trial.shape[0] != trials[0].shape[0]:
                raise InputError(
                    f"Trial {number} of {name} has shape {trial.shape}, and trial 0 has {trials[0].shape}. "
                    "Give every trial the same rows, with time along the last axis."
                )
        return trials, "list", trials
    array = as_array(value, name)
    if len(array.shape) not in (2, 3):
        raise InputError(f"{name} has shape {array.shape}. {_SHAPES}")
    return ([array], "matrix", array) if len(array.shape) == 2 else (list(array), "stack", array)


def as_masks(observed: Unchecked, trials: list[Matrix]) -> list[Matrix]:
    """Check a mask against the counts."""
    masks = as_trials(observed, "observed")[0]
    if [mask.shape for mask in masks] != [trial.shape for trial in trials]:
        raise InputError(
            f"observed has {_describe(masks)}, and counts has {_describe(trials)}. Give them the same shape."
        )
    if any(mask.dtype != bool and not np.isin(mask[:, :], (0, 1)).all() for mask in masks):
        raise InputError("observed holds values other than true and false. Make it true where there is data.")
    return masks


def as_covariates(covariates: Unchecked, trials: list[Matrix]) -> np.ndarray:
    """Check covariates against the counts, and lay their trials end to end."""
    if not isinstance(covariates, list | tuple) or np.ndim(covariates[0]) == 0:
        covariates = np.atleast_2d(as_array(covariates, "covariates"))
    parts, form, _ = as_trials(covariates, "covariates")
    if form == "matrix":
        parts = parts * len(trials)
    if [part.shape[1] for part in parts] != [trial.shape[1] for trial in trials]:
        raise InputError(
            f"covariates has {_describe(parts)}, and counts has {_describe(trials)}. "
            "Shape it like counts, with one row per covariate and time along the last axis."
        )
    return np.concatenate(parts, axis=1).astype(np.float64)


def _describe(trials: list[Matrix]) -> str:
    return f"shape {trials[0].shape}" if len(trials) == 1 else f"{len(trials)} trials, the first {trials[0].shape}"


def as_ids(unit_ids: Unchecked, count: int) -> np.ndarray:
    """Check that there is one distinct id per neuron."""
    ids = np.arange(count) if unit_ids is None else whole_if_possible(plain_column(unit_ids))
    if ids.shape != (count,):
        raise InputError(f"There are {count} neurons, but unit_ids has shape {ids.shape}. Give one id per neuron.")
    values, repeats = np.unique(ids, return_counts=True)
    if (repeats > 1).any():
        raise InputError(f"The unit id {values[repeats > 1][0]} occurs twice. Give every neuron its own id.")
    return ids


def whole_if_possible(ids: np.ndarray) -> np.ndarray:
    """Ids that were written as 1.0 are the integers that their author meant."""
    whole = ids.dtype.kind == "f" and bool((np.abs(ids) < 2.0**53).all() and (ids == np.rint(ids)).all())
    return ids.astype(np.int64) if whole else ids


def one_each(conditions: Unchecked, trials: int) -> np.ndarray:
    labels = plain_column(conditions)
    if labels.shape != (trials,):
        raise InputError(
            f"conditions has shape {labels.shape}. Give one label for each of {trials:,} events or trials."
        )
    return labels


def as_conditions(conditions: Unchecked, trials: int) -> np.ndarray | None:
    """Check that every trial has a label."""
    if conditions is None:
        return None
    labels = whole_if_possible(one_each(conditions, trials))
    missing = np.isnan(labels) if labels.dtype.kind == "f" else np.isin(labels.astype(str), ("", "nan", "None"))
    if missing.any():
        raise InputError(f"Trial {missing.argmax()} has no condition. Give it one, such as 'blank', or leave it out.")
    return labels


def as_metadata(metadata: Mapping[str, Any] | None, count: int) -> dict[str, np.ndarray]:
    """Check that each column has one value per neuron."""
    columns = {str(name): plain_column(column) for name, column in ({} if metadata is None else metadata).items()}
    for name, column in columns.items():
        if column.shape != (count,):
            raise InputError(
                f"metadata[{name!r}] has shape {column.shape}. Give one value for each of {count} neurons."
            )
    return columns


def plain_column(values: Unchecked) -> np.ndarray:
    """Return numbers or text, never objects or bytes, so that the column can be saved without pickle."""
    column = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
    if column.dtype.kind in "biufU":
        return column
    items = [item.decode("utf-8", "replace") if isinstance(item, bytes) else item for item in column.ravel().tolist()]
    numeric = all(isinstance(item, int | float | np.number) for item in items)
    return np.array(items if numeric else [str(item) for item in items]).reshape(column.shape)
