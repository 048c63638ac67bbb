"""The locations to predict at, with what the user knows there."""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array, Data, Integers, Mask, RowLabels
from spbss_ext._result import SBSSResult

from .covariates import Covariates, CovariateTable
from .known import Known, known_table


@dataclass(frozen=True)
class TargetData:
    """Embedded locations, with their rows of the design and the variables that are known there."""

    points: Array
    design: Array | None = None
    known: Known | None = None
    index: RowLabels = None  # which the rows of further arguments must not contradict

    def with_covariates(self, covariates: Data, coding: Covariates) -> "TargetData":
        """Add the design, whose rows are NaN where a covariate is missing."""
        if covariates is None:
            names = listing(coding.names or ["as in fit_field"])
            raise ValueError(f"the model needs covariates at each location: {names}")
        given = CovariateTable.of(covariates, len(self.points), "at", self.index, coding)
        design = coding.design(given)
        if np.isnan(design[:, 0]).all():
            given.table.complete_rows("every location lacks some covariate")
        return replace(self, design=design)

    def with_known(self, known: Data, fit: SBSSResult, *, censored: bool) -> "TargetData":
        table = known_table(known, fit.variable_names, len(self.points), self.index)
        return replace(self, known=Known.of(table, fit, censored=censored))

    def take(self, rows: Integers | Mask) -> "TargetData":
        design = None if self.design is None else self.design[rows]
        return TargetData(self.points[rows], design, self.known and self.known.take(rows))

    def drift(self, coefficients: Array) -> Array:
        """Multiply the design by coefficients, which may have further axes."""
        assert self.design is not None
        return np.einsum("ik,k...->i...", self.design, coefficients)
