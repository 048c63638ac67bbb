"""This module places a NetCDF grid on the globe, by the CF conventions for units and mappings."""

import re
from typing import Any

from spbss_ext._base.checks import require
from spbss_ext._base.warnings import DataWarning, warn

from ..grid.georeferencing import placement
from ..xarrays.dimensions import grid_mapping, mapping_name
from .grid_mappings import crs_from_cf
from .location import UNPLACED, Location, exact_crs

_UNIT = re.compile(r"([\d.]+(?:e[+-]?\d+)?)?\s*(.*?)s?")  # as in "100 metres"
_SPELLINGS = {"_": " ", "meter": "metre", "feet": "foot", "international ": ""}
_RADIANS = {"rad": 1, "radian": 1, "mrad": 1e-3, "microradian": 1e-6, "urad": 1e-6}


def _metres(units: str, mapping: dict[str, Any]) -> float | None:
    """Return the length of an axis's unit, or None. A satellite's angle is one at its height."""
    text = units.lower().strip()
    for spelling, usual in _SPELLINGS.items():
        text = text.replace(spelling, usual)
    match = _UNIT.fullmatch(text)
    assert match
    known = require("pyproj.database", "geo").get_units_map(category="linear").values()
    sizes = {str(n).lower(): u.conv_factor for u in known for n in (u.name, u.proj_short_name)}
    if height := mapping.get("perspective_point_height"):
        sizes |= {name: size * float(height) for name, size in _RADIANS.items()}
    return float(match[1] or 1) * sizes[match[2]] if match[2] in sizes else None


def _units(name: str, grid: Any) -> str | None:
    """Return the units of the grid's two axes, which must be the same unless they are degrees."""
    given = (str(grid[dim].attrs.get("units", "")).strip() for dim in grid.dims[:2])
    units = {"degrees" if text.lower().startswith("deg") else text for text in given}
    if len(units := units - {"", "unknown"}) > 1 and len({_metres(u, {}) or u for u in units}) > 1:
        raise ValueError(f"the axes of {name} are in {' and '.join(sorted(units))}; use one unit")
    return min(units, default=None)


def _crs(name: str, grid: Any, metres: float | None) -> Any:
    """Return the grid mapping as a CRS, or None."""
    pyproj, mapping = require("pyproj", "geo"), dict(grid_mapping(grid))
    try:
        if not mapping and mapping_name(grid):
            raise ValueError(f"it has no variable {mapping_name(grid)!r}")
        if not mapping:
            return pyproj.CRS(grid.attrs["crs"]) if "crs" in grid.attrs else None
        for key in {"false_easting", "false_northing"} & set(mapping):
            mapping[key] = float(mapping[key]) * (metres or 1)  # they have the units of the axes
        return crs_from_cf(mapping)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        warn(
            f"the grid mapping of {name} is not understood ({error}), so the output has no CRS",
            DataWarning,
        )
        return None


def locate(name: str, grid: Any) -> tuple[Location, float]:
    """Return where a grid lies, and what turns the steps of its axes into lags.

    Lags keep the units of the axes, except that a geostationary satellite's angles become lengths.
    """
    units = _units(name, grid)
    metres = _metres(units, grid_mapping(grid)) if units else None
    crs, scale = _crs(name, grid, metres), 1.0
    if crs is not None and units and not (units == "degrees" if crs.is_geographic else metres):
        raise ValueError(
            f"the axes of {name} are in {units!r}, which is not understood for its grid mapping; "
            f"give them in {'degrees' if crs.is_geographic else 'metres'}"
        )
    if crs is not None and metres:
        scale = metres / crs.axis_info[0].unit_conversion_factor
    lags = scale if units and not _metres(units, {}) else 1.0
    if place := placement(grid):
        scaled: Any = tuple(value * scale for value in place)
        return Location(scaled, None if crs is None else exact_crs(crs)), lags
    if any(each.ndim == 2 for each in grid.coords.values()):
        warn(
            f"the pixels of {name} have coordinates of their own, which a GeoTIFF cannot hold, so "
            "the output has the same rows and columns but no location",
            DataWarning,
        )
    return Location(UNPLACED), lags
