"""`SBSSResult` is what every estimator returns, and `load` reads back what it saves."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ._base.archive import Writer, attributes, reading
from ._base.atomic import FilePath
from ._base.backend import core
from ._base.checks import listing, one_of, require, whole_number
from ._base.pickling import PlainParts, public
from ._base.runtime import Runtime
from ._base.types import Array, Data, Integers, Mask, Refine, RowLabels
from ._base.warnings import warn
from ._diagonalize import diagonals_of
from ._input.coords import Space
from ._input.nodata import warn_of_codes
from ._input.observations import TO_NAN
from ._input.sparse import NO_SPARSE_TRANSFORM, SparseTable, is_sparse
from ._input.tables import Table
from ._input.variables import as_variables, headings
from ._kernels import Kernel
from ._sample import component_names
from ._storage import pack_fit, unpack_fit
from ._transforms import IDENTITY, Composition, Marginal, Transform, stored_marginal

if TYPE_CHECKING:
    from spbss_toolkit.prediction import FieldModel

Components = int | slice | Sequence[int] | Integers | Mask | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SBSSResult(PlainParts):
    """What every estimator returns: a separation of p variables into r components.

    r is less than p if X was reduced or lacks rank. Components come in order of decreasing
    pseudo-eigenvalue, or of eigenvalue for one kernel; increasing for differences. Under a
    ``transform``, `unmixing`, `mixing` and `mean` refer to the transformed variables (for
    ``"ilr"`` the centred log-ratios), and the methods take and return the user's values.

    Attributes:
        sources: (n, r), the components at the locations. They are NaN in rows that were left out.
        unmixing: (r, p), so that ``sources = (X - mean) @ unmixing.T``.
        mixing: (p, r), the way back. The largest entry of each column is positive.
        mean: (p,), NaN for a band that held no data and was left out.
        diagonalized: (k, r, r), each kernel's matrix for the sources.
        kernels: the k kernels.
        pair_counts: for each kernel, the unordered pairs of distinct rows that it weighs.
        outliers: (n,), True for the rows that refinement set aside; None without refinement. They
            have their sources, but no part in `mean`, the matrices or the sources' unit variance.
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
    """

    unmixing: Array
    mixing: Array
    sources: Any
    mean: Array
    diagonalized: Array
    kernels: tuple[Kernel, ...]
    pair_counts: Integers
    n_sweeps: int
    converged: bool
    n_samples: int
    method: str = "jd_sbss"
    scatter: str = "covariance"
    whitening: Kernel | None = None
    refined: Refine = False
    outliers: Mask | None = None
    center: bool = True
    metric: str = "euclidean"
    columns: tuple[str, ...] | None = None
    index: RowLabels = None
    composition: Composition | None = None
    crs: str | None = None
    # What later calls check their input against. Models of format version 1 do not know it.
    _coord_names: tuple[str, ...] | None = None
    _dimensions: int | None = None
    _split_by: tuple[str, ...] | None = None
    _largest_part: int | None = None
    _pca: int | None = None
    _marginals: Marginal | None = None
    _spread: Array | None = None  # the variables' standard deviations, if the fit is reduced
    _alike: Mask | None = None  # above the diagonal, the pairs that refinement cannot separate
    _loadings: Array | None = None
    _options: dict[str, Any] | None = None  # those of `method` that no other attribute records

    _PARTS: ClassVar[dict[str, Any]] = {"composition": Composition, "_marginals": stored_marginal}

    @property
    def _transform(self) -> Transform:
        """The fit's transform. The stored formats keep it in one of two attributes."""
        return self.composition or self._marginals or IDENTITY

    @property
    def loadings(self) -> Array:
        """The (p, r) correlations of the variables, after any transform, with the components.

        They are over all rows that have sources, outliers too, and are 0 for a constant variable.
        """
        return _rebuilt_loadings(self) if self._loadings is None else self._loadings

    @property
    def diagonals(self) -> Array:
        """The (k, r) diagonals of `diagonalized`."""
        return diagonals_of(self.diagonalized)

    @property
    def pseudo_eigenvalues(self) -> Array:
        """How spatial each component is, as its squared `diagonals` summed over the kernels."""
        return np.sum(self.diagonals**2, axis=0)

    def __repr__(self) -> str:
        r, p = self.unmixing.shape
        return (
            f"SBSSResult({self.method}: {r} components of {p} variables at {self.n_samples} "
            f"locations, kernels=[{listing(self.kernels, 6)}], converged={self.converged})"
        )

    def transform(self, X: Data, *, n_threads: int | None = None) -> Array:
        """Find the components of other rows. They need no coordinates.

        Args:
            X: the same variables: matched by name if labelled, and else along the last axis. A
                sparse matrix is not made dense.
            n_threads: as for `jd_sbss`.

        Returns:
            An array with the components along its last axis, NaN for incomplete rows.
        """
        p = len(self.mean)
        if is_sparse(X):
            return self._transform_sparse(SparseTable.of("X", X), n_threads)
        table, shape = as_variables("X", X, self.columns)
        table, shape = _with_width("X", table, shape, p)
        if not table.screened:
            complete = table.complete_rows(None)
            rows = table if complete is None else table.take(complete)
            warn_of_codes(rows, TO_NAN, limits=False)
        values, centre, matrix = self._transform.forward(table), self.mean, self.unmixing.T
        if not (used := np.isfinite(centre)).all():
            values, centre, matrix = values[:, used], centre[used], matrix[used]
        return _project(values, centre, matrix, n_threads).reshape(*shape[:-1], len(self.unmixing))

    def _transform_sparse(self, table: SparseTable, n_threads: int | None) -> Array:
        if table.shape[1] != len(self.mean):
            raise ValueError(
                f"X has shape {table.shape}, but the fit needs {len(self.mean)} columns"
            )
        if self._transform.name:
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
                by default all.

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
        labelled = len(chosen) > 0 and not set(names).isdisjoint(headings(sources))
        wanted = [names[j] for j in chosen] if labelled else None
        table, shape = as_variables("sources", sources, wanted)
        if len(chosen) == 0:
            mixed: Array = np.zeros((len(table.values), len(self.mean)))
        else:
            if not labelled and shape[-1] == len(names) and keep is not None:
                table, shape = table.pick(chosen.tolist()), (*shape[:-1], len(chosen))
            table, shape = _with_width("sources", table, shape, len(chosen))
            mixed = _project(table.values, np.zeros(len(chosen)), self.mixing.T[chosen], None)
        mixed = mixed.reshape(*shape[:-1], len(self.mean))
        mixed += self.mean
        return self._transform.inverse(mixed)

    @property
    def component_names(self) -> list[str]:
        """The names ``"IC1"``, ``"IC2"`` and so on."""
        return component_names(len(self.unmixing))

    @property
    def variable_names(self) -> list[str]:
        """The `columns`, or else ``"x0"``, ``"x1"`` and so on."""
        return list(self.columns or (f"x{j}" for j in range(len(self.mean))))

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

    def summary(self) -> str:
        """Describe the kernels, and the variables that follow each component most.

        Returns:
            Text, for `print`.
        """
        lines = [repr(self), "", f"{'kernel':<44} {'pairs':>15}"]
        pairs = zip(self.kernels, self.pair_counts, strict=True)
        lines += [f"{kernel!r:<44} {count:>15,}" for kernel, count in pairs]
        lines += ["", "component  pseudo-eigenvalue  strongest loadings"]
        values = self.pseudo_eigenvalues
        for name, value, row in zip(self.component_names, values, self.loadings.T, strict=True):
            lines.append(f"{name:<9}  {value:>17.5g}  {strongest_loadings(self, row)}")
        if self.outliers is not None and self.outliers.any():
            lines += ["", f"Set aside as outliers: {self.outliers.sum():,} of the rows."]
        if caveat := describe_inseparable(self):
            lines += ["", *textwrap.wrap(caveat, 100)]
        lines += ["", "Before you interpret a component, check with stability() that it holds."]
        return "\n".join(lines)

    def save(self, path: FilePath, *, sources: bool = True) -> None:
        """Write the fit, for `load`.

        Args:
            path: the file, which gets no suffix added.
            sources: whether to store those too. Lazy ones never are.
        """
        archive = Writer()
        pack_fit(attributes(self), archive, sources=sources)
        archive.save(path)


