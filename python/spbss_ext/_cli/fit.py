"""spbss fit"""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from .._base.atomic import replacing
from .._base.extras import require
from .._pipeline.result import SBSSResult
from ..io._raster import SUFFIXES, write_raster
from ..io._write import write_table
from .estimators import count_signals, estimate
from .messages import say
from .report import report
from .scene import fit_scene
from .tables import Input, with_results

Writers = dict[str, Callable[[Path], Any]]


def run(args: Namespace) -> None:
    require("matplotlib", "cli")
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out must be a folder, but {args.out} is a file")
    if args.file.suffix.lower() in SUFFIXES:
        fit, scene = fit_scene(args)
        raster = partial(write_raster, fit.sources, fit.component_names, scene.transform, scene.crs)
        finish(args, fit, report(args, fit, None), {"sources.tif": raster})
        return
    data = Input.of(args)
    fit = estimate(args, data)
    sources = with_results(data.labels, fit.component_names, fit.sources)
    args.n_signals = count_signals(args, fit, data)
    page = report(args, fit, data)
    finish(args, fit, page, {"sources.csv": lambda path: write_table(sources, path)})


def finish(args: Namespace, fit: SBSSResult, page: str, writers: Writers) -> None:
    """Write all the files, none of which replaces an earlier one until all are whole."""

    def table(what: str, label: str) -> Callable[[Path], None]:
        frame = fit.to_frame(what)
        label += "_" * (label in frame)
        return lambda path: write_table(frame.rename_axis(label).reset_index(), path)

    writers |= {
        "unmixing.csv": table("unmixing", "component"),
        "mixing.csv": table("mixing", "variable"),
        "model.npz": partial(fit.save, sources="sources.csv" in writers),
        "report.html": lambda path: path.write_text(page, encoding="utf-8"),
    }
    args.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name, write in writers.items():
            write(stack.enter_context(replacing(args.out / name)))
    say(f"wrote {', '.join(writers)} to {args.out}")
    if not args.json:
        say(f"{len(fit.unmixing)} components; open {args.out / 'report.html'}")
        return
    outcome = {
        "n_samples": fit.n_samples,
        "n_components": len(fit.unmixing),
        "n_signals": args.n_signals,
        "columns": fit.variable_names,
        "method": fit.method,
        "kernels": list(map(repr, fit.kernels)),
        "pair_counts": fit.pair_counts.tolist(),
        "pseudo_eigenvalues": fit.pseudo_eigenvalues.tolist(),
        "converged": fit.converged,
        "warnings": args.warnings,
        "files": [str(args.out / name) for name in writers],
    }
    print(json.dumps(outcome))
