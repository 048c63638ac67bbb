"""The command spbss predict fits a model of the fields, and writes maps of every variable.

A fit may take long, so whatever can be refused is refused before it starts.
"""

import os
from argparse import Namespace
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from spbss_ext._base.atomic import is_stream
from spbss_ext._base.checks import number, require, whole_number
from spbss_ext._base.runtime import Runtime, sorted_unique
from spbss_ext._base.types import Mask
from spbss_ext._input.checked import CheckedInput, GapPolicy
from spbss_ext._input.coords import Space, warn_north_first
from spbss_ext._input.tables import Table
from spbss_ext._points.sites import embed
from spbss_ext._result import SBSSResult

from ..estimators import ESTIMATORS
from ..estimators.alike import separate_again
from ..fields.cokriging import check_cokriging
from ..fields.lines import enough_lines, find_lines
from ..fields.matern import Matern
from ..fields.neighbors import Neighborhood
from ..fields.repeats import originals
from ..io.cells import find_column
from ..io.formats import is_geotiff, is_located
from ..io.geotiff import MAX_GEOTIFF_BANDS
from ..io.table_files import check_writable
from ..prediction.builder import Recipe
from ..prediction.field import FieldModel
from ..prediction.fit_field import build_field, fit_field
from ..prediction.folds import FOLD_METHODS
from .estimation import (
    announce_outliers,
    check_options,
    count_survey_signals,
    estimate,
    keywords_of,
    options_from,
    runtime_options,
    survey_for_noise_test,
)
from .input_table import InputTable
from .mask import Polygons
from .messages import WarningLog, flag, say, with_flags
from .output import MapLayers, rename_clashes, write_maps
from .reading import outputs_of
from .reports.prediction import Maps, Scores, is_report, report
from .targets import Targets, warn_of_far_nodes

NEED_KRIGING = (
    *("cross_validate", "fold_column", "quantiles", "exceed"),
    *("realizations", "no_noise", "search", "known"),
)
NO_GRID = "a GeoTIFF needs --grid and two coordinates; write a .csv instead"
MAX_REFIT_ROWS, MAX_REFIT_CELLS = 200, 6000
MAX_UNASKED_REFIT_ROWS = 100  # where only the report wants the scores
MAX_SLOW_REFIT_CELLS = 300  # with gaps, censored values or refinement


def _needing_complete_rows(args: Namespace) -> list[str]:
    """Return the flags that `fit_field` cannot honour for rows with gaps, or at all."""
    taken = set(signature(fit_field).parameters) - {"n_components", "pca"}
    method = [] if ESTIMATORS[args.method].allows_gaps else [f"--method {args.method}"]
    return [*method, *(flag(name) for name in keywords_of(args) if name not in taken)]


def _check_before_reading(args: Namespace) -> None:
    """Refuse options that do not go together, and an output that cannot be written."""
    check_options(args)
    for name in NEED_KRIGING:
        if args.idw and getattr(args, name):
            raise ValueError(f"{flag(name)} needs kriging and its errors; leave out --idw")
    if args.nan_policy == "partial" and (refused := _needing_complete_rows(args)):
        raise ValueError(f"{refused[0]} needs complete rows; use --nan-policy omit with it")
    if args.known and (args.no_noise or args.transform == "ilr"):
        other = "--no-noise" if args.no_noise else "--transform ilr; use --transform log"
        raise ValueError(f"--known cannot go with {other}")
    if args.realizations and args.keep is not None:
        raise ValueError("--realizations draws all the components; leave out --keep")
    whole_number("--n-neighbors", args.n_neighbors, 1)
    whole_number("--random-state", args.random_state, 0)
    if args.max_distance is not None:
        number("--max-distance", args.max_distance)
    outputs_of(args).check(args.out)
    if not is_geotiff(args.out):
        check_writable(args.out)
    elif args.at:
        raise ValueError(NO_GRID)
    else:
        require("rasterio", "geo")


