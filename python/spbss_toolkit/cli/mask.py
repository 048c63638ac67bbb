"""This module reads the polygons of --mask, and finds the locations inside them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Mask
from spbss_ext._input.coords import Space, north_first

from ..io.binary import read_shapes


@dataclass(frozen=True)
class Polygons:
    """These are the polygons of --mask, in the samples' CRS. They apply to two coordinates."""

    path: Path
    shapes: Any  # a GeoPandas object
    space: Space

    @classmethod
    def of(cls, path: Path, space: Space) -> "Polygons":
        if space.dimensions < 2:
            raise ValueError("--mask needs at least two coordinates")
        shapes = read_shapes(path)
        if space.crs and shapes.crs:
            shapes = shapes.to_crs(space.crs)
        kinds = set(shapes.geom_type.dropna())
        if not kinds or kinds - {"Polygon", "MultiPolygon"}:
            held = min(kinds - {"Polygon", "MultiPolygon"}, default="no")
            raise ValueError(f"--mask needs polygons, but {path} holds {held} shapes")
        return cls(path, shapes, space)

    @property
    def _axes(self) -> list[int]:
        """The columns of the coordinates that run east and north."""
        return [1, 0] if north_first(self.space.names) else [0, 1]

    @property
    def _turns(self) -> tuple[int, ...]:
        """What may be added to the first coordinate without moving a point."""
        return (0, -360, 360) if self.space.metric == "haversine" else (0,)

    def margins(self, low: Array, high: Array, limit: float | None) -> tuple[Array, Array]:
        """Return how far the polygons that meet a box reach below and above it, up to `limit`."""
        axes, (below, above) = self._axes, np.zeros((2, len(low)))
        for turn in self._turns:
            bounds = self.shapes.explode().bounds.to_numpy() + np.array([turn, 0, turn, 0])
            meets = ((bounds[:, :2] <= high[axes]) & (bounds[:, 2:] >= low[axes])).all(axis=1)
            below[axes] = np.vstack([below[axes], low[axes] - bounds[meets, :2]]).max(axis=0)
            above[axes] = np.vstack([above[axes], bounds[meets, 2:] - high[axes]]).max(axis=0)
        if limit is None or self.space.metric == "haversine":  # there the limit is not in degrees
            return below, above
        return np.minimum(below, limit), np.minimum(above, limit)

    def contain(self, places: Array) -> Mask:
        """Mark the locations in or on any polygon."""
        shapely, (x, y) = require("shapely", "geo"), places.T[self._axes]
        inside = np.zeros(len(places), bool)
        if np.isfinite(self.shapes.total_bounds).all():
            union = shapely.union_all(self.shapes.make_valid().to_numpy())
            for turn in self._turns:
                inside |= shapely.intersects_xy(union, x + turn, y)
        if not inside.any():
            box = ", ".join(f"{value:.7g}" for value in self.shapes.total_bounds)
            raise ValueError(
                f"no location lies inside {self.path}, whose bounds are ({box}); check that it "
                "names its CRS, and give that of the samples with --crs"
            )
        return inside
