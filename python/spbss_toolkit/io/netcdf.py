"""This module opens NetCDF files through xarray, and reads them by windows of rows.

Their attributes mean what they mean for an xarray cube in `jd_sbss_grid`. What is left to do here
is to choose the variables, to tell the grid's dimensions from those of the bands, and to put north
at the top.
"""

import itertools
import math
import mmap
import posixpath
import re
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import numpy as np

from spbss_ext._base.checks import listing, require
from spbss_ext._base.types import Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import EAST, NORTH, names_degrees
from spbss_ext._input.tables import column_names

from ..grid.georeferencing import check_gridded, in_degrees, labelled_steps, unpacked_axes
from ..xarrays.dimensions import band_labels, dimension_direction, mapping_name
from ..xarrays.encoding import Encoding, is_unsigned
from .bands import Band, RasterFile
from .projection import locate

# Variables that lie on the grid, but only describe it.
AUXILIARY = re.compile(r"lat|lon|latitude|longitude|.*_(bnds|bounds)", re.IGNORECASE)
DESCRIPTIONS = ("ancillary_variables", "bounds", "cell_measures", "climatology")  # name others
MODIFIED = re.compile(r"\S+ (detection_minimum|number_of_observations|standard_error)|.*[ _]flag")
FLAG_KEYS = {"flag_values", "flag_masks", "flag_meanings"}
SPATIAL = re.compile(r"row|col|line|sample|scan|pixel|track|^n?[xyij]$", re.IGNORECASE)
BANDLIKE = re.compile(r"band|wave|chan|spectr|time|lev|variable", re.IGNORECASE)

T = TypeVar("T")


def choose_variables(
    name: str,
    paths: list[str],
    data: list[str],
    wanted: str | None,
    opened: Callable[[str], tuple[T, tuple[int, ...], int]],
) -> dict[str, T]:
    """Return the variable that is `wanted`, or else the `data` on the largest grid, by their names.

    `paths` lists all variables, as group/name, and `wanted` may also name a group. `opened` gives a
    variable, the shape of its grid and the number of its bands.
    """
    if wanted is not None:
        wanted = wanted.strip("/")
        named = [path for path in paths if path == wanted or path.endswith(f"/{wanted}")]
        data = (
            [wanted]
            if wanted in paths
            else named or [p for p in data if p.startswith(f"{wanted}/")]
        )
        if not data:
            raise ValueError(f"{name} has no variable {wanted!r}, but {listing(paths)}")
    if not (variables := {path: opened(path) for path in data}):
        raise ValueError(f"{name} holds no raster")
    largest = max((shape for _, shape, _ in variables.values()), key=math.prod)
    variables = {path: each for path, each in variables.items() if each[1] == largest}
    cubes = [path for path, (_, _, count) in variables.items() if count > 1]
    by_name = {path.rpartition("/")[2]: each[0] for path, each in variables.items()}
    if len(variables) > 1 and cubes:
        raise ValueError(
            f"{name} has the variables {listing(variables)}, some with several bands; choose one, "
            f"such as with sheet={cubes[0]!r}"
        )
    if len(by_name) < len(variables):
        group = next(path.rpartition("/")[0] for path in variables if "/" in path)
        raise ValueError(
            f"{name} has variables of one name in several groups: {listing(variables)}; choose a "
            f"group or a variable, such as with sheet={group!r}"
        )
    return by_name


def open_netcdf(path: Path, variable: str | None, stack: ExitStack) -> RasterFile:
    """Open a file for as long as the `stack` lasts."""
    arrays = _variables(path, stack)
    data = _data_names(arrays)

    def opened(key: str) -> tuple[Any, tuple[int, ...], int]:
        array = _north_up(arrays[key])
        return array, array.shape[:2], math.prod(array.shape[2:])

    chosen = choose_variables(str(path), list(arrays), data, variable, opened)
    first = next(iter(chosen.values()))
    check_gridded(path.name, first)
    chosen = {name: each for name, each in chosen.items() if _on_grid_of(each, first)}
    if first.size > math.prod(first.shape[:2]) and not _names_its_axes(first):
        warn(
            f"the dimensions of {path.name} do not say what they are, so {listing(first.dims[2:])} "
            f"is taken for the bands, and {listing(first.dims[:2])} for the rows and columns",
            DataWarning,
        )
    sources = [(each, at) for each in chosen.values() for at in np.ndindex(each.shape[2:])]
    names = list(chosen) if len(sources) == len(chosen) else _band_names(first)
    grid = first[(..., *sources[0][1])].expand_dims("variable of the file", -1)
    steps, (location, scale) = labelled_steps(grid, None), locate(path.name, grid)
    degrees = in_degrees(grid.assign_attrs(crs=location.crs))
    return RasterFile(
        [Band(name, array.dtype) for name, (array, _) in zip(names, sources, strict=True)],
        first.shape[:2],
        steps * scale,
        location,
        degrees,
        partial(_read, sources),
        lambda bands: Encoding.of([sources[j][0] for j in bands]),
        column_names(first) if first.ndim == 3 else None,
    )


