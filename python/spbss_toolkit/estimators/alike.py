"""Other data, fitted as an earlier fit was."""

from dataclasses import replace

from spbss_ext._base.types import TOL, Data
from spbss_ext._diagonalize import Stopping
from spbss_ext._kernels import Kernel
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, separate
from spbss_ext._survey import Survey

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
