"""`SBSSResult` is what every estimator returns, and `load` reads back what it saves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.archive import ModelFile, Writer, attributes, reading
from .._base.backend import core
from .._base.checks import one_of, require, whole_number
from .._base.pickling import public
from .._base.runtime import Runtime, cached_property
from .._base.types import Array, Data, Integers, Mask
from .._base.warnings import SBSSWarning, recorded
from .._input.arrays import is_lazy, is_xarray
from .._input.checked import TO_NAN
from .._input.nodata import warn_of_codes
from .._input.sparse import NO_SPARSE_TRANSFORM, SparseTable, is_sparse
from .._input.tables import Table, as_table
from .._input.variables import as_variables, headings
from .attributes import FitAttributes, mixing_of, stored_sources, transform_of
from .batches import BatchCheck
from .storage import pack_fit, unpack_fit
from .summary import facts_of, summary_of

Components = int | slice | Sequence[int] | Integers | Mask | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SBSSResult(FitAttributes):
    """What every estimator returns: a separation of p variables into r components.

    r is less than p if X was reduced or lacks rank. Components come in order of decreasing
    pseudo-eigenvalue, or of eigenvalue for one kernel; increasing for differences. Those of
    `factor_sbss` come by the share of the variance they add. `align` gives them the order and the
    signs of another fit instead. Under a ``transform``, `unmixing`, `mixing` and `mean` refer to
    the transformed variables (for ``"ilr"`` the centred log-ratios), and the methods take and
    return the user's values.

    Attributes:
        sources: (n, r), the components at the locations. They are NaN in rows that were left out.
        unmixing: (r, p), so that ``sources = (X - mean) @ unmixing.T``.
        mixing: (p, r), the way back. The largest entry of each column is positive.
        mean: (p,), NaN for a band that held no data and was left out.
        diagonalized: (k, r, r), each kernel's matrix for the sources. `factor_sbss` has no kernels,
            and gives one matrix: the second moments of the sources' local means.
        kernels: the k kernels.
        pair_counts: for each kernel, the unordered pairs of distinct rows that it weighs.
        outliers: (n,), True for the rows that refinement or `factor_sbss` set aside; else None.
            They have sources, but no part in `mean`, the matrices or the sources' unit variance.
        n_samples: how many rows were used.
        n_sweeps: how many the diagonaliser took. One matrix needs none.
        converged: whether it met its tolerance, and any refinement solved its equations.
        method: the estimator's name.
        scatter: that argument of the estimator.
        whitening: that argument, as a kernel.
        refined: its argument ``refine``.
        center: that argument.
        metric: that argument.
        columns: the names of the variables, if X had any.
        index: the row labels of X, if it had any.
        crs: that of the coordinates, if they had one.
        composition: None, except under ``transform="ilr"``. Its ``total`` is the mean sum of the
            parts, to which `inverse_transform` closes them.
        agreement: (r,), after `align`: each component's correlation with its partner in the other
            fit, or NaN if it has none. None for a fit that was never aligned.
        warnings: the `SBSSWarning` instances that the estimator gave, whatever Python's filters
            did with them. A model of version 0.4.0 or earlier has none.
    """

    @cached_property
    def _batch_check(self) -> BatchCheck:
        return BatchCheck.of(self)

    def transform(self, X: Data, *, n_threads: int | None = None) -> Any:
        """Find the components of other rows. They need no coordinates.

        A `DataWarning` names the likeliest variable if most rows lie far beyond those of the fit,
        as a wrong unit or two swapped columns make them. One also names a variable that is blank
        or constant. `check` returns those warnings instead.

        Args:
            X: the same variables: matched by name if labelled, and else along the last axis. A
                sparse matrix is not made dense.
            n_threads: as for `jd_sbss`.

        Returns:
            An array with the components along its last axis, NaN for incomplete rows. It has no
            rows if X has none. A chunked xarray cube gives a lazy one with its coordinates, whose
            chunks are checked as they are computed.
        """
        if is_xarray(X) and is_lazy(X) and len(X.sizes) > 1:
            from spbss_toolkit.lazy_transform import transform_lazily

            return transform_lazily(self, X)
        return self._transform_now(X, n_threads)

    def check(self, X: Data) -> tuple[SBSSWarning, ...]:
        """Judge a batch without giving a warning. That is safe in any thread or process.

        Args:
            X: as for `transform`, which also raises the same errors. Lazy input is computed.

        Returns:
            The warnings that `transform` would give, so an empty tuple for a good batch.

        Example:
            >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
            >>> X = sb.simulate(coords, [sb.Matern(2, 1), sb.Matern(0.25, 1)], random_state=0)
            >>> fit = sb.jd_sbss(coords[:800], X[:800])
            >>> fit.check(X[800:]), len(fit.check(X[800:] * [1, 1000]))
            ((), 1)
        """
        with recorded(quiet=True) as found:
            self._transform_now(X, None)
        return tuple(found)

    def _transform_now(self, X: Data, n_threads: int | None) -> Array:
        p = len(self.mean)
        if is_sparse(X):
            return self._transform_sparse(SparseTable.of("X", X), n_threads)
        table, shape = as_variables("X", X, self.columns)
        table, shape = _with_width("X", table, shape, p)
        if table.shape[0] == 0:
            return np.empty((*shape[:-1], len(self.unmixing)))
        if not table.screened:
            complete = table.complete_rows(None)
            rows = table if complete is None else table.take(complete)
            warn_of_codes(rows, TO_NAN, limits=False)
        values = transform_of(self).forward(table) if transform_of(self).name else table.cells
        if not math.isnan(core.extremes(self.mean)[0]):
            sources = _project(values, self.mean, self.unmixing.T, n_threads)
        else:
            used = np.isfinite(self.mean)
            sources = _project(values[:, used], self.mean[used], self.unmixing.T[used], n_threads)
        self._batch_check.warn_if_bad(table.cells, values, sources)
        return sources.reshape(*shape[:-1], len(self.unmixing))

    def _transform_sparse(self, table: SparseTable, n_threads: int | None) -> Array:
        if table.shape[1] != len(self.mean):
            raise ValueError(
                f"X has shape {table.shape}, but the fit needs {len(self.mean)} columns"
            )
        if transform_of(self).name:
            raise ValueError(NO_SPARSE_TRANSFORM)
        table.warn_of_codes(TO_NAN)
        centre, threads = np.nan_to_num(self.mean), Runtime.of(n_threads).threads
        rows = table.project(centre, self.unmixing.T, threads)
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
        return rows

    def inverse_transform(self, sources: Data, keep: Components = None) -> Array:
        """Mix components back into the variables. With only the leading ones, that denoises.

        Args:
            sources: a column for each component, or for each one that is kept. Columns that are
                named IC1, IC2, ... are matched by name.
            keep: a count of leading components, a list of their numbers from 0, a slice or a mask;
                by default all. The components of `factor_sbss` correlate, so the variables are
                regressed on those that are kept.

        Returns:
            An array with the variables along its last axis.

        Example:
            >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
            >>> fields, mixing = [sb.Matern(2, 1), sb.Matern(0.25, 1)], [[1, 2], [3, 1]]
            >>> X = sb.simulate(coords, fields, mixing=mixing, random_state=0)
            >>> fit = sb.jd_sbss(coords, X)
            >>> np.allclose(fit.inverse_transform(fit.sources), X)
            True
        """
        names = self.component_names
        chosen = chosen_components(keep, len(names))
        if getattr(sources, "ndim", None) == 1 and getattr(sources, "name", None) in names:
            sources = replace(as_table("sources", sources), columns=(sources.name,))
        labelled = len(chosen) > 0 and not set(names).isdisjoint(headings(sources))
        wanted = [names[j] for j in chosen] if labelled else None
        table, shape = as_variables("sources", sources, wanted)
        if len(chosen) == 0:
            mixed: Array = np.zeros((len(table.values), len(self.mean)))
        else:
            if not labelled and shape[-1] == len(names) and keep is not None:
                if len(chosen) == len(names) and (np.diff(chosen) < 0).any():
                    raise ValueError(
                        f"keep={keep} names all the components, so it is not clear whether sources "
                        "is in their order or in that of keep; put its columns in their own order "
                        "and leave keep out, or name them IC1, IC2, ..."
                    )
                table, shape = table.pick(chosen.tolist()), (*shape[:-1], len(chosen))
            table, shape = _with_width("sources", table, shape, len(chosen))
            mixed = _project(table.values, np.zeros(len(chosen)), mixing_of(self, chosen).T, None)
        mixed = mixed.reshape(*shape[:-1], len(self.mean))
        mixed += self.mean
        return transform_of(self).inverse(mixed)

    def align(self, previous: "SBSSResult", X: Data) -> "SBSSResult":
        """Give the components the numbers and the signs that they have in an earlier fit.

        They are matched one to one, by their correlations over X. Those without a partner come
        last. A component can really change between fits, so read `agreement` before you rely on it.

        Args:
            previous: the earlier fit, of any estimator, with at most as many components.
            X: rows with the variables of both, as for `transform`. As a rule they are those of
                this fit, whose `outliers` and masked pixels then have no say. Nor has any row that
                lies so far out that it would decide the correlations alone.

        Returns:
            The same fit, with everything that belongs to a component in its new place.

        Example:
            >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
            >>> fields, mixing = [sb.Matern(2, 1), sb.Matern(0.25, 1)], [[1, 2], [3, 1]]
            >>> X = sb.simulate(coords, fields, mixing=mixing, random_state=0)
            >>> previous = sb.jd_sbss(coords[:800], X[:800])
            >>> (sb.jd_sbss(coords, X).align(previous, X).agreement > 0.99).tolist()
            [True, True]
        """
        from spbss_toolkit.alignment import aligned

        return aligned(self, previous, X)

    def to_frame(self, what: str = "sources") -> Any:
        """Label one of the arrays. It needs pandas.

        Args:
            what: ``"sources"``, ``"unmixing"``, ``"mixing"``, ``"loadings"`` or ``"diagonals"``.

        Returns:
            A data frame.
        """
        one_of("what", what, ("sources", "unmixing", "mixing", "loadings", "diagonals"))
        components, variables = self.component_names, self.variable_names
        per_kernel = len(self.kernels) == len(self.diagonalized)
        index, columns = {
            "sources": (self.index, components),
            "unmixing": (components, variables),
            "mixing": (variables, components),
            "loadings": (variables, components),
            "diagonals": (list(map(repr, self.kernels)) if per_kernel else None, components),
        }[what]
        values = stored_sources(self) if what == "sources" else getattr(self, what)
        return require("pandas", "cli").DataFrame(values, index, columns)

    def to_dict(self) -> dict[str, Any]:
        """Describe the fit for a log, without its matrices.

        Returns:
            Its settings, its diagnostics, the texts of its `warnings` and the package's version,
            as plain values that JSON can hold. To repeat the fit, pass ``"kernel_specs"`` as
            `kernels`, ``"whitening_spec"`` as `whitening`, and ``"options"`` as further keywords.
            A `Custom` or `Weights` kernel cannot be written as a string, so its spec is None.
        """
        return facts_of(self)

    def summary(self) -> str:
        """Describe the kernels, and what each component is.

        A component's share is the part of a variable's variance that it explains, averaged over the
        variables. What correlated components explain together counts for the earliest. Outliers
        count neither for the shares nor for the correlations.

        Returns:
            Text, for `print`.
        """
        return summary_of(self)

    def save(self, path: ModelFile, *, sources: bool = True) -> None:
        """Write the fit, for `load`.

        Args:
            path: the file, which gets no suffix added, or one that is open for writing bytes.
            sources: whether to store those too. Lazy ones never are.
        """
        archive = Writer()
        pack_fit(attributes(self), archive, sources=sources)
        archive.save(path)


def chosen_components(keep: Components, r: int) -> Integers:
    """Return the numbers of the components that `keep` names."""
    if keep is None or isinstance(keep, slice):
        return np.arange(r)[keep or slice(None)]
    if np.ndim(keep) == 0:
        return np.arange(whole_number("keep", keep, 0, r))
    picks = np.asarray(keep)
    if picks.dtype == bool and picks.shape == (r,):
        return np.flatnonzero(picks)
    chosen = np.array(
        [whole_number("each of keep", k, -r, r - 1) % r for k in picks.tolist()], np.int64
    )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"keep names a component twice: {keep}")
    return chosen


def _with_width(
    name: str, table: Table, shape: tuple[int, ...], p: int
) -> tuple[Table, tuple[int, ...]]:
    """Check that there are p columns. For one column, a vector will do."""
    if p == 1 and len(shape) == 1:
        return replace(table, cells=table.values.reshape(-1, 1)), (*shape, 1)
    if shape[-1] != p:
        raise ValueError(f"{name} has shape {shape}, but the fit needs {p} columns")
    return table, shape


def _project(values: Array, centre: Array, matrix: Array, n_threads: int | None) -> Array:
    """Return (values - centre) @ matrix, with NaN for the rows that hold an infinity."""
    if values.size == 0:
        return np.empty((0, matrix.shape[1]))
    rows = core.project(values, centre, matrix, Runtime.of(n_threads).threads)
    if math.isnan(core.extremes(rows)[0]):
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
    return rows


@public()
def load(path: ModelFile) -> Any:
    """Read a saved model, from this or any earlier release. Nothing in the file is run.

    Args:
        path: what `SBSSResult.save`, `FieldModel.save` or ``spbss fit`` wrote, by its name or
            open for reading bytes.

    Returns:
        The `SBSSResult` or `FieldModel`. A type checker cannot know which, so it is told neither.
    """
    with reading(path) as archive:
        if "field_coords" not in archive:
            return SBSSResult(**unpack_fit(archive))
        from spbss_toolkit.prediction import load_field

        return load_field(archive)
