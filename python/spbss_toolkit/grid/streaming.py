"""Rasters and Dask collections are both read piece by piece, and share these tools for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import pair_limit
from spbss_ext._base.types import EPS, Array, Integers, Mask
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernel
from spbss_ext._points.artefacts import Artefact
from spbss_ext._points.pairs import search_pairs
from spbss_ext._points.sites import check_search
from spbss_ext._sample import PairSums, PrincipalAxes, Sample, SumRequest
from spbss_ext._steps.pca import axes_of

T = TypeVar("T")


@dataclass(frozen=True)
class Piece:
    """Some rows that lie together, at their embedded points. A key names a row in its sample."""

    points: Array
    values: Array
    keys: Integers
    grid: tuple[Mask, Array] | None = None  # for pixels: which of a tile's they are, and its steps


class Piecewise(Sample, Protocol):
    """A sample that is not in memory at once, with what refinement needs of it."""

    def screen(self) -> list[Artefact]:
        """Warn of the artefacts that some of its rows show, and return them."""

    def over_pieces(self, task: Callable[[Piece], T], size: int) -> T:
        """Add up a task's results for pieces of about `size` rows, none of them empty.

        Several run at once, so each should use one thread.
        """

    def set_aside(self, keys: Integers) -> tuple["Piecewise", Mask]:
        """Return the sample without some rows, and a mask of those in the shape of the input."""


class Projected:
    """This is the `Sample` of the principal components of a sample that is not in memory.

    The components are never stored. The projection is linear, so it is folded into the centre and
    the matrix of each request, which the whole sample then answers.
    """

    def __init__(self, sample: Piecewise, axes: PrincipalAxes) -> None:
        self.whole, self.axes = sample, axes
        self.runtime, self.n, self.layout = sample.runtime, sample.n, sample.layout
        self.metadata = replace(sample.metadata, axes=axes)
        preview = sample.preview
        self.preview = Table(preview.name, (preview.values - axes.mean) @ axes.vectors.T, EPS)

    def screen(self) -> list[Artefact]:
        return self.whole.screen()

    def _in_variables(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        """Rewrite the map (components - centre) @ matrix as one of the original variables."""
        forward = self.axes.vectors.T
        return self.axes.mean + forward @ centre, forward if matrix is None else forward @ matrix

    def moments(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        return self.whole.moments(*self._in_variables(centre, matrix))

    def pair_sums(self, kernels: Sequence[Kernel], rows: SumRequest) -> PairSums:
        centre, matrix = self._in_variables(rows.centre, rows.matrix)
        return self.whole.pair_sums(kernels, replace(rows, centre=centre, matrix=matrix))

    def sources(self, mean: Array, unmixing: Array) -> Any:
        centre, matrix = self._in_variables(mean, unmixing.T)
        return self.whole.sources(centre, matrix.T)

    def over_pieces(self, task: Callable[[Piece], T], size: int) -> T:
        return self.whole.over_pieces(partial(_on_components, task, self.axes), size)

    def set_aside(self, keys: Integers) -> tuple[Piecewise, Mask]:
        rest, mask = self.whole.set_aside(keys)
        return Projected(rest, self.axes), mask


def _on_components(task: Callable[[Piece], T], axes: PrincipalAxes, piece: Piece) -> T:
    values = core.project(piece.values, axes.mean, axes.vectors.T, 1)
    return task(replace(piece, values=values))


def projected(sample: Piecewise, pca: Any) -> Piecewise:
    """Apply the option `pca`: return so many principal components, or for None the sample."""
    return sample if pca is None else Projected(sample, axes_of(sample, pca))


def add_all(*parts: Any) -> Any:
    """Add numbers, arrays, lists or PairSums, and tuples of them by place. None adds nothing."""
    present = [part for part in parts if part is not None]
    if len(present) < 2:
        return present[0] if present else None
    if isinstance(present[0], PairSums):
        return PairSums(*add_all(*(tuple(vars(part).values()) for part in present)))
    if isinstance(present[0], tuple):
        return tuple(add_all(*place) for place in zip(*present, strict=True))
    return sum(present[1:], present[0])


def pairs_with_halo(
    points: Array,
    values: Array,
    halo: Mask,
    *,
    rows: SumRequest,
    kernels: Sequence[Kernel],
    metric: str,
    slack: float,
    threads: int,
    only_across: bool = False,
) -> PairSums | None:
    """Sum over the pairs of a tile's embedded points, except those with both in its halo.

    Such pairs belong to other tiles. With `only_across`, just the pairs between the tile and its
    halo count. The result is None if the tile has no points of its own.
    """
    if halo.all():
        return None
    # The tile's own points (segment 0) pair with themselves and the halo, which starts no pair.
    segment, links = None, np.array([[0]])
    if only_across or halo.any():
        segment = halo.astype(np.int64)
        links = np.array([[1], [0]] if only_across else [[0, 1], [0, -1]])
    search = core.SiteIndex(points, segment=segment, n_segments=len(links), threads=threads)
    n = len(points)
    if n * n / 2 > pair_limit():
        check_search(search, kernels, n, metric, slack, threads)
    return search_pairs(
        search,
        values,
        links=links,
        rows=rows,
        kernels=kernels,
        metric=metric,
        slack=slack,
        threads=threads,
    )
