"""This module fits the estimator that the options ask for, to a table or to a raster.

It also judges the fit: which components are stable, and how many a test tells from white noise.
"""

import math
import sys
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.checks import whole_number
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.warnings import DataWarning, silenced, warn
from spbss_ext._input.checked import GapPolicy
from spbss_ext._input.options import Options
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernels, parse_kernels
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, load, transform_of
from spbss_ext._result.summary import describe_alignment
from spbss_ext._sample import Sample
from spbss_ext._transforms import transform_fields

from ..estimators import ESTIMATORS
from ..estimators.grid import jd_sbss_grid
from ..estimators.white_noise import Bootstrap, NoiseTester, count_leading_signals
from ..estimators.white_noise_kernels import why_overlapping, why_unsuitable
from ..fields.repeats import without_copies
from ..grid.cubes import Cube
from ..grid.raster import Raster
from ..grid.streaming import projected
from ..stability.assessment import Stability, stability
from ..theory.fitted import survey_of_sources
from ..types import N_BOOT
from .input_table import InputTable
from .messages import flag, say

MAX_SOURCES_IN_MEMORY = 2**27  # entries of the sources; more go to a temporary file


def runtime_options(args: Namespace) -> dict[str, Any]:
    """Return the keyword arguments for threads and progress, which every long computation takes."""
    return {"n_threads": args.n_threads, "progress": sys.stderr.isatty()}


def kernels_of(args: Namespace) -> Kernels:
    """Return --kernels as the estimators take it."""
    words = args.kernels or ["auto"]
    return words[0] if words in (["auto"], ["adjacent"]) else words


def keywords_of(args: Namespace) -> dict[str, Any]:
    """Return the flags that were given and are a keyword of some estimator, under that keyword."""
    known = {name for estimator in ESTIMATORS.values() for name in estimator.defaults} - {"coords"}
    given = {k: v for k, v in vars(args).items() if k in known and v is not None and v is not False}
    return given | ({"kernels": kernels_of(args)} if args.kernels else {})


def options_from(args: Namespace) -> Options:
    return Options.among(keywords_of(args) | runtime_options(args))


def _check_taken(args: Namespace, name: str, keyword: str) -> None:
    """Refuse a flag that stands for a keyword which the chosen estimator does not have."""
    takers = [label for label, estimator in ESTIMATORS.items() if estimator.takes(keyword)]
    if args.method not in takers:
        raise ValueError(
            f"{flag(name)} goes with --method {takers[0]}"
            if len(takers) == 1
            else f"--method {args.method} takes no {flag(name)}; leave it out"
        )


def check_options(args: Namespace) -> None:
    """Refuse options that do not go together, before the file is read."""
    if args.command != "predict":
        GapPolicy.of(args.nan_policy)
    for name in keywords_of(args):
        _check_taken(args, name, name)
    if args.block_column:
        _check_taken(args, "block_column", "blocks")
    if ESTIMATORS[args.method].takes("blocks") and bool(args.blocks) == bool(args.block_column):
        raise ValueError(f"--method {args.method} needs either --blocks or --block-column")
    for name in ("n_components", "pca"):
        if getattr(args, name) is not None:
            whole_number(flag(name), getattr(args, name), 1)
    if is_truncated(args) and args.noise_test != "asymptotic":
        raise ValueError(
            f"--noise-test {args.noise_test} needs all components; use --pca for fewer"
        )
    if not isinstance(kernels_of(args), str):
        parse_kernels(args.kernels)


def estimate(args: Namespace, data: InputTable) -> SBSSResult:
    """Fit the estimator of --method to a table. The result remembers what replaced any zeros."""
    # The flags for times, groups and labels of blocks name columns, and the estimator takes those.
    columns = {"time": data.time, "groups": data.groups, "blocks": data.blocks}
    keywords = keywords_of(args) | {k: v for k, v in columns.items() if v is not None}
    fit = ESTIMATORS[args.method].function(data.coords, data.X, **keywords | runtime_options(args))
    return replace(fit, **transform_fields(transform_of(fit).with_zeros(data.zeros)))


