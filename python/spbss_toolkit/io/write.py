"""One writer for every table format."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from spbss_ext._base.atomic import check_folder
from spbss_ext._base.checks import listing, require

from .formats import FORMATS, XLSX, format_of
from .writers import XLSX_LIMITS

if TYPE_CHECKING:
    from pandas import DataFrame

GEOPACKAGE_COLUMNS = 1998  # SQLite's 2,000, less the key and the points
MOST_AT_ONCE = 2**24  # cells


def check_writable(
    path: Path, *, located: bool = True, rows: int = 0, columns: int = 0, in_parts: bool = False
) -> None:
    """Refuse a path to which a table cannot be written. Points need it to be `located`.

    A table that comes `in_parts` must be small, unless the format can take it so.
    """
    kind = format_of(path)
    if kind.write is None or (kind.located and not located):
        usable = (f for f in FORMATS if f.write and (located or not f.located))
        suffixes = [".csv", ".tsv", *(each.suffixes.split()[0] for each in usable)]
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
    if in_parts and kind.stream is None and rows * columns > MOST_AT_ONCE:
        raise ValueError(
            f"{kind.name} is written from memory, for which {rows} rows of {columns} columns are "
            "too many; use .csv, .parquet or .tif"
        )
    require(*kind.needs)
    check_folder(path)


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
    """Write in the format of the suffix. The caller makes the write atomic."""
    check_writable(path, located=coords is not None, rows=len(frame), columns=frame.shape[1])
    kind = format_of(path)
    if kind.located and coords is not None:
        geopandas = require("geopandas", "geo")
        points = geopandas.points_from_xy(*(frame[name] for name in coords), crs=crs)
        points[frame[list(coords)].isna().any(axis=1).to_numpy()] = None
        frame = geopandas.GeoDataFrame(
            frame.rename(columns={"geometry": "geometry_input"}), geometry=points
        )
        if crs and kind.name == "GeoJSON" and frame.crs.to_epsg() is None:
            frame = frame.to_crs(4326)  # GeoJSON can name a CRS only by its code
    assert kind.write is not None
    kind.write(frame, path)
