"""This module holds the writer of each output format: first those of tables, then of GeoTIFF.

Text is escaped wherever a spreadsheet could take it for a formula. Delimited text, Parquet and
GeoTIFF can be written a part at a time.
"""

import csv
import datetime
import math
import numbers
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array

from ..types import Placement
from .text import COMPRESSED

if TYPE_CHECKING:
    from pandas import DataFrame

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
XLSX_LIMITS = (2**20 - 1, 2**14)
_CONTROL = re.compile(r"_(?=x[0-9a-fA-F]{4}_)|[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")

MAX_GEOTIFF_BANDS = 65_535
WRITE_CACHE = 2**26  # bytes; GDAL's own limit is a twentieth of the machine's memory
WINDOW_ENTRIES = 2**22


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
    sheet = book.create_sheet("Sheet1")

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
    # A column named fid may be the user's own.
    options = {"FID": "spbss_fid"} if path.suffix.lower() == ".gpkg" else {}
    try:
        _one_type_each(frame).to_file(path, layer="spbss", index=False, **options)
    except RuntimeError as error:  # the base of pyogrio's errors
        raise ValueError(f"the points cannot be written as {path.suffix} ({error})") from error


def _one_type_each(frame: "DataFrame") -> "DataFrame":
    """Return a frame with text in the columns that mix numbers and text, as a spreadsheet's may.

    A typed format needs one type for each column.
    """
    infer = require("pandas", "cli").api.types.infer_dtype
    mixed = [
        name for name in frame if frame[name].dtype == object and "mixed" in infer(frame[name])
    ]
    return frame.assign(**{name: frame[name].map(str, na_action="ignore") for name in mixed})


def write_raster(
    path: Path, cube: Array, *, names: Sequence[str], place: Placement, crs: str | None
) -> None:
    """Write a cube of (rows, columns, bands) as a GeoTIFF, converting a few rows at a time."""
    step = max(1, WINDOW_ENTRIES // cube[0].size)
    parts = (cube[top : top + step] for top in range(0, len(cube), step))
    write_windows(path, parts, cube.shape[:2], names=names, place=place, crs=crs)


@contextmanager
def _new_geotiff(
    path: Path, shape: tuple[int, ...], names: Sequence[str], place: Placement, crs: str | None
) -> Iterator[Any]:
    """Open a float32 GeoTIFF, with NaN for no data."""
    rasterio = require("rasterio", "geo")
    layout = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "interleave": "band"}
    where = {
        "height": shape[0],
        "width": shape[1],
        "crs": crs,
        "transform": rasterio.Affine(*place),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(path, "w", count=len(names), **layout, **where)
    with rasterio.Env(GDAL_CACHEMAX=WRITE_CACHE), file:
        file.descriptions = tuple(names)
        yield file


def _bands_first(part: Array) -> Any:
    """Return a part as float32 in rasterio's order, which is (bands, rows, columns)."""
    return np.moveaxis(part, -1, 0).astype(np.float32, order="C")


def write_windows(
    path: Path,
    parts: Iterable[Array],
    shape: tuple[int, ...],
    *,
    names: Sequence[str],
    place: Placement,
    crs: str | None,
) -> None:
    """Write parts of (rows, columns, bands), each with all the bands of the next rows."""
    top = 0
    with _new_geotiff(path, shape, names, place, crs) as file:
        for part in parts:
            file.write(_bands_first(part), window=((top, top + len(part)), (0, shape[1])))
            top += len(part)


def write_bands(
    path: Path,
    parts: Iterable[Array],
    shape: tuple[int, ...],
    *,
    names: Sequence[str],
    place: Placement,
    crs: str | None,
) -> None:
    """Write parts of (rows, columns, bands), each with all the rows of the next bands."""
    first = 1
    with _new_geotiff(path, shape, names, place, crs) as file:
        for part in parts:
            file.write(_bands_first(part), list(range(first, first + part.shape[-1])))
            first += part.shape[-1]
