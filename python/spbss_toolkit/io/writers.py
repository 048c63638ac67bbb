"""This module holds the writer of each format of tables.

Text is escaped wherever a spreadsheet could take it for a formula. Delimited text and Parquet can
be written a part at a time. GDAL does not report every failed write, so its files are read back.
"""

import csv
import datetime
import math
import numbers
import os
import re
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from spbss_ext._base.checks import require

from .binary import plain_path
from .replacing import not_whole
from .text import COMPRESSED

if TYPE_CHECKING:
    from pandas import DataFrame

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
OLE = b"\xd0\xcf\x11\xe0"  # how the files of Excel 97 start
SHEET, LAYER = "Sheet1", "spbss"
XLSX_LIMITS = (2**20 - 1, 2**14)
_CONTROL = re.compile(r"_(?=x[0-9a-fA-F]{4}_)|[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")

_FEATURE = re.compile(rb'\{ ?"type": ?"Feature",')


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula (CSV injection)."""
    risky = isinstance(cell, str) and (cell.startswith(FORMULA_STARTS) or cell.lstrip()[:1] == "=")
    return f"'{cell}" if risky else cell


def _escape_formulas(frame: "DataFrame") -> tuple["DataFrame", list[str]]:
    """Return a copy of a frame whose text cannot be taken for formulas, and its distinct texts."""
    safe = frame.rename(columns=_escape_formula)
    texts = list(map(str, safe.columns))
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(
                j, frame.iloc[:, j].astype(object).map(_escape_formula, na_action="ignore")
            )
            texts += map(str, safe.iloc[:, j].unique())
    return safe, texts


def write_text(frame: "DataFrame", path: Path, *, append: bool = False) -> None:
    """Write CSV, or TSV under that suffix, and compress it if the suffix says so."""
    safe, texts = _escape_formulas(frame)
    packed = path.suffix.lower() in COMPRESSED
    plain = path.with_suffix("") if packed else path
    # The csv module leaves a carriage return unquoted, and a reader would start a row there.
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in text for text in texts) else csv.QUOTE_MINIMAL
    sep = "\t" if plain.suffix.lower() == ".tsv" else ","
    options = {"mode": "a" if append else "w", "header": not append, "quoting": quoting}
    safe.to_csv(path, index=False, sep=sep, compression="infer" if packed else None, **options)


def stream_text(parts: Iterable["DataFrame"], path: Path, labels: "DataFrame") -> None:
    for i, part in enumerate(parts):
        write_text(part, path, append=i > 0)


def _is_native(value: object) -> bool:
    """Say whether an Excel cell holds a value without loss. It has 15 digits, and no time zone."""
    if isinstance(value, numbers.Real):
        return abs(float(value)) < (1e15 if isinstance(value, numbers.Integral) else math.inf)
    return isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None


def write_xlsx(frame: "DataFrame", path: Path) -> None:
    """Write a workbook of one sheet, with text for whatever Excel cannot store exactly."""
    openpyxl, pd = require("openpyxl", "cli"), require("pandas", "cli")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(SHEET)

    def cell(value: object) -> object:
        if value is None or pd.isna(value) is True:
            return None
        if _is_native(value):
            return value
        # XML cannot hold control characters; Excel reads them back from this escape.
        text = _CONTROL.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "s"  # not a formula, and not an error such as #REF!
        return written

    safe = _escape_formulas(frame)[0]
    sheet.append(list(map(cell, safe.columns)))
    for row in safe.itertuples(index=False):
        sheet.append(list(map(cell, row)))
    book.save(path)


def other_sheets(path: Path) -> list[str]:
    """Name the sheets of an existing workbook that `write_xlsx` would not write again."""
    with path.open("rb") as file:
        if file.read(4) == OLE:  # an old or an encrypted workbook
            return ["which cannot be listed"]
        with suppress(zipfile.BadZipFile, KeyError):  # then it is no workbook
            book = require("openpyxl", "cli").load_workbook(file, read_only=True)
            return [repr(name) for name in book.sheetnames if name != SHEET]
    return []


def write_parquet(frame: "DataFrame", path: Path) -> None:
    _one_type_each(frame).to_parquet(path, index=False)


def stream_parquet(parts: Iterable["DataFrame"], path: Path, labels: "DataFrame") -> None:
    """Write the parts of a table to one Parquet file as they come.

    A part may be too short to show a label's type, so the first columns come from all the `labels`.
    """
    pa, parquet = require("pyarrow", "cli"), require("pyarrow.parquet", "cli")
    label_table, n_written = pa.Table.from_pandas(_one_type_each(labels), preserve_index=False), 0
    with ExitStack() as stack:
        for part in parts:
            numbers = part.iloc[:, label_table.num_columns :]
            columns = [pa.array(column, from_pandas=True) for column in numbers.to_numpy().T]
            table = pa.table(
                [*label_table.slice(n_written, len(part)).columns, *columns], list(part)
            )
            if not n_written:
                writer = stack.enter_context(parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)
            n_written += len(part)


def write_points(frame: "DataFrame", path: Path) -> None:
    """Write a GeoDataFrame through GDAL, in the format of the suffix."""
    # Columns named fid and geom may be the user's own.
    options = {"FID": "spbss_fid"} if path.suffix.lower() == ".gpkg" else {}
    if options and "geom" in map(str.lower, frame):
        options["GEOMETRY_NAME"] = "spbss_geom"
    try:
        with plain_path(path) as plain:
            _one_type_each(frame).to_file(plain, layer=LAYER, index=False, **options)
    except RuntimeError as error:  # the base of pyogrio's errors
        raise ValueError(f"the points cannot be written as {path.suffix} ({error})") from error
    is_whole = _is_whole_geopackage if options else _is_whole_geojson
    if not is_whole(path, len(frame)):
        raise not_whole("a part is missing")


def other_layers(path: Path) -> list[str]:
    """Name the tables of an existing GeoPackage that `write_points` would not write again."""
    import sqlite3

    try:
        with closing(sqlite3.connect(path)) as database:
            query = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view')"
            names = [name for (name,) in database.execute(query)]
    except sqlite3.OperationalError as error:  # another program holds a lock, for instance
        raise OSError(f"cannot write {path}: {error}") from error
    except sqlite3.DatabaseError:  # it is no database
        return []
    internal = ("gpkg_", "rtree_", "sqlite_")
    return [repr(name) for name in names if name != LAYER and not name.startswith(internal)]


def _is_whole_geopackage(path: Path, n_rows: int) -> bool:
    """GDAL builds the spatial index as it closes the file, and says nothing if that fails."""
    import sqlite3

    queries = (
        "PRAGMA quick_check",
        "SELECT count(*) FROM spbss",
        "SELECT count(*) FROM gpkg_extensions WHERE extension_name = 'gpkg_rtree_index'",
        "SELECT count(*) > 0 FROM sqlite_master WHERE name GLOB 'rtree_spbss_*_insert'",
    )
    with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
        return [database.execute(query).fetchone()[0] for query in queries] == ["ok", n_rows, 1, 1]
    return False


def _is_whole_geojson(path: Path, n_rows: int) -> bool:
    """GDAL writes a line for each feature, and would itself read a file that ends too soon."""
    with path.open("rb") as file:
        count = sum(bool(_FEATURE.match(line)) for line in file)
        file.seek(-min(16, file.tell()), os.SEEK_END)
        return count == n_rows and re.search(rb"\n\]\s*\}\r?\n$", file.read()) is not None


def _one_type_each(frame: "DataFrame") -> "DataFrame":
    """Return a frame with text in the columns that mix numbers and text, as a spreadsheet's may.

    A typed format needs one type for each column.
    """
    infer = require("pandas", "cli").api.types.infer_dtype
    mixed = [
        name for name in frame if frame[name].dtype == object and "mixed" in infer(frame[name])
    ]
    return frame.assign(**{name: frame[name].map(str, na_action="ignore") for name in mixed})
