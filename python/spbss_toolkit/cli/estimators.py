"""From the command's options to a fit."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from spbss_ext._base.checks import whole_number
from spbss_ext._input.observations import GapPolicy
from spbss_ext._kernels import Kernels, is_auto, parse_kernels
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import jd_sbss
from spbss_ext._transforms import transform_fields

from ..estimators.nonstationary import nonstationary_sbss
from ..estimators.robust import robust_sbss
from .arguments import METHOD_OPTIONS
from .messages import flag, say
from .tables import Input


def running(args: Namespace) -> dict[str, Any]:
    return {"n_threads": args.n_threads, "progress": sys.stderr.isatty()}


def kernels_of(args: Namespace) -> Kernels:
    return "auto" if args.kernels in (None, ["auto"]) else args.kernels


def check_options(args: Namespace) -> None:
    """Refuse options that do not go together, before the file is read."""
    if args.command != "predict":
        GapPolicy.of(args.nan_policy)
    for method, names in METHOD_OPTIONS.items():
        for name in names:
            if getattr(args, name) and method != args.method:
                raise ValueError(f"{flag(name)} goes with --method {method}")
    if args.method == "nonstationary" and bool(args.blocks) == bool(args.block_column):
        raise ValueError("--method nonstationary needs either --blocks or --block-column")
    for name in ("n_components", "pca"):
        if getattr(args, name) is not None:
            whole_number(flag(name), getattr(args, name), 1)
    if is_cut_short(args) and args.noise_test != "asymptotic":
        raise ValueError(
            f"--noise-test {args.noise_test} needs all components; use --pca for fewer"
        )
    if not is_auto(kernels_of(args)):
        parse_kernels(args.kernels)


def estimate(args: Namespace, data: Input) -> SBSSResult:
    options = {name: getattr(args, name) for name in ("metric", "transform", "nan_policy")}
    options |= {"n_components": args.n_components, "pca": args.pca}
    options |= {"time": data.time, "groups": data.groups} | running(args)
    options |= {
        name: getattr(args, name) for name in METHOD_OPTIONS[args.method] if getattr(args, name)
    }
    if args.method == "nonstationary":
        if options.pop("block_column", None):
            options["blocks"] = data.blocks
        kernels = args.kernels and kernels_of(args)
        fit = nonstationary_sbss(data.coords, data.X, kernels=kernels, **options)
    elif args.method == "robust":
        fit = robust_sbss(data.coords, data.X, kernels_of(args), **options)
    else:
        fit = jd_sbss(data.coords, data.X, kernels_of(args), **options)
    announce_outliers(fit, "rows")
    return replace(fit, **transform_fields(fit._transform.with_zeros(data.zeros)))


def announce_outliers(fit: SBSSResult, noun: str) -> None:
    if fit.outliers is not None and (count := fit.outliers.sum()):
        say(f"{noun} set aside for lying far from their neighbours: {count}")


def is_cut_short(args: Namespace) -> bool:
    return args.n_components is not None
