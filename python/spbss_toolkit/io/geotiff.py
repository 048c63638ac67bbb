"""Writers of GeoTIFF files, which take them a part at a time."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Placement

MOST_BANDS = 65_535
WRITE_CACHE = 2**26  # bytes; GDAL's own limit is a twentieth of the machine's memory
WINDOW_ENTRIES = 2**22


def write_raster(
    path: Path, cube: Array, *, names: Sequence[str], place: Placement, crs: str | None
) -> None:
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
