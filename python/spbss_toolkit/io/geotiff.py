"""This module writes GeoTIFF files a part at a time, and reads each back.

GDAL does not report a write that fails as the file is closed, which is where a full disk strikes.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array

from .location import Location
from .replacing import not_whole

MAX_GEOTIFF_BANDS = 65_535
WRITE_CACHE = 2**26  # bytes; GDAL's own limit is a twentieth of the machine's memory
WINDOW_ENTRIES = 2**22

Window = tuple[range, range]  # of bands, from 0, and of rows


@dataclass(frozen=True)
class GeoTiff:
    """This describes a float32 file, with NaN for no data. Each band may have `tags`."""

    shape: tuple[int, ...]
    names: Sequence[str]
    location: Location
    tags: Sequence[Mapping[str, str]] = ()

    def write(self, path: Path, cube: Array) -> None:
        """Write a cube of (rows, columns, bands), converting a few rows at a time."""
        step = max(1, WINDOW_ENTRIES // cube[0].size)
        self.write_rows(path, (cube[top : top + step] for top in range(0, len(cube), step)))

    def write_rows(self, path: Path, parts: Iterable[Array]) -> None:
        """Write parts of (rows, columns, bands), each with all the bands of the next rows."""

        def placed(top: int = 0) -> Iterator[tuple[Window, Array]]:
            for part in parts:
                yield (range(len(self.names)), range(top, top := top + len(part))), part

        self._write(path, placed())

    def write_bands(self, path: Path, parts: Iterable[Array]) -> None:
        """Write parts of (rows, columns, bands), each with all the rows of the next bands."""

        def placed(first: int = 0) -> Iterator[tuple[Window, Array]]:
            for part in _joined(parts):
                yield (range(first, first := first + part.shape[-1]), range(self.shape[0])), part

        self._write(path, placed())

    def _arguments(self, window: Window) -> dict[str, Any]:
        bands, rows = window
        cells = (rows.start, rows.stop), (0, self.shape[1])
        return {"indexes": [band + 1 for band in bands], "window": cells}

    def _write(self, path: Path, parts: Iterable[tuple[Window, Array]]) -> None:
        rasterio, checksums = require("rasterio", "geo"), {}
        profile = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "interleave": "band"}
        profile |= {"height": self.shape[0], "width": self.shape[1], "count": len(self.names)}
        with rasterio.Env(GDAL_CACHEMAX=WRITE_CACHE):
            with rasterio.open(path, "w", **profile, **self.location.for_rasterio()) as file:
                file.descriptions = tuple(self.names)
                for number, tags in enumerate(self.tags, 1):
                    file.update_tags(number, **tags)
                for window, part in parts:
                    stored = _as_stored(np.moveaxis(part, -1, 0))
                    file.write(stored, **self._arguments(window))
                    checksums[window] = zlib.crc32(stored.data)
            self._read_back(path, checksums)

    def _read_back(self, path: Path, checksums: Mapping[Window, int]) -> None:
        try:
            with require("rasterio", "geo").open(path) as file:
                located = self.location.is_kept_in(file) and file.descriptions[-1]
                whole = all(
                    zlib.crc32(_as_stored(file.read(**self._arguments(window))).data) == checksum
                    for window, checksum in checksums.items()
                )
        except OSError as error:
            raise not_whole("GDAL cannot read it") from error
        if not (whole and located):
            raise not_whole("its pixels differ" if located else "its header is incomplete")


def _as_stored(bands: Any) -> Any:
    """Return float32 values with one kind of NaN, since GDAL need not keep the bits of others."""
    with np.errstate(over="ignore"):
        stored = bands.astype(np.float32, order="C")
    stored[np.isnan(stored)] = np.nan
    return stored


def _joined(parts: Iterable[Array]) -> Iterator[Array]:
    """Join small parts, since each call of rasterio takes time in proportion to all the bands."""
    waiting: list[Array] = []
    for part in parts:
        waiting.append(part)
        if len(waiting) * part.size >= WINDOW_ENTRIES // 128:
            yield np.concatenate(waiting, axis=-1)
            waiting = []
    if waiting:
        yield np.concatenate(waiting, axis=-1)
