"""A few strong fields behind many variables, each of which also has noise of its own.

Exact whitening gives the weakest direction of the data as much say as the strongest. On a real
survey those directions hold assay noise and a weak field for each element, and they unsettle all
the components. This estimator gives up affine equivariance to keep them out:

1. Measure each variable in units of what the others cannot predict of it, and keep generously many
   principal axes.
2. Sum the matrices of local contrasts along those axes (`contrasts`), and give each one floor of
   noise. Weak axes then look alike everywhere, and so count for little.
3. Diagonalise them by Pham's criterion, with a mild preference for loadings that are mostly small.
4. Take each field as its ridge regression on the variables.

Steps 2 to 4 each shrink the estimate. Their strengths were chosen on the moss, Windarling, Tellus
2016 and GEMAS surveys, so judge any change on others. Varimax alone, or a stronger prior, gives
components that repeat better and are more often wrong.
"""

from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import whole_number
from spbss_ext._base.pickling import public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data, Metric, NanPolicy, TransformName
from spbss_ext._base.warnings import ConvergenceWarning, keeps_warnings, warn
from spbss_ext._input.options import Options
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, loadings_under, source_covariance, with_loadings
from spbss_ext._result.shares import is_closed, sequential_root
from spbss_ext._steps.diagonalize import rotate
from spbss_ext._steps.pipeline import Problem, Unmixing, build_result
from spbss_ext._steps.scatter import LocalScatter
from spbss_ext._steps.whitening import Whitening, whiten
from spbss_ext._transforms import Transform

from ..refinement.outlier_search import find_outliers
from .contrasts import Contrasts, SiteMeans
from .record import Estimator

N_AXES = 16  # the floor of noise, and not this number, decides which of them count
MAX_AXES = 64  # each block's matrix is held, so memory grows with the square of this

# The three shrinkages at 1,000 sites. They weaken as the sites grow in number, but only up to a
# point, since the faults of the model do not average out.
NOISE_FLOOR, PRIOR, RIDGE = 3.0, 0.15, 0.5
USUAL_SITES, MANY_SITES = 1000, 2000
SMALL_LOADING = 0.35
APART = 3  # in ten real surveys, no direction has this many times the variance of the next
MAX_DENSE = 500  # variables, beyond which a whole decomposition would be deaf to Ctrl-C for long
TOLERANCE, MAX_STEPS = 0.01, 200


@public()
@keeps_warnings
def factor_sbss(
    coords: Data,
    X: Data,
    *,
    n_components: int | None = None,
    transform: TransformName = None,
    metric: Metric = "euclidean",
    time: Data = None,
    groups: Data = None,
    nan_policy: NanPolicy = "raise",
    n_threads: int | None = None,
    progress: bool = False,
) -> SBSSResult:
    """Find the few strong fields behind a survey of many variables, such as elements.

    It allows each variable noise of its own, and lets the fields correlate. That makes it biased:
    for a few clean variables, use `jd_sbss` with ``refine=True``. It needs no kernels, since it
    compares each site with its nearest ones. Rows at one site are averaged for that, and sites that
    lie far from their neighbours' values are set aside (`SBSSResult.outliers`).

    Args:
        coords, X: as for `jd_sbss`. Give the variables themselves, and no combinations of them such
            as isometric log-ratios or principal components.
        n_components: the most fields to return; by default 16. Fewer are that fit cut short.
        transform: as for `jd_sbss`. Concentrations need ``"ilr"`` or ``"log"``.
        metric, groups: as for `jd_sbss`.
        time: a number or datetime for each row. Only simultaneous rows are compared, if any are.
        nan_policy, n_threads, progress: as for `jd_sbss`.

    Returns:
        An `SBSSResult`. Its components come strongest first, by the variance that each explains
        beyond those before it. Read only those that `stability` passes.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> coords = rng.uniform(0, 30, (900, 2))
        >>> fields = sb.simulate(coords, [sb.Matern(2, 2), sb.Matern(0.5, 1)], random_state=0)
        >>> mixing = np.repeat([[1, 0], [0, 1]], [12, 8], axis=0)  # 20 variables
        >>> fit = sb.factor_sbss(coords, fields @ mixing.T + rng.normal(size=(900, 20)) / 2)
        >>> [bool(np.corrcoef(fit.sources[:, j], fields[:, j])[0, 1] > 0.95) for j in (0, 1)]
        [True, True]
    """
    return FACTOR.run(locals())