def stored_sources(fit: SBSSResult) -> Array:
    """Return the sources as an (n, r) matrix."""
    if fit.sources is None:
        raise ValueError("the fit was saved without its sources; fit again, or save them")
    return np.asarray(fit.sources).reshape(-1, len(fit.unmixing))


def correlations(covariances: Array, row_std: Array, column_std: Array) -> Array:
    """Scale covariances to correlations. Those of a constant are 0."""
    scales = row_std[:, None] * column_std
    return np.minimum(np.maximum(covariances / np.where(scales > 0, scales, np.inf), -1), 1)


def _rebuilt_loadings(fit: SBSSResult) -> Array:
    """Work out the loadings of a fit that does not hold them, as none before format 4 does."""
    covariance = np.eye(len(fit.unmixing))
    if fit.refined or fit.whitening or not fit.center or fit.method != "jd_sbss":
        if fit.sources is None:
            warn(
                "this model was saved with neither loadings nor sources, so its loadings are only "
                "approximate; fit again for exact ones"
            )
        else:
            sources = stored_sources(fit)
            covariance = np.atleast_2d(np.cov(sources[~np.isnan(sources[:, 0])].T, bias=True))
    products = fit.mixing @ covariance
    std = np.sqrt(np.sum(products * fit.mixing, axis=1)) if fit._spread is None else fit._spread
    return correlations(products, std, np.sqrt(covariance.diagonal()))