def _check_before_fitting(
    args: Namespace, data: InputTable, targets: Targets, layers: MapLayers
) -> None:
    """Refuse what does not suit the size of the data, such as more maps than the format holds."""
    d, count = data.coords.values.shape[1], len(layers.names)
    if not is_geotiff(args.out):
        names = [*rename_clashes(targets.labels[:0], layers.names), *layers.names]
        m, growing = len(targets.labels), bool(layers.realizations)
        check_writable(args.out, located=d in (2, 3), rows=m, names=names, in_parts=growing)
    elif d != 2:
        raise ValueError(NO_GRID)
    elif count > MAX_GEOTIFF_BANDS:
        raise ValueError(
            f"a GeoTIFF holds {MAX_GEOTIFF_BANDS} bands, not {count}; use fewer --realizations"
        )
    if is_located(args.out):
        warn_north_first(data.coords.columns, args.out.name)
    if args.keep is not None:
        n_components = args.n_components or args.pca or data.X.values.shape[1]
        whole_number("--keep", args.keep, 1, n_components)
    measured = np.isfinite(data.X.values)
    used = measured.any(axis=1) if args.nan_policy == "partial" else measured.all(axis=1)
    used &= np.isfinite(data.coords.values).all(axis=1)
    if used.any() and not args.idw:
        sites = len(sorted_unique(originals(data.coords.values[used])))
        neighborhood = Neighborhood.of(args.n_neighbors, "nearest", sites)
        if args.n_neighbors >= sites == used.sum() and (n_gaps := int((~measured[used]).sum())):
            check_cokriging(neighborhood, sites, measured.shape[1], n_gaps)
    if data.folds is not None and (lacking := data.folds[used].isna()).any():
        raise ValueError(f"column {data.folds.name!r} has no label in data row {lacking.idxmax()}")


def _test_for_noise(
    args: Namespace, data: InputTable, fit: SBSSResult, gaps: Mask | None = None
) -> None:
    """Warn if the samples show no spatial structure. A drift may make a map even so."""
    if data.covariates is None:
        survey = survey_for_noise_test(args, fit, data)
        if gaps is not None:  # filled cells would bring the structure of the models
            survey = survey.with_values(np.where(gaps, 0, survey.values @ fit.mixing.T))
        count_survey_signals(args, fit, survey)


def _field(args: Namespace, data: InputTable) -> FieldModel:
    """Separate the samples, and return a model with a covariance function for each component."""
    anisotropy = args.anisotropy == "auto"
    if args.nan_policy == "partial" or not (args.idw or _needing_complete_rows(args)):
        keywords = keywords_of(args) | runtime_options(args)
        keywords |= {"anisotropy": "auto" if anisotropy else None, "covariates": data.covariates}
        field = fit_field(data.coords, data.X, **keywords)
        announce_outliers(field.separation, "rows")
        _test_for_noise(args, data, field.separation, field._gaps.cells if field._gaps else None)
        return field
    fit = estimate(args, data)
    announce_outliers(fit, "rows")
    _test_for_noise(args, data, fit)
    # A drift or censored values change what is to be separated, and the estimator then runs again.
    blocks = data.blocks if args.block_column else args.blocks
    recipe = Recipe(
        partial(separate_again, fit, blocks=blocks),
        separation=fit,
        models=(Matern(1, 1, 0, 1),) * len(fit.unmixing) if args.idw else None,  # idw uses none
        anisotropy=anisotropy,
    )
    gaps = GapPolicy(args.nan_policy)
    given = CheckedInput.of(data.coords, data.X, metric=args.metric, gaps=gaps, wide=bool(args.pca))
    return build_field(
        given, data.covariates, recipe, options_from(args), gaps=gaps, kriged=not args.idw
    )


def _beside(out: Path) -> Path:
    """Return the usual path of an output's report."""
    return out.with_name(f"{out.name}.html")


def _report_path(args: Namespace) -> Path | None:
    """Return where the report goes, or None if it is declined or the output is a stream."""
    if args.no_report or (args.report is None and is_stream(args.out)):
        return None
    require("matplotlib", "cli")
    path: Path = args.report or _beside(args.out)
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report must name a file that ends in .html, not {path}")
    if os.path.realpath(path) in map(os.path.realpath, (args.out, args.file)):
        raise ValueError(f"the report would replace {path}; name another file with --report")
    outputs_of(args).check(path)
    return path


def _is_cheap_to_refit(field: FieldModel, *, asked: bool) -> bool:
    """Say whether ten more fits take seconds. Those are also the surveys that need them."""
    n, p = len(sorted_unique(originals(field.coords, field.sources))), len(field.separation.mean)
    slow = field._gaps or field._ties or field.separation.refined is True
    limit = MAX_SLOW_REFIT_CELLS if slow else MAX_REFIT_CELLS
    return (
        field._can_refit
        and n <= (MAX_REFIT_ROWS if asked else MAX_UNASKED_REFIT_ROWS)
        and n * p <= limit
    )


def _within_reach(args: Namespace, field: FieldModel, at: Table) -> Table:
    """Return the targets that --max-distance does not blank, or all if it blanks every one."""
    if args.max_distance is None:
        return at
    sites = field._latent_fields(Runtime.of(**runtime_options(args))).sites
    near = sites.within(embed(at.values, args.metric), args.max_distance)
    return at.take(near) if near.any() else at