def factor_fit(survey: Survey, options: Options) -> SBSSResult:
    """Do the work of `factor_sbss` on input that has been converted."""
    wanted = options.n_components
    count = N_AXES if wanted is None else whole_number("n_components", wanted, 1)
    if min(count, survey.values.shape[1]) > MAX_AXES:
        raise ValueError(f"factor_sbss finds at most n_components={MAX_AXES} fields, not {count}")
    n_axes = options.own.get("n_axes", max(count, N_AXES))  # a refit keeps those of the first fit

    # Set aside the sites with wrong cells, which would look like one more field.
    sites = SiteMeans.of(survey.layout, survey.values)
    wrong = find_outliers(sites.ordering, survey.transform.from_basis(sites.values))
    outliers, ordering = wrong[sites.sites], sites.ordering.without(wrong)
    strength = USUAL_SITES / min(len(ordering.rows), MANY_SITES)

    # Steps 1 and 2.
    full = whiten(survey.without(outliers), offer_pca=False)
    axes = _Axes.of(full, survey.transform, n_axes)
    white, threads = axes.white, survey.runtime.threads
    values = core.project(sites.values, white.mean, white.forward.T, threads)[~wrong]
    del sites
    contrasts = Contrasts.of(ordering, values)
    _add_noise_floor(contrasts, axes.variances, NOISE_FLOOR * strength)

    # Steps 3 and 4.
    B, n_steps, converged = _diagonalize(contrasts, axes, PRIOR * strength, survey.runtime)
    B = B * (axes.variances / (axes.variances + RIDGE * strength * axes.mean_variance))
    B /= np.linalg.norm(B, axis=1, keepdims=True)

    local = LocalScatter(contrasts.coarse[None], np.zeros(0, np.int64))
    count = min(wanted or n_axes, len(B))
    problem = Problem(white, local, (), options.with_own(n_axes=n_axes), n_components=count)
    if count < len(full.forward):
        problem = replace(problem, full_whitening=full)
    unmixing = Unmixing(B, survey.mark(outliers), n_steps, converged)
    return build_result(survey, problem, unmixing, order_by="share")


FACTOR = Estimator("factor_sbss", "factor", factor_sbss, factor_fit, resistant=True)


@dataclass(frozen=True)
class _Axes:
    """The leading principal axes of the variables, each measured in units of its own noise."""

    white: Whitening  # onto those axes
    variances: Array  # along them, in those units
    mean_variance: float  # of the variables, likewise
    loadings: Array  # the correlations of the variables that vary with the whitened axes
    level: Array  # how those change if all log-ratios shift alike; zeros for other data

    @classmethod
    def of(cls, full: Whitening, transform: Transform, count: int) -> "_Axes":
        """Work in the user's variables, since the noise and the prior belong to those."""
        mixing = transform.from_basis(full.backward.T).T
        std = np.linalg.norm(mixing, axis=1)
        varying = std > 0
        mixing, std = mixing[varying], std[varying]
        unmixing = transform.from_basis(full.forward)[:, varying]
        closed = len(unmixing) < len(mixing) and is_closed(mixing)
        if closed:
            unmixing = unmixing - unmixing.mean(axis=1, keepdims=True)
        # This diagonal of the inverse covariance is 1 / the variance that the others leave.
        precisions = _credits(np.sum((unmixing * std) ** 2, axis=1)) @ unmixing**2
        # The level that a row's logarithms share is unknown, so it is estimated and taken out.
        relative = mixing - closed * np.average(mixing, axis=0, weights=precisions)
        in_units = np.sqrt(precisions)[:, None] * relative
        sizes, rows = _leading_axes(in_units, count)
        return cls(
            white=replace(full.then(rows, rows.T), standardises=True),
            # Only the difference between a column and its near copy can vary less than this.
            variances=np.maximum(sizes**2, 1 / len(mixing)),
            mean_variance=float(np.sum(in_units**2)) / len(mixing),
            loadings=mixing @ rows.T / std[:, None],
            level=closed * std.mean() / std,
        )


