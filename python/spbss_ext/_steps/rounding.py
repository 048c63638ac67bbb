"""The rounding error of values that were written with few digits.

A column that was computed from others, and then rounded, differs from them by that error alone.
Whitening would amplify the error to a component, with huge weights in all the others.
"""

import numpy as np

from .._base.types import Array, Integers, Mask
from .._input.tables import Table
from .._sample import Sample

DIGITS = np.arange(9)
# If a column is derived from others, some combination of the standardised columns has a standard
# deviation below FAINT, which is also APART times smaller than that of any real combination.
FAINT, APART = 0.03, 5


def _is_whole(values: Array, digits: Integers) -> Mask:
    """Say, for each number of digits and each column, whether the values have no more decimals."""
    scaled = values * 10.0 ** digits[:, None, None]
    return np.all((np.abs(scaled - np.round(scaled)) < 1e-5) & (np.abs(scaled) < 1e10), axis=1)


def _digit_steps(values: Array) -> Array:
    """Return the step to which each cell seems rounded, or 0. That adds step² / 12 of variance."""
    magnitude = 10 ** np.floor(np.log10(np.where(values == 0, 1e-30, np.abs(values))))
    steps = np.zeros_like(values)
    for unit in (np.ones_like(values), magnitude):  # fixed decimals, then significant digits
        # A few rows are enough to rule out most numbers of digits.
        digits = DIGITS[_is_whole(values[:4] / unit[:4], DIGITS).any(axis=1)]
        fits = _is_whole(values / unit, digits)
        fits &= np.round(np.abs(values / unit).max(axis=0) * 10.0 ** digits[:, None]) != 0
        steps = np.maximum(steps, unit * (fits * 10.0 ** -digits[:, None]).max(axis=0, initial=0))
    return steps


def closure_rounding(table: Table, covariance: Array, size: Array) -> Array | None:
    """If the rows have a constant sum up to the digits given, return each column's error."""
    variance = covariance.sum()
    if len(size) < 2 or variance > 1e-3 * covariance.trace():
        return None
    noise = np.sqrt(np.mean(_digit_steps(table.values) ** 2, axis=0) / 12)
    noise = np.maximum(noise, 1e-7 * size)
    return noise if variance <= 4 * np.sum(noise**2) else None


def derived_directions(sample: Sample, directions: Array, deviations: Array) -> Mask:
    """Mark the combinations of the columns that vary only by the rounding of their digits.

    They may be at most half of all, and must be far fainter than the rest. A quiet scene in whole
    numbers also has many faint directions, but no gap parts them from the real ones.
    """
    ascending, metadata = np.sort(deviations), sample.metadata
    faint = ascending[: len(ascending) // 2]
    ends = faint[(faint < FAINT) & (APART * faint < ascending[1 : len(faint) + 1])]
    # Principal components have no digits, and a refit may have only the transformed values.
    if len(ends) == 0 or metadata.axes or (metadata.transform.name and not metadata.untransformed):
        return np.zeros(len(deviations), bool)
    values, transform = (metadata.untransformed or sample.preview).values, metadata.transform
    steps = _digit_steps(values)
    steps[:, steps.max(axis=0) > np.ptp(values, axis=0)] = 0  # all are merely near a round number
    errors = steps * transform.slopes(values)
    noise = np.sqrt(transform.from_basis(directions) ** 2 @ np.mean(errors**2, axis=0) / 12)
    explained = ends[ends < deviations[deviations > 2 * noise].min(initial=np.inf)]
    return np.asarray(deviations <= explained.max(initial=-1))
