"""`jd_sbss_grid` runs the paper's estimator on a raster.

The steps are those of `jd_sbss`. Only the sums differ, which `spbss_toolkit.grid` takes tile by
tile.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import MAX_SWEEPS, TOL, Data, NanPolicy, Refine, Scatter
from spbss_ext._base.warnings import keeps_warnings
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.options import Options
from spbss_ext._kernels import Ball, Kernels, is_adjacent, is_auto
from spbss_ext._points.artefacts import with_artefacts
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import stationary_fit
from spbss_ext._steps.scatter import check_kernel_count

from ..grid.cubes import Cube
from ..grid.raster import Raster
from ..grid.streaming import Piecewise, projected
from ..refinement import refined_in_pieces


@public()
@keeps_warnings
def jd_sbss_grid(
    cube: Data,
    kernels: Kernels = "auto",
    *,
    band_axis: int | str | None = None,
    spacing: float | Sequence[float] | None = None,
    mask: Data = None,
    out: Data = None,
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
    progress: bool = False,
) -> SBSSResult:
    """Do what `jd_sbss` does with the pixel ``[i, j]`` at ``(i, j) * spacing``, but faster.

    Args:
        cube: (rows, cols[, layers], p) of any number type. It is read tile by tile, so it may be
            memory-mapped. An xarray object brings its axes, codes for no data, scale and CRS.
        kernels: as for `jd_sbss`, in the units of `spacing`. ``"adjacent"`` is the least ball that
            holds the pixels beside, above and below each one, in any units.
        band_axis: the axis, or named dimension, that holds the variables. By default it is the
            last of an array, and the dimension of an xarray object that is not spatial.
        spacing: the pixel size, or one for each axis. By default 1, or that of xarray coordinates.
        mask: True for the pixels to use. The masked pixels of a masked array are left out too.
        out: a float array such as a memory map, to receive the sources. It has the grid's shape,
            and last the number of bands or of the components asked for.
        refine: as in `jd_sbss`. ``True`` holds only windows and means of a large cube in memory,
            and ``"gaussian"`` all of it. `outliers` has the shape of the grid.
        scatter, whitening, n_components, pca, center: as for `jd_sbss`.
        nan_policy, tol, max_sweeps, n_threads, progress: likewise.
        transform: only None. Transform the cube first, or give its pixels to `jd_sbss`.

    Returns:
        An `SBSSResult`. Its `sources` have the grid's shape, and last the components. They are
        NaN where a pixel was left out.

    Example:
        >>> pixels = np.indices((40, 50)).reshape(2, -1).T
        >>> X = sb.simulate(pixels, [sb.Matern(1, 3), sb.Matern(0.5, 1)], random_state=0)
        >>> sb.jd_sbss_grid(X.reshape(40, 50, 2), "rings:0,30,60", spacing=30).sources.shape
        (40, 50, 2)
    """
    options = Options.among(locals())
    refuse_transform(transform)
    parsed_cube = Cube.of(cube, spacing=spacing, mask=mask, band_axis=band_axis)
    options = for_cube(options, parsed_cube)
    if out is not None:
        parsed_cube.check_out(out, n_components or pca)
    raster = Raster(parsed_cube, options.runtime, gaps=GapPolicy.of(nan_policy), out=out)
    return fit_in_pieces(raster, options)


def fit_in_pieces(sample: Piecewise, options: Options) -> SBSSResult:
    """Separate a raster or a Dask collection."""
    fit = refined_in_pieces if options.refine else stationary_fit
    artefacts = sample.screen()
    return with_artefacts(fit(projected(sample, options.pca), options), artefacts)


def refuse_transform(transform: str | None) -> None:
    """Refuse the option for data that are never in memory at once."""
    if transform is not None:
        raise ValueError(
            f"transform={transform!r} needs all the rows in memory; transform the values first, "
            "such as by np.log or compositions.ilr, or give the rows to spbss_ext.jd_sbss"
        )


def for_cube(options: Options, cube: Cube) -> Options:
    """Resolve "adjacent", and refuse kernels that do not suit the cube before a pixel is read."""
    kernels, whitening = options.kernels, options.whitening
    lengths = not (is_auto(kernels) or is_adjacent(kernels))
    if cube.in_degrees and (lengths or not (whitening is None or is_adjacent(whitening))):
        raise ValueError(
            "the raster is in degrees, which are not lengths; reproject it, or use kernels='auto' "
            "or kernels='adjacent'"
        )
    sides = np.linalg.norm(cube.steps, axis=1)[np.greater(cube.shape[:-1], 1)]
    adjacent = Ball(float(sides.max(initial=0)) or 1.0)
    kernels = adjacent if is_adjacent(kernels) else kernels
    whitening = adjacent if is_adjacent(whitening) else whitening
    check_kernel_count(kernels, cube.shape[-1], options.pca)
    return replace(options, kernels=kernels, whitening=whitening)
