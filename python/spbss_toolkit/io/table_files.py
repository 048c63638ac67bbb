"""These are the entry points for reading and writing a table in any format.

They look the format up in `formats`, and do what all formats have in common.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from spbss_ext._base.atomic import FilePath, check_folder
from spbss_ext._base.checks import listing, one_of, require
from spbss_ext._base.pickling import public

from . import cells as cells
from .columns import CENSORED, Codes, ColumnConverter
from .formats import FORMATS, GEOTIFF, TEXT, XLSX, ZARR, format_by_content, format_of
from .layout import drop_non_data
from .location import exact_crs
from .request import RawTable, ReadOptions
from .writers import XLSX_LIMITS, other_layers, other_sheets

if TYPE_CHECKING:
    from pandas import DataFrame


GEOPACKAGE_COLUMNS = 1998  # SQLite's 2,000, less the key and the points
MAX_CELLS_IN_MEMORY = 2**24  # cells


@public("spbss_ext.io")
def read_table(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    coords: Sequence[str] | None = None,
    text: Sequence[str] | None = None,
    na_values: Codes = None,
    censored: str = "error",
    negative_limits: bool = False,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    grid_shape: Sequence[int] | None = None,
) -> "DataFrame":
    """Read CSV, TSV, GSLIB, Excel, Parquet or Arrow as a pandas frame, and points as GeoPandas.

    The encoding, separator, decimal mark and header are found from the file, and title, unit and
    blank rows are skipped. A column of numbers with a cell that is none raises `ValueError`.

    Args:
        path: the file.
        columns: the columns that must be numbers, in any letter case. The others are returned as
            they are. By default all columns of numbers are checked. A name that no column has may
            be a pattern with ``*`` or ``?``, here and in `text`.
        coords: columns that must be numbers too, but are locations and so never limits.
        text: columns to return as they are written, as those headed like identifiers are.
        na_values: codes for no data, or a mapping from columns to their codes (``"*"`` for all).
        censored: what cells such as ``<0.5``, ``n.d.`` and ``>10000`` become: ``"half"`` a lower
            limit (an upper one stays whole), the ``"limit"``, or ``"missing"``. For ``n.d.`` the
            column's least positive value is the limit. A `DataWarning` counts the replacements.
        negative_limits: whether to read -20 as ``<20``.
        sep, decimal, encoding: only needed where an error asks for them.
        sheet: the worksheet or layer; by default the first visible one that holds a table.
        grid_shape: (nx, ny) or (nx, ny, nz) of a GSLIB grid whose header does not give them.

    Returns:
        The frame. Its ``attrs`` may name the ``"sheet"`` that was read, the rows ``"skipped"`` at
        the top, the ``"coords"`` that were made for a grid, and an ``"encoding"`` that was assumed.
    """
    require("pandas", "cli")
    one_of("censored", censored, CENSORED)
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if sep is not None and (len(sep := sep.replace("\\t", "\t")) != 1 or sep in '\r\n"'):
        raise ValueError(f"sep must be one character that can part fields, not {sep!r}")
    for name, given in {"columns": columns, "coords": coords, "text": text}.items():
        if isinstance(given, str):
            raise TypeError(f"{name} must be a list of headings, such as [{given!r}]")
    columns = None if columns is None else list(columns)
    coords = [] if coords is None else list(coords)
    request = ReadOptions(
        numbers=[*(columns or ()), *coords],
        all_numbers=columns is None,
        text=[] if text is None else list(text),
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        grid_shape=grid_shape,
    )
    try:
        raw = _read(Path(path), request)
        frame = raw.frame

        as_text, variables = cells.find_columns_like(request.text, frame), None
        axes = [*(cells.find_column(name, frame) for name in coords), *(raw.coords or ())]
        if columns is not None:
            variables = cells.find_columns_like(columns, frame, unless=as_text)
        converter = ColumnConverter(
            raw,
            censored=censored,
            codes=na_values,
            negative_limits=negative_limits,
            decimal_is_given=decimal is not None,
        )
        frame = converter.convert(
            drop_non_data(frame), variables=variables, coords=axes, text=as_text
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    facts = {
        "sheet": raw.sheet,
        "skipped": raw.skipped,
        "coords": raw.coords,
        "encoding": raw.assumed_encoding,
    }
    frame.attrs = {key: value for key, value in facts.items() if value}
    return frame


def _read(path: Path, request: ReadOptions) -> RawTable:
    """Return a file's table from the reader of its format, with tidy and distinct headings."""
    kind = format_by_content(path)
    if not path.is_fifo() and kind is not ZARR:
        path.open("rb").close()  # the same error for a missing file, whatever the format
    if kind.read is None:
        remedy = "save the table as CSV, xlsx or Parquet"
        if kind in (GEOTIFF, ZARR):
            remedy = "a raster is for spbss fit or jd_sbss_grid"
        elif "compressed" in kind.name or kind.name in ("zip", "archive"):
            remedy = "unpack it first"
        raise ValueError(f"{kind.name} files cannot be read as tables; {remedy}")
    if request.grid_shape is not None and kind is not TEXT:
        raise ValueError("grid_shape= is for GSLIB files, and this is not one")
    raw = kind.read(path, request)
    frame = raw.frame
    frame.columns = [cells.tidy(str(name)) for name in frame.columns]
    if repeated := list(frame.columns[frame.columns.duplicated()].unique()):
        named = [*request.numbers, *request.text]
        if request.all_numbers or any(cells.matches(h, name) for h in repeated for name in named):
            raise ValueError(
                f"several columns are named {listing(map(repr, repeated))}; rename them, or name "
                "only others with columns="
            )
        # Their positions tell them apart. Neither keeps the name, since either might be meant.
        frame.columns = [f"{h} ({j + 1})" if h in repeated else h for j, h in enumerate(frame)]
    return raw


