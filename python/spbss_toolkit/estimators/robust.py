"""Separation that withstands outliers, by generalised spatial signs.

Both steps of `jd_sbss` are made robust. The rows are whitened by estimates of centre and shape that
use only each row's direction. Then long rows are shrunk towards the centre before the local
covariances are summed, so that no row can dominate them.
"""

from dataclasses import replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import one_of
from spbss_ext._base.pickling import public
from spbss_ext._base.runtime import quantile
from spbss_ext._base.types import MAX_SWEEPS, TOL, Array, Data, Metric, NanPolicy, TransformName
from spbss_ext._base.warnings import ConvergenceWarning, keeps_warnings, warn
from spbss_ext._input.options import Options
from spbss_ext._kernels import Kernels
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._steps.pipeline import Problem, check_components, keep_leading, solve
from spbss_ext._steps.scatter import local_scatter, resolve_kernels
from spbss_ext._steps.whitening import TREND_RANK_FLOOR, Whitening, square_roots, whiten

from .record import Estimator

RADIALS = ("sign", "winsor", "qwinsor")
MAX_ITERATIONS, TOLERANCE = 2000, 1e-10
AT_CENTRE = 1e-9  # a row this close to the centre, in typical radii, has no direction


def hettmansperger_randles(survey: Survey) -> Whitening:
    """Return the whitening by the robust centre and shape of Hettmansperger and Randles (2002).

    For r variables, the spatial signs u = y / |y| of the whitened rows y then satisfy

        mean(u) = 0  and  r mean(u u') = I,

    which define the spatial median and Tyler's shape matrix. Each iteration takes one fixed-point
    step for both. The overall scale is left arbitrary.
    """
    white, threads = whiten(survey, floor=TREND_RANK_FLOOR), survey.runtime.threads
    start, preview, r = white, survey.preview.values, len(white.forward)
    for _ in range(MAX_ITERATIONS):
        radius = np.median(np.linalg.norm((preview - white.mean) @ white.forward.T, axis=1))
        sign_sum, sign_products, inverse_norm_sum, n_central = core.sign_moments(
            survey.values,
            white.mean,
            white.forward.T,
            least_norm=AT_CENTRE * radius,
            threads=threads,
        )
        try:
            shape = sign_products * r / max(survey.n - n_central, 1)
            roots = square_roots(shape)
            if np.linalg.cond(white.forward @ start.backward) > 1e14:
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise ValueError(
                "too many rows of X coincide or lie in one plane for a robust shape to exist; "
                "leave out columns that mostly hold one value, such as a detection limit"
            ) from None
        # Weiszfeld's step. Rows at the centre hold it back, as Vardi and Zhang propose.
        step = (
            sign_sum
            * max(0.0, 1 - n_central / (float(np.linalg.norm(sign_sum)) or 1))
            / inverse_norm_sum
        )
        new_centre = white.mean + white.backward @ step
        centre_converged = (
            np.linalg.norm(white.forward @ (new_centre - white.mean)) <= TOLERANCE * radius
        )
        white = replace(white, mean=new_centre).then(*roots)
        if centre_converged and np.abs(shape - np.eye(r)).max() < TOLERANCE:
            return white
    warn(f"the robust centre and shape moved on after {MAX_ITERATIONS} steps", ConvergenceWarning)
    return white


def _radial_weights(norms: Array, radial: str, r: int) -> Array:
    """Return the factor that shrinks each whitened row of r variables, given the rows' lengths.

    The cutoff q is the length of rank (n + r + 1) // 2, just above the median.
    """
    rank = (len(norms) + r + 1) // 2 - 1
    q = np.partition(norms, rank)[rank]
    if radial == "sign":
        return np.divide(1, norms, np.zeros_like(norms), where=norms > AT_CENTRE * q)
    return (q / np.maximum(norms, q)) ** (1 if radial == "winsor" else 2)


@public()
@keeps_warnings
def robust_sbss(
    coords: Data,
    X: Data,
    kernels: Kernels = "auto",
    *,
    radial: str = "winsor",
    n_components: int | None = None,
    pca: int | None = None,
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
    """Separate X so that rows with extreme values have little say.

    It centres and whitens with the Hettmansperger-Randles estimates, shrinks each row, and
    diagonalises normalized matrices.

    Args:
        coords, X, kernels: as for `jd_sbss`.
        radial: how a whitened row of length r is shrunk: by ``1 / r`` (``"sign"``), by
            ``min(1, q / r)`` (``"winsor"``) or by the square of that (``"qwinsor"``), where q is
            about the median length.
        n_components, pca, metric, time, groups, transform: as for `jd_sbss`.
        nan_policy, tol, max_sweeps, n_threads, progress: likewise.

    Returns:
        An `SBSSResult`. Its sources are not shrunk, and have variance 1 if the data are Gaussian.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> fields, mixing = [sb.Matern(2, 1), sb.Matern(0.25, 1)], [[1, 2], [3, 1]]
        >>> X = sb.simulate(coords, fields, mixing=mixing, random_state=0)
        >>> X[::50, 0] += 100
        >>> sb.mdi(sb.robust_sbss(coords, X, "rings:0,1,2").unmixing, mixing) < 0.2
        True
    """
    one_of("radial", radial, RADIALS)
    return ROBUST.run(locals())


def robust_fit(survey: Survey, options: Options) -> SBSSResult:
    """Do the work of `robust_sbss` on input that has been converted."""
    from scipy.special import chdtri

    options, radial = replace(options, scatter="normalized"), options.own["radial"]
    n_leading = check_components(options.n_components, survey)
    resolved_kernels = resolve_kernels(options.kernels, survey)

    # Whiten, and shrink the rows.
    white = hettmansperger_randles(survey)
    rows = core.project(survey.values, white.mean, white.forward.T, survey.runtime.threads)
    norms, r = np.sqrt(np.einsum("ij,ij->i", rows, rows)), rows.shape[1]
    if not (median_norm := np.median(norms)) > AT_CENTRE * quantile(norms, 0.99):
        raise ValueError("more than half of the rows of X coincide, so there is no robust scale")
    # This scale gives the rows the median length of standard Gaussian ones.
    scale = np.sqrt(chdtri(r, 0.5)) / median_norm
    rows *= (scale * _radial_weights(scale * norms, radial, r))[:, None]
    white = white.then(np.eye(r) * scale, np.eye(r) / scale)

    # Sum and diagonalise the matrices of the shrunk rows.
    shrunk, origin = survey.with_values(rows), np.zeros(r)
    second_moments = shrunk.moments(origin, None)[1] / survey.n
    local = local_scatter(
        shrunk,
        resolved_kernels,
        scatter=options.scatter,
        centre=origin,
        matrix=None,
        second_moments=second_moments,
    )
    problem = Problem(white, local, resolved_kernels, options)
    return solve(survey, keep_leading(problem, n_leading, survey))


def _row_weights(sources: Array) -> Array:
    """Return the say of each row in a correlation of sources, which is less for long rows."""
    norms = np.linalg.norm(sources, axis=1)
    typical = np.median(norms)
    return (typical / np.maximum(norms, typical)) ** 2


ROBUST = Estimator(
    "robust_sbss",
    "robust",
    robust_sbss,
    robust_fit,
    resistant=True,
    row_weights=_row_weights,
    refits_folds=False,
)
