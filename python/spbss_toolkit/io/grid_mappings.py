"""A grid mapping of the CF conventions becomes a CRS, in any spelling of their appendix F."""

import math
from typing import Any

import numpy as np

from spbss_ext._base.checks import require

_LATITUDE, _PARALLEL = "latitude_of_projection_origin", "standard_parallel"
_SCALE = "scale_factor_at_projection_origin"
_LONGITUDES = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)

_ORIGIN, _SIZE = (_LONGITUDES[0], _LATITUDE), f"{_PARALLEL} or {_SCALE}"
# The parameters that appendix F of the conventions requires, and that pyproj would make up.
_NEEDED = {
    "albers_conical_equal_area": _ORIGIN,
    "azimuthal_equidistant": _ORIGIN,
    "geostationary": _ORIGIN[:1],
    "lambert_azimuthal_equal_area": _ORIGIN,
    "lambert_conformal_conic": _ORIGIN,
    "lambert_cylindrical_equal_area": (_ORIGIN[0], _SIZE),
    "mercator": (_ORIGIN[0], _SIZE),
    "orthographic": _ORIGIN,
    "polar_stereographic": (_SIZE,),
    "sinusoidal": _ORIGIN[:1],
    "stereographic": (*_ORIGIN, _SCALE),
    "transverse_mercator": (*_ORIGIN, "scale_factor_at_central_meridian"),
    "vertical_perspective": _ORIGIN,
}

MIN_RADIUS = 1e5  # a smaller one was given in kilometres


def _as_numbers(value: Any) -> Any:
    """Return an attribute as a float or a list of floats if it holds numbers, even as text."""
    try:
        words = value.replace(",", " ").split() if isinstance(value, str) else value
        return np.squeeze(np.array(words, float)).tolist() if np.size(words) else value
    except ValueError:
        return value


def crs_from_cf(mapping: dict[str, Any]) -> Any:
    """Return the CRS of a grid mapping, or raise if its parameters leave any doubt.

    pyproj does the work. But it reads only one spelling of each mapping, and takes 0 or WGS 84 for
    whatever it does not find, so the mapping is first put into that spelling and checked.
    """
    crs = require("pyproj.crs", "geo")
    if {"crs_wkt", "spatial_ref"} & set(mapping):
        return crs.CRS.from_cf(mapping)
    cf = {key: value if "name" in key else _as_numbers(value) for key, value in mapping.items()}
    kind = cf["grid_mapping_name"]
    _mend_figure(cf)
    if longitudes := [cf[key] for key in _LONGITUDES if key in cf]:
        if kind == "polar_stereographic" and len({each % 360 for each in longitudes}) > 1:
            raise ValueError("it has two central longitudes")
        cf = dict.fromkeys(_LONGITUDES, longitudes[0]) | cf
    if "sweep_angle_axis" in cf:
        cf["sweep_angle_axis"] = cf["sweep_angle_axis"].lower()
    if _PARALLEL in cf:
        _mend_parallel(cf, kind)
    elif _SCALE in cf and kind == "lambert_cylindrical_equal_area":  # pyproj would assume WGS 84
        figure = crs.CRS.from_cf(cf | {"grid_mapping_name": "latitude_longitude"}).ellipsoid
        k, ratio = cf.pop(_SCALE), figure.semi_minor_metre / figure.semi_major_metre
        cf[_PARALLEL] = math.degrees(math.atan(math.sqrt(1 - k**2) / (k * ratio)))
    if kind == "oblique_mercator":
        raise ValueError("CF does not say how the axes of an oblique Mercator are turned")
    for choices in _NEEDED.get(kind, ()):
        if not set(choices.split(" or ")) & set(cf):
            raise ValueError(f"it has no {choices}")
    found = crs.CRS.from_cf(cf)
    if "towgs84" in cf and found.is_geographic:  # pyproj applies the shift only to projections
        shift = crs.coordinate_operation.ToWGS84Transformation(found.geodetic_crs, *cf["towgs84"])
        return crs.BoundCRS(found, "WGS 84", shift)
    return found


def _mend_figure(cf: dict[str, Any]) -> None:
    """Check the figure of the Earth. A major axis alone is the radius of a sphere."""
    flattened = {"semi_minor_axis", "inverse_flattening"} & set(cf)
    sizes = {cf[key] for key in ("earth_radius", "semi_major_axis") if key in cf}
    if len(sizes) > 1 or min(sizes, default=MIN_RADIUS) < MIN_RADIUS or (flattened and not sizes):
        raise ValueError("it does not give one figure of the Earth, in metres")
    if sizes and flattened:
        cf.pop("earth_radius", None)
        cf["semi_major_axis"] = sizes.pop()
    elif sizes and cf.get("reference_ellipsoid_name", "unknown") == "unknown":
        cf.pop("semi_major_axis", None)
        cf["earth_radius"] = sizes.pop()


def _mend_parallel(cf: dict[str, Any], kind: str) -> None:
    """Spell out a single standard parallel, and drop a scale factor that says the same."""
    parallel, polar = cf[_PARALLEL], kind == "polar_stereographic"
    if _SCALE in cf:
        angle = math.radians(np.ravel(parallel)[0])
        implied = (1 + abs(math.sin(angle))) / 2 if polar else math.cos(angle)
        if (scale := cf.pop(_SCALE)) != 1 and not math.isclose(scale, implied, abs_tol=0.005):
            raise ValueError("its standard parallel and its scale factor disagree")
    if polar:  # pyproj takes the pole from the sign of the parallel
        cf[_PARALLEL] = math.copysign(parallel, cf.get(_LATITUDE, parallel))
    elif "conic" in kind and np.size(parallel) == 1:
        cf[_PARALLEL] = [parallel, parallel]
        if kind == "lambert_conformal_conic":
            cf.setdefault(_LATITUDE, parallel)
