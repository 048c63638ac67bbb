"""The methods as the papers write them, in NumPy, with a weight for each of the n x n pairs.

They are for checking and for reading, on data of full rank. Their time grows with n squared. Given
complete arrays and explicit kernels, `jd_sbss` uses NumPy and SciPy alone. It has its own distances
and its own rule for the edges of kernels, so that a mistake in the package's cannot show on both
sides.
"""

import importlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ._base.checks import one_of
from ._base.runtime import cached_property
from ._base.types import (
    EPS,
    MAX_SWEEPS,
    METRICS,
    NAN_POLICIES,
    SCATTERS,
    TOL,
    Array,
    Data,
    Integers,
    Mask,
    NanPolicy,
    Refine,
    TransformName,
)
from ._input.options import Options
from ._input.tables import with_nan_rows
from ._kernels import (
    Ball,
    Custom,
    Gauss,
    Kernel,
    Kernels,
    Radial,
    Ring,
    Weights,
    is_auto,
    parse_kernels,
)
from ._points.survey import Survey
from ._result import SBSSResult
from ._steps.diagonalize import JointDiagonalization
from ._transforms import IDENTITY, Transform, transform_fields

__all__ = [
    "asymptotics",
    "cokriging",
    "factor_sbss",
    "jd_sbss",
    "joint_diagonalize",
    "local_covariances",
    "noise_test",
    "nonstationary_sbss",
    "refine",
    "robust_sbss",
]

if TYPE_CHECKING:
    from spbss_toolkit.reference import (
        asymptotics,
        cokriging,
        factor_sbss,
        noise_test,
        nonstationary_sbss,
        refine,
        robust_sbss,
    )
else:

    def __getattr__(name: str) -> Any:
        """Load the references of the toolkit's methods on first use."""
        if name not in (*__all__, "Theory"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module("spbss_toolkit.reference"), name)


def __dir__() -> list[str]:
    return list(__all__)


MEAN_EARTH_RADIUS = 6371.0088  # km
BLOCK_PAIRS = 2**17  # whose weights are held at once, so that they stay in the cache
ALL = slice(None)


def jd_sbss(
    coords: Data,
    X: Data,
    kernels: Kernels = "auto",
    *,
    scatter: str = "covariance",
    whitening: Kernels | None = None,
    n_components: int | None = None,
    pca: int | None = None,
    center: bool = True,
    refine: Refine = False,
    transform: TransformName = None,
    nan_policy: NanPolicy = "raise",
    tol: float = TOL,
    max_sweeps: int = MAX_SWEEPS,
    n_threads: int | None = None,
    progress: bool = False,
    **where: Any,
) -> SBSSResult:
    """Whiten, sum and diagonalise. `n_components` always cuts the full fit short.

    Args:
        coords, X, kernels, scatter, whitening: as for `spbss_ext.jd_sbss`.
        n_components, pca, center, tol, max_sweeps: likewise.
        transform, nan_policy: likewise. The package applies these two.
        refine: only False, since no definition fixes its result. `refine` solves its equations.
        n_threads, progress: accepted, and without effect.
        **where: any of ``metric``, ``time`` and ``groups``, as for `spbss_ext.jd_sbss`.

    Returns:
        An `~spbss_ext.SBSSResult`.
    """
    if refine:
        raise ValueError(
            "refine chooses models, which no paper defines, so it has no reference; leave it out, "
            "or solve its equations for given models with reference.refine"
        )
    data = AllPairs.of(coords, X, transform=transform, nan_policy=nan_policy, **where)
    x = data.values
    mean = x.mean(axis=0) if center else np.zeros(x.shape[1])
    M0: Array = (x - mean).T @ (x - mean) / len(x)
    first = None
    if whitening is not None:
        (first,) = parse_kernels(whitening)
        M0 = data.scatter([first], x - mean, scatter)[0][0]
    axes = np.eye(len(mean)) if pca is None else np.linalg.svd(x - mean, False)[2][:pca]
    W = inverse_root(axes @ M0 @ axes.T) @ axes
    chosen = kernel_objects(coords, X, kernels, nan_policy=nan_policy, **where)
    whitened, counts = data.scatter(chosen, (x - mean) @ W.T, scatter)
    # The log-ratios of a composition are reported for its parts, and not in the basis of the fit.
    x, mean, W = map(data.transform.from_basis, (x, mean, W))
    labels = {"whitening": first, "center": center, "metric": data.metric}
    labels |= transform_fields(data.transform)
    fit = separate(x, mean, W, whitened, chosen, counts, scatter, tol, max_sweeps, **labels)
    q = slice(n_components)
    return replace(
        fit,
        unmixing=fit.unmixing[q],
        mixing=fit.mixing[:, q],
        sources=with_nan_rows(fit.sources[:, q], data.kept),
        diagonalized=fit.diagonalized[:, q, q],
    )


