"""The class `TrainingData`: all that is known of the samples before a model is fitted to them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array, Integers
from spbss_ext._input.tables import Table
from spbss_ext._points.survey import Survey

from .lines import find_lines
from .neighbors import snapped
from .repeats import first_copies, originals, site_means
from .vecchia import Ordering

FEW_INCOMPLETE = 0.02  # as a share of the rows


@dataclass(frozen=True)
class TrainingData:
    """A survey with its covariates, its drillholes and its censored cells, if it has any."""

    survey: Survey  # the sites and their cells, with NaN at a gap
    design: Array  # (n, k): the mean is a constant, plus a combination of these columns
    lines: Integers | None  # the drillhole or flight line of each row
    bounds: Array | None  # (n, p, 2): the range of each cell, which is wide if it is censored

    @classmethod
    def of(
        cls, survey: Survey, design: Array | None = None, bounds: Array | None = None
    ) -> "TrainingData":
        design = np.empty((survey.n, 0)) if design is None else design
        return cls(survey, design, find_lines(survey.layout.points, survey.runtime.threads), bounds)

    @property
    def values(self) -> Array:
        return self.survey.values

    @property
    def gapped(self) -> bool:
        return self.survey.table.complete_rows(None) is not None

    def holding(self, values: Array) -> "TrainingData":
        """Return the samples with other, exact values of the same variables."""
        table = Table(self.survey.table.name, values, columns=self.survey.table.columns)
        return replace(self, survey=replace(self.survey, table=table), bounds=None)

    def with_values(self, values: Array) -> "TrainingData":
        """Return other variables at the same sites, such as the sources."""
        return replace(self, survey=self.survey.with_values(values), bounds=None)

    def take(self, rows: Integers) -> "TrainingData":
        lines = None if self.lines is None else self.lines[rows]
        bounds = None if self.bounds is None else self.bounds[rows]
        return TrainingData(self.survey.take(rows), self.design[rows], lines, bounds)

    @property
    def columns(self) -> Array:
        """The values, and beside them the design."""
        return np.c_[self.values, self.design] if self.design.size else self.values

    def rows_to_fit(self) -> "TrainingData":
        """Return the complete rows if they are nearly all, and else the samples themselves.

        The others would then add little to an estimate, and much to its cost. Rows that give
        different variables at one site count as one row.
        """
        if not self.gapped:
            return self
        first = originals(self.survey.layout.points, self.design)
        site = np.unique(first, return_inverse=True)[1]
        means, counts = site_means(self.values, site)
        joined = ((counts > 1).sum(axis=1) == 0)[site]
        rows = self.holding(np.where(joined[:, None], means[site], self.values))
        counted = ~joined | (first == np.arange(len(first)))
        complete = counted & np.isfinite(rows.values).all(axis=1)
        columns, n = rows.columns[complete], counted.sum()
        if n - len(columns) > math.ceil(FEW_INCOMPLETE * n) or not _vary_independently(columns):
            return self
        return replace(rows.take(np.flatnonzero(complete)), survey=rows.survey.without(~complete))

    def ordered(self) -> tuple[Ordering, Integers]:
        """Return an ordering of the rows, and the row at each position.

        Exact copies are left out, since a model would infer from them that there is no nugget. The
        rows of one site go by their distance from the means, so that their order has no say.
        """
        rows, layout = np.arange(self.survey.n), self.survey.layout
        if (originals(layout.points) != rows).any():
            rows = sorted_unique(first_copies(self.survey.with_values(self.columns)))
            squares = (self.values - np.nanmean(self.values, axis=0)) ** 2
            sizes = np.nansum(squares / (np.nanmean(squares, axis=0) + 1e-300), axis=1)
            layout = layout.take(rows := rows[np.argsort(sizes[rows], kind="stable")])
        ordering = Ordering(layout, snapped(layout.points))
        return ordering, rows[ordering.rows]

    def in_order(self) -> "TrainingData":
        return self.take(self.ordered()[1])


def _vary_independently(columns: Array) -> bool:
    """Say whether some rows show every variable and every level of a factor."""
    n, p = columns.shape
    if n <= 2 * p or not np.ptp(columns, axis=0).all():
        return False
    return bool(np.linalg.matrix_rank((columns - columns.mean(axis=0)) / columns.std(axis=0)) == p)
