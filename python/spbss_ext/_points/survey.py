"""A `Survey` holds measurements at scattered locations, in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base.backend import core
from .._base.checks import check_size, one_of
from .._base.runtime import Runtime, cached_property
from .._base.types import TRANSFORMS, Array, Data, Integers, Mask, RowLabels
from .._input.checked import CheckedInput, GapPolicy
from .._input.options import DEFAULTS, Options
from .._input.sparse import NO_SPARSE_TRANSFORM, SparseTable, check_graph_aligned
from .._input.tables import Table, row_name, with_nan_rows
from .._kernels import Kernel, Weights
from .._sample import PREVIEW_ROWS, Metadata, PairSums, PrincipalAxes, SumRequest
from .._steps.pca import WIDE, axes_of, dense_axes, sparse_components
from .._transforms import IDENTITY, Composition, Logarithm, NormalScores, Transform
from .declustering import declustering_weights
from .pairs import graph_pairs, search_pairs
from .sites import Sites

if TYPE_CHECKING:
    from scipy.sparse import csr_array

T = TypeVar("T", bound=np.generic)


def _preview_of(table: Table) -> Table:
    few = table.values_at(slice(None, None, max(1, table.shape[0] // PREVIEW_ROWS)))
    return Table(table.name, few, table.eps, table.columns)


@dataclass(repr=False, eq=False)
class Survey:
    """The usable rows of the input at their sites. It is the `Sample` for points in memory.

    `table` holds the columns that the estimators work on: the input after any transform, and
    after any reduction to principal components.
    """

    layout: Sites
    table: Table
    runtime: Runtime
    kept: Mask | None = None  # which of the input's rows these are; None for all
    index: RowLabels = None  # the labels of all the input's rows
    columns: tuple[str, ...] | None = None  # the headings of the input
    transform: Transform = IDENTITY
    totals: Array | None = None  # the sum of each row's parts, for a composition
    axes: PrincipalAxes | None = None
    variables: Table | SparseTable | None = None  # what `table` was projected from, if it was
    untransformed: Table | None = None  # the rows as they were given, if a transform changed them

    @classmethod
    def of(
        cls,
        coords: Data,
        X: Data,
        options: Options = DEFAULTS,
        time: Data = None,
        groups: Data = None,
    ) -> "Survey":
        """Check and convert the data of a call, as its options say."""
        gaps, wide = GapPolicy.of(options.nan_policy), options.pca is not None
        given = CheckedInput.of(
            coords, X, metric=options.metric, gaps=gaps, time=time, groups=groups, wide=wide
        )
        return cls.from_input(given, options)

    @classmethod
    def from_input(cls, given: CheckedInput, options: Options) -> "Survey":
        """Take the usable rows, transform them, and reduce them to principal components."""
        transform, pca, runtime = options.transform, options.pca, options.runtime
        if transform is not None:
            one_of("transform", transform, TRANSFORMS)
            if isinstance(given.table, SparseTable):
                raise ValueError(NO_SPARSE_TRANSFORM)
        rows = given.usable()
        if isinstance(rows.table, SparseTable):
            axes, scores = sparse_components(rows.table, pca, runtime.threads)
            return replace(cls.at(rows, scores, runtime), axes=axes, variables=rows.table)
        survey = cls.at(rows, rows.table, runtime)
        if transform is not None:
            survey = survey._transformed(transform, given.dense)
        return survey.reduced(pca)

    @classmethod
    def at(cls, rows: CheckedInput, table: Table, runtime: Runtime) -> "Survey":
        """Put a table at the sites of some usable rows."""
        sites = Sites(
            rows.places.values,
            rows.space,
            runtime,
            groups=rows.groups,
            times=rows.times,
            eps=rows.places.largest_eps,
        )
        return cls(sites, table, runtime, rows.kept, rows.index, rows.table.columns)

    def _transformed(self, name: str, given: Table) -> "Survey":
        """Learn a transform from the usable rows, and apply it.

        All the `given` rows go through it, so that an error counts them as the user does.
        """
        transform: Transform = Logarithm()
        totals = None
        if name == "ilr":
            check_size(given.shape[1])  # the basis is a p x p matrix
            totals = self.values.sum(axis=1)
            transform = Composition(float(totals.mean()))
        elif name == "normal_scores":
            sites = self.layout
            weights = declustering_weights(sites.coords, sites.metric, np.isfinite(self.values))
            transform = NormalScores.fit(self.values, weights)
        table = transform.coordinates(given)
        table = replace(table, cells=self.gather(table.values))
        return replace(
            self, table=table, transform=transform, totals=totals, untransformed=self.table
        )

    def reduced(self, pca: int | None) -> "Survey":
        """Return the survey with so many leading principal components in place of its values."""
        if pca is None:
            return self
        axes = dense_axes(self.table, pca) if self.table.shape[1] > WIDE else axes_of(self, pca)
        scores = core.project(self.table.cells, axes.mean, axes.vectors.T, self.runtime.threads)
        if isinstance(self.transform, Composition):
            axes = replace(axes, std=np.std(self.transform.from_basis(self.values), axis=0))
        return replace(self, table=Table(self.table.name, scores), axes=axes, variables=self.table)

    def with_values(self, values: Array) -> "Survey":
        """Return other variables at the same sites, which share the neighbour search."""
        table = Table(self.table.name, values)
        return Survey(self.layout, table, self.runtime, self.kept, self.index)

    def take(self, rows: Integers) -> "Survey":
        """Return some of the complete rows as a survey of their own."""
        quiet = Runtime(self.runtime.threads)
        return Survey(self.layout.take(rows), self.table.take(rows), quiet)

    def without(self, dropped: Mask) -> "Survey":
        """Return the survey as if some of its complete rows had been omitted."""
        if not dropped.any():
            return self
        kept = np.ones(self.n_given, bool) if self.kept is None else self.kept.copy()
        kept[kept] = ~dropped
        return replace(
            self, layout=self.layout.take(~dropped), table=self.table.take(~dropped), kept=kept
        )

    def mark(self, rows: Mask) -> Mask:
        """Spread a mask of the complete rows over the input's rows."""
        return np.asarray(with_nan_rows(rows.astype(float), self.kept) == 1)

    def restrict(self, kernels: Sequence[Kernel], rows: Integers) -> tuple[Kernel, ...]:
        """Return the kernels as they apply to `take(rows)`."""
        return tuple(
            Weights(self._graph(k)[rows][:, rows]) if isinstance(k, Weights) else k for k in kernels
        )

    @property
    def values(self) -> Array:
        return self.table.values

    @property
    def n(self) -> int:
        return self.table.shape[0]

    @property
    def n_given(self) -> int:
        return self.n if self.kept is None else len(self.kept)

    @cached_property
    def metadata(self) -> Metadata:
        split_by, largest_part = self.layout.parts()
        return Metadata(
            columns=self.columns,
            index=self.index,
            transform=self.transform,
            untransformed=self.untransformed and _preview_of(self.untransformed),
            axes=self.axes,
            split_by=split_by,
            largest_part=largest_part,
        )

    @cached_property
    def preview(self) -> Table:
        return _preview_of(self.table)

    def row_name(self, i: int) -> str:
        """Name one of these rows as the user knows it."""
        return row_name(self.index, i if self.kept is None else np.flatnonzero(self.kept)[i])

    def moments(self, centre: Array, matrix: Array | None) -> tuple[Array, Array]:
        return core.moments(self.table.cells, centre, matrix, self.runtime.threads)

    def pair_sums(self, kernels: Sequence[Kernel], rows: SumRequest) -> PairSums:
        """Sum over pairs, with one search for all the kernels that share a time lag."""
        parts: list[tuple[Sequence[int], PairSums]] = []
        by_lag: dict[str, list[int]] = {}
        for i, kernel in enumerate(kernels):
            if isinstance(kernel, Weights):
                parts.append(([i], graph_pairs(self._graph(kernel), self.values, rows)))
            else:
                by_lag.setdefault(repr(kernel._time_lag), []).append(i)
        for positions in by_lag.values():
            chosen = [kernels[i] for i in positions]
            lag = chosen[0]._time_lag
            search, segments = self.layout.search(by_time=lag is not None)
            with self.runtime.stage("summing pairs") as progress:
                sums = search_pairs(
                    search,
                    self.table.cells,
                    links=segments.links(lag),
                    rows=rows,
                    kernels=chosen,
                    metric=self.layout.metric,
                    slack=self.layout.slack,
                    threads=self.runtime.threads,
                    progress=progress,
                )
            parts.append((positions, sums))
        return PairSums.merge(parts)

    def _graph(self, kernel: Weights) -> "csr_array":
        """Return the kernel's matrix for the kept rows, without links between groups."""
        n, matrix = self.n_given, kernel.matrix
        if matrix.shape[0] != n:
            raise ValueError(f"{kernel} does not match the {n} rows of X; it must be {n} x {n}")
        check_graph_aligned(repr(kernel), kernel._ids, self.index)
        if self.kept is not None:
            matrix = matrix[self.kept][:, self.kept]
        if (groups := self.layout.groups) is not None:
            matrix = matrix.tocoo(copy=True)
            matrix.data *= groups[matrix.row] == groups[matrix.col]
        return matrix.tocsr()

    def sources(self, mean: Array, unmixing: Array) -> Array:
        rows = core.project(self.table.cells, mean, unmixing.T, self.runtime.threads)
        return with_nan_rows(rows, self.kept)

    def gather(self, rows: NDArray[T]) -> NDArray[T]:
        """Pick the kept rows from results for all the input's rows."""
        return rows if self.kept is None else rows[self.kept]
