"""The check that variables with gaps were measured often enough, and near enough to each other."""

import itertools

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import listing
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.tables import Table
from spbss_ext._points.survey import Survey
from spbss_ext._steps.whitening import MIN_ROWS_PER_VARIABLE

from ..fields.repeats import DistinctSites

MAX_VARIABLES = 64
NEAR = 9  # a site and those nearest to it
MIN_NEAR, FEW_NEAR = 3, 10
MIN_SHARE = 0.2  # of a variable's sites; fewer are only the border between two areas


def check_source_count(count: int, p: int) -> None:
    if count < p:
        raise ValueError("nan_policy='partial' needs independent columns; leave out one of those")


def check_counts(table: Table) -> None:
    """Refuse too many variables, and any that is constant, dependent or too rarely measured."""
    p, counts = table.values.shape[1], np.isfinite(table.values).sum(axis=0)
    if p > MAX_VARIABLES:
        raise ValueError(
            f"nan_policy='partial' takes at most {MAX_VARIABLES} variables, not {p}; leave some "
            "out, or use nan_policy='omit'"
        )
    j = counts.argmin()
    thin = f"column {table.column(j)} is measured in only {counts[j]} rows"
    if counts[j] < p + 3:
        raise ValueError(f"{thin}, too few to relate it to {p - 1} others; leave it out")
    if (flat := np.nanmax(table.values, axis=0) == np.nanmin(table.values, axis=0)).any():
        raise ValueError(f"column {table.column(flat.argmax())} is constant; leave it out")
    if counts[j] < MIN_ROWS_PER_VARIABLE * p:
        warn(f"{thin}, so its errors will be larger than predicted", DataWarning)
    _check_independent(table)


def _check_independent(table: Table) -> None:
    """Refuse columns that are linearly dependent in the complete rows, if those are enough."""
    rows = table.values[np.isfinite(table.values).all(axis=1)]
    if len(rows) <= 2 * rows.shape[1]:
        return
    rows = (rows - rows.mean(axis=0))[:, varying := np.ptp(rows, axis=0) > 0]
    if rows.shape[1] > 1:
        values, vectors = np.linalg.eigh(np.corrcoef(rows.T))
        if values[0] < 1e-10:
            names = listing(
                map(table.column, np.flatnonzero(varying)[np.abs(vectors[:, 0]) > 1e-3])
            )
            raise ValueError(
                f"columns {names} are linearly dependent, as parts with a constant sum are, which "
                "nan_policy='partial' cannot model; leave one out"
            )


def check_overlap(survey: Survey) -> None:
    """Refuse pairs of variables whose relation the distinct sites say nothing of."""
    sites, table = DistinctSites.of(survey.layout.points, survey.values), survey.table
    points, measured, threads = sites.points, np.isfinite(sites.values), survey.runtime.threads
    rows = core.NearestSites(points).nearest(points, min(NEAR, len(points)), threads)[0]
    nearby = np.logical_or.reduce([measured[column] for column in rows.T])
    together, near = (measured.T @ other.astype(float) for other in (measured, nearby))
    share = near / measured.sum(axis=0)[:, None]
    apart, thin = [], []
    for j, k in itertools.combinations(range(len(near)), 2):
        pair, count = f"{table.column(j)} and {table.column(k)}", min(near[j, k], near[k, j])
        border = together[j, k] == 0 and max(share[j, k], share[k, j]) < MIN_SHARE
        if count < MIN_NEAR or border:
            apart.append(pair)
        elif count < FEW_NEAR:
            thin.append(pair)
    if apart:
        raise ValueError(
            f"columns {listing(apart, 4)} are never, or hardly ever, measured at or near the same "
            "sites, so nothing says how they are related; leave out one of each pair, and model "
            "it apart"
        )
    if thin:
        warn(
            f"columns {listing(thin, 4)} are measured near each other at fewer than {FEW_NEAR} "
            "sites, so what one says of the other is uncertain",
            DataWarning,
        )
