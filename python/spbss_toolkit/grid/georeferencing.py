"""This module finds where an xarray cube's pixels lie, from its coordinates and its CRS."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Data
from spbss_ext._input.arrays import precision
from spbss_ext._input.coords import EAST, NORTH, names_degrees

from ..types import Placement
from ..xarrays.dimensions import crs_of, dimension_direction, grid_mapping
from ..xarrays.encoding import Encoding

_FEATURES = re.compile("point|timeSeries|trajectory|profile", re.IGNORECASE)  # of CF's chapter 9


def unpacked_axes(array: Data) -> Data:
    """Apply the scale and the offset of any axis that is stored packed, as those of GOES are.

    Longitudes that jump at 180 or 360 degrees are counted on through the jump.
    """
    for dim in set(array.dims) & set(array.coords):
        axis = array[dim]
        if {"scale_factor", "add_offset"} & set(axis.attrs) and (encoding := Encoding.of([axis])):
            attrs = {k: v for k, v in axis.attrs.items() if k in ("axis", "standard_name", "units")}
            values = encoding.decode(axis.values[:, None] * 1.0)[0][:, 0]
            array = array.assign_coords({dim: (dim, values, attrs)})
        degrees = names_degrees(dim) or str(axis.attrs.get("units")).startswith("degree")
        if degrees and axis.dtype.kind in "iuf" and (np.abs(np.diff(array[dim] * 1.0)) > 180).any():
            values = np.unwrap(array[dim].values * 1.0, period=360)
            values -= 360 * (values.max() > 360)
            array = array.assign_coords({dim: (dim, values, array[dim].attrs)})
    return array


def check_gridded(name: str, array: Data) -> None:
    """Refuse stations, tracks and meshes, whose neighbours in the file are not those in space."""
    lists = [key for key, each in array.coords.items() if each.ndim == 1]
    along = {(array[key].dims, dimension_direction(array, key)) for key in lists}
    listed = any((dims, NORTH) in along for dims, way in along if way == EAST)
    if listed or "mesh" in array.attrs or _FEATURES.match(str(array.attrs.get("featureType"))):
        raise ValueError(
            f"{name} holds stations, tracks or a mesh, and not a grid; make a table of it, as "
            "xarray's to_dataframe() does, and fit that by its coordinates"
        )


def in_degrees(array: Data) -> bool:
    """Say whether the CRS, or failing that an axis's name or unit, is geographic."""
    if crs := crs_of(array):
        if re.match(r"\s*[A-Z]+\[", crs):  # well-known text
            return not re.search(r"\bPROJ(CS|CRS)\[", crs) and "GEOG" in crs
        try:
            return bool(require("pyproj", "geo").CRS(crs).is_geographic)
        except (ImportError, RuntimeError):
            return bool(re.search(r"4326|longlat", crs))
    return any(
        names_degrees(dim) or str(array[dim].attrs.get("units")).startswith("degree")
        for dim in array.dims[:-1]
    )


def labelled_steps(array: Data, lengths: Sequence[float] | None) -> Array:
    """Return the lag (east, north, up) of one step along each axis of a cube with its bands last.

    The coordinates give the sense of each step and, without `lengths`, its size.
    """
    dims = array.dims[:-1]
    directions = [dimension_direction(array, dim) for dim in dims]
    planar = EAST in directions and NORTH in directions
    if planar and lengths is None and len(dims) == 3 and None in directions:
        dim = dims[directions.index(None)]
        if array.sizes[dim] > 1:
            raise ValueError(
                f"the dimension {dim!r} of cube is neither the variables nor known to be a depth; "
                "select one value of it, or pass spacing= to take it as a third axis in space"
            )
    if lengths is None and len(dims) == 2 and (place := _rotated_placement(array)):
        a, b, _, d, e, _ = place
        return affine_steps(a, b, d, e)
    if lengths is None:
        steps = [_even_step(dim, np.asarray(array[dim].values)) for dim in dims]
    else:
        descending = [
            array[dim].dtype.kind in "iuf" and array[dim][-1] < array[dim][0] for dim in dims
        ]
        steps = list(np.where(descending, -1, 1) * lengths)
    # Axes with a known direction take its place in a lag, and the others fill the rest in order.
    known = {d: i for i, d in enumerate(directions) if d is not None and d < len(dims)}
    rest = (i for i in range(len(dims)) if i not in known.values())
    order = [known[place] if place in known else next(rest) for place in range(len(dims))]
    return np.diag(steps)[:, order]