def load_separation(path: Path) -> SBSSResult:
    """Read a saved fit, or that of a saved field model."""
    model = load(path)
    return model if isinstance(model, SBSSResult) else model.separation


def align(fit: SBSSResult, previous: SBSSResult | None, X: Table | Cube) -> SBSSResult:
    """Apply --align, and say which components have changed."""
    if previous is None:
        return fit
    fit = fit.align(previous, X)
    say(describe_alignment(fit))
    return fit


def announce_outliers(fit: SBSSResult, noun: str) -> None:
    """Say how many rows or pixels the fit set aside, if any."""
    if fit.outliers is not None and (count := fit.outliers.sum()):
        say(f"{noun} set aside for lying far from their neighbours: {count}")


def assess(args: Namespace, fit: SBSSResult, data: InputTable | Cube) -> Stability | None:
    """Find out which components hold, or return None if that is not wanted or cannot be done."""
    if args.no_stability:
        return None
    options = {"random_state": args.random_state, **runtime_options(args)}
    try:
        if isinstance(data, Cube):
            return stability(fit, None, data, **options)
        options |= {"time": data.time, "groups": data.groups, "blocks": data.blocks}
        return stability(fit, data.coords, data.X, **options)
    except ValueError as error:
        warn(f"the stability of the components could not be checked, so trust none: {error}")
        return None


def is_truncated(args: Namespace) -> bool:
    """Say whether only the leading components are estimated."""
    return args.n_components is not None


def survey_for_noise_test(args: Namespace, fit: SBSSResult, data: InputTable) -> Survey:
    """Return the data to which the noise test is applied: as a rule, the fit's sources.

    The best few of many components are no fair sample, so those are tested among all the variables.
    """
    if is_truncated(args):
        return Survey.of(data.coords, data.X, options_from(args), data.time, data.groups)
    keywords = runtime_options(args) | {"time": data.time, "groups": data.groups}
    return survey_of_sources(fit, data.coords, **keywords)


def count_survey_signals(args: Namespace, fit: SBSSResult, survey: Survey) -> int | None:
    """Count the components that are more than noise, leaving out outliers and copied rows."""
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
    """Return how many components are more than noise, or None if the test cannot be made.

    The test uses the fit's kernels if they suit it. A warning is given if all is noise.
    """
    kernels_suit = fit.kernels and not (
        why_unsuitable(fit.kernels) or why_overlapping(sample, fit.kernels, fit.pair_counts)
    )
    try:
        with silenced():  # the fit has given them
            kernels: Kernels = fit.kernels if kernels_suit else "auto"
            if is_truncated(args):
                count = count_leading_signals(sample, kernels, len(fit.unmixing))
            else:
                count = NoiseTester(sample, kernels, bootstrap).count()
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


def _sources_on_disk(args: Namespace, cube: Cube) -> Any:
    """Return an array in a temporary file if the sources are too large for memory, or None."""
    shape = (*cube.shape[:-1], args.n_components or args.pca or cube.shape[-1])
    if shape[-1] > cube.shape[-1] or math.prod(shape) <= MAX_SOURCES_IN_MEMORY:
        return None
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.float32, "w+", shape=shape)


def fit_scene(args: Namespace, cube: Cube) -> tuple[SBSSResult, int | None]:
    """Return the fit, and how many of its components are more than noise."""
    keywords = keywords_of(args) | runtime_options(args)
    del keywords["metric"]  # a raster allows only the default
    fit = jd_sbss_grid(cube, out=_sources_on_disk(args, cube), **keywords)
    announce_outliers(fit, "pixels")
    if left_out := cube.shape[0] * cube.shape[1] - fit.n_samples:
        say(f"{left_out} pixels hold no data and are left out, so {fit.n_samples} are used")
    data = cube if is_truncated(args) else Cube(fit.sources, cube.steps)
    data = replace(data, mask=None if fit.outliers is None else ~fit.outliers, screened=True)
    gaps = GapPolicy("omit" if left_out > 0 or is_truncated(args) else "raise")
    raster = Raster(data, Runtime.of(**runtime_options(args)), gaps=gaps)
    return fit, count_signals(
        args, fit, projected(raster, args.pca) if is_truncated(args) else raster
    )