def _variables(path: Path, stack: ExitStack) -> dict[str, Any]:
    """Return the numeric variables of all groups that have two dimensions or more, undecoded."""
    xarray, netcdf = require("xarray", "geo"), require("netCDF4", "geo")
    options = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    try:
        with warnings.catch_warnings():  # such variables are passed over
            warnings.filterwarnings("ignore", "Duplicate dimension names")
            groups = {
                group.path: xarray.open_dataset(xarray.backends.NetCDF4DataStore(group), **options)
                for group in _with_subgroups(stack.enter_context(_open_root(path)))
            }
            flat = {
                group: [name for name, each in dataset.variables.items() if _is_image(each)]
                for group, dataset in groups.items()
            }
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is not NetCDF, or is damaged or truncated ({error})") from error
    _check_not_truncated(path)
    arrays = {}
    for group, dataset in groups.items():
        inherited = groups["/"].attrs | dataset.attrs
        facts = {key: inherited[key] for key in ("crs", "featureType") if key in inherited}
        for name in (name for name in flat[group] if name in dataset.data_vars):
            array = _with_references(_with_axes(dataset, name), PurePosixPath(group), groups)
            array = unpacked_axes(array).assign_attrs(facts | array.attrs)
            if array.dtype.itemsize > 1:  # cells that were never written hold the library's code
                array.attrs.setdefault("_FillValue", netcdf.default_fillvals[array.dtype.str[1:]])
            arrays[f"{group}/{name}".strip("/")] = array
    return arrays


def _open_root(path: Path) -> Any:
    """On Windows the library finds only names in ASCII, so other files are mapped to memory."""
    netcdf = require("netCDF4", "geo")
    if sys.platform == "win32" and not str(path).isascii():
        return netcdf.Dataset("mapped", memory=np.memmap(path, mode="r"))
    return netcdf.Dataset(path)


def _with_subgroups(group: Any) -> list[Any]:
    return [group, *(each for child in group.groups.values() for each in _with_subgroups(child))]


def _is_image(variable: Any) -> bool:
    distinct = len(set(variable.dims)) == variable.ndim  # which a covariance matrix's are not
    return distinct and variable.ndim > 1 and variable.dtype.kind in "iuf" and variable.size > 0


def _with_axes(dataset: Any, name: str) -> Any:
    """Return a variable, with axes such as lat(y) for dimensions that only count their cells."""
    array = dataset[name]
    for dim in array.dims:
        along = [
            key for key, each in dataset.variables.items() if each.dims == (dim,) and key != dim
        ]
        ways = {key: dimension_direction(dataset, key) for key in along}
        axes = {key: dataset.variables[key] for key in along if ways[key] in (EAST, NORTH)}
        own = array[dim].variable
        counts = own.dtype.kind in "iuf" and not own.attrs.get("units") and own.values[0] in (0, 1)
        if len({ways[key] for key in axes}) > 1:  # stations, for `check_gridded` to refuse
            array = array.assign_coords(axes)
        elif axes and counts and (np.diff(own.values) == 1).all():
            key, axis = next(iter(axes.items()))
            attrs = {"units": "degrees"} if names_degrees(key) else {}
            attrs |= axis.attrs | {"axis": "XY"[ways[key] == NORTH]}
            array = array.assign_coords({dim: (dim, axis.values, attrs)})
    return array


def _with_references(array: Any, group: PurePosixPath, groups: dict[str, Any]) -> Any:
    """Add the axes and the grid mapping, which CF looks for in the groups above one too."""
    mapping = mapping_name(array) or ""
    for place in (group, *group.parents):
        own = groups[str(place)].variables if str(place) in groups else {}
        for dim in set(array.dims) - set(array.coords):
            if dim in own and own[dim].sizes == {dim: array.sizes[dim]}:
                array = array.assign_coords({dim: own[dim]})
        folder, name = posixpath.split(posixpath.normpath(place / mapping))
        if mapping and folder in groups and name in groups[folder].variables:
            array = array.assign_coords({name: ((), 0, groups[folder].variables[name].attrs)})
            array, mapping = array.assign_attrs(grid_mapping=name), ""
    return array


