"""The option `transform`: the scale on which the variables are taken to be a linear mixture."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ._base.types import EPS, Array
from ._input.log_ratios import closed_exponentials, clr, ilr_basis, zeros_as_gaps
from ._input.tables import Table

MAX_KNOTS = 2048
TAIL_KNOTS = np.linspace(0.5, 4, 8)  # how far beyond the most extreme sample they lie, in scores
TAIL_SPAN = 1.0  # a tail continues the slope over this many scores inward of that sample


class Transform:
    """A map from the user's values to the scale of a fit, and back. This base is the identity.

    A result's `mean` and matrices refer to the values that `forward` gives. If those are linearly
    dependent, the estimators work on their coordinates in an orthonormal basis.
    """

    name: ClassVar[str | None] = None

    def forward(self, table: Table) -> Array:
        """Return the values on the scale of the fit. Gaps stay NaN."""
        return table.values

    def inverse(self, values: Array) -> Array:
        """Return the user's values, for an array with the variables along its last axis."""
        return values

    def to_basis(self, rows: Array) -> Array:
        """Return the coordinates that the estimators work on."""
        return rows

    def from_basis(self, rows: Array) -> Array:
        """Return vectors over the variables, given their coordinates."""
        return rows

    def slopes(self, values: Array) -> Array | float:
        """Return the factor by which a rounding error in these values enters `forward`."""
        return 1.0

    def coordinates(self, table: Table) -> Table:
        """Return the table that the estimators work on, with the precision that it inherits."""
        if self.name is None:
            return table
        values = self.to_basis(self.forward(table))
        same_columns = values.shape[1] == table.shape[1]
        result = Table(table.name, values, columns=table.columns if same_columns else None)
        if table.largest_eps <= EPS or self.name == "normal_scores":
            return result
        # A value's relative error is the absolute error of its logarithm.
        errors = table.eps if same_columns else table.largest_eps
        sizes = np.sqrt(np.nansum(values**2, axis=0) / len(values))
        return replace(result, eps=EPS + errors / np.maximum(sizes, errors))

    def with_zeros(self, zeros: tuple[float, ...] | None) -> "Transform":
        """Return a transform that first puts these values in place of each column's zeros."""
        return self


IDENTITY = Transform()


@dataclass(frozen=True)
class Composition(Transform):
    """Centred log-ratios, for parts of a whole. Their coordinates are the isometric log-ratios."""

    name: ClassVar[str] = "ilr"
    total: float  # what a returned row sums to: the mean sum in the fitted data
    zeros: tuple[float, ...] | None = None

    def forward(self, table: Table) -> Array:
        if self.zeros is None:
            return clr(table)
        return clr(replace(table, cells=np.where(table.values == 0, self.zeros, table.values)))

    def inverse(self, values: Array) -> Array:
        return closed_exponentials(values, self.total)

    def to_basis(self, rows: Array) -> Array:
        return rows @ ilr_basis(rows.shape[-1]).T

    def from_basis(self, rows: Array) -> Array:
        return rows @ ilr_basis(rows.shape[-1] + 1)

    def slopes(self, values: Array) -> Array:
        return 1 / values

    def with_zeros(self, zeros: tuple[float, ...] | None) -> "Composition":
        return replace(self, zeros=zeros)


class Marginal(Transform):
    """A transform that applies a rising function to each variable alone. Its values are scores."""


