"""Standard errors of a fitted unmixing matrix.

To first order an estimate is (I + E) times the true matrix. E[s, t] is the cross-talk of source t
into the estimate of source s, and E[s, s] is an error of scale. The variances of E come from

- the paper's limiting distribution (`limits`), for a fit that was not refined;
- the inverse of the Fisher information, for a refinement with Gaussian sources;
- a sandwich estimate over spatial blocks, for any other refinement.
"""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, is_reduced, options_of, parts_of
from spbss_ext._sample import SumRequest
from spbss_ext._steps.scatter import scale_sums

from ..estimators import estimator_of
from ..fields.matern import Matern
from ..fields.model_fitter import fit_models
from ..fields.repeats import point_out_copies
from ..fields.training import TrainingData
from ..refinement.adaptive import (
    Equations,
    SourceModel,
    choose_source_models,
    gaussian_source_models,
    rough_filter_models,
)
from ..refinement.filters import FILTER_NEIGHBORS, PATCH_SITES, Patch, nugget_shares, ordering_of
from ..refinement.gaussian import Models, curvature
from ..refinement.levels import Level
from ..refinement.measurement_noise import WIDEST, NoiseEquations
from ..refinement.outlier_search import can_adapt
from ..refinement.whitened_rows import WhitenedRows
from .fitted import survey_of_sources
from .limits import Asymptotics
from .traces import check_window_size, windowed_scatter_moments

MAX_MISMATCH = 0.02  # leaves room for coordinates that were rounded on their way through a file

MIN_BLOCK_SITES = 16  # innovations under a rough filter are correlated with their nearest ones
MAX_BLOCKS = 256
SCALE_BLOCK_COUNTS = (6, 12, 24, 48)

# Refinement fits its models to the rows that it separates, so they overstate what those rows show.
# Simulations put the missing share of the variance at about this number times sources over sites.
OVERFIT_SITES = 40
MIN_SITES_PER_SOURCE, MIN_SITES_FOR_TAILS = 100, 1000


@public()
def standard_errors(
    fit: SBSSResult,
    coords: Data,
    *,
    groups: Data = None,
    n_threads: int | None = None,
    progress: bool = False,
) -> Array:
    """Estimate the standard errors of ``fit.unmixing``.

    They rest on a Gaussian Matérn model of each source or, where ``refine=True`` found other
    distributions, on how its estimating equations vary between blocks of sites. Those of a refined
    fit come with a warning below 100 locations for each component. They describe small errors
    about the fit, so they cannot show that a component is an accident, as `stability` does.

    Args:
        fit: a result of `jd_sbss`, made without `time`, `n_components` and `pca`.
        coords, groups: those that it was made with.
        n_threads, progress: as for `jd_sbss`.

    Returns:
        An (r, p) array. Rows for sources that cannot be told from another are infinite.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
        >>> fields, mixing = [sb.Matern(2, 1), sb.Matern(0.25, 1)], [[1, 2], [3, 1]]
        >>> X = sb.simulate(coords, fields, mixing=mixing, random_state=0)
        >>> sb.standard_errors(sb.jd_sbss(coords, X), coords).shape
        (2, 2)
    """
    if not isinstance(fit, SBSSResult):
        raise TypeError(f"fit must be the result of jd_sbss, not {type(fit).__name__}")
    lagged = any(kernel._time_lag is not None for kernel in fit.kernels)
    if lagged or not estimator_of(fit).has_standard_errors:
        raise ValueError(
            "the theory behind standard_errors covers jd_sbss without time lags, "
            f"but this is {fit!r}"
        )
    if is_reduced(fit):
        raise ValueError(
            "a component's error depends on all the others, so standard_errors needs a fit "
            "without n_components and pca"
        )
    survey = survey_of_sources(fit, coords, groups=groups, n_threads=n_threads, progress=progress)
    if fit.outliers is not None:
        survey = survey.without(survey.gather(fit.outliers.ravel()))
    _check_as_fitted(fit, survey)
    check_window_size(survey.values.shape[1], survey.n)
    point_out_copies(survey, "the errors count them as samples and are too small, so drop them")
    models = fit_models(TrainingData.of(survey))
    variances = (
        _refinement_variances(fit, survey, models)
        if fit.refined
        else _joint_diagonalization_variances(fit, survey, models)
    )
    # The error of the unmixing matrix W is E W, and the entries in a row of E are uncorrelated.
    finite = np.isfinite(variances)
    errors = np.sqrt(np.where(finite, variances, 0) @ fit.unmixing**2 / survey.n)
    errors[~finite.all(axis=1)] = np.inf
    return errors


