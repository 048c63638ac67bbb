"""Arguments with one entry for each row, such as `groups` and `time`, are converted here."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import EPS, Data, Integers, Mask
from .arrays import as_numbers, is_missing, is_xarray, precision_of, unwrap


def _column(name: str, data: Data, n: int) -> tuple[NDArray[Any], Mask]:
    """Return the n entries as they are stored, and which of them are masked."""
    stored = unwrap(name, data)
    if stored.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"{name} has shape {stored.shape}, but needs one entry for each of {n} rows"
        )
    values = np.asarray(stored).ravel()
    hidden = np.zeros(n, bool) if type(stored) is np.ndarray else np.ma.getmaskarray(stored).ravel()
    if is_xarray(data) and values.dtype.kind in "iuf":
        hidden = np.isnan(as_numbers(name, data)).ravel()
    return values, hidden


def as_labels(name: str, data: Data, n: int) -> tuple[Integers, list[Any]]:
    """Return a code for each row, -1 where the label is missing, and the label of each code."""
    values, hidden = _column(name, data, n)
    if values.dtype == object:
        seen: dict[Any, int] = {}
        each = (-1 if is_missing(v) else seen.setdefault(v, len(seen)) for v in values)
        codes = np.fromiter(each, np.int64, n)
        labels = list(seen)
    else:
        unique, inverse = np.unique(values, return_inverse=True)
        codes = np.where(values != values, -1, inverse)
        labels = unique.tolist()
    return np.where(hidden, -1, codes), labels


@dataclass(frozen=True, repr=False, eq=False)
class Times:
    """The time of each row, in a type that keeps differences exact where the input's did."""

    values: NDArray[Any]  # float64, int64, or NumPy datetimes or time spans
    eps: float = EPS  # the relative precision that floats were stored with

    def __getitem__(self, rows: Any) -> "Times":
        return replace(self, values=self.values[rows])


def as_times(data: Data, n: int) -> tuple[Times, Mask]:
    """Return the times, and which of them are known."""
    dtype = getattr(data, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        data = (data.dt if hasattr(data, "dt") else data).tz_convert(None)
    elif str(dtype).startswith("period"):
        data = (data.dt if hasattr(data, "dt") else data).to_timestamp()
    values, hidden = _column("time", data, n)
    eps = EPS
    if values.dtype == object and any(isinstance(v, datetime.date) for v in values):
        values = np.array([_naive(v) for v in values], dtype="datetime64[us]")
    if values.dtype.kind in "iu":
        values = values.astype(np.int64)
    elif values.dtype.kind not in "mM":
        stored = max(precision_of(data), precision_of(values))
        values = as_numbers("time", values)
        known = values[np.isfinite(values)]
        exact = (known == np.round(known)).all() and (np.abs(known) * stored <= 2).all()
        eps = EPS if exact else stored
    return Times(values, eps), np.isfinite(values) & ~hidden


def _naive(moment: Any) -> datetime.date | None:
    """Return a moment in UTC without its zone, which NumPy cannot hold."""
    if is_missing(moment):
        return None
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.timezone.utc).replace(tzinfo=None)
