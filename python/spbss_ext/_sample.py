"""A `Sample` is what an estimator needs from data, wherever its rows are kept.

The steps of the method touch the rows only through three sums: moments, sums over pairs, and the
final projection. So one pipeline serves points in memory, rasters and Dask collections.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ._base.runtime import Runtime
from ._base.types import Array, Mask, RowLabels
from ._input.coords import Space
from ._input.tables import Table
from ._kernels import Kernel
from ._transforms import IDENTITY, Transform

PREVIEW_ROWS = 256


@dataclass(frozen=True, repr=False, eq=False)
class SumRequest:
    """Which rows y = (x - centre) @ matrix are to be summed over pairs, and how."""

    centre: Array
    matrix: Array | None = None
    differences: bool = False
    n_sets: int = 1  # data sets side by side, each a multiple of four columns wide
    precision: float = 1e-10  # the relative error that is allowed in any direction


@dataclass(frozen=True, repr=False, eq=False)
class PairSums:
    """The sums over the ordered pairs i != j, for each kernel f."""

    matrices: Array  # (k, n_sets, r, r): of f y_i y_j', or of f (y_i - y_j)(y_i - y_j)'
    counts: Array  # (k,): the unordered pairs that have a weight
    squares: Array  # (k,): of f^2

    @classmethod
    def of_halves(cls, halves: Array, counts: Array, squares: Array) -> "PairSums":
        """Complete sums that met each pair in one order."""
        return cls(halves + halves.swapaxes(-1, -2), counts, 2 * squares)

    @classmethod
    def merge(cls, parts: "Sequence[tuple[Sequence[int], PairSums]]") -> "PairSums":
        """Join the sums for subsets of the kernels, given each subset's positions."""
        if len(parts) == 1 and list(parts[0][0]) == sorted(parts[0][0]):
            return parts[0][1]
        order = np.argsort(np.concatenate([positions for positions, _ in parts]))
        return cls(
            *(
                np.concatenate([getattr(sums, field) for _, sums in parts])[order]
                for field in ("matrices", "counts", "squares")
            )
        )


@dataclass(frozen=True, repr=False, eq=False)
class PrincipalAxes:
    """The axes along which the principal components are ``(x - mean) @ vectors.T``."""

    mean: Array
    vectors: Array  # (m, p), orthonormal
    std: Array  # the standard deviation of each variable that the result reports


@dataclass(frozen=True, repr=False, eq=False)
class Metadata:
    """What the input said about itself and what was done to it, for the result to record."""

    columns: tuple[str, ...] | None = None
    index: RowLabels = None
    transform: Transform = IDENTITY
    untransformed: Table | None = None  # some of the rows as they were given, if it changed them
    used_columns: Mask | None = None  # which of the input's variables are held; None for all
    axes: PrincipalAxes | None = None  # if given, the sample holds the components along them
    split_by: tuple[str, ...] = ()  # "groups" and "time", if they divide the rows into parts
    largest_part: int | None = None  # the most rows in one of those parts


class Layout(Protocol):
    """The locations of a sample's rows, as far as choosing and checking kernels needs them."""

    @property
    def space(self) -> Space: ...

    @property
    def timed(self) -> bool: ...

    @property
    def extent(self) -> float:
        """A length that no distance between two rows exceeds."""

    @property
    def resolution(self) -> float:
        """The precision to which the coordinates were stored."""

    def spacing(self) -> float:
        """Return the typical distance to the nearest other location."""

    def auto_kernels(self) -> Sequence[Kernel]: ...

    def check_work(self, kernels: Sequence[Kernel]) -> None:
        """Refuse kernels that would take too long."""


class Sample(Protocol):
    """A sample has n complete rows at known locations."""

    @property
    def runtime(self) -> Runtime: ...

    @property
    def n(self) -> int: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def metadata(self) -> Metadata: ...

    @property
    def preview(self) -> Table:
        """Some rows, with the names and precision of the columns."""

    def moments(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        """Return the sums of y and of y y', for y = (x - centre) @ matrix."""

    def pair_sums(self, kernels: Sequence[Kernel], rows: SumRequest) -> PairSums: ...

    def sources(self, mean: Array, unmixing: Array) -> Any:
        """Return the unmixed data in the shape of the input, NaN where it was left out."""


def component_names(count: int) -> list[str]:
    return [f"IC{i + 1}" for i in range(count)]
