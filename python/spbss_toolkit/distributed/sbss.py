"""Each entry point wraps its Dask input as a `Sample`, and runs the usual pipeline on it."""

from collections.abc import Sequence
from dataclasses import replace

from spbss_ext._base.checks import one_of
from spbss_ext._base.pickling import public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import MAX_SWEEPS, METRICS, TOL, Data, Metric, NanPolicy, Refine, Scatter
from spbss_ext._base.warnings import keeps_warnings
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.options import Options
from spbss_ext._kernels import Kernels
from spbss_ext._result import SBSSResult
from spbss_ext._steps.scatter import check_kernel_count

from ..estimators.grid import fit_in_pieces, for_cube, refuse_transform
from ..grid.cubes import Cube
from ..pairing import count_columns
from .partitioned import ChunkedRaster, PartitionedPoints, da


def _task_runtime(n_threads: int | None) -> Runtime:
    """Give each task one thread by default, since Dask already runs tasks in parallel."""
    return Runtime.of(1 if n_threads is None else n_threads)


def _refuse_gaussian(refine: Refine) -> None:
    if refine == "gaussian":
        raise ValueError(
            "refine='gaussian' needs all the rows on one machine; use refine=True, which fetches "
            "only windows and means of them"
        )


@public("spbss_ext.distributed")
@keeps_warnings
def jd_sbss(
    coords: Data,
    X: Data,
    kernels: Kernels = "auto",
    *,
    scatter: Scatter = "covariance",
    whitening: Kernels | None = None,
    refine: Refine = False,
    n_components: int | None = None,
    pca: int | None = None,
    center: bool = True,
    metric: Metric = "euclidean",
    transform: None = None,
    nan_policy: NanPolicy = "raise",
    tol: float = TOL,
    max_sweeps: int = MAX_SWEEPS,
    n_threads: int | None = None,
) -> SBSSResult:
    """Do what `spbss_ext.jd_sbss` does, for data larger than one machine.

    Partitions that lie apart in space exchange only their rims, and others are shuffled into tiles.
    Only small matrices and a sample reach the client.

    Args:
        coords, X: Dask arrays or frames, with their rows in any spatial order.
        kernels, scatter, whitening, n_components, pca, center: as for `spbss_ext.jd_sbss`.
        metric, nan_policy, tol, max_sweeps: likewise.
        refine: False or True. The workers screen and average the rows, and the client refines
            windows and means of them. `outliers` is a NumPy array.
        transform: only None. Transform the values first, as by ``np.log``, which stays lazy.
        n_threads: for each task; 1 by default.

    Returns:
        An `~spbss_ext.SBSSResult`, whose `sources` are a lazy Dask array in the order of X.
    """
    options = Options.among(locals())
    one_of("metric", metric, METRICS)
    refuse_transform(transform)
    _refuse_gaussian(options.refine)
    check_kernel_count(kernels, count_columns(X), pca)
    sample = PartitionedPoints(
        coords, X, _task_runtime(n_threads), metric=metric, gaps=GapPolicy.of(nan_policy)
    )
    return fit_in_pieces(sample, options)


@public("spbss_ext.distributed")
@keeps_warnings
def jd_sbss_grid(
    cube: Data,
    kernels: Kernels = "auto",
    *,
    band_axis: int | str | None = None,
    spacing: float | Sequence[float] | None = None,
    mask: Data = None,
    scatter: Scatter = "covariance",
    whitening: Kernels | None = None,
    refine: Refine = False,
    n_components: int | None = None,
    pca: int | None = None,
    center: bool = True,
    transform: None = None,
    nan_policy: NanPolicy = "raise",
    tol: float = TOL,
    max_sweeps: int = MAX_SWEEPS,
    n_threads: int | None = None,
) -> SBSSResult:
    """Do what `spbss_ext.jd_sbss_grid` does, with a task for each band of rows.

    Args:
        cube: a Dask array or a chunked xarray object.
        band_axis, spacing, mask: as for `spbss_ext.jd_sbss_grid`.
        kernels, scatter, whitening, n_components, pca, center: as for `spbss_ext.jd_sbss`.
        nan_policy, tol, max_sweeps: likewise.
        refine: False or True. The workers screen and average the rows, and the client refines
            windows and means of them. `outliers` is a NumPy array.
        transform: only None. Transform the values first, as by ``np.log``, which stays lazy.
        n_threads: for each task; 1 by default.

    Returns:
        An `~spbss_ext.SBSSResult`, whose `sources` are lazy.
    """
    options = Options.among(locals())
    refuse_transform(transform)
    _refuse_gaussian(options.refine)
    data = Cube.of(cube, spacing=spacing, mask=mask, band_axis=band_axis)
    options = for_cube(options, data)
    chunked = replace(data, data=da.asanyarray(data.data))
    raster = ChunkedRaster(chunked, _task_runtime(n_threads), gaps=GapPolicy.of(nan_policy))
    return fit_in_pieces(raster, options)
