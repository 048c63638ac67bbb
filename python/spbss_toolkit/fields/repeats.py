"""Rows that share a site, and rows that are exact copies."""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.types import Array, Integers
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._segments import Segments
from spbss_ext._survey import Survey


def originals(*matrices: Array) -> Integers:
    """Return for each row the first that equals it in all the matrices."""
    first = np.arange(len(matrices[0]))
    # One sort of a number made from the first matrix settles most rows, and usually all.
    key = sum(column * np.sqrt(j + 2) for j, column in enumerate(matrices[0].T))
    order = np.argsort(key)
    tied = np.diff(np.take(key, order)) == 0
    if tied.any():
        rows = np.sort(order[np.r_[tied, False] | np.r_[False, tied]])
        whole = np.column_stack([matrix[rows] for matrix in matrices]) + 0.0
        whole[np.isnan(whole)] = np.inf  # a gap equals a gap
        _, earliest, kind = np.unique(whole, axis=0, return_index=True, return_inverse=True)
        first[rows] = rows[earliest[kind.ravel()]]
    return first


@dataclass(frozen=True)
class Merged:
    """Distinct sites, with the mean of the cells that were measured at each."""

    points: Array
    values: Array
    rows: Integers  # the first of each site
    shares: Array  # of the nugget, which the mean of several samples has less of

    @classmethod
    def of(cls, points: Array, values: Array) -> "Merged":
        """Exact copies of a row count once."""
        rows = np.arange(len(points))
        if (originals(points) == rows).all():
            return cls(points, values, rows, np.ones(len(rows)))
        rows = rows[originals(points, values) == rows]
        sites, first, site = np.unique(
            points[rows] + 0.0, axis=0, return_index=True, return_inverse=True
        )
        sums, counts = (
            np.column_stack([np.bincount(site.ravel(), column) for column in each.T])
            for each in (np.nan_to_num(values[rows]), np.isfinite(values[rows]))
        )
        counts = np.where(counts > 0, counts, np.nan)
        return cls(sites, sums / counts, rows[first], 1 / np.nanmin(counts, axis=1))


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
    first = first_copies(survey)
    if len(copies := np.flatnonzero(first != np.arange(survey.n))):
        warn(
            f"{len(copies)} rows are exact copies of others, such as {survey.row_name(copies[0])} "
            f"of {survey.row_name(first[copies[0]])}; {consequence}",
            DataWarning,
        )