def check_writable(
    path: Path,
    *,
    located: bool = True,
    rows: int = 0,
    names: Sequence[str] = (),
    in_parts: bool = False,
) -> None:
    """Refuse a path to which a table cannot be written. Points need it to be `located`.

    A table that comes `in_parts` must be small, unless the format can take it so.
    """
    kind, columns = format_of(path), len(names)
    if kind.write is None or (kind.located and not located):
        usable = (f for f in FORMATS if f.write and (located or not f.located))
        suffixes = [".csv", ".tsv", *(other.suffixes.split()[0] for other in usable)]
        what = "a table" if kind.write is None else "a table without two or three coordinates"
        raise ValueError(
            f"{what} cannot be written as {kind.name} ({path.suffix}); use {listing(suffixes)}"
        )
    if kind is XLSX and (rows > XLSX_LIMITS[0] or columns > XLSX_LIMITS[1]):
        raise ValueError(
            f"a worksheet holds {XLSX_LIMITS[0]} rows of {XLSX_LIMITS[1]} columns, which is too "
            "few; use .csv or .parquet"
        )
    if kind.name == "GeoPackage" and columns > GEOPACKAGE_COLUMNS:
        raise ValueError(f"a GeoPackage holds {GEOPACKAGE_COLUMNS} columns; use .csv or .parquet")
    if kind.name in ("GeoPackage", "GeoJSON"):
        counts = Counter(str(name).lower() for name in names)
        if alike := [repr(name) for name in names if counts[str(name).lower()] > 1]:
            raise ValueError(
                f"{kind.name} cannot tell the columns {listing(alike, 6)} apart; rename them, or "
                "use .csv or .parquet"
            )
    if in_parts and kind.stream is None and rows * columns > MAX_CELLS_IN_MEMORY:
        raise ValueError(
            f"{kind.name} is written from memory, for which {rows} rows of {columns} columns are "
            "too many; use .csv, .parquet or .tif"
        )
    require(*kind.needs)
    check_folder(path)
    if path.is_file() and (kind is XLSX or kind.name == "GeoPackage"):
        noun, find = ("sheets", other_sheets) if kind is XLSX else ("layers", other_layers)
        if others := find(path):
            raise ValueError(
                f"{path} holds other {noun} ({listing(others, 6)}), and writing would replace the "
                "whole file; name a new file, and import it from there"
            )


def write_parts(
    parts: Iterable["DataFrame"],
    path: Path,
    *,
    labels: "DataFrame",
    coords: Sequence[str],
    crs: str | None,
) -> None:
    """Write the rows of a table as they come. Its columns are the `labels`, and then numbers."""
    rest = iter(parts)
    first, stream = next(rest), format_of(path).stream
    if stream is not None and len(first) < len(labels):
        stream(itertools.chain([first], rest), path, labels)
    else:
        whole = require("pandas", "cli").concat([first, *rest])
        write_table(whole, path, coords=coords, crs=crs)


def write_table(
    frame: "DataFrame", path: Path, *, coords: Sequence[str] | None = None, crs: str | None = None
) -> None:
    """Write in the format of the suffix. The caller gives the path of a draft."""
    check_writable(path, located=coords is not None, rows=len(frame), names=list(frame))
    kind = format_of(path)
    if kind.located and coords is not None:
        geopandas = require("geopandas", "geo")
        points = geopandas.points_from_xy(*(frame[name] for name in coords), crs=crs)
        points[frame[list(coords)].isna().any(axis=1).to_numpy()] = None
        frame = geopandas.GeoDataFrame(
            frame.rename(columns={"geometry": "geometry_input"}), geometry=points
        )
        if crs and kind.name == "GeoJSON":  # which can name a CRS only by its code
            code = exact_crs(frame.crs)
            named = code.startswith("EPSG:")
            frame = frame.set_crs(code, allow_override=True) if named else frame.to_crs(4326)
    assert kind.write is not None
    kind.write(frame, path)
