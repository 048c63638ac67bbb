"""This module lists the file formats, with their readers and writers, and tells a file's format.

Formats that cannot be read are listed too, so that an error can name them.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from .binary import read_arrow, read_layer, read_parquet, read_xls, read_xlsx
from .request import RawTable, ReadOptions
from .text import COMPRESSED, read_text
from .writers import (
    OLE,
    stream_parquet,
    stream_text,
    write_parquet,
    write_points,
    write_text,
    write_xlsx,
)

if TYPE_CHECKING:
    from pandas import DataFrame

# What other programs keep beside a file, and would apply to its successor.
_RASTER_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")
SIDECARS = {
    ".tif": _RASTER_SIDECARS,
    ".tiff": _RASTER_SIDECARS,
    ".gpkg": ("-wal", "-shm", "-journal", ".aux.xml"),
}


@dataclass(frozen=True)
class Format:
    """A file format is known by its suffixes and first bytes, and may have a reader and a writer.

    `stream` writes a table that comes in parts. A format without it is written from memory.
    """

    name: str
    suffixes: str
    magic: tuple[bytes, ...] = ()  # how its files start
    read: Callable[[Path, ReadOptions], RawTable] | None = None
    write: "Callable[[DataFrame, Path], None] | None" = None
    needs: tuple[str, str] = ("pandas", "cli")  # for writing: a module, and its extra
    located: bool = False  # whether it holds coordinates as such
    gridded: bool = False  # whether it is read as a raster
    stream: "Callable[[Iterable[DataFrame], Path, DataFrame], None] | None" = None


_GEO = ("geopandas", "geo")
_ZIP = b"PK\x03\x04"

TEXT = Format("text", "", read=read_text, write=write_text, stream=stream_text)
XLSX = Format("Excel", ".xlsx", (), read_xlsx, write_xlsx, ("openpyxl", "cli"))
XLS = Format("Excel 97", ".xls", (OLE,), read_xls)
GEOTIFF = Format(
    "GeoTIFF", ".tif .tiff", (b"II*\0", b"MM\0*", b"II+\0"), located=True, gridded=True
)
NETCDF = Format("NetCDF", ".nc .nc4 .cdf", (b"CDF\x01", b"CDF\x02", b"CDF\x05"), gridded=True)
ZARR = Format("Zarr", ".zarr", gridded=True)
FORMATS = (
    XLSX,
    XLS,
    GEOTIFF,
    Format("Excel with macros", ".xlsm", read=read_xlsx),
    Format(
        "Parquet",
        ".parquet .pq",
        (b"PAR1\x15",),
        read_parquet,
        write_parquet,
        ("pyarrow", "cli"),
        stream=stream_parquet,
    ),
    Format("GeoParquet", ".geoparquet", (), read_parquet, write_parquet, _GEO, located=True),
    Format("Arrow", ".feather .arrow", (b"ARROW1\0",), read_arrow),
    Format("GeoPackage", ".gpkg", (), read_layer, write_points, _GEO, located=True),
    Format("GeoJSON", ".geojson", (), read_layer, write_points, _GEO, located=True),
    Format("JSON", ".json", read=read_layer),
    Format("Shapefile", ".shp .dbf", (b"\0\0\x27\x0a",), read_layer),
    Format("FlatGeobuf", ".fgb", (b"fgb\x03",), read_layer),
    NETCDF,
    ZARR,
    Format("HDF", ".h5 .hdf .hdf5 .he5", (b"\x89HDF", b"\x0e\x03\x13\x01"), gridded=True),
    Format("AnnData", ".h5ad"),
    Format("NumPy", ".npy .npz", (b"\x93NUMPY",)),
    Format("MATLAB", ".mat", (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")),
    Format("R data", ".rds .rda .rdata", (b"RDX2\n", b"RDX3\n")),
    Format("pickle", ".pkl .pickle .joblib", (b"\x80\x04\x95", b"\x80\x05\x95")),
    Format("SQLite", ".sqlite .db", (b"SQLite format 3\0",)),
    Format("Access", ".mdb .accdb", (b"\0\x01\0\0Standard",)),
    Format("Stata, SPSS or SAS", ".dta .sav .sas7bdat", (b"<stata_dta>", b"$FL2@")),
    Format("OpenDocument", ".ods"),
    Format("binary Excel", ".xlsb"),
    Format("Word", ".doc .docx"),
    Format("PDF", ".pdf", (b"%PDF-",)),
    Format(
        "image",
        ".png .jpg .jpeg .jp2 .gif .bmp",
        (b"\x89PNG", b"\xff\xd8\xff", b"GIF89a"),
        gridded=True,
    ),
    Format("raster", ".img .bil .bip .bsq .ers .grb .grib .grib2 .vrt .hdr .envi", gridded=True),
    Format("point cloud", ".laz", (b"LASF\0",)),
    Format("KML", ".kml .kmz"),
    Format("zip", ".zip", (_ZIP,)),
    Format("archive", ".7z .rar .tar .tgz .zst", (b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd")),
    Format("compressed", "", (b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"BZh91AY")),
)


def format_of(path: Path) -> Format:
    """Tell a format by the suffix. Any that is not listed means text."""
    suffix = path.suffix.lower()
    if suffix in COMPRESSED and (inner := format_of(path.with_suffix(""))) is not TEXT:
        return Format(f"compressed {inner.name}", suffix)
    return next((kind for kind in FORMATS if suffix in kind.suffixes.split()), TEXT)


def format_by_content(path: Path) -> Format:
    """Tell a format by the suffix, unless the file's first bytes say that it is another."""
    named = format_of(path)
    if path.is_dir() and any(
        (path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")
    ):
        return ZARR
    if not path.is_file() or named not in (TEXT, XLS) or path.suffix.lower() in COMPRESSED:
        return named
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(_ZIP) and (b"xl/" in start or named is XLS):
        return XLSX
    # Laboratory systems often give tab-separated text the suffix .xls.
    return next((kind for kind in FORMATS if start.startswith(kind.magic)), TEXT)


def is_geotiff(path: Path) -> bool:
    return format_of(path) is GEOTIFF


def envi_data(path: Path) -> Path | None:
    """Return the data file that an ENVI header describes; GDAL opens that."""
    if path.suffix.lower() != ".hdr":
        return None
    suffixes = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".envi")
    files = (path.with_name(path.stem + case(end)) for end in suffixes for case in (str, str.upper))
    if (data_file := next((file for file in files if file.is_file()), None)) is None:
        raise ValueError(f"{path} is only a header; name the file that holds the data")
    return data_file


def is_raster(path: Path) -> bool:
    """Say whether an input is a raster. A binary file of no known kind is, if GDAL knows it."""
    kind = format_by_content(path)
    if kind is not TEXT or not path.is_file() or path.suffix.lower() in COMPRESSED:
        return kind.gridded
    with path.open("rb") as file:
        if b"\0\0\0" not in (start := file.read(4096)) and not _has_header(path, start):
            return False
    try:
        import rasterio

        rasterio.open(path).close()
    except ImportError:
        return _has_header(path, start)
    except OSError:
        return False
    return True


def _has_header(path: Path, start: bytes) -> bool:
    """Say whether a binary file has an ENVI header beside it.

    A table may share its name with a raster's header, but then it is text.
    """
    is_text = not re.search(rb"[\0-\x08\x0e-\x19]", start) or start[:2] in (
        b"\xff\xfe",
        b"\xfe\xff",
    )
    headers = path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")
    return not is_text and any(header.is_file() for header in headers)


def is_located(path: Path) -> bool:
    """Say whether a path's format stores the locations as geometries."""
    return format_of(path).located
