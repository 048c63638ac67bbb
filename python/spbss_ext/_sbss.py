"""Spatial blind source separation, step by step as Bachoc and others (2020) define it.

The model is x(s) = A z(s) + mean, with uncorrelated spatial fields z. To estimate inv(A):

1. Whiten the rows, y = W (x - mean), so that their covariance is the identity (`_steps.whitening`).
   What is then left of A is a rotation.
2. For each kernel f, sum the local covariance M(f) = sum(f(s_i - s_j) y_i y_j') / n over all pairs
   of locations (`_steps.scatter`, which leads through `_points` to the C++ core).
3. Find the rotation U that makes all the U M(f) U' as diagonal as it can (`_steps.diagonalize`).
4. Report the unmixing matrix U W, and the sources that it gives (`_steps.pipeline`).
"""

import numpy as np

from ._base.pickling import public
from ._base.types import (
    MAX_SWEEPS,
    TOL,
    Data,
    Metric,
    NanPolicy,
    Refine,
    Scatter,
    TransformName,
)
from ._base.warnings import keeps_warnings
from ._input.options import Options
from ._kernels import Kernel, Kernels, parse_kernels
from ._points.artefacts import screen, with_artefacts
from ._points.survey import Survey
from ._result import SBSSResult
from ._sample import Sample
from ._steps.diagonalize import diagonalize, subspace_size
from ._steps.pipeline import Problem, build_result, check_components, keep_leading
from ._steps.scatter import check_kernel_count, resolve_kernels, whitened_scatter
from ._steps.whitening import (
    RANK_FLOOR,
    TREND_RANK_FLOOR,
    Whitening,
    square_roots,
    whiten,
)


@public()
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
    time: Data = None,
    groups: Data = None,
    transform: TransformName = None,
    nan_policy: NanPolicy = "raise",
    tol: float = TOL,
    max_sweeps: int = MAX_SWEEPS,
    n_threads: int | None = None,
    progress: bool = False,
) -> SBSSResult:
    """Separate p variables into uncorrelated spatial fields.

    Each kernel gives a matrix of how the variables covary between the pairs of locations that it
    holds. The components are the combinations of the variables that make all those matrices as
    nearly diagonal as they can be (Bachoc, Genton, Nordhausen, Ruiz-Gazen and Virta, 2020).

    Args:
        coords: (n, d) locations, a vector for d = 1, or GeoPandas points.
        X: (n, p) measurements, as an array or a data frame.
        kernels: a kernel, a string such as ``"rings:0,25,50"``, a tuple such as
            ``("ring", 25, 50)``, a list of those, or ``"auto"`` for rings that suit the spacing.
        scatter: ``"covariance"``; ``"normalized"``, which puts kernels with few and many pairs on
            one scale; or ``"difference"``, which withstands a trend.
        whitening: a kernel whose matrix takes the place of the covariance in the first step,
            which removes the variables' correlations and scales.
        refine: ``True`` goes on to the most accurate estimate that the package can make, with a
            filter, tails and a local scale chosen for each source, and sets aside the rows that
            lie far from their neighbours (`SBSSResult.outliers`). It may improve between releases.
            ``"gaussian"`` solves the Gaussian likelihood equations on all rows. Both are slower,
            and leave the sources only approximately uncorrelated.
        n_components: find only so many leading components. Up to 64 variables that is the full
            fit cut short. Beyond, it is an approximation to that, and far quicker.
        pca: separate only so many principal components of X, centred but not standardised. That
            is needed when p is near n or beyond it, and loses accuracy when n is far greater.
            X may then be a SciPy sparse matrix. The result is still in the p variables.
        center: whether to subtract the column means.
        metric: ``"euclidean"``; or ``"haversine"``, for (longitude, latitude) in degrees and
            lengths in km.
        time: a number or datetime for each row, for kernels that have a `lag`.
        groups: a label for each row. Pairs never cross groups.
        transform: ``"ilr"`` treats the columns as parts of a whole, and fits their log-ratios.
            ``"log"`` and ``"normal_scores"`` take the skew out of each column alone.
        nan_policy: ``"raise"`` names the first missing cell. ``"omit"`` leaves incomplete rows out;
            they are NaN in the sources.
        tol: the rotation angle, in radians, below which the sweeps stop.
        max_sweeps: when to give up, with a `ConvergenceWarning`.
        n_threads: by default, all that the process may use. The result does not depend on it.
        progress: whether to show progress on standard error.

    Returns:
        An `SBSSResult`, whose `sources` are the fields at the locations, the most spatial first.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> fields, mixing = [sb.Matern(2, 1), sb.Matern(0.25, 1)], [[1, 2], [3, 1]]
        >>> X = sb.simulate(coords, fields, mixing=mixing, random_state=0)
        >>> fit = sb.jd_sbss(coords, X, sb.rings([0, 1, 2]))
        >>> fit.sources.shape
        (900, 2)
        >>> sb.mdi(fit.unmixing, mixing) < 0.2  # 0 is a perfect separation
        True
    """
    options = Options.among(locals())
    survey = Survey.of(coords, X, options, time, groups)
    # Differences within a group do not hold its level, unless the covariance whitens them.
    removes_levels = scatter == "difference" and whitening is not None
    artefacts = screen(survey, resistant=options.refine is True, removes_levels=removes_levels)
    return with_artefacts(separate(survey, options), artefacts)


