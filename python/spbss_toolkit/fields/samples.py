"""The class `Samples`: all that is known of the samples before a model is fitted to them."""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.types import Array, Integers
from spbss_ext._input.tables import Table
from spbss_ext._survey import Survey

from .lines import find_lines
from .repeats import first_copies


@dataclass(frozen=True)
class Samples:
    """Complete data are the case with no NaN, no column in the design, no lines and no bounds."""

    survey: Survey  # the sites and their cells, with NaN at a gap
    design: Array  # (n, k): the mean is a constant, plus a combination of these columns
    lines: Integers | None  # the drillhole or flight line of each row
    bounds: Array | None  # (n, p, 2): the range of each cell, which is wide if it is censored

    @classmethod
    def of(
        cls, survey: Survey, design: Array | None = None, bounds: Array | None = None
    ) -> "Samples":
        design = np.empty((survey.n, 0)) if design is None else design
        return cls(survey, design, find_lines(survey.layout.points, survey.runtime.threads), bounds)

    @property
    def values(self) -> Array:
        return self.survey.values

    @property
    def gapped(self) -> bool:
        return self.survey.table.complete_rows(None) is not None

    def holding(self, values: Array) -> "Samples":
        """Return the samples with other, exact values of the same variables."""
        table = Table(self.survey.table.name, values, columns=self.survey.table.columns)
        return replace(self, survey=replace(self.survey, table=table), bounds=None)

    def with_values(self, values: Array) -> "Samples":
        """Return other variables at the same sites, such as the sources."""
        return replace(self, survey=self.survey.with_values(values), bounds=None)

    def take(self, rows: Integers) -> "Samples":
        lines = None if self.lines is None else self.lines[rows]
        bounds = None if self.bounds is None else self.bounds[rows]
        return Samples(self.survey.take(rows), self.design[rows], lines, bounds)

    @property
    def columns(self) -> Array:
        """The values, and beside them the design."""
        return np.c_[self.values, self.design] if self.design.size else self.values

    def without_copies(self) -> "Samples":
        """Drop the rows that repeat an earlier one, from which a model would infer no nugget."""
        first = first_copies(self.survey.with_values(self.columns)) == np.arange(self.survey.n)
        return self if first.all() else self.take(np.flatnonzero(first))