def _credits(faintness: Array) -> Array:
    """Return how far each principal direction counts as noise, given 1 / its variance.

    A column that nearly repeats others leaves a direction that is far fainter than the rest. Those
    columns would seem to have no noise, and would outweigh all the others. So the fainter such a
    direction is, the less it counts, and in the end it counts as little as an exact copy's does.
    """
    falling = np.sort(faintness)[::-1][: (len(faintness) + 1) // 2]
    ordinary = falling[1:][falling[:-1] > APART * falling[1:]]
    limit = APART * ordinary.min(initial=np.inf)
    return np.minimum(1, limit / faintness) ** 4


def _leading_axes(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return the greatest singular values, and their right vectors as rows."""
    if min(matrix.shape) <= MAX_DENSE:
        _, sizes, rows = np.linalg.svd(matrix, False)
        return sizes[:count], rows[:count]
    from scipy.sparse.linalg import svds

    _, sizes, rows = svds(matrix, count, v0=np.cos(np.arange(min(matrix.shape))))
    return np.sort(sizes)[::-1], rows[np.argsort(sizes)[::-1]]


def _add_noise_floor(contrasts: Contrasts, variances: Array, strength: float) -> None:
    """Add to each matrix that of equal noise along all the axes, before they were whitened."""
    rows, columns = np.triu_indices(len(variances))
    diagonal = np.flatnonzero(rows == columns)
    local_share = contrasts.weights @ contrasts.triangles[:, diagonal] @ variances / variances.sum()
    contrasts.triangles[:, diagonal] += strength * local_share / variances


def _diagonalize(
    contrasts: Contrasts, axes: _Axes, prior: float, runtime: Runtime
) -> tuple[Array, int, bool]:
    """Return the unmixing of the whitened axes, the number of steps, and whether they converged."""
    with runtime.stage("diagonalising") as progress:
        B, n_steps, converged = core.pham_diagonalize(
            contrasts.triangles,
            weights=contrasts.weights,
            start=core.varimax(axes.loadings),
            loadings=axes.loadings,
            level=axes.level,
            strength=prior,
            small=SMALL_LOADING,
            tolerance=TOLERANCE,
            max_steps=MAX_STEPS,
            threads=runtime.threads,
            progress=progress,
        )
    if not converged:
        warn(
            f"some components were still moving after {n_steps} steps, as those do that the data "
            "cannot tell apart; see with stability which of them hold",
            ConvergenceWarning,
        )
    return B, n_steps, converged


def uncorrelated(fit: SBSSResult) -> SBSSResult:
    """Return uncorrelated fields that mix to the same variables: what each adds to those before it.

    Errors and realisations take the fields as independent. With factors that correlate strongly,
    they would be too large for some variables and too small for others.
    """
    covariance = source_covariance(fit)
    assert covariance is not None
    backward = sequential_root(covariance)
    forward, identity = np.linalg.inv(backward), np.eye(len(backward))
    fit = replace(
        fit,
        unmixing=forward @ fit.unmixing,
        mixing=fit.mixing @ backward,
        sources=None if fit.sources is None else fit.sources @ forward.T,
        diagonalized=rotate(forward, fit.diagonalized),
    )
    return with_loadings(fit, loadings_under(fit, identity), identity)