@dataclass(frozen=True)
class Logarithm(Marginal):
    """The natural logarithm of each variable."""

    name: ClassVar[str] = "log"
    zeros: tuple[float, ...] | None = None

    def forward(self, table: Table) -> Array:
        values = np.where(np.isfinite(table.values), table.values, np.nan)
        if self.zeros is not None:
            values = np.where(values == 0, self.zeros, values)
        if (values <= 0).any():
            i, j = np.argwhere(values <= 0)[0]
            remedy = (
                "use compositions.replace_zeros, or transform='normal_scores'. "
                + zeros_as_gaps(table, [j])
                if values[i, j] == 0
                else "is it a code for no data or a detection limit? If not, use "
                "transform='normal_scores'"
            )
            raise ValueError(
                f"{table.name} has {values[i, j]:g} at {table.cell(i, j)}, but logarithms need "
                f"positive values; {remedy}"
            )
        return np.log(values)

    def inverse(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(values)

    def slopes(self, values: Array) -> Array:
        return 1 / values

    def with_zeros(self, zeros: tuple[float, ...] | None) -> "Logarithm":
        return replace(self, zeros=zeros)


@dataclass(frozen=True, repr=False, eq=False)
class NormalScores(Marginal):
    """The normal-score transform, or Gaussian anamorphosis, of each variable.

    A variable's knots are a row of rising scores over a row of values, joined by straight lines.
    Tied values make a flat stretch, and get the mean of the normal distribution over it.
    """

    name: ClassVar[str] = "normal_scores"
    knots: tuple[Array, ...]

    @classmethod
    def fit(cls, values: Array, weights: Iterable[Array]) -> "NormalScores":
        """Learn the knots, given for each column the weights of its measured cells."""
        pairs = zip(values.T, weights, strict=True)
        return cls(tuple(_knots(column[np.isfinite(column)], w) for column, w in pairs))

    def forward(self, table: Table) -> Array:
        values = np.where(np.isfinite(table.values), table.values, np.nan)
        pairs = zip(values.T, self.knots, strict=True)
        return np.column_stack([_mean_scores(column, knots) for column, knots in pairs])

    def inverse(self, values: Array) -> Array:
        return np.stack([np.interp(values[..., j], *k) for j, k in enumerate(self.knots)], -1)

    def slopes(self, values: Array) -> float:
        """Scores depend on ranks alone, and have no digits."""
        return 0.0

    def means(self) -> Array:
        """Return the mean of each variable's distribution, by a sum over a grid of scores."""
        scores = np.linspace(-3, 3, 61)
        values = self.inverse(scores[:, None].repeat(len(self.knots), axis=1))
        return np.average(values, axis=0, weights=np.exp(-(scores**2) / 2))

    def sample_range(self) -> Array:
        """Return a row with each variable's least sample, and one with its greatest."""
        tails = [min(len(TAIL_KNOTS), knots.shape[1] // 2) for knots in self.knots]
        return np.transpose([k[1, [i, -i - 1]] for k, i in zip(self.knots, tails, strict=True)])


def transform_fields(transform: Transform) -> dict[str, Any]:
    """Return a transform as the two attributes in which an `SBSSResult` stores it."""
    return {
        "composition": transform if isinstance(transform, Composition) else None,
        "_marginals": transform if isinstance(transform, Marginal) else None,
    }


def stored_marginal(knots: Any = None, zeros: Any = None, ceiling: None = None) -> Marginal:
    """Rebuild a fit's marginal transform from its attributes. Version 0.2.0 stored all three."""
    return Logarithm(zeros) if knots is None else NormalScores(knots)


def _knots(column: Array, weights: Array) -> Array:
    """Pair each value with the normal quantile at the middle of its share of the weight."""
    from scipy.special import ndtri

    distinct, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(distinct) == 1:
        return np.array([[-1.0, 1.0], [distinct[0]] * 2])
    shares = np.bincount(codes, weights) / weights.sum()
    ends, half = np.cumsum(shares), shares / (2 * counts)
    # A tie has two knots, at the middles of its first sample's share and of its last.
    present = np.c_[np.ones(len(distinct), bool), counts > 1]
    scores = ndtri(np.c_[ends - shares + half, ends - half][present])
    values = np.c_[distinct, distinct][present]
    if len(scores) > MAX_KNOTS:
        even = np.linspace(scores[0], scores[-1], MAX_KNOTS)
        scores, values = even, np.interp(even, scores, values)

    # The tails go on linearly, except that a variable without negative values gets none.
    inner = np.interp([scores[0] + TAIL_SPAN, scores[-1] - TAIL_SPAN], scores, values)
    steps = TAIL_KNOTS / TAIL_SPAN
    if values[0] >= 0:
        below = values[0] * (values[0] / (inner[0] or 1)) ** steps
    else:
        below = values[0] - (inner[0] - values[0]) * steps
    above = values[-1] + (values[-1] - inner[1]) * steps
    # A tie at an end is a detection limit, which nothing passes.
    below = np.full_like(below, values[0]) if counts[0] > 1 else below
    above = np.full_like(above, values[-1]) if counts[-1] > 1 else above
    lows, highs = scores[0] - TAIL_KNOTS[::-1], scores[-1] + TAIL_KNOTS
    return np.array([np.r_[lows, scores, highs], np.r_[below[::-1], values, above]])


def score_range(column: Array, knots: Array) -> tuple[Array, Array]:
    """Return the least and the greatest score that give each value; infinite beyond the knots."""
    scores, values = knots

    def crossing(right: NDArray[np.intp]) -> Array:
        inside = np.clip(right, 1, len(values) - 1)
        rise = values[inside] - values[inside - 1]
        share = (column - values[inside - 1]) / np.where(rise > 0, rise, np.inf)
        between = scores[inside - 1] + share * (scores[inside] - scores[inside - 1])
        beyond = np.where(right == 0, -np.inf, np.inf) * np.where(np.isnan(column), np.nan, 1)
        return np.where(right == inside, between, beyond)

    first, last = (np.searchsorted(values, column, side) for side in ("left", "right"))
    return crossing(first), crossing(last)


def _mean_scores(column: Array, knots: Array) -> Array:
    """Return each value's score, which for a tie over (a, b) is E[Z | a < Z < b]."""
    from scipy.special import ndtr

    low, high = (np.clip(end, *knots[0, [0, -1]]) for end in score_range(column, knots))
    tied = high - low > 1e-6
    a, b = low[tied], high[tied]
    mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
    low[tied] = (np.exp(-(a**2) / 2) - np.exp(-(b**2) / 2)) / (np.sqrt(2 * np.pi) * mass)
    return low
