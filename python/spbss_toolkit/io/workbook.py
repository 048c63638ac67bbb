"""Excel workbooks. A sheet is read only when it is tried, and only its filled cells are kept."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import listing, require

from . import cells as cells
from .header import SAMPLE_ROWS, find_header, headings_of
from .request import Found, Request, inflation_limit, through_library, too_inflated

MAX_CELLS = 2**27  # rows that hold anything, times columns that do

Cells = dict[int, Any]  # the filled ones of a row, by column


@dataclass(frozen=True)
class _Shown:
    """A number that the sheet shows with leading or trailing zeros, as it may an identifier."""

    value: float
    text: str


def _cell(value: Any, number_format: str | None) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = int(value) if float(value).is_integer() and abs(value) < 1e15 else value
        if zeros := re.fullmatch(r"(0+)(?:\.(0+))?", number_format or ""):
            decimals = len(zeros[2] or "")
            text = f"{value:0{len(zeros[0])}.{decimals}f}"
            return _Shown(value, text) if float(text) == value else value
    return value


def _value(cell: Any) -> Any:
    return cell.value if isinstance(cell, _Shown) else cell


def _text(cell: Any) -> str | None:
    return None if cell is None else cell.text if isinstance(cell, _Shown) else str(cell)


@dataclass(frozen=True)
class _Sheet:
    name: str
    visible: bool
    rows: Callable[[], Iterator[Cells]]


def read_xlsx(path: Path, request: Request) -> Found:
    openpyxl = require("openpyxl", "cli")

    def rows(sheet: Any) -> Iterator[Cells]:
        sheet.reset_dimensions()  # or every row is padded to the farthest cell
        for row in sheet.iter_rows():
            yield {
                j: _cell(c.value, c.number_format)
                for j, c in enumerate(row)
                if c.value not in (None, "")
            }

    with through_library(path), zipfile.ZipFile(path) as archive:
        inflated = sum(entry.file_size for entry in archive.infolist())
    if inflated > inflation_limit(path.stat().st_size):
        raise too_inflated()
    with path.open("rb") as file:
        with through_library(path):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = [
            _Sheet(s.title, s.sheet_state == "visible", partial(rows, s)) for s in book.worksheets
        ]
        return _first_table(path, sheets, request)


def read_xls(path: Path, request: Request) -> Found:
    xlrd = require("xlrd", "cli")

    def cell(c: Any) -> Any:
        if c.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(c.value, book.datemode)
        if c.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[c.value]
        if c.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(c.value)
        shown = book.format_map.get(book.xf_list[c.xf_index].format_key)
        return _cell(c.value, shown and shown.format_str)

    def rows(name: str) -> Iterator[Cells]:
        for row in book.sheet_by_name(name).get_rows():
            yield {j: cell(c) for j, c in enumerate(row) if c.value != ""}

    with through_library(path):
        options = {"on_demand": True, "ragged_rows": True, "formatting_info": True}
        book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO(), **options)
        sheets = [
            _Sheet(name, book.sheet_by_name(name).visibility == 0, partial(rows, name))
            for name in book.sheet_names()
        ]
    return _first_table(path, sheets, request)


def _first_table(path: Path, sheets: list[_Sheet], request: Request) -> Found:
    tried = [s for s in sheets if (s.visible if request.sheet is None else s.name == request.sheet)]
    if not tried:
        names = listing(repr(sheet.name) for sheet in sheets)
        problem = (
            "no sheet is visible" if request.sheet is None else f"no sheet is {request.sheet!r}"
        )
        raise ValueError(f"{problem}; choose from {names} with sheet=")
    failures = []
    for sheet in tried:
        with through_library(path):
            rows = [row for row in sheet.rows() if row]
        try:
            found = _table(rows, request)
        except ValueError as error:
            failures.append(f"sheet {sheet.name!r}: {error}")
            continue
        if found.frame.shape[1] > 2 or len(tried) == 1:
            return replace(found, sheet=sheet.name)
        failures.append(f"sheet {sheet.name!r} has only {found.frame.shape[1]} columns")
    raise ValueError("; ".join(failures))


def _table(rows: list[Cells], request: Request) -> Found:
    used = sorted({j for row in rows for j in row})
    if not used:
        raise ValueError("it is empty")
    if len(rows) * len(used) > MAX_CELLS:
        raise ValueError(f"its {len(rows)} x {len(used)} cells exceed the limit of {MAX_CELLS}")
    top = [
        [cells.tidy(_text(_value(row.get(j))) or "") for j in used] for row in rows[:SAMPLE_ROWS]
    ]
    header, first, skipped = find_header([row if any(row) else ["-"] for row in top])
    names = headings_of(header, len(used))
    columns = {
        position: _series([row.get(j) for row in rows[first:]], request.keeps_text(name))
        for position, (j, name) in enumerate(zip(used, names, strict=True))
    }
    frame = require("pandas", "cli").DataFrame(columns).set_axis(names, axis=1)
    texts = (c for name, c in frame.items() if cells.is_text(c) and not request.keeps_text(name))
    marks = cells.decimal_marks(map(cells.distinct_texts, texts))
    decimal = request.decimal or cells.prevailing(marks)
    return Found(frame, decimal, doubtful_points=decimal is None and bool(marks), skipped=skipped)


def _series(column: list[Any], as_text: bool) -> Any:
    """Return a column in one type if its cells have one. Numbers among text stay numbers."""
    pd = require("pandas", "cli")
    if as_text:
        return pd.Series(list(map(_text, column)))
    values = [None if v in cells.MISSING else v for v in map(_value, column)]
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float}:
        return pd.Series(
            values, dtype=None if kinds == {int} and None not in values else np.float64
        )
    return pd.Series(values if kinds <= {datetime.datetime} else list(_mixed(values)))


def _mixed(values: Iterable[Any]) -> Iterator[Any]:
    """A date among numbers is a cell that Excel has mangled, so it must not pass for one."""
    return (v if v is None or type(v) in (int, float, str) else str(v) for v in values)
