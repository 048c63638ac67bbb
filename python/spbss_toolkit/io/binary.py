"""This module reads the formats that other libraries decode: Parquet, Arrow, vector and Excel.

The first three have a type for each column. An Excel sheet has one for each cell, and its header
must be found as in a text file.
"""

import datetime
import glob
import io
import os
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import listing, require
from spbss_ext._input.nodata import SAMPLE_ROWS

from . import cells as cells
from .layout import find_header, headings_of
from .request import RawTable, ReadOptions, inflation_limit, library_errors, too_inflated

MAX_SHEET_CELLS = 2**27  # rows that hold anything, times columns that do

Cells = dict[int, Any]  # the filled ones of a row, by column


def read_parquet(path: Path, request: ReadOptions) -> RawTable:
    """Read Parquet, as a GeoDataFrame if it has geometries. A named index becomes columns."""
    parquet = require("pyarrow.parquet", "cli")
    with library_errors(path):
        located = b"geo" in (parquet.read_schema(path).metadata or {})
        library = require("geopandas", "geo") if located else require("pandas", "cli")
        frame = library.read_parquet(path)
    return RawTable(frame.reset_index(drop=not any(frame.index.names)), request.decimal, typed=True)


def read_arrow(path: Path, request: ReadOptions) -> RawTable:
    require("pyarrow", "cli")
    with library_errors(path):
        frame = require("pandas", "cli").read_feather(path)
    return RawTable(frame.reset_index(drop=not any(frame.index.names)), request.decimal, typed=True)


@contextmanager
def plain_path(path: Path) -> Iterator[Path]:
    """Yield a name for a vector file that has no "!", which GDAL's binding takes for an archive."""
    if "!" not in str(path):
        yield path
        return
    link = shutil.copyfile if sys.platform == "win32" else os.symlink  # which needs rights there
    with tempfile.TemporaryDirectory(prefix="spbss-") as folder:
        for each in path.parent.glob(f"{glob.escape(path.stem)}.*"):  # a shapefile has several
            link(each.resolve(), Path(folder, each.name.replace("!", "_")))
        is_new = not path.exists()
        yield (plain := Path(folder, path.name.replace("!", "_")))
        if is_new and plain.is_file():  # it was written
            shutil.move(plain, path)


def read_layer(path: Path, request: ReadOptions) -> RawTable:
    """Read a layer of a vector file through GDAL, by default the first that has geometries."""
    geopandas = require("geopandas", "geo")
    with library_errors(path), plain_path(path) as plain:
        layers = geopandas.list_layers(plain)
    names = list(layers["name"])
    if request.sheet is not None and request.sheet not in names:
        raise ValueError(f"no layer is {request.sheet!r}; choose from {listing(map(repr, names))}")
    located = list(layers["name"][layers["geometry_type"].notna()])
    layer = request.sheet or next(iter(located or names), None)
    with library_errors(path), plain_path(path) as plain:
        frame = geopandas.read_file(plain, layer=layer)
    return RawTable(frame, request.decimal, typed=True, sheet=layer if len(names) > 1 else None)


def read_shapes(path: Path) -> Any:
    """Return the shapes of a file as a GeoSeries. Of several layers, one must hold areas."""
    geopandas = require("geopandas", "geo")
    path.stat()  # for a plain error if it is missing
    with library_errors(path), plain_path(path) as plain:
        if path.suffix.lower() in (".parquet", ".geoparquet"):
            return geopandas.read_parquet(path).geometry
        layers = geopandas.list_layers(plain).dropna()
    names = list(layers["name"])
    if len(names) > 1:
        names = list(layers["name"][~layers["geometry_type"].str.contains("Point|Line")])
    if len(names) != 1:
        held = f"the layers {listing(map(repr, names))}; save one alone" if names else "no polygons"
        raise ValueError(f"{path} holds {held}")
    with library_errors(path), plain_path(path) as plain:
        return geopandas.read_file(plain, layer=names[0]).geometry


@dataclass(frozen=True)
class _PaddedNumber:
    """A sheet may show a number with leading or trailing zeros, which an identifier must keep."""

    value: float
    text: str