def _check_as_fitted(fit: SBSSResult, survey: Survey) -> None:
    """Refuse coordinates or groups other than those that the fit was made with.

    A fit does not store them. But the sources' scatter matrices come out as in the fit only at its
    sites and in its groups, so they are summed again and compared.
    """
    split_by, _ = parts_of(fit)
    if "time" in (split_by or ()):
        raise ValueError(
            "the fit was made with time, which the theory does not cover; if the times are "
            "independent repeats, pass them as groups= to the fit and here"
        )
    grouped = "groups" in survey.metadata.split_by
    if split_by is not None and grouped != ("groups" in split_by):
        remedy = (
            "without groups; leave them out" if grouped else "with groups; pass the same groups="
        )
        raise ValueError(f"the fit was made {remedy}")
    radial = [i for i, kernel in enumerate(fit.kernels) if kernel._spec]
    if not radial:
        return
    kernels = [fit.kernels[i] for i in radial]
    origin = np.zeros(len(fit.unmixing))
    sums = survey.pair_sums(kernels, SumRequest(origin, differences=fit.scatter == "difference"))
    second_moments = survey.moments(origin, None)[1] / survey.n
    recomputed = scale_sums(sums, kernels, fit.scatter, second_moments, survey)[:, 0]
    expected = fit.diagonalized[radial]
    if np.abs(recomputed - expected).max() > MAX_MISMATCH * np.abs(expected).max():
        raise ValueError(
            "coords and groups do not give the matrices of the fit; pass those that it was made "
            "with, in the same order and units"
        )


def _joint_diagonalization_variances(
    fit: SBSSResult, survey: Survey, models: tuple[Matern, ...]
) -> Array:
    """Return n times the variance of each E[s, t], by the paper's theory for these models."""
    kernels = [*([fit.whitening] if fit.whitening else []), *fit.kernels]
    moments = windowed_scatter_moments(survey, models, kernels, fit.scatter)
    means, covariances = moments.means, moments.covariances
    if fit.whitening:  # that kernel takes the place of the covariance, and sets the scale
        covariances = covariances[:, :, 1:, 1:] / np.outer(means[1], means[1])[..., None, None]
        means = means[1:] / means[1]
    theory = Asymptotics(fit.kernels, np.eye(len(models)), means, covariances)
    return theory._error_moments()[0]


def _refinement_variances(fit: SBSSResult, survey: Survey, models: tuple[Matern, ...]) -> Array:
    """Return n times the variance of each E[s, t] for a refined fit.

    The cross-talk is that of the level of the pyramid which gave the fit. The scale comes from all
    the rows. A fit does not store the filters and distributions that its refinement chose, so they
    are chosen again here.
    """
    ordering, record = ordering_of(survey.layout), options_of(fit).own
    level = Level(ordering, survey.values[ordering.rows])
    rows = WhitenedRows(ordering, level.values)
    # A fit of format version 1 has no outliers, and its refinement was Gaussian.
    adaptive = fit.refined is True and fit.outliers is not None and can_adapt(*level.values.shape)
    choices = _source_models(rows, models, adaptive)
    gaussian = [choice.distribution.is_gaussian for choice in choices]
    # A source's scale is its standard deviation, which has half the error of its variance of 1.
    scale_variances = (
        windowed_scatter_moments(survey, models, []).covariances[:, :, 0, 0].diagonal() / 4
    )
    if not all(gaussian):
        in_blocks = _scale_variances(level.values[ordering.spatial])
        scale_variances = np.where(
            gaussian, scale_variances, np.maximum(scale_variances, in_blocks)
        )

    for _ in range(record.get("depth", 0)):
        level = level.coarser() or level
    units, fitted = np.ones(len(models)), list(models)
    if level.depth:
        units = level.values.std(axis=0)
        rows = WhitenedRows(level.ordering, level.values / units)
        fitted = Models.of(rows, np.eye(len(models))).each
        choices = _source_models(rows, fitted, adaptive)
    n = min(rows.n, record.get("n_refined", rows.n))  # of a large raster, only windows count
    patch = Patch.sample(rows.ordering, PATCH_SITES)
    variances = _cross_talk_variances(rows, patch, fitted, choices) / n
    if adaptive:  # the noise is estimated on the patch alone, however many rows there are
        width = WIDEST if level.depth else None
        noise = NoiseEquations.at(patch, choices, rows.white[patch.rows], width=width)
        variances += noise.added_variances(nugget_shares(patch, fitted))
    variances *= survey.n * (units[:, None] / units) ** 2
    np.fill_diagonal(variances, scale_variances)
    _warn_if_few(survey.n, len(models), all(gaussian))
    return variances * (1 + OVERFIT_SITES * len(models) / n)