def _rotated_placement(array: Data) -> Placement | None:
    """Return the affine map of a cube whose axes have no coordinates, if it has one all the same.

    The coordinates of single pixels decide, since a stored transform does not follow a slice.
    """
    dims, stored = array.dims[:2], grid_mapping(array).get("GeoTransform")
    if not stored or set(dims) & set(array.coords):
        return None
    if {"xc", "yc"} <= set(array.coords):
        return (*_affine_row(array["xc"], dims), *_affine_row(array["yc"], dims))
    c, a, b, f, d, e = map(float, stored.split())
    return {("y", "x"): (a, b, c, d, e, f), ("x", "y"): (b, a, c, e, d, f)}.get(dims)


def _affine_row(centres: Data, dims: Sequence[Hashable]) -> tuple[float, float, float]:
    """Return a coordinate's change by column and by row, and its value at the outer corner."""
    values = np.asarray(centres.transpose(*dims).values, float)
    down = _even_step(centres.name, values[:, 0], exact=True)
    across = _even_step(centres.name, values[0], exact=True)
    return across, down, values[0, 0] - (across + down) / 2


def placement(array: Data) -> Placement | None:
    """Return the affine map from (column, row) to (x, y), with (0, 0) at an image's outer corner.

    It is None unless the first two dimensions have evenly spaced coordinates, or are rotated.
    """
    if rotated := _rotated_placement(array):
        return rotated
    dims, sides = array.dims[:2], []
    for dim in dims:
        if dim not in array.coords:
            return None
        try:
            step = _even_step(dim, array[dim].values)
        except ValueError:
            return None
        sides.append((step, float(array[dim][0]) - step / 2))
    (down, top), (across, left) = sides
    by_column, by_row = (across, 0.0, left), (0.0, down, top)
    first, second = (dimension_direction(array, dim) for dim in dims)
    return by_row + by_column if first == EAST or second == NORTH else by_column + by_row


def affine_steps(a: float, b: float, d: float, e: float) -> Array:
    """Return the lags of one row down and one column right.

    The transform is x = a col + b row, y = d col + e row.
    """
    # Files hold sizes such as 28.4999999993, which would move a distance across an edge. It is the
    # lengths that are rounded, so that those of a rotated grid are round too.
    steps = np.array([[b, e], [a, d]], float)
    lengths = np.hypot(*steps.T)[:, None]
    return steps / lengths * [[float(f"{length:.9g}")] for length in lengths[:, 0]]


def _even_step(dim: Hashable, axis: Data, *, exact: bool = False) -> float:
    """Return the signed step of an axis's coordinates, which must be even to within rounding.

    An `exact` step is not rounded, and may be 0.
    """
    if axis.dtype.kind not in "iuf":
        raise ValueError(f"the coordinate {dim!r} of cube is not a length; pass spacing=")
    if len(axis) == 1:
        return 1.0
    values = axis.astype(float)
    gaps = np.diff(values)
    step = float(gaps.mean())
    rounding = 2 * precision(axis.dtype) * np.abs(values).max()
    if exact and not gaps.any():
        return 0.0
    if not np.ptp(gaps) < max(1e-3 * abs(step), min(2 * rounding, abs(step) / 2)):
        raise ValueError(f"the coordinate {dim!r} of cube is uneven; resample, or use jd_sbss")
    if exact:
        return step
    # The shortest decimal within the rounding error: 30 m stays 30 beside a large origin.
    decimals = (float(f"{step:.{digits}g}") for digits in range(1, 11))
    return next(
        (s for s in decimals if abs(s - step) <= rounding / len(gaps)), float(f"{step:.10g}")
    )
