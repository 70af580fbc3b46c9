"""One sheet of an .xlsx workbook, as the rows that a text file would have."""

from __future__ import annotations

import contextlib
import itertools
import re
import warnings
import zipfile
from pathlib import Path
from xml.etree.ElementTree import ParseError

from torchclust._utils.errors import InputError, listing, require
from torchclust._utils.types import Foreign
from torchclust.data._readers import tables

_MOST_CELLS = 50_000_000
_MOST_ROWS = 1 << 20  # Excel's
_LIMIT = f"reaches over more than {_MOST_CELLS:,} cells or {_MOST_ROWS:,} rows, which are the limits."
_FEW_CELLS = 1_000_000
_MOST_PADDING = 100  # cells of the rectangle, for each one within the rows' own lengths


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _text(value: Foreign) -> str:
    return "" if value is None else tables.plain(str(int(value) if isinstance(value, bool) else value)).strip()


def _rows(path: Path, sheet: Foreign) -> dict[int, list[str]]:
    """Those that hold anything, by their numbers, and without the blanks at their ends."""
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = {}
    size = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (size := size + len(values)) > _MOST_CELLS or line > _MOST_ROWS:
            raise InputError(f"The sheet {sheet.title} of {path} {_LIMIT} Delete the unused rows and columns.")
        if values.count(None) < len(values) and any(cells := list(map(_text, values))):
            rows[line] = cells[: max(index for index, cell in enumerate(cells) if cell) + 1]
    return rows


def _sheets(path: Path, computed: bool, only: str | None) -> dict[str, dict[int, list[str]]]:
    """With each formula's last value, if ``computed``, and else with the formula."""
    openpyxl = require("openpyxl", "Reading workbooks")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # about styles and extensions
        try:
            with contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=computed)) as book:
                wanted = [sheet for sheet in book.worksheets if sheet.title == only] or book.worksheets
                return {sheet.title: _rows(path, sheet) if sheet in wanted else {} for sheet in book.worksheets}
        except ParseError as error:
            raise InputError(f"{path} is damaged ({error}). Save it again.") from error


def _check_formulas(path: Path, sheet: str, rows: dict[int, list[str]]) -> None:
    with zipfile.ZipFile(path) as archive:
        if not any(re.search(rb"<(\w+:)?f[ >]", archive.read(n)) for n in archive.namelist() if "worksheets/" in n):
            return
    for line, written in _sheets(path, False, sheet)[sheet].items():
        values = itertools.chain(rows.get(line, ()), itertools.repeat(""))
        if any(not value and formula.startswith("=") for formula, value in zip(written, values, strict=False)):
            raise InputError(f"Row {line} of {path} has a formula without a value. Open and save the workbook.")


def read_rows(path: Path, sheet: str | None) -> tuple[list[tables.Row], tuple[str, ...]]:
    """The rows that hold anything, all equally long; and the other sheets' names."""
    with zipfile.ZipFile(path) as archive:
        tables.check_size(path, sum(entry.file_size for entry in archive.infolist()))
    sheets = _sheets(path, True, sheet)
    filled = [name for name, rows in sheets.items() if rows or sheet in sheets]
    numeric = [name for name in filled if sum(sum(map(tables.is_number, row)) for row in sheets[name].values()) > 3]
    names = [name for name in sheets if name == sheet] if sheet else numeric or filled or list(sheets)[:1]
    if len(names) != 1:
        problem = f"has no sheet {sheet!r}" if sheet else "has several sheets with numbers"
        raise InputError(f"{path} {problem}. Choose one with variable (--variable): {listing(filled, 30)}.")
    rows = sheets[names[0]]
    _check_formulas(path, names[0], rows)
    width, widest = max(((len(cells), line) for line, cells in rows.items()), default=(0, 0))
    if width * len(rows) > max(_FEW_CELLS, _MOST_PADDING * sum(map(len, rows.values()))):
        raise InputError(f"Row {widest} of {path} has a value in column {width:,}, far from all others. Delete it.")
    padded = [tables.Row(line, cells + [""] * (width - len(cells))) for line, cells in rows.items()]
    return padded, tuple(f"the sheet {name}" for name in filled if name != names[0])
