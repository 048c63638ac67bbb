"""The check that new rows are of the kind that a fit was made with.

A variable in the wrong unit, or two columns that were swapped, move nearly every row of a batch far
from the fitted ones. New ground and single anomalies do not, so the batch is judged as a whole. It
may also be dead, if a failed export or instrument has left it blank or without variation.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.checks import listing
from .._base.types import Array, Integers, Mask
from .._base.warnings import DataWarning, is_silenced, warn
from .._transforms import NormalScores
from .attributes import FitAttributes, is_reduced, transform_of
from .shares import (
    variable_std,
)

MIN_ROWS, SAMPLE_ROWS = 3, 64
MIN_CONSTANT_ROWS = 10  # fewer rounded values may be equal by chance
FAR = 6  # standard deviations
FAR_RATIO = 150  # a batch's median is far off if it is so many times the fit's geometric mean
COLLAPSED = 0.05  # a variable has collapsed if no value reaches this share of its fitted mean


@dataclass(frozen=True)
class BatchCheck:
    """What a fit expects of each variable. It uses only what every release stored.

    A value is compared with the variable's mean, and with what the rest of its row predicts. The
    second test is far keener, but it misses errors in the components that a reduced fit leaves out.
    """

    names: list[str]
    mean: Array
    unmixing: Array
    varied: Mask  # which variables were not constant or left out
    of_sources: Array  # (r, p): turns a row of sources into the distances of the second test
    of_values: Array  # (p,): turns a centred row of values into the distances of the first test
    reduced: bool
    # The size below which each variable has collapsed: one row for batches without negative values,
    # and one for those with. It is None under logarithms, which show a collapse as a shift.
    least_sizes: Array | None

    @classmethod
    def of(cls, fit: FitAttributes) -> "BatchCheck":
        """Prepare the check. If an old model lacks the sources' scale, no value counts as far."""
        scores, std = np.zeros_like(fit.unmixing), np.zeros(len(fit.mean))
        if (covariance := _second_moments(fit)) is not None:
            scores = np.linalg.pinv(covariance, 1e-10, hermitian=True) @ fit.unmixing
            std = np.nan_to_num(variable_std(fit.mixing, covariance, fit._spread))
        lengths = np.sqrt(np.maximum(np.einsum("sj,sj->j", fit.unmixing, scores), 0))
        varied = np.abs(fit.mixing).any(axis=1) & np.isfinite(fit.mean)
        least_sizes = None
        if isinstance(transform := transform_of(fit), NormalScores):
            least_sizes = COLLAPSED * np.abs([transform.means()] * 2)
        elif transform.name is None:  # the mean of a variable with both signs may be 0
            level = np.abs(fit.mean) if fit.center else std
            least_sizes = COLLAPSED * np.array([level, np.maximum(level, std / 10)])
        of_sources, of_values = scores * _reciprocal(lengths), _reciprocal(std)
        known = fit.variable_names, fit.mean, fit.unmixing, varied
        return cls(*known, of_sources, of_values, is_reduced(fit), least_sizes)

    def warn_if_bad(self, given: Array, values: Array, sources: Array) -> None:
        """Judge rows by the values as given, those on the scale of the fit, and their sources."""
        if len(given) < MIN_ROWS or is_silenced():
            return
        rows: slice | Integers = slice(None, None, len(sources) // SAMPLE_ROWS + 1)
        if np.isnan(sources[rows, 0]).any():
            complete = np.flatnonzero(~np.isnan(sources[:, 0]))
            rows = complete[:: len(complete) // SAMPLE_ROWS + 1]
        sample = given[rows]
        finding: str | None = None
        if len(sample) == 0:
            finding = self._blank(given)
        elif len(sample) >= MIN_ROWS:
            centred = values[rows] - self.mean
            finding = (
                self._dead_or_collapsed(given, sample)
                or self._far(centred, sources[rows])
                or self._far_in_ratio(centred)
            )
        if finding:
            warn(finding, DataWarning)

    def _columns(self, which: Mask) -> str:
        names = [repr(self.names[j]) for j in np.flatnonzero(which)]
        return f"column{'s' * (len(names) > 1)} {listing(names, 6)}"

    def _blank(self, given: Array) -> str:
        empty = ~np.isfinite(given).any(axis=0) & np.isfinite(self.mean)
        cause = f": there is no value in {self._columns(empty)}" if empty.any() else ""
        return f"no row of X is complete, so none has components{cause}"

    def _dead_or_collapsed(self, given: Array, sample: Array) -> str | None:
        """Find variables that do not vary, or lie near 0 throughout."""
        if not any(each.any() for each in self._constant_and_small(sample)):
            return None  # which settles most batches without reading all their rows
        constant, small = self._constant_and_small(given)
        if self.varied.sum() > 1 and (constant == self.varied).all():
            return (
                f"all {len(given):,} rows of X hold the same values, so their components mean "
                "nothing; check where the batch came from"
            )
        if constant.any() and len(given) >= MIN_CONSTANT_ROWS:
            return (
                f"all {len(given):,} rows of X hold one value in {self._columns(constant)}, which "
                "varied in the fit. Unless that is a detection limit, their components may mean "
                "nothing; check where the batch came from"
            )
        if small.any():
            greatest = np.nanmax(np.abs(given[:, small]))
            return _unlike(f"{self._columns(small)}, with no value beyond {greatest:.2g}")
        return None

    def _constant_and_small(self, rows: Array) -> tuple[Mask, Mask]:
        low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
        small = np.zeros(len(low), bool)
        if self.least_sizes is not None:
            positive, signed = self.least_sizes
            small = np.maximum(-low, high) < np.where(low < 0, signed, positive)
        return (low == high) & self.varied, small & self.varied

    def _far(self, centred: Array, sources: Array) -> str | None:
        """Find a variable whose median lies many standard deviations from what the fit expects."""
        given_others = sources.dot(self.of_sources)
        if not (self.reduced or _may_be_far(given_others)):
            return None
        alone = centred * self.of_values
        for each in filter(_may_be_far, (alone, given_others)):
            distances = np.nan_to_num(each)  # of bands that the fit left out
            if (first := _farthest(distances)) is None:
                continue
            # A second variable is named if it stays far once the first is put right.
            links = np.eye(1, len(self.mean), first)[0]
            links = links if each is alone else self.unmixing[:, first] @ self.of_sources
            second = _farthest(distances - np.outer(distances[:, first], links / links[first]))
            size = np.median(np.abs(distances[:, first]))
            also = "" if second is None else f", and next to it {self.names[second]!r}"
            name = self.names[first]
            return _unlike(f"column {name!r}, typically {size:.2g} standard deviations off{also}")
        return None

    def _far_in_ratio(self, centred: Array) -> str | None:
        """Find a wrong unit in a variable whose logarithm varies too widely for `_far`."""
        limit = math.log(FAR_RATIO)
        if self.least_sizes is not None or not np.abs(centred).max() > limit:
            return None
        shifts = np.median(centred, axis=0)
        if abs(shift := shifts[j := np.abs(shifts).argmax()]) <= limit:
            return None
        ratio = f"{np.exp(abs(shift)):,.0f} times {'larger' if shift > 0 else 'smaller'}"
        return _unlike(f"column {self.names[j]!r}, typically {ratio} than in the fit")


def _second_moments(fit: FitAttributes) -> Array | None:
    """Return the sources' second moments about 0, or None if an old model cannot give them."""
    moments = fit._covariance if fit.center else None
    if moments is None and fit.whitening is None:
        moments = np.eye(len(fit.unmixing))
    elif moments is None and isinstance(fit.sources, np.ndarray):
        rows = fit.sources.reshape(-1, len(fit.unmixing))
        rows = rows[:: len(rows) // SAMPLE_ROWS**2 + 1]
        rows = rows[~np.isnan(rows[:, 0])]
        moments = rows.T @ rows / len(rows)
    return moments if moments is not None and np.isfinite(moments).all() else None


def _may_be_far(distances: Array) -> bool:
    """Rule out most batches quickly: a median can only be far if half the rows have a far cell."""
    return bool(2 * np.count_nonzero(np.abs(distances) > FAR) >= len(distances))


def _farthest(distances: Array) -> int | None:
    """Return the variable whose median distance is the greatest, if that is far."""
    medians = np.median(np.abs(distances), axis=0)
    return int(medians.argmax()) if medians.max() > FAR else None


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, np.inf)


def _unlike(cause: str) -> str:
    return (
        "most rows of X lie far beyond those that the fit was made with, so their components may "
        f"mean nothing. The likeliest cause is {cause}; check the units and the order of the "
        "columns"
    )