def _check_not_truncated(path: Path) -> None:
    """Refuse a truncated file of the classic formats, past whose end the library reads zeros.

    From memory it refuses to, so the last value of each variable is read from a map of the file.
    """
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            try:
                with require("netCDF4", "geo").Dataset("mapped", memory=content) as dataset:
                    dataset.set_auto_maskandscale(False)
                    for variable in (each for each in dataset.variables.values() if each.size):
                        variable[(-1,) * variable.ndim]
            except (OSError, RuntimeError) as error:
                raise ValueError(
                    f"{path} is shorter than its header describes; copy it again"
                ) from error


def _data_names(arrays: dict[str, Any]) -> list[str]:
    """Leave out what only describes the grid or other variables, such as flags and counts."""
    referred = {
        posixpath.basename(name)
        for array in arrays.values()
        for each in (array, *array.coords.values())
        for key in DESCRIPTIONS
        for name in str(each.attrs.get(key, "")).split()
    }

    def is_data(array: Any) -> bool:
        names = str(array.name), str(array.attrs.get("standard_name"))
        named = array.name in referred or any(map(AUXILIARY.fullmatch, names))
        return not (named or FLAG_KEYS & set(array.attrs) or MODIFIED.fullmatch(names[1]))

    return [key for key, array in arrays.items() if is_data(array)]


def _spatial_rank(array: Any, dim: Hashable) -> int:
    """Say how surely a dimension is one of the grid's, from 3 down to 0 for one of the bands'."""
    if dimension_direction(array, dim) in (EAST, NORTH):
        return 3
    return 0 if BANDLIKE.search(str(dim)) else 2 if SPATIAL.search(str(dim)) else 1


def _names_its_axes(array: Any) -> bool:
    ranks = [_spatial_rank(array, dim) for dim in array.dims]
    return min(ranks[:2]) > max(ranks[2:])


def _north_up(array: Any) -> Any:
    """Return the array as (rows, columns, any bands' dimensions), with its rows from the north."""
    ranked = sorted(array.dims, key=partial(_spatial_rank, array))  # of equals, the last two count
    rows, columns = (dim for dim in array.dims if dim in ranked[-2:])
    if dimension_direction(array, rows) == EAST or dimension_direction(array, columns) == NORTH:
        rows, columns = columns, rows
    if (
        rows in array.coords
        and array[rows].dtype.kind in "iuf"
        and array[rows][0] < array[rows][-1]
    ):
        array = array.isel({rows: slice(None, None, -1)})
    return array.transpose(rows, columns, ...)


def _on_grid_of(array: Any, other: Any) -> bool:
    """Say whether two variables of one shape also have the same coordinates."""
    pairs = zip(array.dims[:2], other.dims[:2], strict=True)
    return all(np.array_equal(array[a].values, other[b].values) for a, b in pairs)


def _band_names(array: Any) -> list[str]:
    """Name each band by its dimensions and its coordinates there, or else by its number from 1."""
    labels = (band_labels(array, dim) for dim in array.dims[2:])
    names = list(map(" ".join, itertools.product(*labels)))
    return names if len(set(names)) == len(names) else [f"band{j + 1}" for j in range(len(names))]


def _read(
    sources: list[tuple[Any, tuple[int, ...]]], chosen: Sequence[int], rows: range
) -> tuple[list[Any], list[Mask]]:
    """Read bands, each given by its variable and its place there. NaN is always no data."""
    windows: dict[int, Any] = {}
    stored = []
    for array, at in (sources[j] for j in chosen):
        window = array.variable[rows.start : rows.stop]
        if 2 * len(chosen) < math.prod(array.shape[2:]):  # few of its bands are wanted
            stored.append(window[(..., *at)].values)
            continue
        if id(array) not in windows:
            windows[id(array)] = window.values
        stored.append(windows[id(array)][(..., *at)])
    for i, (array, _) in enumerate(sources[j] for j in chosen):
        if is_unsigned(array.attrs, array.dtype):  # so that the user's codes for no data match
            stored[i] = stored[i].view(stored[i].dtype.str.replace("i", "u"))
    return stored, [np.isnan(values) for values in stored]
