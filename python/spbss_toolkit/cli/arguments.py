"""This module defines the options of the command line, and their help."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from spbss_ext._base import __version__
from spbss_ext._base.types import METRICS, NAN_POLICIES, SCATTERS, TRANSFORMS

from ..compositions import ZERO_FRACTION
from ..estimators import ESTIMATORS
from ..estimators.nonstationary import VARIANTS
from ..estimators.robust import RADIALS
from ..estimators.white_noise import METHODS
from ..io.columns import CENSORED
from ..prediction.folds import FOLD_METHODS
from ..types import N_NEIGHBORS, SEARCHES

FORMATS = "CSV, TSV, GSLIB, Excel, Parquet, GeoPackage or GeoJSON"
RASTERS = "a raster: GeoTIFF, ENVI, NetCDF or whatever else GDAL reads"
OUTPUTS = "csv, xlsx, parquet, gpkg or geojson"
GAUSSIAN_FLAG = "--gaussian-refinement"


class Parser(argparse.ArgumentParser):
    """This parser reports an error in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    """Add the options that say how a file is read."""
    add = command.add_argument_group("reading the file").add_argument
    add("--id", nargs="+", metavar="NAME", help="columns to copy (default: identifiers and text)")
    add(
        "--na-values",
        nargs="+",
        action="extend",
        type=str.strip,
        metavar="CODE",
        help="codes for no data, for all columns (-999) or for one (Cu=-9999)",
    )
    add(
        "--censored",
        choices=CENSORED,
        default="error",
        help="what cells such as <0.5, n.d. and >10000 become: half a lower limit, the limit, or "
        "missing (default: an error)",
    )
    add("--negative-limits", action="store_true", help="read -20 as <20; see --censored")
    add("--sep", help="the field separator (default: found from the file)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: found)")
    add("--encoding", help="such as cp1251 (default: UTF-8, UTF-16 or Windows-1252, as found)")
    add(
        "--sheet",
        help="the worksheet, layer, or NetCDF variable or group (default: the first that suits)",
    )
    add("--grid-shape", nargs="+", type=int, metavar="N", help="NX NY [NZ] of a GSLIB grid")


def _add_survey_options(command: argparse.ArgumentParser) -> None:
    """Add the options that turn a file into coordinates and variables."""
    add = command.add_argument
    add("--coords", nargs="+", metavar="NAME", help="coordinate columns, unless FILE has points")
    add(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="variables, by name or by a pattern such as '*_ppm' (default: all measurements)",
    )
    add(
        "--exclude",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="columns to leave out, likewise",
    )
    add("--crs", help="what the coordinates are in, such as EPSG:32635, if FILE does not say")
    add(
        "--transform",
        choices=TRANSFORMS,
        help="ilr for parts of a whole; log or normal_scores for skewed variables",
    )
    add(
        "--replace-zeros",
        action="store_true",
        help=f"with ilr or log, set zeros to {ZERO_FRACTION} of the column's least positive value",
    )
    add(
        "--nan-policy",
        choices=[*NAN_POLICIES, "partial"],
        default="raise",
        help="whether an incomplete row is an error (default), is left out or, in predict, is used "
        "for what it holds",
    )
    add(
        "--metric",
        choices=METRICS,
        default="euclidean",
        help="haversine takes longitude and latitude, and kernels in km",
    )
    add("--n-threads", type=int, metavar="N", help="default: all that may be used")
    _add_reading_options(command)


