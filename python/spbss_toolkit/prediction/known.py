"""The option `known`: variables that were measured at the targets improve the others there.

Kriging gives each target's scores a normal distribution, with the mean m and the covariance C.
Learning that score j has the mean m_j + d and the variance v changes that to

    m + g d    and    C - g g' (C_jj - v),    with the gain g = C[:, j] / C_jj.

An exact value has v = 0. A censored one gives the moments of a truncated normal distribution. The
known variables are taken in turn, and each target uses only its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array, Data, Integers, Mask, RowLabels
from spbss_ext._input.arrays import as_numbers
from spbss_ext._input.checked import TO_NAN
from spbss_ext._input.nodata import warn_of_codes
from spbss_ext._input.tables import Table, check_aligned, row_labels
from spbss_ext._result import SBSSResult, transform_of
from spbss_ext._transforms import Composition, NormalScores, Transform

from .covariates import named_columns
from .ties import score_bounds, truncated_moments

CERTAIN = 1e-10  # a variance this far below the variable's own is rounding error


def check_transform(transform: Transform) -> None:
    if isinstance(transform, Composition):
        raise ValueError(
            "some parts alone have no log-ratios, so known cannot go with transform='ilr'; use "
            "transform='log'"
        )


def variable_positions(given: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return which variables these headings of `known` name."""
    if unknown := [repr(name) for name in given if name not in names]:
        raise ValueError(
            f"known names {listing(unknown)}, but the variables are {listing(names)}; pass only "
            "columns of those"
        )
    if len(set(given)) < len(given) or any(names.count(name) > 1 for name in given):
        raise ValueError("known has several columns of one name, or X has; rename them")
    return [names.index(name) for name in given]


def known_table(known: Data, names: Sequence[str], m: int, index: RowLabels) -> Table:
    """Convert the argument to a column for each variable, with NaN where it is unknown."""
    given, columns = named_columns("known", known)
    if given is None or (given == tuple(map(str, range(len(names)))) and given[0] not in names):
        if len(columns) != len(names):
            raise ValueError(
                f"known has {len(columns)} columns without names; name them, or give all "
                f"{len(names)} variables with NaN where they are unknown"
            )
        positions = list(range(len(names)))
    else:
        positions = variable_positions(given, names)
    table = Table("known", np.full((m, len(names)), np.nan), columns=tuple(names), index=index)
    for j, column in zip(positions, columns, strict=True):
        if (values := as_numbers(f"column {names[j]!r} of known", column)).shape != (m,):
            raise ValueError(
                f"known has a column of shape {values.shape}, but needs one entry for each of the "
                f"{m} rows of at"
            )
        check_aligned("known", row_labels(column), "at", index)
        if np.isinf(values).any():
            cell = table.cell(int(np.isinf(values).argmax()), j)
            raise ValueError(f"known has an infinity at {cell}; write NaN for what is unknown")
        table.values[:, j] = values
        if (measured := np.isfinite(values)).any():
            warn_of_codes(table.pick([j]).take(measured), TO_NAN, limits=False)
    return table


@dataclass(frozen=True)
class Update:
    """What one known variable does at the `rows` where it is still uncertain."""

    column: int
    rows: Integers
    gain: Array  # (rows, p)
    mean: Array  # of its score, before the update
    std: Array


@dataclass(frozen=True)
class Known:
    """The (m, p) values at the targets, and the range of each one's score. Others are NaN."""

    values: Array
    lows: Array
    highs: Array
    floors: Array  # (p,), the variances up to which a score is certain already, as at a sample

    @classmethod
    def of(cls, table: Table, fit: SBSSResult, *, censored: bool) -> "Known":
        """Find the scores. Those of tied values are ranges, if the model's ties are `censored`."""
        check_transform(transform := transform_of(fit))
        values = table.values
        if isinstance(transform, NormalScores):  # a rank says no more than "beyond all samples"
            table = replace(table, cells=np.clip(values, *transform.sample_range()))
        scores = transform.forward(table)
        bounds = score_bounds(transform, scores) if censored else (scores, scores)
        return cls(values, *bounds, CERTAIN * np.sum(fit.mixing**2, axis=1))

    def take(self, rows: Integers | Mask | slice) -> "Known":
        return Known(self.values[rows], self.lows[rows], self.highs[rows], self.floors)

    def condition(self, mean: Array, covariance: Array) -> list[Update]:
        """Change the moments of the scores in place, and return the steps that did so."""
        updates = []
        for j in np.flatnonzero(np.isfinite(self.values).any(axis=0)).tolist():
            uncertain = covariance[:, j, j] > self.floors[j]
            rows = np.flatnonzero(np.isfinite(self.values[:, j]) & uncertain)
            variance = covariance[rows, j, j]
            step = Update(
                j, rows, covariance[rows, j] / variance[:, None], mean[rows, j], np.sqrt(variance)
            )
            low, high, censored = self._standardised(step)
            shift, share = low.copy(), np.zeros(len(rows))
            shift[censored], share[censored] = truncated_moments(low[censored], high[censored])
            mean[rows] += step.gain * (shift * step.std)[:, None]
            scaled = step.gain * ((1 - share) * variance)[:, None]
            covariance[rows] -= scaled[:, :, None] * step.gain[:, None]
            updates.append(step)
        return updates

    def _standardised(self, step: Update) -> tuple[Array, Array, Mask]:
        """Return the bounds of a step's scores in standard deviations, and which of them differ."""
        low, high = (
            (bound[step.rows, step.column] - step.mean) / step.std
            for bound in (self.lows, self.highs)
        )
        return low, high, low < high

    def honour(self, scores: Array, updates: Sequence[Update]) -> Array:
        """Move a realisation's scores to the known ones, and the others with them by the gains.

        A censored score keeps its quantile, in the distribution that is cut to its range.
        """
        from scipy.special import ndtr

        scores = scores.copy()
        for step in updates:
            drawn = (scores[step.rows, step.column] - step.mean) / step.std
            goal, high, censored = self._standardised(step)
            if censored.any():
                from scipy.stats import truncnorm

                shares = np.clip(ndtr(drawn[censored]), 1e-12, 1 - 1e-12)
                goal[censored] = truncnorm.ppf(shares, goal[censored], high[censored])
            scores[step.rows] += step.gain * ((goal - drawn) * step.std)[:, None]
        return scores

    def restore(self, values: Array) -> Array:
        """Return results in the user's units, with the known ones exactly as they were given."""
        return np.where(np.isnan(self.values), values, self.values)
