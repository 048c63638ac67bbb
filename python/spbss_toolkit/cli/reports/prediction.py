"""The report of spbss predict shows the cross-validation, the maps and the variograms."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.types import Array, Mask
from spbss_ext._input.coords import north_first
from spbss_ext._input.tables import with_nan_rows
from spbss_ext._transforms import Composition
from spbss_ext.compositions import clr

from ... import plot
from ...fields.matern import anisotropy_text
from ...plot.axes import literal
from ...plot.drawing import Scale, draw_map, draw_raster
from ...prediction.field import FieldModel
from ...prediction.prediction import Prediction
from ...prediction.validation import CrossValidation
from ..samples import SampleTable
from ..targets import Targets
from .page import page, paragraph, picture, rounded, row, section, settings, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

    def picture(self, args: Namespace, title: str, values: Array, scale: Scale) -> str:
        return picture(title, partial(self._draw, args, title, values, scale))

    def _draw(self, args: Namespace, title: str, values: Array, scale: Scale, ax: "Axes") -> None:
        """Draw values as points, or on a grid as an image of its middle slice, with north up."""
        values, shape = with_nan_rows(values[:, None], self.inside)[:, 0], self.targets.shape
        swapped, spherical = north_first(self.targets.places.columns), args.metric == "haversine"
        if len(shape) < 2:
            points = self.targets.places.values[:, [1, 0] if swapped else slice(None)]
            draw_map(ax, points, values, title=title, scale=scale, in_degrees=spherical)
            return
        slices, place = values.reshape(-1, *shape[-2:]), self.targets.placement(args.grid)
        place = place[3:] + place[:3] if swapped else place
        draw_raster(
            ax, slices[len(slices) // 2], place, title=title, scale=scale, in_degrees=spherical
        )

    def view(self) -> str:
        """Say what a map shows of more than two dimensions."""
        places, shape = self.targets.places, self.targets.shape
        if places.values.shape[1] < 3:
            return ""
        if not shape:
            return " They show all locations from above."
        slices = places.values[:: shape[-1] * shape[-2], 2:]
        pairs = zip((places.columns or ())[2:], slices[len(slices) // 2], strict=True)
        return f" They show the level at {', '.join(f'{name} = {at:.7g}' for name, at in pairs)}."


def _observed(field: FieldModel, data: SampleTable) -> Array:
    """Return the samples on the scale of the errors of cross-validation."""
    values = data.X.values if field._kept is None else data.X.values[field._kept]
    return clr(values) if isinstance(field.separation._transform, Composition) else values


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


def _draw_held_out(title: str, observed: Array, errors: Array, skewed: bool, ax: "Axes") -> None:
    """Plot measured values against their predictions when held out, with the line of equality."""
    rows = np.flatnonzero(np.isfinite(errors))
    rows = rows[:: len(rows) // MAX_DOTS + 1]
    both = np.array([observed[rows] + errors[rows], observed[rows]])
    ax.plot(*both, ".", markersize=4, alpha=0.5)
    ax.plot(*[[both.min(), both.max()]] * 2, color="0.3", linewidth=0.8)
    if skewed and 0 < 30 * both.min() < both.max():
        ax.set(xscale="log", yscale="log")
    ax.set(title=literal(title), xlabel="predicted when held out", ylabel="measured")


def _maps(args: Namespace, maps: Maps, scores: Scores | str, observed: Array) -> str:
    """Return the section with each variable's maps and its plot of held-out values."""
    prediction, rows = maps.prediction, []
    scale: Scale = "skewed" if args.transform else "plain"
    for j, name in enumerate(prediction.columns[:MAX_DRAWN]):
        pictures = [maps.picture(args, f"{name}, prediction", prediction.mean[:, j], scale)]
        if prediction.std is not None:
            title = f"{name}, standard deviation"
            pictures.append(maps.picture(args, title, prediction.std[:, j], scale))
        if isinstance(scores, Scores):
            title = f"{name}, cross-validation"
            if args.transform == "ilr":
                title += " in log-ratios"
            pairs = observed[:, j], scores.result.errors[:, j]
            pictures.append(
                picture(title, partial(_draw_held_out, title, *pairs, scale != "plain"))
            )
        rows.append(row(pictures, name))
    text = "The maps are in the units of the samples, and grey where they are left blank."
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
        pictures.append(
            maps.picture(args, f"{name} above {limit:.7g}", probabilities, "probability")
        )
    text = "The probability that a sample taken there would exceed the threshold."
    if args.no_noise:
        text = "The probability that the denoised value exceeds the threshold."
    return section("Exceedance", text, row(pictures)) if pictures else ""


def _variograms(field: FieldModel) -> str:
    """Return the section with each component's empirical variogram and fitted model."""

    def draw(j: int, ax: "Axes") -> None:
        plot.variograms(field, [j], axes=np.array([ax]))

    names = field.separation.component_names
    try:
        pictures = [
            picture(f"Variogram of {name}", partial(draw, j))
            for j, name in enumerate(names[:MAX_DRAWN])
        ]
    except ValueError:  # no two locations differ
        pictures = []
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
    data: SampleTable,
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
