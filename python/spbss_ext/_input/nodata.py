"""Undeclared codes for no data, or for a value below a detection limit, are looked for here.

A value such as -9999 would dominate every covariance. Since it may also be real, it only brings a
warning. A few thousand rows are searched, so that the check costs nothing on large data.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.backend import core
from .._base.checks import listing
from .._base.runtime import sorted_unique
from .._base.types import Array, Mask
from .._base.warnings import DataWarning, warn
from .tables import Table

CODES = (-99, -999, -9999, -99999, -999999, -999.25, -999.9, -999.99, -9999.9, -32768, -32767)
HUGE = 1e20
MAX_LIMITS = 8  # distinct negative values that can pass for detection limits

SAMPLE_ROWS = 2048


def matches(values: NDArray[Any], codes: Iterable[float]) -> Mask:
    """Return where the values equal a code, once that is rounded to their stored type."""
    equal = np.zeros(values.shape, bool)
    for code in codes:
        with np.errstate(over="ignore"):
            equal |= values == (values.dtype.type(code) if values.dtype.kind == "f" else code)
    return equal


@dataclass(frozen=True, repr=False, eq=False)
class SuspectedCodes:
    """Values that look like a code for no data or, if `limits`, like -x written for "<x"."""

    values: tuple[float, ...]
    limits: bool = False


def is_code(value: float) -> bool:
    """Say whether a number is a customary code, whether it was stored as float64 or float32."""
    if abs(value) > HUGE:
        return abs(value) < np.inf
    return value < max(CODES) + 1 and any(abs(value - code) < -1e-7 * code for code in CODES)


def find_codes(column: NDArray[Any]) -> SuspectedCodes | None:
    """Return the values of one variable that look like codes. Gaps are passed over."""
    values = column.astype(np.float64, copy=False)
    low, high = core.extremes(values) if values.size else (np.nan, np.nan)
    if np.isnan(low):
        return find_codes(finite) if len(finite := values[np.isfinite(values)]) else None
    for end in filter(is_code, (high, low)):
        others = values[values != end]
        count = len(values) - len(others)
        if abs(end) > HUGE:
            apart = len(others) == 0 or np.median(np.abs(others)) < 1e-6 * abs(end)
        else:  # a code lies well below the data, or is far commoner than its neighbours
            near = np.count_nonzero(others < 0.9 * end)
            apart = end == low and (not (others < end / 2).any() or count > 3 + 3 * near)
        if apart:
            return SuspectedCodes((end,))
    return _negative_limits(values) if low < 0 < high else None


def _negative_limits(values: NDArray[np.float64]) -> SuspectedCodes | None:
    """Find a few repeated negative values that stand apart from a column of positive ones."""
    if len(sorted_unique(values[:1000].clip(max=0))) > MAX_LIMITS + 1:  # which saves a long sort
        return None
    negative = values[values < 0]
    distinct = sorted_unique(negative)
    if len(distinct) > MAX_LIMITS or len(negative) < 3 * len(distinct):
        return None
    lowest, counts = (a[:10] for a in np.unique(values[values >= 0], return_counts=True))
    if len(lowest) < 3:
        return None
    # Limits are round numbers, or were before a change of unit, and little is measured below them.
    rounded = np.array([float(f"{value:.3g}") for value in distinct])
    below = np.count_nonzero((values > 0) & (values < -distinct[0]))
    if 2 * below > len(negative) and not np.isclose(rounded, distinct, 1e-6, 0).any():
        return None
    # Rounded values that merely cross zero are as near and as common as those just above it.
    near = lowest[0] - distinct[-1] < 1.5 * np.median(np.diff(lowest))
    if near and np.count_nonzero(negative == distinct[-1]) <= 5 + 4 * np.median(counts[:3]):
        return None
    return SuspectedCodes(tuple(distinct.tolist()), limits=True)


def screening_rows(table: Table, count: int = SAMPLE_ROWS) -> Array:
    """Return about `count` of the complete rows, and any whose extreme value is a code."""
    rows = table.cells
    step = len(rows) // count + 1
    if step == 1:
        return table.values
    # Steps of the golden ratio cannot fall in with the width of a raster, and miss its border.
    picks = (np.arange(count) * 0.6180339887498949 % 1 * len(rows)).astype(np.int64)
    ends = [(rows == end).argmax() // rows.shape[1] for end in table.extremes if is_code(end)]
    return table.values_at(sorted_unique(np.r_[picks, ends].astype(np.int64)))


def warn_of_codes(table: Table, remedy: str, *, limits: bool = True, noun: str = "column") -> None:
    """Warn of codes in complete rows and, with `limits`, of negative detection limits.

    In the remedy, "{codes}" stands for the values that were found.
    """
    if table.shape[0] == 0:
        return
    low, high = table.extremes
    reaches_codes = not (max(CODES) + 1 <= low and high <= HUGE)
    if not (reaches_codes or (limits and low < 0)):
        return
    columns = screening_rows(table).T.copy()
    lows = columns.min(axis=1)
    repeats = limits and np.count_nonzero(lowest := columns == lows[:, None]) > len(columns)
    if not (reaches_codes or repeats):
        return
    candidates = np.zeros(len(columns), bool)
    if reaches_codes:
        ends = zip(lows.tolist(), columns.max(axis=1).tolist(), strict=True)
        candidates[:] = [is_code(a) or is_code(b) for a, b in ends]
    if repeats:
        repeated = (lows < 0) & (np.count_nonzero(lowest, axis=1) > 1)
        if repeated.any():  # centred counts have a repeated negative value too
            with np.errstate(over="ignore", invalid="ignore"):
                candidates |= repeated & (np.abs(columns.mean(axis=1)) > 0.05 * columns.std(axis=1))
    suspects = {j: codes for j in candidates.nonzero()[0] if (codes := find_codes(columns[j]))}
    suspects = {j: codes for j, codes in suspects.items() if limits or not codes.limits}
    if suspects:
        values = dict.fromkeys(f"{v:.7g}" for codes in suspects.values() for v in codes.values)
        what = "a code for no data"
        if any(codes.limits for codes in suspects.values()):
            what += " or a detection limit"
        warn(
            f"{table.name} has {listing(values, 4)} in {noun} "
            f"{listing(map(table.column, suspects), 6)}, which looks like {what}; if so, "
            + remedy.replace("{codes}", ", ".join(values)),
            DataWarning,
        )
