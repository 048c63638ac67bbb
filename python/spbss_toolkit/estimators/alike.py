"""Other data, fitted as an earlier fit was."""

from dataclasses import replace

import numpy as np

from spbss_ext._base.types import MAX_SWEEPS, TOL, Data
from spbss_ext._base.warnings import silenced
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernel
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, is_reduced, options_of, transform_of

from . import GAPPED, JD, estimator_of


def fit_alike(
    fit: SBSSResult,
    survey: Survey,
    kernels: tuple[Kernel, ...],
    blocks: Data,
    n_components: int | None,
    tol: float = TOL,
) -> SBSSResult:
    """Run the fit's estimator with its options, on complete rows."""
    options = replace(
        options_of(fit), kernels=kernels, n_components=n_components, tol=tol, max_sweeps=MAX_SWEEPS
    )
    if blocks is not None:
        options = options.with_own(**options.own, blocks=blocks)
    estimator = estimator_of(fit)
    return (JD if estimator is GAPPED else estimator).fit(survey, options)


def separate_again(fit: SBSSResult, survey: Survey, blocks: Data = None) -> SBSSResult:
    """Run the estimator of a fit, with its options, on other values that are on its scale."""
    used, transform, pca = np.isfinite(fit.mean), transform_of(fit), options_of(fit).pca
    values = np.ascontiguousarray(transform.to_basis(survey.values[:, used]))
    table = Table(survey.table.name, values)
    columns = fit.columns if used.all() else None
    rows = replace(survey, table=table, columns=columns, transform=transform).reduced(pca)
    count = min(len(fit.unmixing), rows.values.shape[1]) if is_reduced(fit) else None
    with silenced():  # the fit has given them
        again = fit_alike(fit, rows, fit.kernels, blocks, count)
    if used.all():
        return again
    # Bands that the fit left out stay so.
    mean, (mixing, unmixing) = fit.mean.copy(), np.zeros((2, len(used), len(again.unmixing)))
    mean[used], mixing[used], unmixing[used] = again.mean, again.mixing, again.unmixing.T
    return replace(again, mean=mean, mixing=mixing, unmixing=unmixing.T, columns=fit.columns)
