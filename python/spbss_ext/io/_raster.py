"""GeoTIFF files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.extras import require
from .._base.types import Array

SUFFIXES = (".tif", ".tiff")


@dataclass(frozen=True)
class Scene:
    cube: Any  # (rows, columns, bands), masked where there is no data
    names: tuple[str, ...]
    transform: Any
    crs: Any

    @classmethod
    def read(cls, path: Path, codes: Sequence[float] = ()) -> "Scene":
        """Read every band but an alpha band. `codes` are further values for no data."""
        with require("rasterio", "geo").open(path) as file:
            bands = [i for i in file.indexes if file.colorinterp[i - 1].name != "alpha"]
            cube = np.moveaxis(file.read(bands, masked=True), 0, -1)
            names = [file.descriptions[i - 1] for i in bands]
            if not all(names) or len(set(names)) < len(names):
                names = [f"band{i}" for i in bands]
            if codes:
                cube = np.ma.masked_where(np.isin(cube.data, codes), cube, copy=False)
            return cls(cube, tuple(names), file.transform, file.crs)

    @property
    def steps(self) -> Array:
        """The (x, y) lags of one row down and one column right."""
        t = self.transform
        # Files hold sizes such as 28.4999999993, which would move a distance across an edge.
        return np.array([float(f"{v:.9g}") for v in (t.b, t.e, t.a, t.d)]).reshape(2, 2)


def write_raster(cube: Array, names: Sequence[str], transform: Any, crs: Any, path: Path) -> None:
    """Write (rows, columns, bands) as float32, with NaN for no data."""
    height, width, count = cube.shape
    layout = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "interleave": "band"}
    where = {"height": height, "width": width, "crs": crs, "transform": transform}
    with require("rasterio", "geo").open(path, "w", count=count, **layout, **where) as file:
        for band, name in enumerate(names, 1):
            file.write(cube[..., band - 1].astype(np.float32), band)
            file.set_band_description(band, name)
