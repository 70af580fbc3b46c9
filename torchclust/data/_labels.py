"""The one rule by which any input's columns become the units' ``quality`` and ``area``."""

from __future__ import annotations

import numpy as np

Columns = dict[str, np.ndarray]
UNSORTED = "unsorted"
REJECTED = frozenset(("noise", "artifact", "artefact"))

# The first that labels any unit counts: a person's curation, a cell's verdict, a quality control, the sorter's own.
_CURATED = "group", "cluster_group", "phy_label", "manual_label", "curation", "label"
VERDICTS = "accepted", "iscell", "is_cell", "valid_roi"
_AUTOMATIC = "bc_unittype", "bombcell_label", "unitrefine_label", "decoder_label", "kslabel", "ks_label", "ks2_label"
AREAS = (
    "area",
    "brain_area",
    "brain_region",
    "location",
    "region",
    "acronym",
    "structure_acronym",
    "ecephys_structure_acronym",
)
_BLANK = "", UNSORTED, "nan", "none", "unknown"
_KNOWN = frozenset(("good", "mua", "sua")) | REJECTED


def verdicts(accepted: np.ndarray) -> np.ndarray:
    """As the labels by which units are chosen."""
    return np.where(accepted, "good", "noise")


def _words(column: np.ndarray) -> set[str]:
    """The labels in a column of text."""
    return {word.strip().lower() for word in column.tolist()} - set(_BLANK) if column.dtype.kind == "U" else set()


def _by_name(columns: Columns) -> dict[str, str]:
    return {name.lower().replace(" ", "_"): name for name in reversed(columns)}


def area_column(columns: Columns) -> str | None:
    names = _by_name(columns)
    return next((names[key] for key in AREAS if key in names and _words(columns[names[key]])), None)


def _quality_columns(columns: Columns) -> list[str]:
    """Those that label any unit, the one that counts first."""
    names = _by_name(columns)

    def labels(key: str) -> bool:
        column = columns[names[key]]
        if key in VERDICTS:
            return column.dtype.kind in "biuf"
        return bool(_words(column) & _KNOWN if key in _CURATED else _words(column))  # such a name may mean anything

    return [names[key] for key in ("quality", *_CURATED, *VERDICTS, *_AUTOMATIC) if key in names and labels(key)]


def settled(columns: Columns) -> tuple[Columns, tuple[str, ...]]:
    """The columns with ``quality`` and ``area`` filled in, and a note where another source was passed over."""
    result = dict(columns)
    if (area := area_column(columns)) is not None:
        result["area"] = columns[area]
    blank = [name for name in columns if name.lower() in _AUTOMATIC and "quality" not in columns]
    source, *others = _quality_columns(columns) or blank[:1] or ["quality"]
    if source != "quality":
        if "quality" in columns and columns["quality"].dtype.kind != "U":
            result["quality_score"] = columns["quality"]
        column = columns[source]
        if column.dtype.kind == "U":
            column = np.strings.lower(np.strings.strip(column))
            result["quality"] = np.where(np.isin(column, _BLANK), UNSORTED, column)
        else:
            result["quality"] = verdicts(column > 0.5)
    if source == "quality" or not others or source.lower() in VERDICTS:
        return result, ()
    return result, (f"The units' quality is that of the column {source}, and not of {' or '.join(others)}.",)
