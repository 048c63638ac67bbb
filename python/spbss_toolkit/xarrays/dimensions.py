"""What the dimensions of an xarray object are: which holds the variables, and which lie in space.

A DataArray may keep its variables along any dimension, and a Dataset keeps them as separate arrays.
The functions here bring both into one form, and find the CRS.
"""

import itertools
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from spbss_ext._base.checks import listing, whole_number
from spbss_ext._base.types import Data
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.arrays import as_numbers, is_lazy
from spbss_ext._input.coords import EAST, NORTH, UP, direction
from spbss_ext._input.tables import find_columns, texts

from .encoding import Encoding

BAND_NAMES = ("band", "bands", "variable", "wavelength", "wavelengths", "channel", "component")
_CF_AXES = {"X": EAST, "Y": NORTH, "Z": UP}


def bands_last(name: str, data: Data, columns: Sequence[str] | None) -> Data:
    """Return an xarray object as one array, with the wanted variables along its last dimension."""
    arrays = data_variables(name, data, columns)
    if hasattr(data, "data_vars"):  # each variable has its own codes and scale
        arrays = [decoded(name, each) for each in arrays]
    array = stack_variables(name, data, arrays)
    wanted = set(columns or ())
    holding = [d for d in array.dims if d in array.coords and wanted & set(texts(array[d].values))]
    # Numbers along an axis may equal the fit's headings by chance; words do not.
    worded = [d for d in holding if array[d].dtype.kind not in "iuf"]
    band = worded[-1] if worded else band_dimension(name, array, None)
    array = array.transpose(..., band)
    if not wanted or band not in array.coords:
        return array
    labels = texts(array[band].values)
    for spelling in itertools.chain([labels], _labels_in_files(array, band)):
        if wanted <= set(spelling):
            return array.isel({band: find_columns(name, spelling, columns or ())})
    if band in holding:  # some are missing, which the error names
        return array.isel({band: find_columns(name, labels, columns or ())})
    warn(
        f"{name} has the variables {listing(labels, 4)}, and the fit {listing(columns or (), 4)}; "
        "they are matched by position. Rename them to match by label",
        DataWarning,
    )
    return array.drop_vars(band)


def band_labels(array: Data, dim: Hashable) -> list[str]:
    """Name the bands along a dimension as the command does: by it, and its values or 1, 2, ..."""
    values = array[dim].values if dim in array.coords else np.arange(1, array.sizes[dim] + 1)
    digits = {"float32": ".8g", "float64": ".16g"}.get(str(values.dtype))
    return [f"{dim} {value:{digits}}" if digits else f"{dim} {value}" for value in values]


def _labels_in_files(array: Data, band: Hashable) -> Iterator[list[str]]:
    """Yield the names that the command gives these bands, in NetCDF and in a GeoTIFF."""
    yield band_labels(array, band)
    numbers, descriptions = array[band].values, array.attrs.get("long_name")
    if numbers.dtype.kind in "iu":  # rioxarray numbers a file's bands from 1
        yield [f"band{number}" for number in numbers]
        count = len(descriptions) if isinstance(descriptions, tuple) else 0
        if 0 < min(numbers) <= max(numbers) <= count:
            yield [descriptions[number - 1] for number in numbers]


def decoded(name: str, array: Data) -> Data:
    """Apply the codes and the scale that an xarray variable declares. A lazy one stays lazy."""
    if not is_lazy(array):
        values = as_numbers(name, array)
    elif encoding := Encoding.of([array]):
        values = encoding.decode(array.data.astype(float))[0]
    else:
        values = array.data
    return type(array)(values, array.coords, array.dims, array.name)


def dimension_direction(array: Data, dim: Hashable) -> int | None:
    """Return EAST, NORTH or UP, if a dimension's attributes or name say so."""
    attrs = array[dim].attrs
    units = str(attrs.get("units"))
    words = attrs.get("standard_name"), units if units.startswith("degree") else None, dim
    hints = (_CF_AXES.get(attrs.get("axis")), *map(direction, words))
    return next((each for each in hints if each is not None), None)


def _is_band(dim: Hashable) -> bool:
    return str(dim).lower() in BAND_NAMES


