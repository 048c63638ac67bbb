"""This module carries where a raster lies from an input to an output, without loss."""

from dataclasses import dataclass
from typing import Any

from spbss_ext._base.checks import require

from ..types import Placement

UNPLACED: Placement = (1, 0, 0, 0, 1, 0)


def exact_crs(crs: Any) -> str:
    """Return a CRS as its code if that means exactly the same, and else as well-known text.

    GDAL's own choice of a code ignores a datum shift, and so can move a map by hundreds of metres.
    """
    CRS = require("pyproj", "geo").CRS
    full = crs if isinstance(crs, CRS) else CRS(crs.to_wkt(version="WKT2_2019"))
    code = full.to_authority()
    exact = code and full.equals(CRS.from_authority(*code), ignore_axis_order=True)
    return ":".join(code) if exact else full.to_wkt()


@dataclass(frozen=True)
class Location:
    """A raster is placed by an affine transform, by control points, or by a sensor's model."""

    place: Placement = UNPLACED
    crs: str | None = None
    control_points: tuple[Any, Any] | None = None  # rasterio's points, and their CRS
    sensor_model: Any = None  # rasterio's rational polynomial coefficients

    @classmethod
    def of(cls, file: Any) -> "Location":
        """Read the location of a rasterio data set."""
        points = file.gcps if file.gcps[0] and file.transform.is_identity else None
        crs = exact_crs(file.crs) if file.crs else None
        try:
            sensor_model = file.rpcs
        except (KeyError, TypeError, ValueError):  # an incomplete one places nothing
            sensor_model = None
        return cls(tuple(file.transform)[:6], crs, points, sensor_model)

    def for_rasterio(self) -> dict[str, Any]:
        """Return the arguments that give a new data set this location."""
        options = {"crs": self.crs, "rpcs": self.sensor_model}
        if self.control_points:
            points, crs = self.control_points
            crs = self.crs or crs or require("rasterio", "geo").CRS()
            return options | {"gcps": points, "crs": crs}
        return options | {"transform": require("rasterio", "geo").Affine(*self.place)}

    def is_kept_in(self, file: Any) -> bool:
        """Say whether a data set that was written with this location has all its parts."""
        if self.control_points:
            return len(file.gcps[0]) == len(self.control_points[0])
        return bool(file.crs or not self.crs) and bool(file.rpcs or not self.sensor_model)
