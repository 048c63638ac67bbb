"""A raster may come as an array of any type, a memory map, a Dask array or an xarray object.

`Cube` gives them all one form, with the bands last. It reads nothing itself, but cuts the raster
into tiles of whole rows, which are read and converted to float64 one at a time.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spbss_ext._base.checks import check_size, number
from spbss_ext._base.types import EPS, Array, Data, Integers, Mask
from spbss_ext._input.arrays import as_numbers, check_array_like, is_xarray, precision, unwrap
from spbss_ext._input.tables import Table, column_names

from ..xarrays.dimensions import (
    axis_number,
    band_dimension,
    crs_of,
    data_variables,
    stack_variables,
)
from ..xarrays.encoding import Encoding
from .georeferencing import check_gridded, in_degrees, labelled_steps, unpacked_axes

MASK_CELLS = "mask those pixels, or set them to NaN and pass nan_policy='omit'"


@dataclass(frozen=True)
class FileRows:
    """This stands in for the array of a cube that is in a file. Slicing its rows reads nothing."""

    fetch: Callable[[range], Any]  # returns an array, perhaps a masked one
    rows: range
    rest: tuple[int, ...]  # the shape after its first axis

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.rest)

    def __getitem__(self, rows: slice) -> "FileRows":
        return replace(self, rows=self.rows[rows])

    def read(self) -> Any:
        return self.fetch(self.rows)


@dataclass(frozen=True)
class TileContents:
    """The cells of a tile that has been read, and what the input says about them."""

    values: Array  # (rows, columns[, layers], p)
    no_data: Mask | None  # the cells that are declared to hold no data; None for none
    in_mask: Mask | None  # the pixels that the user's mask lets through; None for all


@dataclass(frozen=True)
class Tile:
    """A tile is some consecutive rows of a cube, which have not yet been read.

    Each row of the cube is among the `own_rows` of exactly one tile. A tile's other rows are its
    halo, which is there only to be paired with those.
    """

    data: Any
    mask: Any
    encoding: Encoding | None
    start: int  # of the own rows, in the cube
    own_rows: int
    rows_before: int = 0  # how many rows precede the own rows
    dropped: Integers | None = None  # pixels to leave out besides, counted along its rows

    def read(self) -> TileContents:
        """Read the tile as float64, applying any scale, offset and code for no data."""
        stored = unwrap("cube", self.data.read() if isinstance(self.data, FileRows) else self.data)
        values = as_numbers("cube", stored)
        no_data = None if type(stored) is np.ndarray else np.ma.getmaskarray(stored)
        if self.encoding is not None:
            values, coded = self.encoding.decode(values)
            no_data = coded if no_data is None else no_data | coded
        in_mask = None if self.mask is None else np.ma.filled(unwrap("mask", self.mask), 0) != 0
        if self.dropped is not None and len(self.dropped):
            in_mask = np.ones(values.shape[:-1], bool) if in_mask is None else in_mask
            in_mask.flat[self.dropped] = False
        return TileContents(values, no_data, in_mask)


@dataclass(frozen=True)
class Cube:
    """A cube is a raster with its variables last, and with what the input says about itself.

    Passing one to an entry point skips the conversion.
    """

    data: Any  # (rows, columns[, layers], p), not yet read
    steps: Array  # the pixel `index` lies at ``index @ steps``
    mask: Any = None
    encoding: Encoding | None = None
    eps: float | Array = EPS
    columns: tuple[str, ...] | None = None
    crs: str | None = None
    in_degrees: bool = False
    labelled: Any = None  # the xarray object
    screened: bool = False  # whether it has been searched for codes for no data
    remedy_for_codes: str = MASK_CELLS
    dropped: Integers | None = None  # pixels to leave out besides, counted along its rows; sorted

    @classmethod
    def of(
        cls,
        cube: Data,
        *,
        spacing: Any = None,
        mask: Data = None,
        band_axis: int | str | None = None,
    ) -> "Cube":
        """Check and convert the arguments of `jd_sbss_grid` that describe the raster."""
        if isinstance(cube, Cube):
            return cube
        check_array_like("cube", cube)
        if is_xarray(cube):
            return cls._of_labelled(cube, spacing, mask, band_axis)
        if not all(hasattr(cube, attribute) for attribute in ("dtype", "ndim", "__getitem__")):
            cube = as_numbers("cube", cube)
        if isinstance(cube, np.ndarray) and not np.ma.isMaskedArray(cube):
            cube = np.asarray(cube)  # subclasses may slice in ways of their own
        _check_shape(cube.shape)
        if band_axis is not None:
            cube = np.moveaxis(cube, axis_number(band_axis, cube.ndim), -1)
        check_size(cube.shape[-1])
        return cls(
            data=cube,
            steps=np.diag(_pixel_sizes(1.0 if spacing is None else spacing, cube.ndim - 1)),
            mask=_checked_mask(mask, cube.shape[:-1]),
            eps=precision(cube.dtype),
        )

    @classmethod
    def _of_labelled(
        cls, cube: Data, spacing: Any, mask: Data, band_axis: int | str | None
    ) -> "Cube":
        """Convert an xarray object, which brings its own axes, encoding and CRS."""
        variables = data_variables("cube", cube)
        array = stack_variables("cube", cube, variables, band_axis)
        _check_shape(array.shape)
        array = array.transpose(..., band_dimension("cube", array, band_axis))
        check_size(array.shape[-1])
        if spacing is None:
            check_gridded("cube", array.isel({array.dims[-1]: 0}, drop=True))
        lengths = None if spacing is None else _pixel_sizes(spacing, array.ndim - 1)
        return cls(
            data=array.data,
            steps=labelled_steps(unpacked_axes(array), lengths),
            mask=_checked_mask(_aligned_mask(mask, array), array.shape[:-1]),
            encoding=Encoding.of(
                [array] if array.name == variables[0].name and len(variables) == 1 else variables
            ),
            eps=np.array([precision(variable.dtype) for variable in variables]),
            columns=column_names(array),
            crs=crs_of(array),
            in_degrees=spacing is None and in_degrees(array),
            labelled=array,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def reads_without_copy(self) -> bool:
        """Whether a tile can be read without a copy."""
        data = self.data
        plain = type(data) is np.ndarray and data.dtype == np.float64 and data.flags.c_contiguous
        return plain and self.mask is None and self.encoding is None

    def converted(self, max_entries: int) -> "Cube":
        """Convert a small array now, and not tile by tile on every pass."""
        if type(self.data) is not np.ndarray or self.data.size > max_entries:
            return self
        return replace(self, data=as_numbers("cube", self.data))

    def tiles(self, height: int, halo: int = 0, rows_before: int = 0) -> list[Tile]:
        """Cut into tiles of `height` own rows, with `halo` more after and `rows_before` before."""
        n, tiles = self.shape[0], []
        for start in range(0, n, height):
            rows = slice(max(0, start - rows_before), start + height + halo)
            mask = None if self.mask is None else self.mask[rows]
            own_rows = min(height, n - start)
            tile = Tile(self.data[rows], mask, self.encoding, start, own_rows, start - rows.start)
            tiles.append(replace(tile, dropped=self._dropped_in(rows)))
        return tiles

    def _dropped_in(self, rows: slice) -> Integers | None:
        if self.dropped is None:
            return None
        bounds = np.array([rows.start, rows.stop], np.int64) * math.prod(self.shape[1:-1])
        return self.dropped[slice(*np.searchsorted(self.dropped, bounds))] - int(bounds[0])

    def table(self, rows: Array, bands: Mask | None = None) -> Table:
        """Return pixels as a `Table`, with the names and precision of all or the chosen bands."""
        eps = np.broadcast_to(self.eps, self.shape[-1:])
        if bands is None:
            return Table("cube", rows, eps, self.columns)
        names = self.columns or [str(j) for j in range(len(bands))]
        return Table("cube", rows, eps[bands], tuple(itertools.compress(names, bands)))

    def check_out(self, out: Data, count: int | None) -> None:
        """Check an array that is to receive the sources, of which `count` may be asked for."""
        shape = (*self.shape[:-1], count or self.shape[-1])
        is_float = getattr(out, "dtype", np.dtype(object)).kind == "f"
        if np.shape(out) not in (shape, self.shape) or not is_float:
            raise ValueError(f"out must be a float array of shape {shape}")
        if isinstance(self.data, np.ndarray) and np.may_share_memory(out, self.data):
            raise ValueError("out shares memory with cube; pass another array")

    def label(self, sources: Any, names: list[str]) -> Any:
        """Give the sources the input's spatial axes, if it had any."""
        if self.labelled is None:
            return sources
        *dims, band = self.labelled.dims
        coords = {k: v for k, v in self.labelled.coords.items() if band not in v.dims}
        return type(self.labelled)(sources, coords | {"component": names}, [*dims, "component"])


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) not in (3, 4) or 0 in shape:
        raise ValueError(
            f"cube has shape {shape}, but must be (rows, cols, p) or (rows, cols, layers, p); "
            "add an axis for one band"
        )


