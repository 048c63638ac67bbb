"""From the command's options to a fit."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from .._kernel_specs import Kernels
from .._result import SBSSResult
from .._sbss import jd_sbss
from .tables import Input


def running(args: Namespace) -> dict[str, Any]:
    return {"n_threads": args.n_threads, "progress": sys.stderr.isatty()}


def kernels_of(args: Namespace) -> Kernels:
    return "auto" if args.kernels in (None, ["auto"]) else args.kernels


def estimate(args: Namespace, data: Input) -> SBSSResult:
    options = {name: getattr(args, name) for name in ("metric", "transform", "nan_policy")}
    options |= data.extra | running(args)
    own = {"scatter": args.scatter or "covariance", "whitening": args.whitening}
    fit = jd_sbss(data.coords, data.X, kernels_of(args), refine=args.refine, **own, **options)
    return replace(fit, composition=fit.composition and replace(fit.composition, zeros=data.zeros))