def local_covariances(
    coords: Data,
    X: Data,
    kernels: Kernels,
    *,
    scatter: str = "covariance",
    center: bool = True,
    **where: Any,
) -> Array:
    """Sum the matrices with a weight for each pair and kernel.

    Args:
        coords, X, kernels, scatter, center: as for `spbss_ext.local_covariances`.
        **where: any of ``metric``, ``time`` and ``groups``, likewise.

    Returns:
        A (k, p, p) array.
    """
    data = AllPairs.of(coords, X, **where)
    x = data.values - data.values.mean(axis=0) if center else data.values
    chosen = kernel_objects(coords, X, kernels, **where)
    return data.scatter(chosen, x, scatter)[0]


def joint_diagonalize(
    matrices: Data, *, weights: Data = None, tol: float = TOL, max_sweeps: int = MAX_SWEEPS
) -> JointDiagonalization:
    """Diagonalise by plain cyclic sweeps.

    Args:
        matrices, weights, tol, max_sweeps: as for `spbss_ext.joint_diagonalize`.

    Returns:
        A `~spbss_ext.JointDiagonalization`.
    """
    given = np.array(matrices, dtype=np.float64, ndmin=3)
    k, p, _ = given.shape
    M = given * np.sqrt(np.ones(k) if weights is None else np.asarray(weights))[:, None, None]
    U, n_sweeps, converged = np.eye(p), 0, k == 1
    if k == 1:
        U = np.linalg.eigh(given[0])[1].T[::-1]
    negligible = (16 * EPS) ** 2 * np.sum(M**2)
    while not converged and n_sweeps < max_sweeps:
        n_sweeps, converged = n_sweeps + 1, True
        for i, j in itertools.combinations(range(p), 2):
            gap, off = M[:, i, i] - M[:, j, j], 2 * M[:, i, j]
            angle = np.arctan2(2 * gap @ off, gap @ gap - off @ off) / 4
            if abs(angle) <= tol or off @ off <= negligible:
                continue
            converged = False
            G = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            M[:, [i, j], :] = G @ M[:, [i, j], :]
            M[:, :, [i, j]] = M[:, :, [i, j]] @ G.T
            U[[i, j]] = G @ U[[i, j]]
    if k > 1:
        U = U[np.argsort(-np.sum(np.einsum("lii->li", M) ** 2, axis=0))]
    U = U * np.sign(U[np.arange(p), np.abs(U).argmax(axis=1)])[:, None]
    return JointDiagonalization(U, U @ given @ U.T, n_sweeps, converged)


