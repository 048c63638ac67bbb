"""The command spbss fit separates a table or a raster, and writes the results to a folder."""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from spbss_ext._base.checks import require, whole_number

from ..alignment import check_alignable
from ..fields.repeats import point_out_copies
from ..io.formats import is_raster
from ..io.geotiff import GeoTiff
from ..io.replacing import Outputs
from ..io.table_files import write_table
from ..stability.assessment import counted, verdict
from .estimation import (
    align,
    announce_outliers,
    assess,
    check_options,
    count_survey_signals,
    estimate,
    fit_scene,
    load_separation,
    survey_for_noise_test,
)
from .findings import FitOutcome, links_of, try_factors
from .input_table import InputTable
from .messages import WarningLog, say
from .output import with_results
from .reading import outputs_of, read_scene
from .reports.components import report

OUTLIER = "outlier"
COMMON_FILES = ("unmixing.csv", "mixing.csv", "loadings.csv", "model.npz", "report.html")
OPTIONAL_FILES = ("sources.csv", "sources.tif", "outliers.tif")

Writers = dict[str, Callable[[Path], object]]


def run(args: Namespace, log: WarningLog) -> None:
    require("matplotlib", "cli")
    check_options(args)
    whole_number("--random-state", args.random_state, 0)
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out must be a folder, but {args.out} is a file")
    outputs, is_scene = outputs_of(args), is_raster(args.file)
    own = (
        ["sources.tif", *(["outliers.tif"] if args.refine else [])] if is_scene else ["sources.csv"]
    )
    for name in (*own, *COMMON_FILES):
        outputs.check(args.out / name, create=True)
    previous = args.align and load_separation(args.align)
    if previous:
        check_alignable(previous, args.n_components or args.pca)
    writers: Writers
    if is_scene:
        with read_scene(args, args.columns, args.exclude or ()) as scene:
            fit, n_signals = fit_scene(args, scene.cube)
            fit = align(fit, previous, scene.cube)
            held = assess(args, fit, scene.cube)
        outcome = FitOutcome(fit, scene, n_signals, held, log.texts)
        tiff = GeoTiff(scene.cube.shape[:2], fit.component_names, scene.location)
        writers = {"sources.tif": partial(tiff.write, cube=fit.sources)}
        if fit.outliers is not None:
            flags = fit.outliers[..., None] * 1.0
            writers["outliers.tif"] = partial(replace(tiff, names=[OUTLIER]).write, cube=flags)
    else:
        data = InputTable.of(args)
        log.identify = data.identify
        fit = align(estimate(args, data), previous, data.X)
        announce_outliers(fit, "rows")
        survey = survey_for_noise_test(args, fit, data)
        point_out_copies(survey, "they weigh twice in the fit, so drop them")
        n_signals = count_survey_signals(args, fit, survey)
        held = assess(args, fit, data)
        links, trial = links_of(fit, data), try_factors(args, data, held)
        outcome = FitOutcome(fit, data, n_signals, held, log.texts, links, trial)
        sources = with_results(data.labels, fit.component_names, fit.sources)
        if fit.outliers is not None:
            sources = with_results(sources, [OUTLIER], fit.outliers.astype(int))
        writers = {"sources.csv": partial(write_table, sources)}
    _finish(args, outcome, writers, outputs)


def _finish(args: Namespace, outcome: FitOutcome, writers: Writers, outputs: Outputs) -> None:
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
    }
    args.out.mkdir(parents=True, exist_ok=True)
    with outputs:
        for name, write in writers.items():
            with outputs.drafting(args.out / name) as draft:
                write(draft)
        outputs.write_bytes(args.out / "report.html", page.encode())
        for name in set(OPTIONAL_FILES) - set(writers):  # beside a model, they are an earlier run's
            outputs.remove(args.out / name, (args.out / "model.npz").exists)
    names = [*writers, "report.html"]
    say(f"wrote {', '.join(names)} to {args.out}")
    if outcome.trial and counted(outcome.trial.stability):
        say(
            f"by the factor method, {verdict(outcome.trial.stability)}; run {outcome.trial.command}"
        )
    if not args.json:
        finding = verdict(held) if held else f"{len(fit.unmixing)} components"
        say(f"{finding}; open {args.out / 'report.html'}")
        return
    facts = fit.to_dict() | {
        "n_signals": outcome.n_signals,
        "stability": held and {"scores": held.scores.tolist(), "subspaces": held.subspaces},
        "warnings": outcome.warnings,
        "files": [str(args.out / name) for name in names],
    }
    print(json.dumps(facts))
