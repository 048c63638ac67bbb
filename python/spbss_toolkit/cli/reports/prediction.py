"""The report of spbss predict shows the cross-validation, the maps and the variograms."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Mask
from spbss_ext._input.coords import north_first
from spbss_ext._input.log_ratios import clr
from spbss_ext._input.tables import with_nan_rows
from spbss_ext._result import transform_of
from spbss_ext._transforms import Composition

from ...fields.matern import anisotropy_text
from ...plot.drawing import Scale
from ...plot.fields import Variogram, variograms_of
from ...prediction.distribution import Prediction
from ...prediction.field import FieldModel
from ...prediction.validation import CrossValidation
from ..input_table import InputTable
from ..targets import Targets
from .charts import COLOURS, INK, Axis, Chart
from .map_images import MapFrame, Transect, frame_of_points
from .page import page, paragraph, rounded, row, section, settings, table

TITLE = "Predictions from"
MAX_DRAWN = 40  # variables, and sources
MAX_DOTS = 5000


@dataclass(frozen=True)
class Scores:
    """This is the outcome of cross-validation, with the sentences that say how it was done."""

    result: CrossValidation
    method: str


@dataclass(frozen=True)
class Maps:
    """This class draws maps of a prediction for the targets that are `inside` the mask."""

    prediction: Prediction
    thresholds: Sequence[tuple[str, float]]
    targets: Targets
    inside: Mask
    in_degrees: bool
    step: float | None  # of the grid, if the targets are one

    @cached_property
    def _frame(self) -> MapFrame | Transect:
        """Points, or an image of a grid's slice, with north up."""
        targets, swapped = self.targets, north_first(self.targets.places.columns)
        if len(targets.shape) < 2:
            points = targets.places.values[:, [1, 0] if swapped else slice(None)]
            return frame_of_points(points, in_degrees=self.in_degrees)
        assert self.step
        place = targets.placement(self.step)
        place = place[3:] + place[:3] if swapped else place
        return MapFrame.of_raster(targets.shape[-2:], place, in_degrees=self.in_degrees)

    def picture(self, title: str, values: Array, scale: Scale) -> str:
        """Map values. Of a grid in three dimensions, that is the middle slice."""
        values, shape = with_nan_rows(values[:, None], self.inside)[:, 0], self.targets.shape
        if len(shape) > 2:
            slices = values.reshape(-1, shape[-2] * shape[-1])
            values = slices[len(slices) // 2]
        return self._frame.chart(values, title, scale).picture(title)

    def view(self) -> str:
        """Say what a map shows of more than two dimensions."""
        places, shape = self.targets.places, self.targets.shape
        if places.values.shape[1] < 3:
            return ""
        if not shape:
            return " They show the mean of the locations at each place, from above."
        slices = places.values[:: shape[-1] * shape[-2], 2:]
        pairs = zip((places.columns or ())[2:], slices[len(slices) // 2], strict=True)
        return f" They show the level at {', '.join(f'{name} = {at:.7g}' for name, at in pairs)}."


def _observed(field: FieldModel, data: InputTable) -> Array:
    """Return the samples on the scale of the errors of cross-validation."""
    values = data.X.values if field._kept is None else data.X.values[field._kept]
    return clr(values) if isinstance(transform_of(field.separation), Composition) else values


def _scores(args: Namespace, checked: Scores, observed: Array) -> str:
    """Return the section with each variable's errors, means and coverage in cross-validation."""
    scores = checked.result
    text = (
        f"{checked.method} RMSE is the typical error. RMSE / SD compares it with the variable's "
        "own spread: near 1, the map says little more than the average does. Coverage is the "
        f"share of the samples inside their {scores.level:.0%} interval, and should be near that. "
        "The last columns give the samples' mean and that of their predictions, in the samples' "
        "units. If those differ much, so will a total over the map."
    )
    if args.transform == "ilr":
        text += " The errors are in centred log-ratios: 0.1 is about 10%."
    if scores._within_lines:
        text += (
            " These samples lie along lines, so each is predicted from its own line and the "
            "errors are too small; name the lines with --fold-column."
        )
    std = np.nanstd(observed, axis=0)
    ratios = scores.rmse / np.where(std > 0, std, np.nan)
    assert scores._means
    per_variable = zip(
        scores.columns,
        scores.rmse,
        ratios,
        scores.bias,
        scores.coverage,
        *scores._means,
        strict=True,
    )
    rows = (
        (
            name,
            rounded(rmse),
            f"{ratio:.2f}",
            rounded(bias),
            f"{coverage:.0%}",
            *map(rounded, means),
        )
        for name, rmse, ratio, bias, coverage, *means in per_variable
    )
    headings = ("variable", "RMSE", "RMSE / SD", "bias", "coverage", "mean", "mean predicted")
    return section("Cross-validation", text, table(headings, rows))


def _held_out(title: str, observed: Array, errors: Array, skewed: bool) -> str:
    """Plot measured values against their predictions when held out, with the line of equality."""
    rows = np.flatnonzero(np.isfinite(errors))
    rows = rows[:: len(rows) // MAX_DOTS + 1]
    both = np.array([observed[rows] + errors[rows], observed[rows]])
    log = skewed and len(rows) > 0 and bool(0 < 30 * both.min() < both.max())
    x, y = (Axis.around(both, name, log=log) for name in ("predicted when held out", "measured"))
    chart = Chart(x, y, title)
    chart.line([x.low, x.high], [x.low, x.high], INK, 0.8)
    chart.dots(both[0], both[1], COLOURS[0], 3.5)
    return chart.picture(title)


def _maps(args: Namespace, maps: Maps, scores: Scores | str, observed: Array) -> str:
    """Return the section with each variable's maps and its plot of held-out values."""
    prediction, rows = maps.prediction, []
    scale: Scale = "skewed" if args.transform else "plain"
    for j, name in enumerate(prediction.columns[:MAX_DRAWN]):
        pictures = [maps.picture(f"{name}, prediction", prediction.mean[:, j], scale)]
        if prediction.std is not None:
            title = f"{name}, standard deviation"
            pictures.append(maps.picture(title, prediction.std[:, j], scale))
        if isinstance(scores, Scores):
            title = f"{name}, cross-validation"
            if args.transform == "ilr":
                title += " in log-ratios"
            pairs = observed[:, j], scores.result.errors[:, j]
            pictures.append(_held_out(title, *pairs, scale != "plain"))
        rows.append(row(pictures, name))
    text = (
        "The maps are in the units of the samples, and grey where they are left blank. The colours "
        "leave out the most extreme 2% of the values."
    )
    if prediction.std is not None:
        text += " The standard deviation is that of the prediction's error."
    return section("Maps", text + maps.view(), *rows, _left_out(len(prediction.columns)))


def _left_out(count: int) -> str:
    """Return a note of how many of `count` items are not drawn, if any."""
    return paragraph(f"The other {count - MAX_DRAWN} are not drawn.") if count > MAX_DRAWN else ""


def _exceedance(args: Namespace, maps: Maps) -> str:
    """Return the section with the maps of --exceed, which is empty without that option."""
    pictures = []
    for name, limit in maps.thresholds:
        probabilities = maps.prediction.exceedance({name: limit})[
            :, maps.prediction.columns.index(name)
        ]
        pictures.append(maps.picture(f"{name} above {limit:.7g}", probabilities, "probability"))
    text = "The probability that a sample taken there would exceed the threshold."
    if args.no_noise:
        text = "The probability that the denoised value exceeds the threshold."
    return section("Exceedance", text, row(pictures)) if pictures else ""


def _variogram(name: str, curves: list[Variogram]) -> str:
    lags = np.concatenate([[0], *(curve.h for curve in curves)])
    values = np.concatenate([[0], *(np.r_[curve.empirical, curve.fitted] for curve in curves)])
    chart = Chart(Axis.around(lags, "distance"), Axis.around(values, "semivariance"), name)
    for curve, colour in zip(curves, COLOURS, strict=False):
        chart.dots(curve.lags, curve.empirical, colour)
        chart.line(curve.h, curve.fitted, colour)
    if len(curves) > 1:
        entries = zip((curve.direction for curve in curves), COLOURS, strict=False)
        chart.legend(entries, chart.right - 175, chart.bottom - 17 * len(curves))
    return chart.picture(f"Variogram of {name}")


def _variograms(field: FieldModel) -> str:
    """Return the section with each component's empirical variogram and fitted model."""
    names = field.separation.component_names
    try:
        found = variograms_of(field, np.arange(min(len(names), MAX_DRAWN)), None)
    except ValueError:  # no two locations differ
        found = []
    pictures = list(map(_variogram, names, found))
    text = (
        "The variables were separated into components, and each was kriged under its own model. "
        "A variogram is half the mean squared difference between samples, by their distance. The "
        "line is the model. It should follow the dots at short distances, which matter most; its "
        "height at 0 is the nugget, which no map can predict."
    )
    if field._drift is not None:
        text += " These are the components of what the covariates leave unexplained."
    if field._gaps is not None:
        text += " Gaps were filled by prediction here, so the dots may lie below the line."
    rows = (
        (
            name,
            *map(rounded, (m.shape, m.range, m.partial_sill, m.nugget)),
            anisotropy_text(m),
        )
        for name, m in zip(names, field.models, strict=True)
    )
    headings = ("component", "shape", "range", "partial sill", "nugget", "ratios; angles")
    return section("Variograms", text, row(pictures), _left_out(len(names)), table(headings, rows))


def is_report(path: Path) -> bool:
    """Say whether a file is one that `report` made."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"<title>{TITLE} ".encode() in file.read(400)


def report(
    args: Namespace,
    data: InputTable,
    field: FieldModel,
    scores: Scores | str,
    maps: Maps,
    warnings: Sequence[str],
) -> str:
    """Return the whole report as HTML. `scores` may be the reason why there are none."""
    observed, search = _observed(field, data), "nearest" if args.idw else args.search
    if isinstance(scores, str):
        checked = section("Cross-validation", f"There is none: {scores}.")
    else:
        checked = _scores(args, scores, observed)
    more = {
        "Locations": f"{len(maps.inside):,}" + (f", every {args.grid:g}" if args.grid else ""),
        "Interpolation": "inverse distance" if args.idw else "kriging",
        "Neighbours": f"{args.n_neighbors}, {search or field._search}",
        "Covariates": args.covariates and ", ".join(args.covariates),
        "Known at the locations": args.known and ", ".join(args.known),
        "Components kept": args.keep,
        "Nugget": args.no_noise and "filtered out",
        "Greatest distance": args.max_distance,
        "Mask": args.mask and args.mask.name,
        "Output": args.out.name,
    }
    parts = [
        checked,
        _maps(args, maps, scores, observed),
        _exceedance(args, maps),
        "" if args.idw else _variograms(field),
        settings(args, field.separation, len(data.X.values), more),
    ]
    return page(f"{TITLE} {args.file.name}", warnings, parts)