def inverse_root(matrix: Array) -> Array:
    """Return the symmetric inverse square root."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors @ np.diag(values**-0.5) @ vectors.T


def separate(
    x: Array,
    mean: Array,
    W: Array,
    whitened: Array,
    kernels: Sequence[Kernel],
    pair_counts: Integers,
    scatter: str,
    tol: float = TOL,
    max_sweeps: int = MAX_SWEEPS,
    **labels: Any,
) -> SBSSResult:
    """Diagonalise the matrices of the rows W (x - mean), from the same start as the core."""
    start = np.linalg.eigh(np.sum(whitened @ whitened, axis=0))[1].T[::-1]
    solution = joint_diagonalize(start @ whitened @ start.T, tol=tol, max_sweeps=max_sweeps)
    U = (solution.rotation @ start)[:: -1 if scatter == "difference" else 1]
    mixing = np.linalg.pinv(U @ W)
    largest = np.abs(mixing) >= (1 - 1e-6) * np.abs(mixing).max(axis=0)  # the first of equal ones
    signs = np.sign(mixing[largest.argmax(axis=0), np.arange(len(U))])
    U = U * signs[:, None]
    return SBSSResult(
        unmixing=U @ W,
        mixing=mixing * signs,
        sources=(x - mean) @ (U @ W).T,
        mean=mean,
        diagonalized=U @ whitened @ U.T,
        kernels=tuple(kernels),
        pair_counts=pair_counts,
        n_sweeps=solution.n_sweeps,
        converged=solution.converged,
        n_samples=len(x),
        scatter=scatter,
        **labels,
    )


def kernel_objects(coords: Data, X: Data, kernels: Kernels, **where: Any) -> tuple[Kernel, ...]:
    """Read the kernels. The papers do not define "auto", so the package chooses those."""
    if is_auto(kernels):
        survey = Survey.of(coords, X, Options.among(where), where.get("time"), where.get("groups"))
        return tuple(survey.layout.auto_kernels())
    return parse_kernels(kernels)


@dataclass(frozen=True)
class AllPairs:
    """Rows at known sites, and the weight that a kernel gives to each pair of them."""

    sites: Array
    values: Array
    metric: str = "euclidean"
    times: Any = None
    groups: Any = None
    precision: float = EPS  # the relative one with which the sites were stored
    time_precision: float = EPS
    transform: Transform = IDENTITY  # which gave the values
    kept: Mask | None = None  # which of the input's rows these are; None for all

    @classmethod
    def of(
        cls,
        coords: Data,
        X: Data,
        metric: str = "euclidean",
        time: Data = None,
        groups: Data = None,
        transform: TransformName = None,
        nan_policy: NanPolicy = "raise",
    ) -> "AllPairs":
        """Take sound arrays as they are. The package converts or refuses anything else."""
        one_of("metric", metric, METRICS)
        one_of("nan_policy", nan_policy, NAN_POLICIES)
        given = [each for each in (coords, X, time, groups) if each is not None]
        plain = all(map(_is_plain, given)) and len({len(each) for each in given}) == 1
        plain = plain and transform is None
        if plain and np.asarray(coords).dtype.kind in "iuf" and np.asarray(X).dtype.kind in "iuf":
            sites, values = (np.asarray(a, np.float64).reshape(len(a), -1) for a in (coords, X))
            on_earth = sites.shape[1] == 2 and (np.abs(sites) <= [360, 90]).all()
            if metric == "euclidean" or on_earth:
                times, labels = (None if a is None else np.ravel(a) for a in (time, groups))
                return cls(sites, values, metric, times, labels, _eps(coords), _eps(time))
        options = Options(metric=metric, transform=transform, nan_policy=nan_policy)
        survey = Survey.of(coords, X, options, time, groups)
        layout = survey.layout
        times, eps = (layout.times.values, layout.times.eps) if layout.times else (None, EPS)
        return cls(
            layout.coords,
            survey.values,
            metric,
            times,
            layout.groups,
            layout.eps,
            eps,
            survey.transform,
            survey.kept,
        )

    def scatter(self, kernels: Sequence[Kernel], X: Array, kind: str) -> tuple[Array, Integers]:
        """Return equation (2) of Bachoc and others (2020), or a variant, for each kernel.

        Return also how many pairs each weighs. The double sum runs over a block of rows at a time.
        """
        one_of("scatter", kind, SCATTERS)
        (n, p), k = X.shape, len(kernels)
        M, squares, counts = np.zeros((k, p, p)), np.zeros(k), np.zeros(k, np.int64)
        step = BLOCK_PAIRS // n + 1
        for begin in range(0, n, step):
            rows = slice(begin, begin + step)
            h, later = self.distances(rows), np.arange(n) > np.arange(n)[rows, None]
            for m, kernel in enumerate(kernels):
                F = self._weights(kernel, h, rows, ALL)
                paired = F.astype(bool, copy=False)
                if kind == "difference":
                    i, j = np.nonzero(paired)
                    M[m] += (F[i, j, None] * (X[rows][i] - X[j])).T @ (X[rows][i] - X[j]) / n
                else:
                    M[m] += X[rows].T @ F.astype(float, copy=False) @ X / n
                if kind == "normalized":
                    squares[m] += np.sum(F * F)
                if not isinstance(kernel, Radial):  # it may weigh a pair in one sense only
                    paired = paired | (self.weights(kernel, ALL, rows).T != 0)
                counts[m] += np.count_nonzero(paired & later)
        if kind == "normalized":
            M *= np.sqrt(n / np.where(squares > 0, squares, n))[:, None, None]
        return (M + M.swapaxes(1, 2)) / 2, counts

    def distances(self, i: slice = ALL, j: slice = ALL) -> Array:
        """Return the matrix of the distances between some rows i and j."""
        from scipy.spatial.distance import cdist

        if self.metric == "euclidean":
            return cdist(self.sites[i], self.sites[j])
        return np.linalg.norm(self._lags(i, j), axis=2)

    def weights(self, kernel: Kernel, i: slice = ALL, j: slice = ALL) -> Array:
        """Return the matrix of f(s_i - s_j), for some rows i and j."""
        return self._weights(kernel, self.distances(i, j), i, j).astype(float, copy=False)

    def _weights(self, kernel: Kernel, h: Array, i: slice, j: slice) -> Array | Mask:
        """Weigh the pairs, given their distances h. Weights of 0 and 1 are returned as a mask."""
        if isinstance(kernel, Weights):
            graph = kernel.matrix if self.kept is None else kernel.matrix[self.kept][:, self.kept]
            F = graph[i, j].toarray()
        else:
            F = self._in_space(kernel, h, i, j)
        if isinstance(kernel, Radial) and kernel.lag is not None:
            F = F * self._apart_in_time(kernel.lag, i, j)
        return F if self.groups is None else F * (self.groups[i, None] == self.groups[j])

    def _in_space(self, kernel: Kernel, h: Array, i: slice, j: slice) -> Array | Mask:
        """Evaluate a kernel. A pair within rounding error of an edge counts as lying on it."""
        from scipy.special import ndtri

        F: Any
        error = self._rounding_error
        if isinstance(kernel, Custom):
            F, inside = np.zeros_like(h), h <= kernel.support + error
            F[inside] = np.ravel(kernel.f(self._lags(i, j)[inside])) if inside.any() else 0
            return F
        assert isinstance(kernel, Ball | Ring | Gauss)
        if isinstance(kernel, Ring):
            beyond = h >= kernel.inner - error if kernel.closed else h > kernel.inner + error
            F = beyond & (h <= kernel.outer + error)
        elif isinstance(kernel, Ball):
            F = h <= kernel.radius + error
        else:
            F = np.exp(-((ndtri(0.95) * h / kernel.radius) ** 2) / 2)
            F[F < 1e-13] = 0
        if kernel.azimuth is not None and kernel.tolerance is not None:
            east, north = np.moveaxis(self._lags(i, j), 2, 0)
            off_axis = np.abs(
                (np.degrees(np.arctan2(east, north)) - kernel.azimuth + 90) % 180 - 90
            )
            outside = np.radians(off_axis - kernel.tolerance - 1e-12)
            F *= h * np.sin(outside) <= error
        return F

    def _lags(self, i: slice, j: slice) -> Array:
        """Return the vectors s_i - s_j, along a last axis.

        On the sphere a lag is (east, north). It has the length of the arc, by the haversine
        formula, and the bearing that the arc has at its midpoint.
        """
        if self.metric == "euclidean":
            return self.sites[i, None] - self.sites[None, j]
        lon, lat = np.radians(self.sites.T)
        a, b, gap = lat[i, None], lat[None, j], lon[i, None] - lon[None, j]
        haversine = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(gap / 2) ** 2
        arc = 2 * MEAN_EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
        # Clairaut's relation gives sin(bearing), and the rate of climb in latitude its cosine.
        east = np.cos(a) * np.cos(b) * np.sin(gap)
        north = (np.sin(a) - np.sin(b)) * np.cos(arc / (2 * MEAN_EARTH_RADIUS))
        over_pole = np.hypot(east, north) < 1e-12 * np.abs(gap) * np.cos(a)  # both are rounding
        bearing = np.where(over_pole, np.pi * (gap < 0), np.arctan2(east, north))
        return np.stack([arc * np.sin(bearing), arc * np.cos(bearing)], axis=2)

    @cached_property
    def _rounding_error(self) -> float:
        """Bound the error of a distance. That of float32 counts only for a rounded lattice."""
        rounded = self.precision > EPS and _is_rounded_lattice(self.sites, self.precision)
        if self.metric == "haversine":
            return MEAN_EARTH_RADIUS * (4 * self.precision if rounded else 16 * EPS)
        size = float(np.linalg.norm(np.abs(self.sites).max(axis=0)))
        return size * (2 * self.precision if rounded else 4 * EPS)

    def _apart_in_time(self, lag: Any, i: slice, j: slice) -> Mask:
        if (t := self.times) is None:
            raise ValueError("a kernel has a lag, so it needs time=, the time of each row")
        if isinstance(lag, np.timedelta64) and np.datetime_data(lag.dtype)[0] in "MY":
            t = t.astype("M8[M]")
        gaps = np.maximum(t[i, None], t[None, j]) - np.minimum(t[i, None], t[None, j])
        if t.dtype.kind != "f":
            return gaps == (lag or t[0] - t[0])
        whole = (t == np.round(t)).all() and np.abs(t).max() * self.time_precision <= 2
        relative_error = 4 * EPS if whole else max(4 * EPS, 2 * self.time_precision)
        return np.abs(gaps - lag) <= relative_error * np.abs(t).max()


def _is_plain(data: Data) -> bool:
    """Say whether this is an array or a list with no labels, no mask and no missing value."""
    if type(data) not in (np.ndarray, list) or any(map(np.ma.isMaskedArray, data[:1])):
        return False
    array = np.asarray(data)
    if array.ndim not in (1, 2) or array.size == 0:
        return False
    return array.dtype.kind in "US" or (array.dtype.kind in "biufmM" and np.isfinite(array).all())


def _eps(data: Data) -> float:
    dtype = np.asarray(data).dtype
    return max(EPS, float(np.finfo(dtype).eps)) if dtype.kind == "f" else EPS


def _is_rounded_lattice(sites: Array, eps: float) -> bool:
    """Say whether each axis steps by multiples of one length, and some step was rounded."""
    rounded = False
    for axis in sites.T:
        error = 2 * eps * np.abs(axis).max()
        steps = np.array([step for step in np.diff(np.sort(axis)) if step > error])
        if len(steps) > 0:
            unit = steps.min()
            misfit = np.abs(steps - np.round(steps / unit) * unit)
            if unit < 50 * error or (misfit > error * (1 + steps / unit)).any():
                return False
            rounded = rounded or misfit.any() or not (1024 * unit).is_integer()
    return bool(rounded)