def _pixel_sizes(spacing: Any, count: int) -> list[float]:
    """Check `spacing`, and return one positive length for each of `count` axes."""
    lengths = [spacing] * count if np.ndim(spacing) == 0 else spacing
    if len(lengths) != count:
        raise ValueError(f"spacing must be one number or {count}, not {spacing!r}")
    return [number("spacing", length, positive=True) for length in lengths]


def _aligned_mask(mask: Data, array: Data) -> Data:
    """Return an xarray mask's values in the order of the cube's pixels. Others pass as given."""
    if not is_xarray(mask):
        return mask
    dims = array.dims[:-1]
    mask = mask.squeeze([dim for dim in mask.dims if dim not in dims and mask.sizes[dim] == 1])
    if set(mask.dims) != set(dims):
        raise ValueError(f"mask has the dimensions {mask.dims}, but needs {dims}")
    for dim in set(dims) & set(mask.indexes) & set(array.indexes):
        mask_axis, cube_axis = mask.indexes[dim], array.indexes[dim]
        if mask_axis.equals(cube_axis):
            continue
        matching = {}
        if cube_axis.dtype.kind in "iuf" and len(cube_axis) > 1:
            matching = {
                "method": "nearest",
                "tolerance": abs(float(cube_axis[1]) - float(cube_axis[0])) / 4,
            }
        try:
            mask = mask.sel({dim: cube_axis.values}, **matching)
        except (KeyError, ValueError):
            raise ValueError(
                f"mask and cube have different {dim!r} coordinates; put the mask on the cube's grid"
            ) from None
    return mask.transpose(*dims).data


def _checked_mask(mask: Data, shape: tuple[int, ...]) -> Data:
    """Check the mask's shape and type. A Dask array stays lazy."""
    if mask is None:
        return None
    mask = mask if hasattr(type(mask), "dask") else unwrap("mask", mask)
    if mask.shape != tuple(shape) or mask.dtype.kind not in "biu":
        raise ValueError(
            f"mask is {mask.dtype} of shape {mask.shape}, but must be {tuple(shape)} and True for "
            "the pixels to use"
        )
    return mask
