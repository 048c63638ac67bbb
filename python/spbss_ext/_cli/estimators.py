"""From the command's options to a fit."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from .._base.warnings import warn
from .._estimators.noise import Tester, unsuitable
from .._estimators.nonstationary import nonstationary_sbss
from .._estimators.robust import robust_sbss
from .._estimators.stationary import jd_sbss
from .._kernels.specs import Kernels
from .._pipeline.result import SBSSResult
from .._points.survey import Survey
from .tables import Input

OPTIONS = {
    "jd": ("refine", "scatter", "whitening"),
    "robust": ("radial",),
    "nonstationary": ("blocks", "block_column", "variant"),
}


def running(args: Namespace) -> dict[str, Any]:
    return {"n_threads": args.n_threads, "progress": sys.stderr.isatty()}


def kernels_of(args: Namespace) -> Kernels:
    return "auto" if args.kernels in (None, ["auto"]) else args.kernels


def estimate(args: Namespace, data: Input) -> SBSSResult:
    options = {name: getattr(args, name) for name in ("metric", "transform", "nan_policy")}
    options |= data.extra | running(args)
    for method, names in OPTIONS.items():
        for name in filter(lambda name: getattr(args, name), names):
            if method != args.method:
                raise ValueError(f"--{name.replace('_', '-')} goes with --method {method}")
            options.setdefault(name, getattr(args, name))
    if args.method == "nonstationary":
        if bool(args.blocks) == bool(args.block_column):
            raise ValueError("--method nonstationary needs either --blocks or --block-column")
        options["blocks"] = options.pop("block_column", args.blocks)
        fit = nonstationary_sbss(
            data.coords, data.X, kernels=args.kernels and kernels_of(args), **options
        )
    else:
        estimator: Any = robust_sbss if args.method == "robust" else jd_sbss
        fit = estimator(data.coords, data.X, kernels_of(args), **options)
    return replace(fit, composition=fit.composition and replace(fit.composition, zeros=data.zeros))


def count_signals(args: Namespace, fit: SBSSResult, data: Input) -> int | None:
    """Apply the noise test at the 5% level, with the fit's kernels if they suit it."""
    where = {key: data.extra.get(key) for key in ("time", "groups")}
    kernels = fit.kernels if fit.kernels and not unsuitable(fit.kernels) else "auto"
    try:
        survey = Survey.of_fit(fit, data.coords, **where, **running(args))
        return Tester(survey, kernels, args.noise_test, 200).count(0.05, args.random_state)
    except ValueError as error:
        warn(f"the noise test could not be made: {error}")
        return None