def separate(survey: Survey, options: Options) -> SBSSResult:
    """Do the work of `jd_sbss` on input that has been converted."""
    if options.refine:
        from spbss_toolkit.refinement import refined_fit

        return refined_fit(survey, options)
    return stationary_fit(survey, options)


def stationary_fit(sample: Sample, options: Options) -> SBSSResult:
    """Run the paper's estimator on points, a raster or a Dask collection."""
    problem = stationary_problem(sample, options)  # steps 1 and 2
    matrices = problem.local.matrices
    solution = diagonalize(matrices, options, sample.runtime, ordered=False)  # step 3
    return build_result(sample, problem, solution)  # step 4, which orders the components


def stationary_problem(sample: Sample, options: Options) -> Problem:
    """Whiten the sample, and sum the matrices that are to be diagonalised."""
    scatter, center, p = options.scatter, options.center, sample.preview.shape[1]
    check_kernel_count(options.kernels, p)
    if options.whitening is not None and len(parse_kernels(options.whitening)) != 1:
        raise ValueError(f"whitening must be one kernel, not {options.whitening!r}")
    if sample.metadata.axes and not center:
        raise ValueError("principal components are always centred; leave out pca or center=False")
    n_components = check_components(options.n_components, sample)

    # Step 1. A search for a few leading components is itself approximate, so the whitening may be.
    floor = TREND_RANK_FLOOR if scatter == "difference" else RANK_FLOOR
    leading_only = n_components is not None and subspace_size(n_components, p) < p
    white = whiten(sample, center, floor, approximate=leading_only and options.whitening is None)

    # Step 2.
    kernels = resolve_kernels(options.kernels, sample)
    if options.whitening is None:
        whitening_kernel = None
        local = whitened_scatter(sample, kernels, scatter, white)
    else:
        (whitening_kernel,) = resolve_kernels(options.whitening, sample)
        white = _whiten_by_kernel(sample, whitening_kernel, scatter, white)
        covariance = sample.moments(white.mean, white.forward.T)[1] / sample.n
        local = whitened_scatter(sample, kernels, scatter, white, covariance)
    problem = Problem(white, local, kernels, options, whitening=whitening_kernel)
    return keep_leading(problem, n_components, sample)


def _whiten_by_kernel(sample: Sample, kernel: Kernel, scatter: str, white: Whitening) -> Whitening:
    """Go on from `white` to the map under which one kernel's matrix is the identity.

    Under a trend that matrix is at first ill-conditioned, and its small eigenvalues inexact. So it
    is summed again on the newly whitened rows until it is well-conditioned.
    """
    for _ in range(3):
        matrix = whitened_scatter(sample, [kernel], scatter, white).matrices[0]
        values = np.linalg.eigvalsh(matrix)
        if values[0] < -1e-12 * values[-1] or values[-1] <= 0:
            break
        white = white.then(*square_roots(matrix + 1e-14 * values[-1] * np.eye(len(matrix))))
        if values[0] > 1e-3 * values[-1]:
            return white
    raise ValueError(
        f"the {scatter} matrix of whitening={kernel} is not positive definite, so it cannot "
        "whiten; use a short-range kernel with scatter='difference', or leave whitening out"
    )
