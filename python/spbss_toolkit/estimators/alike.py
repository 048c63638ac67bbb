"""Other data, fitted as an earlier fit was."""

from dataclasses import replace

import numpy as np

from spbss_ext._base.types import TOL, Data
from spbss_ext._base.warnings import silenced
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernel
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, is_reduced, transform_of
from spbss_ext._sbss import Settings, separate
from spbss_ext._steps.diagonalize import Stopping

from .factor import FACTOR_METHOD, factor_fit
from .nonstationary import nonstationary_fit
from .robust import robust_fit


def fit_alike(
    fit: SBSSResult,
    survey: Survey,
    kernels: tuple[Kernel, ...],
    blocks: Data,
    n_components: int | None,
    tol: float = TOL,
) -> SBSSResult:
    """Run the fit's estimator with its options, on complete rows."""
    stopping, options = Stopping(tol), fit._options or {}
    if fit.method == FACTOR_METHOD:
        return factor_fit(survey, options["n_axes"], n_components)
    if fit.method == "robust_sbss":
        return robust_fit(survey, kernels, options["radial"], n_components, stopping)
    if fit.method == "nonstationary_sbss":
        again = nonstationary_fit(
            survey, blocks, options["variant"], kernels, n_components, stopping
        )
        return replace(again, _options=options)
    settings = Settings(
        kernels, fit.scatter, fit.whitening, fit.center, n_components, fit.refined, stopping
    )
    return separate(survey, settings)


def separate_again(fit: SBSSResult, survey: Survey, blocks: Data = None) -> SBSSResult:
    """Run the estimator of a fit, with its options, on other values that are on its scale."""
    used, transform = np.isfinite(fit.mean), transform_of(fit)
    values = np.ascontiguousarray(transform.to_basis(survey.values[:, used]))
    table = Table(survey.table.name, values)
    columns = fit.columns if used.all() else None
    rows = replace(survey, table=table, columns=columns, transform=transform).reduced(fit._pca)
    count = min(len(fit.unmixing), rows.values.shape[1]) if is_reduced(fit) else None
    with silenced():  # the fit has given them
        again = fit_alike(fit, rows, fit.kernels, blocks, count)
    if used.all():
        return again
    # Bands that the fit left out stay so.
    mean, (mixing, unmixing) = fit.mean.copy(), np.zeros((2, len(used), len(again.unmixing)))
    mean[used], mixing[used], unmixing[used] = again.mean, again.mixing, again.unmixing.T
    return replace(again, mean=mean, mixing=mixing, unmixing=unmixing.T, columns=fit.columns)
