"""The one rule by which any input's columns become the units' ``quality`` and ``area``."""

from __future__ import annotations

import numpy as np

Columns = dict[str, np.ndarray]
UNSORTED = "unsorted"
PART = "input"  # the column that says where a unit of a joined recording comes from
REJECTED = frozenset(("noise", "artifact", "artefact"))

# The first that labels any unit counts: a person's curation, a cell's verdict, a quality control, the sorter's own.
# A column called quality comes after the curation, since it may be a copy of the sorter's label, as Neo's is.
_CURATED = "group", "cluster_group", "phy_label", "manual_label", "curation"
VERDICTS = "accepted", "iscell", "is_cell", "valid_roi", "keep", "rejected"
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


def accepted(columns: Columns) -> np.ndarray | None:
    """By the verdicts. CaImAn has its own in keep, and marks only those that a person has accepted or rejected."""
    names = _by_name(columns)
    marks = {
        key: columns[names[key]] > 0.5 for key in VERDICTS if key in names and columns[names[key]].dtype.kind in "biuf"
    }
    rejected = marks.pop("rejected", None)
    if "keep" in marks and "accepted" in marks:
        marks["accepted"] = marks["accepted"] | marks["keep"]
    kept = next((column for column in marks.values() if column.any()), next(iter(marks.values()), None))
    if rejected is None or not rejected.any():
        return kept
    return ~rejected if kept is None or not kept.any() else kept & ~rejected


def area_column(columns: Columns) -> str | None:
    names = _by_name(columns)
    return next((names[key] for key in AREAS if key in names and _words(columns[names[key]])), None)


def _quality_columns(columns: Columns) -> list[str]:
    """Those that label any unit, the one that counts first."""
    names = _by_name(columns)

    def labels(key: str) -> bool:
        column = columns[names[key]]
        if key in VERDICTS:
            return column.dtype.kind in "biuf" and (key != "rejected" or bool((column > 0.5).any()))
        is_vague = key in (*_CURATED, "label")  # such a name may mean anything
        return bool(_words(column) & _KNOWN if is_vague else _words(column))

    order = *_CURATED, "quality", "label", *VERDICTS, *_AUTOMATIC
    return [names[key] for key in order if key in names and labels(key)]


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
        elif "quality" in others:
            result["stated_quality"] = columns["quality"]
        column = columns[source]
        if column.dtype.kind == "U":
            column = np.strings.lower(np.strings.strip(column))
            result["quality"] = np.where(np.isin(column, _BLANK), UNSORTED, column)
        else:
            result["quality"] = verdicts(np.asarray(accepted(columns)))
    if source == "quality" or not others or source.lower() in VERDICTS:
        return result, ()
    return result, (f"The units' quality is that of the column {source}, and not of {' or '.join(others)}.",)
