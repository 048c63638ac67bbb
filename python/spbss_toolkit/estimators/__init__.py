"""The estimators besides `jd_sbss`, and the test for white noise.

Each is a choice of whitening and of matrices to diagonalise, for the one pipeline in `spbss_ext`.
Each also has a `record`, and `ESTIMATORS` lists them all.
"""

from spbss_ext._input.options import Options
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import jd_sbss, separate

from .factor import FACTOR, factor_sbss
from .grid import jd_sbss_grid
from .nonstationary import NONSTATIONARY, nonstationary_sbss
from .record import Estimator
from .robust import ROBUST, robust_sbss
from .white_noise import NoiseTest, estimate_n_signals, noise_test

__all__ = [
    "NoiseTest",
    "estimate_n_signals",
    "factor_sbss",
    "jd_sbss_grid",
    "noise_test",
    "nonstationary_sbss",
    "robust_sbss",
]

JD = Estimator(
    "jd_sbss", "jd", jd_sbss, separate, allows_gaps=True, on_rasters=True, has_standard_errors=True
)
ESTIMATORS = {each.label: each for each in (JD, FACTOR, ROBUST, NONSTATIONARY)}

# Users cannot choose this one. It marks the separations that `fit_field` makes of rows with gaps.
GAPPED = Estimator("fit_field", "", jd_sbss, separate, allows_gaps=True)


def _unknown(survey: Survey, options: Options) -> SBSSResult:
    raise ValueError("this release does not know the fit's method, and so cannot repeat it")


def estimator_of(fit: SBSSResult) -> Estimator:
    """Return the record of the estimator that gave a fit."""
    found = (each for each in (*ESTIMATORS.values(), GAPPED) if each.name == fit.method)
    return next(found, Estimator(fit.method, "", jd_sbss, _unknown, refits_folds=False))
