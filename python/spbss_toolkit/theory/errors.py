"""Standard errors of a fitted unmixing matrix."""

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data
from spbss_ext._kernels import Radial, time_lag
from spbss_ext._result import SBSSResult
from spbss_ext._sample import SumRequest
from spbss_ext._scatter import scale_sums
from spbss_ext._survey import Survey

from ..fields.fitting import fit_models
from ..fields.matern import Matern
from ..fields.repeats import point_out_copies
from ..fields.vecchia import Ordering
from ..refinement.adaptive import choose, rough_predictors
from ..refinement.gaussian import curvature
from ..refinement.outliers import can_adapt
from ..refinement.patches import NEIGHBORS, PATCH_SITES, Patch
from ..refinement.search import CHOICE_SITES
from .fitted import sources_at
from .limits import Asymptotics
from .sandwich import leak_variances, scale_variances
from .windows import check_window_entries, windowed_traces

MISMATCH = 0.02  # leaves room for coordinates that were rounded on their way through a file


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
    laws, on the spread of its equations between blocks.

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
    if fit.method != "jd_sbss" or any(time_lag(kernel) is not None for kernel in fit.kernels):
        raise ValueError(
            "the theory behind standard_errors covers jd_sbss without time lags, "
            f"but this is {fit!r}"
        )
    if fit._spread is not None:
        raise ValueError(
            "a component's error depends on all the others, so standard_errors needs a fit "
            "without n_components and pca"
        )
    survey = sources_at(fit, coords, groups=groups, n_threads=n_threads, progress=progress)
    if fit.outliers is not None:
        survey = survey.without(survey.gather(fit.outliers.ravel()))
    _check_as_fitted(fit, survey)
    check_window_entries(survey.values.shape[1], survey.n)
    point_out_copies(survey, "the errors count them as samples and are too small, so drop them")
    models = fit_models(survey)
    variances = _refined(fit, survey, models) if fit.refined else _diagonalized(fit, survey, models)
    finite = np.isfinite(variances)
    errors = np.sqrt(np.where(finite, variances, 0) @ fit.unmixing**2 / survey.n)
    errors[~finite.all(axis=1)] = np.inf
    return errors


def _check_as_fitted(fit: SBSSResult, survey: Survey) -> None:
    """The sources' matrices come out as in the fit only at its sites and in its groups."""
    if "time" in (fit._split_by or ()):
        raise ValueError(
            "the fit was made with time, which the theory does not cover; if the times are "
            "independent repeats, pass them as groups= to the fit and here"
        )
    grouped = "groups" in survey.metadata.split_by
    if fit._split_by is not None and grouped != ("groups" in fit._split_by):
        remedy = (
            "without groups; leave them out" if grouped else "with groups; pass the same groups="
        )
        raise ValueError(f"the fit was made {remedy}")
    chosen = [i for i, kernel in enumerate(fit.kernels) if isinstance(kernel, Radial)]
    if not chosen:
        return
    kernels = [fit.kernels[i] for i in chosen]
    origin = np.zeros(len(fit.unmixing))
    sums = survey.pair_sums(kernels, SumRequest(origin, differences=fit.scatter == "difference"))
    second_moments = survey.moments(origin, None)[1] / survey.n
    found = scale_sums(sums, kernels, fit.scatter, second_moments, survey)[:, 0]
    expected = fit.diagonalized[chosen]
    if np.abs(found - expected).max() > MISMATCH * np.abs(expected).max():
        raise ValueError(
            "coords and groups do not give the matrices of the fit; pass those that it was made "
            "with, in the same order and units"
        )


def _diagonalized(fit: SBSSResult, survey: Survey, models: tuple[Matern, ...]) -> Array:
    """Return n times the variance of each source's leak into each other."""
    kernels = [*([fit.whitening] if fit.whitening else []), *fit.kernels]
    means, covariances = windowed_traces(survey, models, kernels, fit.scatter)
    if fit.whitening:  # that kernel takes the place of the covariance, and sets the scale
        covariances = covariances[:, :, 1:, 1:] / np.outer(means[1], means[1])[..., None, None]
        means = means[1:] / means[1]
    theory = Asymptotics(fit.kernels, np.eye(len(models)), means, covariances)
    return theory._errors()[0]


def _refined(fit: SBSSResult, survey: Survey, models: tuple[Matern, ...]) -> Array:
    """The same for a refined fit. A source's scale is its variance."""
    ordering = Ordering(survey.layout)
    sources = survey.values[ordering.rows]
    scales = windowed_traces(survey, models, [])[1][:, :, 0, 0].diagonal() / 4
    choices = []
    # A fit of format version 1 has no outliers, and its refinement was Gaussian.
    if fit.refined is True and fit.outliers is not None and can_adapt(*sources.shape):
        patch, rough = Patch.sample(ordering, CHOICE_SITES), rough_predictors(survey.layout)
        pairs = zip(sources[patch.rows].T, models, strict=True)
        choices = [choose(patch, source, model, rough) for source, model in pairs]
    if all(choice.law.is_gaussian for choice in choices):  # the inverse of the Fisher information
        a = curvature(ordering.conditioning(NEIGHBORS, 100_000).quadratic_forms(models, sources))
        information = a * a.T - 1
        variances = np.divide(a.T, information, np.full_like(a, np.inf), where=information > 1e-12)
    else:
        patch = Patch.sample(ordering, PATCH_SITES)
        variances = leak_variances(patch, choices, sources[patch.rows])
        gaussian = [choice.law.is_gaussian for choice in choices]
        scales = np.where(
            gaussian, scales, np.maximum(scales, scale_variances(sources[ordering.spatial]))
        )
    np.fill_diagonal(variances, scales)
    return variances
