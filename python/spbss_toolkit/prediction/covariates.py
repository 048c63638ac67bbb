"""The option `covariates`: columns of numbers or factors become the columns of a design matrix.

A number gives one column. A factor gives an indicator for each level but its first. The columns are
standardised by the samples, so that the design is well-conditioned in any units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array, Data, Mask, RowLabels
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.arrays import as_numbers, is_lazy_frame, unwrap
from spbss_ext._input.checked import TO_NAN
from spbss_ext._input.labels import as_labels
from spbss_ext._input.nodata import warn_of_codes
from spbss_ext._input.tables import (
    Table,
    check_aligned,
    column_at,
    column_names,
    find_columns,
    row_labels,
)

COLLINEAR = 1e-6  # the share of a standardised column that the earlier ones leave unexplained
MAX_COLUMNS = 200
MAX_LISTED = 8  # variables in the printed drift
FAR_OUTSIDE = 3  # times the width of the samples' range
SPARE_ROWS = 5  # beyond the coefficients, for the covariance models

Levels = tuple[str, ...] | None  # of a factor, and None for a number


def named_columns(name: str, data: Data) -> tuple[tuple[str, ...] | None, list[Data]]:
    """Return the headings, if any, and the columns as they are stored, each in its own type."""
    if is_lazy_frame(data):
        data = data.compute()
    if (names := column_names(data)) is not None and not isinstance(data, Table):
        return names, [column_at(data, names, j) for j in range(len(names))]
    if isinstance(data, Table):
        return names, list(data.values.T)
    if (ndim := unwrap(name, data).ndim) not in (1, 2):
        raise ValueError(f"{name} has shape {np.shape(data)}, but needs a row for each location")
    if ndim == 1:
        heading = getattr(data, "name", None)
        return (heading,) if heading and isinstance(heading, str) else None, [data]
    mixed = isinstance(data, list | tuple)  # NumPy would turn numbers beside text into text
    return None, list((np.array(data, object) if mixed else unwrap(name, data)).T)


def _is_factor(column: Data) -> bool:
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    values = np.asarray(unwrap("covariates", column))
    has_text = values.dtype == object and any(isinstance(cell, str) for cell in values.ravel())
    return (
        kind.startswith(("categor", "enum", "dictionary")) or values.dtype.kind in "UST" or has_text
    )


def _level(label: object) -> str:
    """Name a factor's level, so that 2 and 2.0 are the same one."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return f"{label:.0f}" if whole else str(label)


@dataclass(frozen=True)
class CovariateTable:
    """The covariates as numbers, with NaN where one is missing. A factor's are codes."""

    table: Table
    levels: tuple[Levels, ...]

    @classmethod
    def of(
        cls, data: Data, n: int, owner: str, index: RowLabels, like: "Covariates | None" = None
    ) -> "CovariateTable":
        """Convert a row for each of the n rows of `owner`, with the columns of any earlier fit."""
        names, columns = named_columns("covariates", data)
        if like and like.names and names:
            columns = [columns[j] for j in find_columns("covariates", names, like.names)]
        if len(columns) == 0 or (like and len(columns) != len(like.levels)):
            need = f"the fit has {len(like.levels)}" if like else "needs at least one"
            raise ValueError(f"covariates has {len(columns)} columns, but {need}")
        names = like.names if like else names
        values, levels = np.empty((n, len(columns))), list[Levels]()
        for j, column in enumerate(columns):
            if (shape := unwrap("covariates", column).shape) != (n,):
                raise ValueError(
                    f"covariates has a column of shape {shape}, but needs one entry for each of "
                    f"the {n} rows of {owner}"
                )
            check_aligned("covariates", row_labels(column), owner, index)
            if like.levels[j] is not None if like else _is_factor(column):
                codes, labels = as_labels("covariates", column, n)
                values[:, j] = np.where(codes < 0, np.nan, codes)
                levels.append(tuple(map(_level, labels)))
            else:
                heading = repr(names[j]) if names else j
                values[:, j] = as_numbers(f"column {heading} of covariates", column)
                levels.append(None)
        table = Table("covariates", values, columns=names, index=index)
        return cls(table, tuple(levels))

    def take(self, rows: Mask | None) -> "CovariateTable":
        return self if rows is None else replace(self, table=self.table.take(rows))

    def levels_in_use(self, j: int) -> list[str]:
        codes = self.table.values[:, j]
        labels = self.levels[j] or ()
        return sorted({labels[int(code)] for code in sorted_unique(codes[np.isfinite(codes)])})


