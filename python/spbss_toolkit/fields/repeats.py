"""Rows that repeat others: exact copies, samples at one site, and close ones that conflict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.types import Array, Ids, Integers, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._points.segments import Segments
from spbss_ext._points.survey import Survey

from .matern import Matern, stretch_of

MANY_DEVIATIONS = 8  # of the model, or of the data's usual disagreement with it
CLOSE = 0.01  # a pair's variogram, as a share of that at the usual spacing
CANDIDATES = 2000


def originals(*matrices: Array) -> Integers:
    """Return for each row the first that equals it in all the matrices."""
    first = np.arange(len(matrices[0]))
    # One sort of a number made from the first matrix settles most rows, and usually all.
    key = sum(column * np.sqrt(j + 2) for j, column in enumerate(matrices[0].T))
    tied = np.diff(np.sort(key)) == 0
    if tied.any():
        order = np.argsort(key)
        rows = np.sort(order[np.r_[tied, False] | np.r_[False, tied]])
        whole = np.column_stack([matrix[rows] for matrix in matrices]) + 0.0
        whole[np.isnan(whole)] = np.inf  # a gap equals a gap
        _, earliest, kind = np.unique(whole, axis=0, return_index=True, return_inverse=True)
        first[rows] = rows[earliest[kind.ravel()]]
    return first


@dataclass(frozen=True)
class DistinctSites:
    """Distinct sites, with the mean of the cells that were measured at each."""

    points: Array
    values: Array
    rows: Integers  # the first of each site
    nugget_shares: Array  # the mean of k samples has 1 / k of the nugget
    members: tuple[Integers, Integers] | None = None  # the rows that count, and their sites

    @classmethod
    def of(cls, points: Array, values: Array) -> "DistinctSites":
        """Exact copies of a row count once."""
        rows = np.arange(len(points))
        if (originals(points) == rows).all():
            return cls(points, values, rows, np.ones(len(rows)))
        rows = rows[originals(points, values) == rows]
        sites, first, site = np.unique(
            points[rows] + 0.0, axis=0, return_index=True, return_inverse=True
        )
        means, counts = site_means(values[rows], site.ravel())
        return cls(sites, means, rows[first], 1 / np.nanmin(counts, axis=1), (rows, site.ravel()))

    def merged(self, values: Array) -> Array:
        """Average other values of the same rows, which may have further axes, at each site."""
        if self.members is None:
            return values
        rows, site = self.members
        means = site_means(values[rows].reshape(len(rows), -1), site)[0]
        return means.reshape(-1, *values.shape[1:])


def site_means(values: Array, site: Integers) -> tuple[Array, Array]:
    """Return the mean and the number of each site's measured cells, or NaN if it has none."""
    sums, counts = (
        np.column_stack([np.bincount(site, column) for column in cells.T])
        for cells in (np.nan_to_num(values), np.isfinite(values))
    )
    divisors = np.where(counts > 0, counts, np.nan)
    return sums / divisors, divisors


def first_copies(survey: Survey) -> Integers:
    """Return for each row the first that has its site, group, time and values."""
    sites, values = survey.layout, survey.values
    segments = Segments.of(sites.groups, sites.times).labels
    return originals(sites.points, values, *([] if segments is None else [segments[:, None] * 1.0]))


def without_copies(survey: Survey) -> Survey:
    """Drop the rows that repeat an earlier one. A model would conclude that there is no nugget."""
    distinct = first_copies(survey) == np.arange(survey.n)
    return (
        survey
        if distinct.all()
        else replace(survey.take(np.flatnonzero(distinct)), runtime=survey.runtime)
    )


def point_out_copies(survey: Survey, consequence: str) -> None:
    """Warn if some rows are exact copies, and say what `consequence` that has for the caller."""
    first = first_copies(survey)
    if len(copies := np.flatnonzero(first != np.arange(survey.n))):
        warn(
            f"{len(copies)} rows are exact copies of others, such as {survey.row_name(copies[0])} "
            f"of {survey.row_name(first[copies[0]])}; {consequence}",
            DataWarning,
        )


def worst_conflict(
    models: Sequence[Matern],
    points: Array,
    values: Array,
    *,
    nearest: Ids,
    distances: Array,
    spacing: float,
    nuggets: Array,
    predicted: Array,
    used: Mask,
) -> tuple[int, int, int] | None:
    """Return two close sites and a column whose values mislead the prediction, or None.

    Under a smooth model, kriging reads the difference of two close samples as a gradient, and
    carries it far beyond them. The model gives that difference the variance 2 gamma(h), where gamma
    is the variogram. A pair conflicts if it is many standard deviations out, and either is very
    close or the `predicted` values overshoot the range of the samples.

    Each site has its `nearest` other one at `distances`, and for each column its own `nuggets`.
    `spacing` is the usual distance between neighbours. Only the `used` columns are checked.
    """
    n = len(distances)
    sample = np.arange(0, n, n // CANDIDATES + 1)
    sites = np.r_[sample, np.argpartition(distances, min(CANDIDATES, n - 1))[:CANDIDATES]]
    others = nearest[sites]
    lags = points[sites] - points[others]
    for j, model in enumerate(models):
        if not used[j] or model.shape <= 0.5 or model.partial_sill == 0:  # those are not smooth
            continue
        own = (nuggets[sites, j] + nuggets[others, j]) / 2
        h = np.linalg.norm(lags @ stretch_of(model, lags.shape[1]).T, axis=1)
        variogram = own + np.maximum(model.partial_sill - model(h), 1e-11 * model.partial_sill)
        z_scores = np.abs(values[sites, j] - values[others, j]) / np.sqrt(2 * variogram)
        low, high = values[:, j].min(), values[:, j].max()
        overshoots = np.abs(predicted[:, j] - (low + high) / 2).max() > high - low
        typical = np.median(z_scores[: len(sample)]) / 0.6745  # a robust standard deviation
        if not overshoots:
            z_scores[variogram > CLOSE * (model.variance - float(model(spacing)))] = 0
        limit = MANY_DEVIATIONS * (min(typical, 1) if overshoots else max(typical, 1))
        if z_scores.max() > limit:
            worst = z_scores.argmax()
            return int(sites[worst]), int(others[worst]), j
    return None
