"""GeoTIFF files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .._types import Array

SUFFIXES = (".tif", ".tiff")


def write_raster(cube: Array, names: Sequence[str], transform: Any, crs: Any, path: Path) -> None:
    """Write (rows, columns, bands) as float32, with NaN for no data."""
    height, width, count = cube.shape
    layout = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "interleave": "band"}
    where = {"height": height, "width": width, "crs": crs, "transform": transform}
    with require("rasterio", "geo").open(path, "w", count=count, **layout, **where) as file:
        for band, name in enumerate(names, 1):
            file.write(cube[..., band - 1].astype(np.float32), band)
            file.set_band_description(band, name)