@dataclass(frozen=True)
class Covariates:
    """How a field model turns covariates into its design."""

    names: tuple[str, ...] | None
    levels: tuple[Levels, ...]
    centre: Array  # of each column of the design
    scale: Array

    @classmethod
    def of(cls, given: CovariateTable, measured: Table | None) -> "Covariates":
        """Learn the coding from complete rows, and refuse a design that cannot be fitted.

        If the variables have gaps, the cells that are `measured` must do for each of them.
        """
        table, n = given.table, len(given.table.values)
        warn_of_codes(table, TO_NAN, limits=False)
        levels = tuple(
            None if labels is None else tuple(given.levels_in_use(j))
            for j, labels in enumerate(given.levels)
        )
        widths = [1 if labels is None else len(labels) - 1 for labels in levels]
        if sum(widths) > min(MAX_COLUMNS, n - SPARE_ROWS):
            j = int(np.argmax(widths))
            cause = f": column {table.column(j)} is a factor with {widths[j] + 1} levels"
            raise ValueError(
                f"covariates need {sum(widths)} coefficients, too many for {n} rows (at most "
                f"{MAX_COLUMNS}){cause if widths[j] > 1 else ''}; use fewer columns or levels"
            )
        if (constant := (np.ptp(table.values, axis=0) == 0) | (np.array(widths) == 0)).any():
            raise ValueError(
                f"column {table.column(constant.argmax())} of covariates is constant; leave it "
                "out, since the mean is estimated anyway"
            )
        raw = cls(table.columns, levels, np.zeros(sum(widths)), np.ones(sum(widths)))
        design = raw.design(given)
        coding = replace(raw, centre=design.mean(axis=0), scale=design.std(axis=0))
        design = (design - coding.centre) / coding.scale
        coding._check_rank(design, "")
        for j, column in enumerate(() if measured is None else np.isfinite(measured.values).T):
            assert measured is not None
            coding._check_rank(design[column], f" where {measured.column(j)} is measured")
        return coding

    def terms(self) -> list[str]:
        """Name the columns of the design."""
        names = self.names or [f"covariate {j}" for j in range(len(self.levels))]
        return [
            term
            for name, labels in zip(names, self.levels, strict=True)
            for term in ([name] if labels is None else [f"{name}={text}" for text in labels[1:]])
        ]

    def _check_rank(self, design: Array, where: str) -> None:
        full = np.c_[design, np.ones(len(design))] / np.sqrt(len(design))
        values, vectors = np.linalg.eigh(full.T @ full)
        if values[0] < COLLINEAR**2:
            pairs = zip(self.terms(), vectors[:-1, 0], strict=True)
            terms = listing(repr(term) for term, weight in pairs if abs(weight) > 1e-3)
            raise ValueError(
                f"the covariates {terms} are collinear or constant{where}, so their effects cannot "
                "be told apart; leave one out, or merge levels"
            )

    def design(self, given: CovariateTable) -> Array:
        """Return the design, whose rows are NaN where a covariate is missing."""
        columns: list[Any] = []
        for j, (column, labels) in enumerate(zip(given.table.values.T, self.levels, strict=True)):
            columns += [column] if labels is None else self._indicators(given, j, labels)
        design = (np.column_stack(columns) - self.centre) / self.scale
        design[~np.isfinite(given.table.values).all(axis=1)] = np.nan
        return design

    def _indicators(self, given: CovariateTable, j: int, labels: Sequence[str]) -> list[Mask]:
        codes, own = given.table.values[:, j], np.array(given.levels[j] or (), object)
        if unseen := [text for text in given.levels_in_use(j) if text not in labels]:
            row = np.isin(codes, np.flatnonzero(own == unseen[0])).argmax()
            raise ValueError(
                f"covariates has the level {unseen[0]!r} at {given.table.cell(int(row), j)}, but "
                f"the samples have only {listing(map(repr, labels))}; give such locations one of "
                "those, or a missing value to leave them blank"
            )
        return [np.isin(codes, np.flatnonzero(own == text)) for text in labels[1:]]

    def warn_of_extrapolation(self, design: Array, samples: Array) -> None:
        """Warn of targets whose covariates lie far outside the range of the samples'."""
        low, high = samples.min(axis=0), samples.max(axis=0)
        far = np.abs(design - (low + high) / 2) > (FAR_OUTSIDE + 0.5) * (high - low)
        if far.any():
            j = far.any(axis=0).argmax()
            value, least, greatest = (
                x * self.scale[j] + self.centre[j]
                for x in (design[far[:, j].argmax(), j], low[j], high[j])
            )
            warn(
                f"at {far[:, j].sum():,} locations the covariate {self.terms()[j]!r} has values "
                f"such as {value:.4g}, far outside the samples' {least:.4g} to {greatest:.4g}, so "
                "the drift is extrapolated; check its units and codes for no data",
                DataWarning,
            )


@dataclass(frozen=True)
class Drift:
    """The part of the variables that follows the covariates, on the scale of the fit."""

    design: Array  # (n, k), at the samples
    coefficients: Array  # (k, p)
    errors: Array  # (k, r, sets), of the sources' coefficients, as in a `Regression`

    def table(self, covariates: Covariates, names: Sequence[str]) -> list[str]:
        """List the effect of a unit of each covariate on the first few variables."""
        terms = covariates.terms()
        width = max(map(len, ["drift", *terms]))
        rows = zip(
            terms, self.coefficients[:, :MAX_LISTED] / covariates.scale[:, None], strict=True
        )
        return [
            "drift".ljust(width) + "".join(f" {name:>10}" for name in names[:MAX_LISTED]),
            *(term.ljust(width) + "".join(f" {x:>10.4g}" for x in row) for term, row in rows),
        ]