def _cell(value: Any, number_format: str | None) -> Any:
    """Return a cell's value, together with its displayed text if its format pads it with zeros."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = int(value) if float(value).is_integer() and abs(value) < 1e15 else value
        if zeros := re.fullmatch(r"(0+)(?:\.(0+))?", number_format or ""):
            decimals = len(zeros[2] or "")
            text = f"{value:0{len(zeros[0])}.{decimals}f}"
            return _PaddedNumber(value, text) if float(text) == value else value
    return value


def _value(cell: Any) -> Any:
    return cell.value if isinstance(cell, _PaddedNumber) else cell


def _text(cell: Any) -> str | None:
    return None if cell is None else cell.text if isinstance(cell, _PaddedNumber) else str(cell)


@dataclass(frozen=True)
class _Sheet:
    """A worksheet is read only when `rows` is called, and only its filled cells are kept."""

    name: str
    visible: bool
    rows: Callable[[], Iterator[Cells]]


def read_xlsx(path: Path, request: ReadOptions) -> RawTable:
    openpyxl = require("openpyxl", "cli")

    def rows(sheet: Any) -> Iterator[Cells]:
        sheet.reset_dimensions()  # or every row is padded to the farthest cell
        for row in sheet.iter_rows():
            yield {
                j: _cell(c.value, c.number_format)
                for j, c in enumerate(row)
                if c.value not in (None, "")
            }

    with library_errors(path), zipfile.ZipFile(path) as archive:
        inflated = sum(entry.file_size for entry in archive.infolist())
    if inflated > inflation_limit(path.stat().st_size):
        raise too_inflated()
    with path.open("rb") as file:
        with library_errors(path):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = [
            _Sheet(s.title, s.sheet_state == "visible", partial(rows, s)) for s in book.worksheets
        ]
        return _first_table(path, sheets, request)


def read_xls(path: Path, request: ReadOptions) -> RawTable:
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

    with library_errors(path):
        options = {"on_demand": True, "ragged_rows": True, "formatting_info": True}
        book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO(), **options)
        sheets = [
            _Sheet(name, book.sheet_by_name(name).visibility == 0, partial(rows, name))
            for name in book.sheet_names()
        ]
    return _first_table(path, sheets, request)


def _first_table(path: Path, sheets: list[_Sheet], request: ReadOptions) -> RawTable:
    """Return the table of the requested sheet, or else of the first visible one that holds a table.

    Among several sheets, one with fewer than three columns is passed over.
    """
    tried = [s for s in sheets if (s.visible if request.sheet is None else s.name == request.sheet)]
    if not tried:
        names = listing(repr(sheet.name) for sheet in sheets)
        problem = (
            "no sheet is visible" if request.sheet is None else f"no sheet is {request.sheet!r}"
        )
        raise ValueError(f"{problem}; choose from {names} with sheet=")
    failures = []
    for sheet in tried:
        with library_errors(path):
            rows = [row for row in sheet.rows() if row]
        try:
            table = _table(rows, request)
        except ValueError as error:
            failures.append(f"sheet {sheet.name!r}: {error}")
            continue
        if table.frame.shape[1] > 2 or len(tried) == 1:
            return replace(table, sheet=sheet.name)
        failures.append(f"sheet {sheet.name!r} has only {table.frame.shape[1]} columns")
    raise ValueError("; ".join(failures))


def _table(rows: list[Cells], request: ReadOptions) -> RawTable:
    """Return the table in a sheet's filled cells, below any titles and without empty columns."""
    used = sorted({j for row in rows for j in row})
    if not used:
        raise ValueError("it is empty")
    if len(rows) * len(used) > MAX_SHEET_CELLS:
        raise ValueError(
            f"its {len(rows)} x {len(used)} cells exceed the limit of {MAX_SHEET_CELLS}"
        )
    top = [
        [cells.tidy(_text(_value(row.get(j))) or "") for j in used] for row in rows[:SAMPLE_ROWS]
    ]
    header = find_header([row if any(row) else ["-"] for row in top])
    names = headings_of(header.headings, len(used))
    body = rows[header.first_data_row :]
    columns = {
        position: _series([row.get(j) for row in body], request.keeps_text(name))
        for position, (j, name) in enumerate(zip(used, names, strict=True))
    }
    frame = require("pandas", "cli").DataFrame(columns).set_axis(names, axis=1)
    texts = (c for name, c in frame.items() if cells.is_text(c) and not request.keeps_text(name))
    marks = cells.decimal_marks(map(cells.distinct_texts, texts))
    decimal = request.decimal or cells.prevailing_mark(marks)
    return RawTable(
        frame, decimal, ambiguous_points=decimal is None and bool(marks), skipped=header.skipped
    )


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
    """Return the cells of a mixed column, with all but numbers as text.

    A date among numbers is a cell that Excel has mangled, so it must not pass for one.
    """
    return (v if v is None or type(v) in (int, float, str) else str(v) for v in values)
