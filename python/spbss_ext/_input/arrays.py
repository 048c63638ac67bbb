"""Arrays of any type become float64, with NaN where a cell is masked or declared missing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import listing
from .._base.types import EPS, Array, Data

# Objects that hold data without being arrays, by an attribute that gives them away.
CONTAINERS = {
    "obsm": "pass its .X as the data (with pca=50 if it is sparse), and .obsm['spatial'] as coords",
    "open_memmap": "pass its .open_memmap() or .load() to jd_sbss_grid",
    "read_masks": "pass its .read(masked=True) to jd_sbss_grid, with band_axis=0",
    "collect_schema": "pass its .collect()",
}
_ARRAY_MARKS = ("__array__", "__array_interface__", "__float__")

FLOAT32_EPS = float(np.finfo(np.float32).eps)


def is_xarray(data: Data) -> bool:
    return hasattr(type(data), "isel") and hasattr(type(data), "attrs")


def is_lazy(data: Data) -> bool:
    """Say whether `data` is a Dask collection, or an xarray object that holds one."""
    return hasattr(type(data), "__dask_graph__") and data.__dask_graph__() is not None


def is_lazy_frame(data: Data) -> bool:
    """Say whether this is a Dask frame or series, without importing Dask."""
    return hasattr(type(data), "divisions")


def precision(dtype: Any) -> float:
    """Return the relative rounding error of a NumPy, pandas, polars or Arrow type."""
    name = dtype.str if isinstance(dtype, np.dtype) else str(dtype)  # NumPy's own name is slow
    name = name.lower().removesuffix("[pyarrow]")
    if name.endswith(("float32", "f4")) or name == "float":
        return FLOAT32_EPS
    half = name.endswith(("float16", "f2", "halffloat"))
    return float(np.finfo(np.float16).eps) if half else EPS


def precision_of(data: Data) -> float:
    return precision(getattr(data, "dtype", None) or getattr(data, "type", None))


def check_array_like(name: str, data: Data) -> None:
    """Refuse what NumPy would take apart item by item, which can last for hours."""
    if isinstance(data, np.ndarray | Sequence):
        return
    kind = type(data)
    if hasattr(kind, "toarray"):
        remedy = f"pass {name}.toarray()"
        if name == "X":
            remedy += ", or where there is that option, keep it sparse with pca=50"
        raise TypeError(f"{name} is a sparse matrix of shape {data.shape}; {remedy}")
    is_array = any(hasattr(kind, mark) for mark in _ARRAY_MARKS)
    for mark, remedy in CONTAINERS.items():
        if hasattr(kind, mark) and (mark == "obsm" or not is_array):
            raise TypeError(f"{name} is of type {kind.__name__}, not an array; {remedy}")
    if not is_array:
        raise TypeError(f"{name} must be an array, a list or a data frame, not {kind.__name__}")


def unwrap(name: str, data: Data) -> NDArray[Any]:
    """Return a NumPy array in the stored type. It is a masked one if `data` hides any cell."""
    check_array_like(name, data)
    stored = data.data if is_xarray(data) else data
    if hasattr(stored, "dask"):
        stored = stored.compute()
    try:
        if isinstance(stored, list | tuple) and any(map(np.ma.isMaskedArray, stored[:1])):
            stored = np.ma.array(stored)
        array = np.asanyarray(stored)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length") from error
    hides = type(array) is not np.ndarray and np.ma.is_masked(array)
    return array if hides else np.asarray(array)


def as_numbers(name: str, data: Data) -> Array:
    """Return float64 values of any shape. Masked cells and declared codes are NaN."""
    if type(data) is np.ndarray and data.dtype == np.float64 and data.flags.carray:
        return data
    stored = unwrap(name, data)
    array = np.asarray(stored)
    if array.dtype == object:
        array = _from_objects(name, array)
    if array.dtype.kind not in "biuf":
        kind = {"c": "complex", "U": "text", "S": "text"}.get(array.dtype.kind, str(array.dtype))
        raise TypeError(
            f"{name} of shape {array.shape} holds {kind} values; convert them to real numbers"
        )
    values = np.require(array, np.float64, ["C", "A", "E"])
    if type(stored) is not np.ndarray:
        values = np.where(np.ma.getmaskarray(stored), np.nan, values)
    if is_xarray(data):
        from spbss_toolkit.xarrays.encoding import Encoding

        if encoding := Encoding.of([data]):
            return encoding.decode(values)[0]
    return values


def as_floats(name: str, data: Data) -> Array:
    """Do what `as_numbers` does, but leave a float32 array or memory map in its own type."""
    if type(data) in (np.ndarray, np.memmap) and data.dtype == np.float32:
        return np.require(data, requirements=["C", "A", "E"])
    return as_numbers(name, data)


def is_missing(cell: object) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def _from_objects(name: str, array: NDArray[Any]) -> Array:
    """Convert an array of Python objects cell by cell, to name the first that is no number."""
    values = np.empty(array.shape)
    for at, cell in np.ndenumerate(array):
        if cell is None or type(cell).__name__ == "NAType":
            values[at] = np.nan
        elif hasattr(cell, "__float__") and not isinstance(cell, complex | str):
            values[at] = float(cell)
        else:
            raise TypeError(
                f"{name} of shape {array.shape} holds {cell!r} at position {listing(at)}, but "
                "each argument must be a real number, not a string or other object; "
                "leave out text columns"
            )
    return values


def as_matrix(name: str, data: Data, ndim: int = 2) -> Array:
    """Convert a small array that must be finite, such as a mixing matrix."""
    values = as_numbers(name, data)
    if values.ndim != ndim or values.size == 0:
        raise ValueError(f"{name} has shape {values.shape}, but must have {ndim} non-empty axes")
    if not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"{name} has a NaN or an infinity at position {listing(at)}")
    return values


def stored_shape(data: Data) -> tuple[int, ...]:
    """Return the shape if the input knows it unread, so that a limit can be checked first."""
    return tuple(getattr(data, "shape", ()))