def _scores(
    args: Namespace,
    field: FieldModel,
    data: InputTable,
    at: Table,
    options: dict[str, Any],
    *,
    for_report: bool,
) -> Scores | str:
    """Cross-validate, or say why not. A failure stops the command only if the user asked."""
    asked = args.cross_validate or args.fold_column
    if args.idw or not (asked or for_report):
        return "inverse-distance weighting has no error model"
    named = args.cross_validate in FOLD_METHODS
    method, groups, held = args.cross_validate if named else "random", data.folds, "samples"
    if args.fold_column:
        held = "whole groups of samples"
    elif not named:
        options = options | {"targets": at}
    elif (groups := enough_lines(find_lines(embed(field.coords, args.metric), 1))) is not None:
        held = "whole holes or lines, found from the coordinates,"
    known = args.known and [find_column(name, data.X.columns or ()) for name in args.known]
    options = options | {
        "method": method,
        "groups": groups,
        "known": known,
        **runtime_options(args),
    }
    refit = _is_cheap_to_refit(field, asked=bool(asked))
    try:
        try:
            scores = field.cross_validate(refit=refit, **options)
        except ValueError:  # a fold may be too small to be fitted alone
            scores, refit = field.cross_validate(**options), False
    except ValueError as error:
        if asked:
            raise
        return with_flags(str(error))
    models = "refitted in each fold" if refit else "those of all the samples, not refitted"
    folds = "folds" if scores._matching else f"{method} folds"
    text = (
        f"In {scores.folds.max() + 1} {folds}, {held} were held out and predicted from the "
        f"others. The separation and the models were {models}."
    )
    if asked:
        say(f"{text} {scores._matching}")
        table = str(replace(scores, _matching=""))
        print(table.replace("with groups=", "with --fold-column"), flush=True)
    return Scores(scores, f"{text} {scores._matching}".strip())


def run(args: Namespace, log: WarningLog) -> None:
    # Read the samples and the targets, and check the options against them.
    _check_before_reading(args)
    page_path = _report_path(args)
    data = InputTable.of(args)
    log.identify = data.identify
    space = Space.of(data.coords, args.metric)
    mask = Polygons.of(args.mask, space) if args.mask else None
    targets = Targets.of_file(args, data, space) if args.at else Targets.of_grid(args, data, mask)
    layers = MapLayers.of(args, data.X.columns or ())
    _check_before_fitting(args, data, targets, layers)
    inside = mask.contain(targets.places.values) if mask else np.ones(len(targets.labels), bool)
    at = targets.places.take(inside) if mask else targets.places

    # Fit, cross-validate and predict. Realisations are drawn only as they are written.
    field, runtime = _field(args, data), Runtime.of(**runtime_options(args))
    if args.grid and args.max_distance is None:
        warn_of_far_nodes(field.coords, at.values, args.metric, runtime.threads, masked=bool(mask))
    options: dict[str, Any] = {"n_neighbors": args.n_neighbors, "search": args.search}
    mapped = _within_reach(args, field, at)
    scores = _scores(args, field, data, mapped, options, for_report=page_path is not None)
    options |= {"max_distance": args.max_distance, "noise": not args.no_noise}
    for name, table in {"covariates": targets.covariates, "known": targets.known}.items():
        options[name] = None if table is None else table[inside]
    method = "idw" if args.idw else "kriging"
    prediction = field.predict(
        at, keep=args.keep, method=method, **options, **runtime_options(args)
    )
    if not (filled := np.count_nonzero(~np.isnan(prediction.mean).all(axis=1))):
        raise ValueError(
            f"no location lies within --max-distance {args.max_distance:g} of a sample; it is in "
            f"{'km' if args.metric == 'haversine' else 'the units of the coordinates'}"
        )
    options |= {"random_state": args.random_state, "runtime": runtime}
    realizations = (
        field._realizations(at, layers.realizations, **options) if layers.realizations else ()
    )

    with outputs_of(args) as outputs:
        with outputs.drafting(args.out) as path:
            blocks = layers.values(prediction, realizations)
            write_maps(args, path, targets, inside, layers.names, blocks, space)
        if page_path:
            maps = Maps(
                prediction,
                layers.thresholds,
                targets,
                inside,
                args.metric == "haversine",
                args.grid,
            )
            outputs.write_bytes(
                page_path, report(args, data, field, scores, maps, log.texts).encode()
            )
        # The report of the earlier maps goes, unless it has a successor.
        outputs.remove(_beside(args.out), partial(is_report, _beside(args.out)))
    blank = len(inside) - filled
    note = f"; {blank} are left blank" if blank else ""
    say(f"wrote {len(inside)} locations to {args.out}{note}")
    if page_path:
        say(f"open {page_path} for the report")
