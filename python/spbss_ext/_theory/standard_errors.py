"""Standard errors of a fitted unmixing matrix."""

import numpy as np

from .._base.types import Array, Data
from .._estimators.refine import NEIGHBORS, curvature, quadratic_forms
from .._fields.likelihood import fit_models
from .._fields.matern import Matern
from .._fields.vecchia import Ordering
from .._kernels.shapes import time_lag
from .._pipeline.result import SBSSResult
from .._points.survey import Survey
from .asymptotics import Asymptotics
from .windows import windowed_traces


def standard_errors(
    fit: SBSSResult,
    coords: Data,
    *,
    groups: Data = None,
    n_threads: int | None = None,
    progress: bool = False,
) -> Array:
    """Return the (r, p) asymptotic standard errors of ``fit.unmixing``.

    They rest on a Gaussian Matérn model of each source. `coords` and `groups` are those of the
    fit. Rows for sources that cannot be told from another are infinite.
    """
    if not isinstance(fit, SBSSResult):
        raise TypeError(f"fit must be the result of jd_sbss, not {type(fit).__name__}")
    if fit.method != "jd_sbss" or any(time_lag(kernel) is not None for kernel in fit.kernels):
        raise ValueError(
            "the theory behind standard_errors covers jd_sbss without time lags, "
            f"but this is {fit!r}"
        )
    survey = Survey.of_fit(fit, coords, groups=groups, n_threads=n_threads, progress=progress)
    models = fit_models(survey.layout, survey.values)
    variances = _refined(survey, models) if fit.refined else _diagonalized(fit, survey, models)
    finite = np.isfinite(variances)
    errors = np.sqrt(np.where(finite, variances, 0) @ fit.unmixing**2 / fit.n_samples)
    errors[~finite.all(axis=1)] = np.inf
    return errors


def _diagonalized(fit: SBSSResult, survey: Survey, models: tuple[Matern, ...]) -> Array:
    """Return n times the variance of each source's leak into each other."""
    kernels = [*([fit.whitening] if fit.whitening else []), *fit.kernels]
    means, covariances = windowed_traces(survey, models, kernels, fit.scatter)
    if fit.whitening:  # that kernel takes the place of the covariance, and sets the scale
        covariances = covariances[:, :, 1:, 1:] / np.outer(means[1], means[1])[..., None, None]
        means = means[1:] / means[1]
    theory = Asymptotics(fit.kernels, np.eye(len(models)), means, covariances)
    return theory._errors()[0]


def _refined(survey: Survey, models: tuple[Matern, ...]) -> Array:
    """The same from the inverse of the Fisher information; a source's scale is its variance."""
    ordering = Ordering(survey.layout)
    sites = ordering.conditioning(NEIGHBORS, 100_000)
    a = curvature(quadratic_forms(sites, list(models), survey.values[ordering.rows]))
    information = a * a.T - 1
    variances = np.divide(a.T, information, np.full_like(a, np.inf), where=information > 1e-12)
    covariances = windowed_traces(survey, models, [])[1]
    np.fill_diagonal(variances, covariances[:, :, 0, 0].diagonal() / 4)
    return variances
