"""The command spbss fit separates a table or a raster, and writes the results to a folder."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from spbss_ext._base.atomic import replacing
from spbss_ext._base.checks import require, whole_number

from ..fields.repeats import point_out_copies
from ..io.formats import is_raster
from ..io.tables import write_table
from ..io.writers import write_raster
from ..stability.assessment import verdict
from .estimation import (
    assess,
    check_options,
    count_survey_signals,
    estimate,
    fit_scene,
    survey_for_noise_test,
)
from .messages import WarningLog, say
from .output import with_results
from .reading import read_scene
from .reports.components import FitOutcome, report
from .samples import SampleTable

OUTLIER = "outlier"

Writers = dict[str, Callable[[Path], object]]


def run(args: Namespace, log: WarningLog) -> None:
    require("matplotlib", "cli")
    check_options(args)
    whole_number("--random-state", args.random_state, 0)
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out must be a folder, but {args.out} is a file")
    writers: Writers
    if is_raster(args.file):
        with read_scene(args, args.columns, args.exclude or ()) as scene:
            fit, n_signals = fit_scene(args, scene.cube)
            held = assess(args, fit, scene.cube)
        outcome = FitOutcome(fit, scene, n_signals, held, log.texts)
        write = partial(write_raster, place=scene.place, crs=fit.crs)
        writers = {"sources.tif": partial(write, cube=fit.sources, names=fit.component_names)}
        if fit.outliers is not None:
            writers["outliers.tif"] = partial(
                write, cube=fit.outliers[..., None] * 1.0, names=[OUTLIER]
            )
    else:
        data = SampleTable.of(args)
        fit = estimate(args, data)
        survey = survey_for_noise_test(args, fit, data)
        point_out_copies(survey, "they weigh twice in the fit, so drop them")
        n_signals = count_survey_signals(args, fit, survey)
        outcome = FitOutcome(fit, data, n_signals, assess(args, fit, data), log.texts)
        sources = with_results(data.labels, fit.component_names, fit.sources)
        if fit.outliers is not None:
            sources = with_results(sources, [OUTLIER], fit.outliers.astype(int))
        writers = {"sources.csv": partial(write_table, sources)}
    _finish(args, outcome, writers)


def _finish(args: Namespace, outcome: FitOutcome, writers: Writers) -> None:
    """Write all the files, none of which replaces an earlier one until all are whole."""
    fit, held = outcome.fit, outcome.stability
    page = report(args, outcome)

    def table(what: str, label: str) -> Callable[[Path], None]:
        frame = fit.to_frame(what)
        if label in frame:
            label += "_"
        return lambda path: write_table(frame.rename_axis(label).reset_index(), path)

    writers |= {
        "unmixing.csv": table("unmixing", "component"),
        "mixing.csv": table("mixing", "variable"),
        "loadings.csv": table("loadings", "variable"),
        "model.npz": partial(fit.save, sources="sources.csv" in writers),
        "report.html": lambda path: path.write_text(page, encoding="utf-8"),
    }
    args.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name, write in writers.items():
            write(stack.enter_context(replacing(args.out / name)))
    say(f"wrote {', '.join(writers)} to {args.out}")
    if not args.json:
        finding = verdict(held) if held else f"{len(fit.unmixing)} components"
        say(f"{finding}; open {args.out / 'report.html'}")
        return
    facts = {
        "n_samples": fit.n_samples,
        "n_components": len(fit.unmixing),
        "n_signals": outcome.n_signals,
        "stability": held and {"scores": held.scores.tolist(), "subspaces": held.subspaces},
        "n_outliers": None if fit.outliers is None else int(fit.outliers.sum()),
        "columns": fit.variable_names,
        "method": fit.method,
        "kernels": list(map(repr, fit.kernels)),
        "pair_counts": fit.pair_counts.tolist(),
        "pseudo_eigenvalues": fit.pseudo_eigenvalues.tolist(),
        "converged": fit.converged,
        "warnings": outcome.warnings,
        "files": [str(args.out / name) for name in writers],
    }
    print(json.dumps(facts))
