"""The options `groups` and `time` decide which rows may pair with which.

The rows of one group at one time form a segment. The core searches each segment apart, and pairs it
with those that it is linked to: itself, or those one time lag away.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import EPS, Integers
from .._input.labels import Times

DAYS_A_MONTH = 30.436875
MONTH_SLACK = 4  # days by which monthly dates may stray from an even spacing


@dataclass(frozen=True, repr=False, eq=False)
class Segments:
    """A division of the rows into segments, numbered by group and then by time."""

    labels: Integers | None  # by row; None if there is one segment
    keys: Integers  # for each segment, in rising order: group * len(times) + the time's number
    times: NDArray[Any] | None = None  # the distinct times, ascending
    slack: float = 0

    @classmethod
    def of(cls, groups: Integers | None, times: Times | None = None) -> "Segments":
        if times is None:
            if groups is None:
                return cls(None, np.zeros(1, np.int64))
            keys, labels = np.unique(groups, return_inverse=True)
            return cls(labels, keys)
        distinct, codes = np.unique(times.values, return_inverse=True)
        slack = time_slack(times)
        if slack:  # times that differ by rounding error are one
            new = np.r_[True, np.diff(distinct) > slack]
            distinct, codes = distinct[new], (np.cumsum(new) - 1)[codes]
        if groups is not None:
            codes = groups * len(distinct) + codes
        keys, labels = np.unique(codes, return_inverse=True)
        return cls(labels, keys, distinct, slack)

    def links(self, lag: Any = None) -> Integers:
        """List for each segment those that lie `lag` earlier and later, or -1."""
        if not lag or self.times is None:
            return np.arange(len(self.keys))[:, None]
        later = later_times(self.times, lag, self.slack)
        group, moment = np.divmod(self.keys, len(self.times))
        forward = _find(self.keys, group * len(self.times) + later[moment], 0)
        forward[later[moment] < 0] = -1
        backward = np.full_like(forward, -1)
        backward[forward[forward >= 0]] = np.flatnonzero(forward >= 0)
        backward[backward == np.arange(len(backward))] = -1
        return np.column_stack([forward, backward])


def time_slack(times: Times) -> float:
    """Return the rounding error of a difference of two times."""
    if times.values.dtype.kind != "f":
        return 0
    return max(4 * EPS, 2 * times.eps) * float(np.abs(times.values).max())


def later_times(times: NDArray[Any], lag: Any, slack: float) -> Integers:
    """Return for each of the ascending times the position of that which is `lag` later, or -1."""
    dated = times.dtype.kind in "mM"
    if dated != isinstance(lag, np.timedelta64):
        remedy = "a time span such as 7d or np.timedelta64(7, 'D')" if dated else "a number"
        raise TypeError(f"time holds {times.dtype} values, so the lag {lag} must be {remedy}")
    if dated and _in_months(lag.dtype) and not _in_months(times.dtype):
        times, lag = _month_numbers(times, lag), lag.astype("m8[M]").astype(np.int64)
    elif (
        dated and times.dtype.kind == "m" and _in_months(times.dtype) and not _in_months(lag.dtype)
    ):
        raise ValueError(f"time counts months, so the lag {lag} must be in months too")
    elif times.dtype.kind == "i" and lag.is_integer():
        lag = int(lag) if lag < 2**62 else lag
    elif not dated and lag < 3 * slack:
        raise ValueError(
            f"time is stored to about {slack:.2g}, too coarse for the lag {lag:g}; store it as "
            "float64, or count it from its first value"
        )
    return _find(times, times + lag, slack)


def _in_months(dtype: np.dtype[Any]) -> bool:
    return np.datetime_data(dtype)[0] in ("M", "Y")


def _month_numbers(times: NDArray[Any], lag: np.timedelta64) -> Integers:
    """Number monthly dates, whichever day of the month and time zone they are given in."""
    months = (times - times[0]) / np.timedelta64(1, "D") / DAYS_A_MONTH
    numbers = np.round(months).astype(np.int64)
    uneven = np.abs(months - numbers).max() * DAYS_A_MONTH > MONTH_SLACK
    if uneven or (np.diff(numbers) == 0).any():
        raise ValueError(
            f"the lag {lag} has no fixed length, so it needs times that are whole months apart; "
            "give the lag in days, or round the times down to their month"
        )
    return numbers


def _find(ascending: NDArray[Any], wanted: NDArray[Any], slack: float) -> Integers:
    """Return the position of each wanted value, to within `slack`, or -1."""
    at = np.searchsorted(ascending, wanted - slack if slack else wanted)
    at = np.minimum(at, len(ascending) - 1)
    present = np.abs(ascending[at] - wanted) <= slack if slack else ascending[at] == wanted
    return np.where(present, at, -1)