def strongest_loadings(fit: SBSSResult, values: Array) -> str:
    """Name the four variables that follow a component most, given its `loadings`."""
    names = fit.variable_names
    return ", ".join(f"{names[j]} {values[j]:+.2f}" for j in np.argsort(-np.abs(values))[:4])


def describe_inseparable(fit: SBSSResult) -> str:
    """Name the refined components that the data cannot tell apart, if there are any."""
    if fit._alike is None or not fit._alike.any():
        return ""
    names = np.array(fit.component_names)
    pairs = [
        f"{name} from {listing(names[row], 5)}"
        for name, row in zip(names, fit._alike, strict=True)
        if row.any()
    ]
    if len(pairs) > 30:
        pairs[30:] = [f"{len(pairs) - 30} more from others"]
    return (
        f"Refinement cannot tell {'; '.join(pairs)}. Such components stay near the angle that the "
        "kernels gave them, and may be mixtures of each other."
    )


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


def space_of(fit: SBSSResult) -> Space | str:
    """Return the space that later coordinates must lie in, or the metric if no more is known."""
    if fit._dimensions is None:
        return fit.metric
    return Space(fit.metric, fit._dimensions, fit._coord_names, fit.crs)


def _with_width(
    name: str, table: Table, shape: tuple[int, ...], p: int
) -> tuple[Table, tuple[int, ...]]:
    """Check that there are p columns. For one column, a vector will do."""
    if p == 1 and len(shape) == 1:
        return replace(table, values=table.values.reshape(-1, 1)), (*shape, 1)
    if shape[-1] != p:
        raise ValueError(f"{name} has shape {shape}, but the fit needs {p} columns")
    return table, shape


def _project(values: Array, centre: Array, matrix: Array, n_threads: int | None) -> Array:
    """Return (values - centre) @ matrix, with NaN for the rows that hold an infinity."""
    if values.size == 0:
        return np.empty((0, matrix.shape[1]))
    rows = core.project(values, centre, matrix, Runtime.of(n_threads).threads)
    if np.isinf(rows).any():
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
    return rows


@public()
def load(path: FilePath) -> "SBSSResult | FieldModel":
    """Read a saved model, from this or any earlier release. Nothing in the file is run.

    Args:
        path: what `SBSSResult.save`, `FieldModel.save` or ``spbss fit`` wrote.

    Returns:
        The `SBSSResult` or `FieldModel`.
    """
    with reading(path) as archive:
        if "field_coords" not in archive:
            return SBSSResult(**unpack_fit(archive))
        from spbss_toolkit.prediction import load_field

        return load_field(archive)
