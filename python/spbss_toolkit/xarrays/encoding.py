"""The codes for no data, the valid range and the scale that xarray's attributes may declare."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array, Data, Mask

CODE_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")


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


def is_unsigned(attributes: dict[str, Any], dtype: Any) -> bool:
    """Say whether signed integers are declared to stand for unsigned ones."""
    declared, kind = str(attributes.get("_Unsigned")).lower(), np.dtype(dtype).kind
    if (declared, kind) == ("false", "u"):
        raise ValueError("unsigned integers have _Unsigned='false'; store them as signed ones")
    return (declared, kind) == ("true", "i")


def _wrap(attributes: dict[str, Any], dtype: Any) -> float:
    """Return what must be added to a negative number to give the unsigned one, or else 0."""
    return 256.0 ** np.dtype(dtype).itemsize if is_unsigned(attributes, dtype) else 0.0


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
