"""Coordinates are converted here, and checked against their headings, their CRS and the metric."""

import re
from dataclasses import dataclass

import numpy as np

from .._base.checks import listing, one_of
from .._base.types import METRICS, Array, Data
from .._base.warnings import DataWarning, warn
from .tables import Table, as_table

POINT_AXES = ("x", "y", "z")
DEGREE_LIMITS = (360, 90)

EAST, NORTH, UP = 0, 1, 2

_DEGREES = {
    "lon": EAST,
    "long": EAST,
    "lng": EAST,
    "longitude": EAST,
    "lat": NORTH,
    "latitude": NORTH,
}
_DIRECTIONS = _DEGREES | {
    **dict.fromkeys(["x", "east", "easting", "eastings", "xcoo", "xcoord", "xloc"], EAST),
    **dict.fromkeys(["y", "north", "northing", "northings", "ycoo", "ycoord", "yloc"], NORTH),
    **dict.fromkeys(["z", "depth", "elevation", "elev", "height", "altitude", "level"], UP),
    **dict.fromkeys(["lev", "layer", "zcoo", "zcoord", "zloc"], UP),
}


@dataclass(frozen=True)
class Space:
    """A description of a fit's coordinates, which later locations must match."""

    metric: str
    dimensions: int
    names: tuple[str, ...] | None = None
    crs: str | None = None

    @classmethod
    def of(cls, places: Table, metric: str) -> "Space":
        return cls(metric, places.values.shape[1], places.columns, places.crs)


def has_points(data: Data) -> bool:
    """Say whether this is a GeoPandas object, without importing GeoPandas."""
    return hasattr(type(data), "geom_type")


def as_coords(name: str, coords: Data, metric: str) -> Table:
    """Convert coordinates, which may be GeoPandas points, and check them against the metric."""
    one_of("metric", metric, METRICS)
    if has_points(coords):
        table = from_points(name, coords.geometry, metric, None)
    else:
        table = as_table(name, coords)
    return checked_for_metric(table, metric)


def point_coordinates(shapes: Data) -> Array | None:
    """Return x, y and z, or None unless all shapes are points. A MultiPoint of one point is one."""
    if (single := (shapes.geom_type == "MultiPoint") & (shapes.count_geometries() <= 1)).any():
        shapes = shapes.get_geometry(0).where(single, shapes)
    if set(shapes.geom_type.dropna()) - {"Point"}:
        return None
    values = np.column_stack([shapes.x, shapes.y, shapes.z])
    return np.where(values < -1e308, np.nan, values)  # which is how ESRI writes an empty point


def from_points(name: str, points: Data, metric: str, dimensions: int | None) -> Table:
    """Convert GeoPandas points. Unless `dimensions` is given, Z counts only if all have one and it
    varies.
    """
    if (values := point_coordinates(points)) is None:
        other = min(set(points.geom_type.dropna()) - {"Point"})
        raise ValueError(f"{name} holds {other} shapes; pass points, such as .centroid")
    if points.crs is not None:
        check_crs(name, points.crs.is_geographic, metric)
    heights = values[np.isfinite(values[:, 0]), 2]
    known = heights[np.isfinite(heights)]
    varies = metric == "euclidean" and len(known) > 0 and np.ptp(known) > 0
    d = dimensions or (3 if varies and len(known) == len(heights) else 2)
    if d == 3 and len(known) == 0:
        raise ValueError(f"the points of {name} have no Z, but the fit has three coordinates")
    if varies and d == 2:
        why = "the fit has two coordinates" if dimensions else "only some of them have one"
        warn(f"the Z of the points of {name} is not used, since {why}", DataWarning)
    d = max(d, 2)
    return Table(
        name,
        np.ascontiguousarray(values[:, :d]),
        columns=POINT_AXES[:d],
        index=points.index,
        crs=points.crs.to_string() if points.crs else None,
    )


def check_crs(name: str, geographic: bool, metric: str) -> None:
    if geographic and metric != "haversine":
        raise ValueError(
            f"{name} has a geographic CRS, and degrees are not lengths; project it, or use "
            "metric='haversine' with lengths in km"
        )
    if not geographic and metric == "haversine":
        raise ValueError(f"{name} has a projected CRS; use metric='euclidean'")


def checked_for_metric(table: Table, metric: str) -> Table:
    """Check the values against the metric, and the metric against the headings."""
    names = (table.columns or ())[:2]
    in_degrees = len(names) == 2 and all(map(names_degrees, names))
    if metric != "haversine":
        if in_degrees and not (np.abs(table.values[:, :2]) > max(DEGREE_LIMITS)).any():
            warn(
                f"the headings {listing(names)} suggest degrees, which are being used as lengths; "
                "project them, or use metric='haversine' with lengths in km",
                DataWarning,
            )
        return table
    if table.values.shape[1] != 2:
        raise ValueError(
            f"metric='haversine' needs {table.name} of shape (n, 2), longitude and latitude, "
            f"not {table.values.shape}"
        )
    if north_first(names) and in_degrees:
        warn(
            f"{table.name} has the columns {listing(names)}, but longitude comes first; they are "
            "taken by their headings. Swap them to silence this",
            DataWarning,
        )
        table = table.pick([1, 0])
    outside = np.isfinite(table.values) & (np.abs(table.values) > DEGREE_LIMITS)
    if outside.any():
        i, j = np.argwhere(outside)[0]
        raise ValueError(
            f"{table.name} has the {('longitude', 'latitude')[j]} {table.values[i, j]:g} at "
            f"{table.cell(i, j)}; metric='haversine' takes (longitude, latitude) in degrees. "
            "Are the columns swapped, or projected?"
        )
    warn_north_first(table.columns, "metric='haversine'")
    return table


def warn_north_first(names: tuple[str, ...] | None, user: str) -> None:
    """Warn that the `user` of these coordinates, such as an azimuth, expects east first."""
    if north_first(names):
        warn(
            f"the coordinates are {listing(names or ())}, but {user} takes the first to run east "
            "and the second north; swap them if the headings are right",
            DataWarning,
        )


def _words(name: object) -> list[str]:
    """Split a heading such as EastingM or UTM_X into lower-case words."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]


def direction(name: object) -> int | None:
    """Return EAST, NORTH or UP for names such as X, Easting_m, lat or depth."""
    directions = {_DIRECTIONS[word] for word in _words(name) if word in _DIRECTIONS}
    return directions.pop() if len(directions) == 1 else None


def names_degrees(name: object) -> bool:
    return any(word in _DEGREES for word in _words(name))


def names_place(name: object) -> bool:
    """Say whether a heading spells out a horizontal coordinate, as Easting does and Y does not."""
    return any(len(word) > 1 and _DIRECTIONS.get(word) in (EAST, NORTH) for word in _words(name))


def north_first(names: tuple[str, ...] | None) -> bool:
    return [direction(name) for name in (names or ())[:2]] == [NORTH, EAST]