def _add_fitting_options(command: argparse.ArgumentParser) -> Any:
    """Add what every command that fits takes, and return the group for the estimator."""
    command.add_argument(
        "file", type=Path, metavar="FILE", help=f"{FORMATS}; fit also takes {RASTERS}"
    )
    _add_survey_options(command)
    group = command.add_argument_group("the estimator")
    add = group.add_argument
    add(
        "--kernels",
        nargs="+",
        action="extend",
        metavar="KERNEL",
        help="such as rings:0,25,50 ring:25:50 ball:50 gauss:10, in the units of the coordinates; "
        "append :azimuth=30:tolerance=20 or :lag=1. For a raster also adjacent (default: auto)",
    )
    add(
        "--method",
        choices=list(ESTIMATORS),
        default="jd",
        help="default: jd, the paper's estimator; factor finds a few fields among many variables",
    )
    add("--radial", choices=RADIALS, help="robust: how rows are shrunk (default: winsor)")
    add("--blocks", nargs="+", type=int, metavar="N", help="nonstationary: blocks along each axis")
    add("--block-column", metavar="NAME", help="nonstationary: a column of block labels")
    add("--variant", choices=VARIANTS, help="nonstationary: default jd; sjd adds kernels")
    add(
        "--refine",
        action="store_true",
        help="go on to the most accurate estimate, and mark outliers; --refine gaussian keeps to "
        "the Gaussian likelihood of all rows",
    )
    add(
        GAUSSIAN_FLAG, dest="refine", action="store_const", const="gaussian", help=argparse.SUPPRESS
    )
    add("--n-components", type=int, metavar="Q", help="find only the leading Q components")
    add(
        "--pca",
        type=int,
        metavar="M",
        help="separate only M principal components: needed with nearly as many variables as rows, "
        "and harmful with far more rows",
    )
    add("--scatter", choices=SCATTERS, help="default: covariance; difference withstands a trend")
    add("--whitening", metavar="KERNEL", help="whiten by this kernel, not by the covariance")
    return group


def _add_prediction_options(command: argparse.ArgumentParser) -> None:
    """Add the options that only spbss predict takes."""
    group = command.add_argument_group("where to predict")
    where, add = group.add_mutually_exclusive_group(required=True), group.add_argument
    where.add_argument("--at", type=Path, metavar="FILE", help="a table with the same coordinates")
    where.add_argument("--grid", type=float, metavar="STEP", help="a grid that covers the samples")
    add(
        "--max-distance",
        type=float,
        metavar="D",
        help="leave blank what is farther from any sample",
    )
    add("--mask", type=Path, metavar="FILE", help="leave blank what is outside these polygons")

    add = command.add_argument_group("how to predict").add_argument
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    add(
        "--covariates",
        **names,
        help="columns of FILE and of --at that shift the mean; text is a factor",
    )
    add("--known", **names, help="variables that --at holds too, which improve the others")
    add(
        "--anisotropy",
        choices=["auto", "none"],
        default="auto",
        help="default: auto, which keeps it where it earns its parameters",
    )
    add(
        "--n-neighbors",
        type=int,
        default=N_NEIGHBORS,
        metavar="N",
        help="sites for each prediction (default: %(default)s)",
    )
    add(
        "--search",
        choices=SEARCHES,
        help="spread reaches past the nearest drillhole (default: that, for sites along lines)",
    )
    add("--no-noise", action="store_true", help="filter the nugget out, for denoised values")
    add("--keep", type=int, metavar="N", help="interpolate only the leading N components")
    add("--idw", action="store_true", help="weigh by inverse distance: quick, without errors")

    group = command.add_argument_group("what to write")
    add = group.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help=f"tif, {OUTPUTS}")
    either = group.add_mutually_exclusive_group().add_argument
    either(
        "--report",
        type=Path,
        metavar="FILE",
        help="the page of maps, cross-validation and variograms (default: --out plus .html)",
    )
    either("--no-report", action="store_true", help="save the time that it takes")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--quantiles", **several, type=float, metavar="Q", help="add these, such as 0.05 0.95")
    add("--exceed", **several, metavar="NAME=VALUE", help="add the probability of a higher value")
    add("--realizations", type=int, metavar="R", help="add so many conditional simulations")
    add("--random-state", type=int, default=0, metavar="N", help="their seed (default: 0)")
    add(
        "--cross-validate",
        nargs="?",
        const=True,
        choices=FOLD_METHODS,
        help="also print ten-fold errors and coverage; by default the folds match the map",
    )
    add("--fold-column", metavar="NAME", help="the same, holding out whole drillholes or batches")