def data_variables(name: str, data: Data, columns: Sequence[str] | None = None) -> list[Data]:
    """Return the arrays that hold the data: not a Dataset's CRS or the bounds of its cells."""
    if not hasattr(data, "data_vars"):
        return [data]
    bounds = {each.attrs.get("bounds") for each in data.coords.values()}
    arrays = [each for key, each in data.items() if each.ndim and key not in bounds]
    labels = [str(each.name) for each in arrays]
    if columns is not None and not set(columns).isdisjoint(labels):
        arrays = [arrays[j] for j in find_columns(name, labels, columns)]
    if len({frozenset(each.dims) for each in arrays}) != 1:
        shapes = listing(f"{each.name} {each.dims}" for each in arrays)
        raise ValueError(f"the variables of {name} need the same dimensions; select from {shapes}")
    return arrays


def stack_variables(
    name: str, data: Data, arrays: list[Data], band_axis: int | str | None = None
) -> Data:
    """Return one array. A Dataset's variables lie along a new last dimension, "variable"."""
    if not hasattr(data, "data_vars"):
        return data
    first = arrays[0]
    mappings = {key: each for key, each in data.items() if each.ndim == 0}
    bands = [dim for dim in first.dims if _is_band(dim) or dim == band_axis]
    directions = [dimension_direction(first, dim) for dim in first.dims]
    has_bands = bands or band_axis is not None or (first.ndim == 3 and directions.count(None) == 1)
    if len(arrays) == 1 and has_bands:
        return first.assign_coords(mappings).assign_attrs({"crs": crs_of(first) or crs_of(data)})
    if any(first.sizes[dim] > 1 for dim in bands):
        raise ValueError(
            f"{name} has several variables, each with the dimension {bands[0]!r}; select one of "
            f"{listing(each.name for each in arrays)}"
        )
    named = {each.name: each.squeeze(bands, drop=True) for each in arrays}
    stacked = type(data)(named).to_dataarray().transpose(..., "variable").assign_coords(mappings)
    return stacked.assign_attrs(first.attrs if len(arrays) == 1 else {"crs": crs_of(data)})


def band_dimension(name: str, array: Data, band_axis: int | str | None) -> Hashable:
    """Return the dimension that holds the variables. It is never a spatial one."""
    dims = list(array.dims)
    directions = {dim: dimension_direction(array, dim) for dim in dims}
    if band_axis is not None:
        if isinstance(band_axis, str) and band_axis not in dims:
            raise ValueError(f"band_axis={band_axis!r} is not among {listing(map(repr, dims))}")
        band = band_axis if isinstance(band_axis, str) else dims[axis_number(band_axis, len(dims))]
        if directions[band] in (EAST, NORTH):
            raise ValueError(f"band_axis={band_axis!r} is the spatial dimension {band!r} of {name}")
        return band
    if named := [dim for dim in dims if _is_band(dim)]:
        return "variable" if "variable" in named else named[0]
    free = [dim for dim in dims if directions[dim] is None]
    if len(free) == 1 or dims[-1] in free:
        return free[-1]
    raise ValueError(
        f"it is not clear which dimension of {name} holds the variables, among "
        f"{listing(map(repr, dims))}; name it with band_axis=, or rename it 'band'"
    )


def axis_number(band_axis: object, ndim: int) -> int:
    if isinstance(band_axis, str):
        raise TypeError(
            f"an array has no named dimensions, so band_axis={band_axis!r} must be a number"
        )
    return whole_number("band_axis", band_axis, -ndim, ndim - 1) % ndim


def mapping_name(array: Data) -> str | None:
    """Return the name of the CF grid mapping of an array's own axes.

    There may be several, each with its coordinates: "wgs84: lat lon utm: x y".
    """
    text = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    first, *others = re.split(r"(\S+):", text)
    pairs = zip(others[::2], others[1::2], strict=True)
    own = (name for name, axes in pairs if set(axes.split()) & set(array.dims))
    return next(own, first.strip() or None)


def grid_mapping(array: Data) -> dict[str, Any]:
    """Return the attributes of the grid mapping that an array names, or else of any that it has."""
    names = [mapping_name(array) if hasattr(array, "dtype") else None, *array.coords]
    mappings = (array[key].attrs for key in names if key in array.coords and array[key].ndim == 0)
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    return next((attrs for attrs in mappings if marks & set(attrs)), {})


def crs_of(array: Data) -> str | None:
    mapping = grid_mapping(array)
    crs = mapping.get("crs_wkt") or mapping.get("spatial_ref") or array.attrs.get("crs")
    return str(crs) if crs else None