def _source_models(
    rows: WhitenedRows, models: Sequence[Matern], adaptive: bool
) -> list[SourceModel]:
    if not adaptive:
        return gaussian_source_models(models)
    few, rough = rows.choice_patch, rough_filter_models(rows.ordering.sites)
    return choose_source_models(few, rows.white[few.rows].T, models, rough)


def _cross_talk_variances(
    rows: WhitenedRows, patch: Patch, models: Sequence[Matern], choices: Sequence[SourceModel]
) -> Array:
    """Return n times the variance of each E[s, t] that solves the equations without noise.

    The Fisher information of the pair (E[s, t], E[t, s]) is [[a[s, t], 1], [1, a[t, s]]] for each
    site, where a holds the curvatures of the log-likelihood. For Gaussian sources the variance is
    the first entry of its inverse, a[t, s] / (a[s, t] a[t, s] - 1).
    """
    if not all(choice.distribution.is_gaussian for choice in choices):
        return _sandwich_variances(patch, choices, rows.white[patch.rows])
    sites = rows.ordering.conditioning(FILTER_NEIGHBORS, 100_000)
    a = curvature(sites.quadratic_forms(models, rows.white))
    determinants = a * a.T - 1
    return np.divide(a.T, determinants, np.full_like(a, np.inf), where=determinants > 1e-12)


def _warn_if_few(n: int, r: int, gaussian: bool) -> None:
    """Warn where even the widened errors have been seen to cover too seldom."""
    least = max(MIN_SITES_PER_SOURCE * r, 0 if gaussian else MIN_SITES_FOR_TAILS)
    if n < least:
        warn(
            f"the standard errors of {r} refined components need about {least:,} locations, and "
            f"with {n:,} may be much too small; use stability to see which components hold",
            DataWarning,
        )


def _block_sums(terms: Array, n_blocks: int) -> Array:
    """Sum the rows of `terms` within consecutive blocks of nearly equal size."""
    return np.add.reduceat(terms, np.linspace(0, len(terms), n_blocks, endpoint=False).astype(int))


def _sandwich_variances(patch: Patch, choices: Sequence[SourceModel], sources: Array) -> Array:
    """Return n times the variance of the cross-talk E[s, t], without trusting the likelihood.

    This is the sandwich estimate inv(H) J inv(H). For each pair of sources H is the 2 x 2 Hessian
    of `_cross_talk_variances`. J is the covariance of the two estimating equations, taken from
    their sums over blocks of sites so that dependence between neighbours counts. The variance is
    infinite where H is not positive definite.
    """
    n_blocks = int(np.clip(patch.n // MIN_BLOCK_SITES, 2, MAX_BLOCKS))
    equations = Equations.at(patch, choices, sources, n_blocks=n_blocks, observed=True)
    sums, curvatures = equations.block_sums, equations.curvature / patch.n
    sums -= sums.mean(axis=0)  # noise, and the prior, keep their total from 0
    determinants = curvatures * curvatures.T - 1
    identifiable = determinants > 1e-12
    influence = (curvatures.T * sums - sums.swapaxes(1, 2)) / np.where(
        identifiable, determinants, 1
    )
    return np.where(identifiable, np.sum(influence**2, axis=0) / patch.n, np.inf)


def _scale_variances(sources: Array) -> Array:
    """Return n times the variance of each source's standard deviation, for rows in spatial order.

    It is estimated from the sums of squares in blocks. The result is the greatest estimate from
    blocks of several sizes, since small ones miss long ranges. A sample that lacks its share of
    extremes also understates its error, so the error is widened by the Cornish-Fisher term for the
    skewness, skew (2 z^2 + 1) / 6, relative to z = 1.96 standard errors.
    """
    n, squares = len(sources), sources**2 - np.mean(sources**2, axis=0)
    estimates = []
    for n_blocks in (n_blocks for n_blocks in SCALE_BLOCK_COUNTS if n_blocks <= n):
        sums = _block_sums(squares, n_blocks)
        sum_of_squares = np.sum(sums**2, axis=0)
        skew = np.abs(np.sum(sums**3, axis=0)) / sum_of_squares**1.5
        widening = 1 + skew * (2 * 1.96**2 + 1) / (6 * 1.96)
        estimates.append(sum_of_squares * widening**2 * n_blocks / (n_blocks - 1) / n)
    return np.max(estimates, axis=0) / 4
