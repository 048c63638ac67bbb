"""Arrays of any type become float64, with NaN where a cell is masked or declared missing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import listing
from .._base.runtime import sorted_unique
from .._base.types import EPS, Array, Data, Mask

# Objects that hold data without being arrays, by an attribute that gives them away.
CONTAINERS = {
    "obsm": "pass its .X as the data (with pca=50 if it is sparse), and .obsm['spatial'] as coords",
    "open_memmap": "pass its .open_memmap() or .load() to jd_sbss_grid",
    "read_masks": "pass its .read(masked=True) to jd_sbss_grid, with band_axis=0",
    "collect_schema": "pass its .collect()",
}
_ARRAY_MARKS = ("__array__", "__array_interface__", "__float__")

FLOAT32_EPS = float(np.finfo(np.float32).eps)
CODE_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")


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
    encoding = Encoding.of([data]) if is_xarray(data) else None
    return values if encoding is None else encoding.decode(values)[0]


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


@dataclass(frozen=True, repr=False, eq=False)
class Encoding:
    """What the attributes of xarray variables say about their stored numbers.

    They may declare codes for no data, a valid range, and a scale and offset. Each array here
    broadcasts against the values, which have the variables along their last axis.
    """

    codes: tuple[Array, ...]  # NaN where a variable has fewer codes than the others
    nan_is_code: Mask
    low: Array
    high: Array
    scale: Array
    offset: Array
    wrap: Array | None = None  # what makes a negative number the unsigned one that it stands for

    @classmethod
    def of(cls, variables: Sequence[Data]) -> "Encoding | None":
        """Read the attributes of xarray variables, as CF and rioxarray write them."""
        codes = [_codes(variable) for variable in variables]
        ranges = np.array([_valid_range(variable) for variable in variables])
        scale = _attribute(variables, "scale_factor", "scales", 1)
        offset = _attribute(variables, "add_offset", "offsets", 0)
        wrap = np.array([_wrap(variable.attrs, variable.dtype) for variable in variables])
        plain = (scale == 1).all() and not offset.any() and not wrap.any()
        if plain and not any(codes) and np.isinf(ranges).all():
            return None
        rounds = range(max(map(len, codes)))
        return cls(
            codes=tuple(np.array([(own[i:] or [np.nan])[0] for own in codes]) for i in rounds),
            nan_is_code=np.array([np.isnan(own).any() for own in codes]),
            low=ranges[:, 0],
            high=ranges[:, 1],
            scale=scale,
            offset=offset,
            wrap=wrap if wrap.any() else None,
        )

    @classmethod
    def of_scale(cls, scale: Array, offset: Array) -> "Encoding | None":
        """Return an encoding that only scales, or None if it would change nothing."""
        if (scale == 1).all() and not offset.any():
            return None
        return cls((), np.array(False), np.array(-np.inf), np.array(np.inf), scale, offset)

    def decode(self, stored: Array) -> tuple[Array, Mask]:
        """Return the true values with NaN for no data, and the cells declared to hold none."""
        if self.wrap is not None:
            stored = stored + (stored < 0) * self.wrap
        hidden = (stored < self.low) | (stored > self.high) | (np.isnan(stored) & self.nan_is_code)
        for code in self.codes:
            hidden |= stored == code
        values = np.where(hidden, np.nan, stored)
        values *= self.scale
        values += self.offset
        return values, hidden


def _numbers(value: Any) -> list[float]:
    """Return the numbers in an attribute, which may be absent, a scalar or a list."""
    items = np.ravel([] if value is None else value)
    return [float(item) for item in items if isinstance(item, int | float | np.number)]


def _wrap(attributes: dict[str, Any], dtype: Any) -> float:
    """Return 2^bits for signed integers that are declared to be unsigned, and else 0."""
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and np.dtype(dtype).kind == "i"
    return 256.0 ** np.dtype(dtype).itemsize if unsigned else 0.0


def _codes(variable: Data) -> list[float]:
    """Return the codes as the stored type holds them. xarray turns those it decodes into NaN."""
    codes = [code for key in CODE_KEYS for code in _numbers(variable.attrs.get(key))]
    codes = [code + _wrap(variable.attrs, variable.dtype) if code < 0 else code for code in codes]
    if variable.dtype.kind == "f":
        with np.errstate(over="ignore"):
            codes = np.array(codes).astype(variable.dtype).tolist()
        if any(variable.encoding.get(key) is not None for key in CODE_KEYS):
            codes.append(np.nan)
    return sorted_unique(codes).tolist()


def _valid_range(variable: Data) -> list[float]:
    """Return the valid range in the units of the values, which xarray may have unpacked.

    By the CF conventions, it is in stored units unless it is a float and they are integers.
    """
    attrs, packing = variable.attrs, variable.encoding
    ends = _numbers(attrs.get("valid_range"))
    if len(ends) != 2:
        ends = [*(_numbers(attrs.get("valid_min")) or [-np.inf])[:1]]
        ends += (_numbers(attrs.get("valid_max")) or [np.inf])[:1]
    if np.isinf(ends).all():
        return ends
    stored = np.dtype(packing.get("dtype", variable.dtype))
    given = (attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs)
    whole = stored.kind in "iu"
    unpacked = whole and np.asarray(next(given)).dtype.kind == "f"
    if not unpacked:
        wrap = _wrap({**packing, **attrs}, stored)
        ends = [end + wrap if -np.inf < end < 0 else end for end in ends]
    decoded = "scale_factor" in packing or "add_offset" in packing
    scale, offset = (
        (_numbers((packing if decoded else attrs).get(key)) or [default])[0]
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    if unpacked:
        ends = sorted((end - offset) / scale for end in ends)
    # A margin allows for the rounding of unpacked values.
    margins = [0.5, 0.5] if whole else [1e-6 * abs(end) if decoded else 0 for end in ends]
    ends = [ends[0] - margins[0], ends[1] + margins[1]]
    return sorted(end * scale + offset for end in ends) if decoded else ends


def _attribute(variables: Sequence[Data], key: str, by_band: str, default: float) -> Array:
    """Return an attribute of each variable, such as its scale.

    Under the key `by_band`, rioxarray lists one for each band of the file, of which the array may
    hold only some.
    """
    first = variables[0]
    if (
        len(variables) == 1
        and (each := _numbers(first.attrs.get(by_band)))
        and "band" in first.coords
    ):
        bands = first["band"]
        if bands.dtype.kind not in "iu" or bands.min() < 1 or bands.max() > len(each):
            raise ValueError(
                f"attrs[{by_band!r}] does not match the bands; apply it, and remove it"
            )
        picked = np.array(each)[bands.values - 1]
        return np.reshape(picked, [-1 if dim == "band" else 1 for dim in first.dims])
    return np.array([(_numbers(v.attrs.get(key)) or [default])[0] for v in variables], float)