def _add_bench_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help=f"your own survey: {FORMATS}")
    add(
        "--sites",
        type=int,
        nargs="+",
        metavar="N",
        help="without FILE, the sizes of the simulated surveys (default: 1000 5000 100000)",
    )
    add("--variables", type=int, metavar="P", help="how many each of those has (default: 10)")
    add(
        "--kernels",
        nargs="+",
        metavar="SPEC",
        help="as for fit (default: auto for FILE, and else rings:0,1.5,3,4.5,6, for one site to a "
        "unit of area)",
    )
    add("--json", action="store_true", help="print the outcome as one JSON object")
    add(
        "--baseline",
        type=Path,
        metavar="EARLIER",
        help="compare times and answers with what --json printed for the same options",
    )
    _add_survey_options(command)
    roles = ("time", "groups", "block_column", "fold_column", "covariates")
    command.set_defaults(**dict.fromkeys(roles))


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Return the options of a command line.

    --refine takes no other value than gaussian, so that FILE may still follow it. argparse cannot
    express that, so the two words are first replaced by a hidden flag. It would also take a number
    such as -1e32 for a flag, so that gets a space in front.
    """
    words = [f" {word}" if re.fullmatch(r"-\.?\d[\d.,eEdD+-]*", word) else word for word in words]
    joined = "\0".join(["", *words, ""])
    for spelling in ("\0--refine\0gaussian\0", "\0--refine=gaussian\0"):
        joined = joined.replace(spelling, f"\0{GAUSSIAN_FLAG}\0")
    return _parser().parse_args(joined.split("\0")[1:-1])


def _parser() -> argparse.ArgumentParser:
    top = Parser(
        prog="spbss",
        description="Find the spatial fields behind a multivariate survey.",
        epilog="With SPBSS_TRACEBACK=1 in the environment, an error shows its traceback.",
    )
    top.add_argument("--version", action="version", version=f"spbss {__version__}")
    commands = top.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )

    def command(name: str, text: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, epilog=f"example: {example}")

    sub = command("demo", "separate a built-in simulated survey", "spbss demo --out demo")
    sub.add_argument("--out", type=Path, metavar="DIR", help="also write the survey and a report")

    sub = command(
        "fit",
        "separate a survey; write its sources, matrices and loadings, model.npz and report.html",
        "spbss fit moss.csv --coords XCOO YCOO --transform ilr --out results",
    )
    group = _add_fitting_options(sub)
    sub.set_defaults(fold_column=None, covariates=None)
    group.add_argument("--time", metavar="NAME", help="a column of numbers or ISO dates, for lags")
    group.add_argument("--groups", metavar="NAME", help="a column of labels that pairs never cross")
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    sub.add_argument(
        "--noise-test",
        choices=METHODS,
        default="asymptotic",
        help="how the components that are more than noise are counted (default: asymptotic)",
    )
    sub.add_argument(
        "--no-stability",
        action="store_true",
        help="do not refit halves of the data to find out which components can be trusted",
    )
    sub.add_argument("--random-state", type=int, default=0, metavar="N", help="the seed of both")
    sub.add_argument(
        "--align",
        type=Path,
        metavar="MODEL",
        help="give the components the numbers and signs that they have in an earlier model.npz",
    )
    sub.add_argument("--json", action="store_true", help="print the outcome as one JSON object")

    sub = command(
        "transform",
        "apply a saved model to new samples or another scene",
        "spbss transform results/model.npz new.csv --out new_sources.csv",
    )
    sub.add_argument("model", type=Path, metavar="MODEL", help="a model.npz from spbss fit")
    sub.add_argument("file", type=Path, metavar="FILE", help=f"{FORMATS}, or {RASTERS}")
    sub.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=f"{OUTPUTS}; tif for a raster"
    )
    sub.add_argument("--keep", type=int, metavar="N", help="use only the leading N components")
    sub.add_argument(
        "--denoise",
        action="store_true",
        help="write the variables as those components give them, and say how much that removed",
    )
    _add_reading_options(sub)

    sub = command(
        "predict",
        "predict every variable, with its standard deviation, at new locations",
        "spbss predict moss.csv --coords XCOO YCOO --transform ilr --grid 5000 --out maps.tif",
    )
    _add_fitting_options(sub)
    sub.set_defaults(time=None, groups=None, noise_test="asymptotic")
    _add_prediction_options(sub)

    sub = command(
        "bench",
        "time the core beside the NumPy reference and a sparse SciPy version, and compare answers",
        "spbss bench --sites 10000 1000000 --variables 10",
    )
    _add_bench_options(sub)
    return top
