"""How many of a fit's components are more than noise."""

import warnings
from argparse import Namespace
from typing import Any

from spbss_ext._base.types import N_BOOT
from spbss_ext._base.warnings import DataWarning, SBSSWarning, warn
from spbss_ext._kernels import Kernels
from spbss_ext._result import SBSSResult
from spbss_ext._sample import Sample
from spbss_ext._survey import Survey

from ..estimators.noise import Bootstrap, Tester, count_leading
from ..estimators.noise_kernels import overlapping, unsuitable
from ..fields.repeats import without_copies
from ..theory.fitted import sources_at
from .estimators import is_cut_short, running
from .tables import Input


def tested_survey(args: Namespace, fit: SBSSResult, data: Input) -> Survey:
    """The best few of many components are no fair sample, so those are tested among them all."""
    where: dict[str, Any] = {"time": data.time, "groups": data.groups, **running(args)}
    if not is_cut_short(args):
        return sources_at(fit, data.coords, **where)
    where |= {name: getattr(args, name) for name in ("metric", "transform", "nan_policy", "pca")}
    return Survey.of(data.coords, data.X, **where)


def count_survey_signals(args: Namespace, fit: SBSSResult, survey: Survey) -> int | None:
    if fit.outliers is not None:
        survey = survey.without(survey.gather(fit.outliers))
    distinct = without_copies(survey)
    bootstrap = Bootstrap.of(
        distinct, args.noise_test, n_boot=N_BOOT, random_state=args.random_state
    )
    return count_signals(args, fit, distinct, bootstrap)


def count_signals(
    args: Namespace, fit: SBSSResult, sample: Sample, bootstrap: Bootstrap | None = None
) -> int | None:
    """Apply the noise test, with the fit's kernels if they suit it, and say if all is noise."""
    own = fit.kernels and not (
        unsuitable(fit.kernels) or overlapping(sample, fit.kernels, fit.pair_counts)
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SBSSWarning)  # the fit has given them
            kernels: Kernels = fit.kernels if own else "auto"
            if is_cut_short(args):
                count = count_leading(sample, kernels, len(fit.unmixing))
            else:
                count = Tester(sample, kernels, bootstrap).count()
    except ValueError as error:
        warn(f"the noise test could not be made: {error}")
        return None
    if count == 0:
        warn(
            "the data show no spatial structure: no component is more than noise, so the maps "
            "mean nothing. Check the coordinates, and that the kernels are not too wide",
            DataWarning,
        )
    return count
