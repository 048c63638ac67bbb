"""The report of spbss fit shows a map and the loadings of each component, and some diagnostics."""

import math
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array
from spbss_ext._result import SBSSResult, describe_inseparable, loadings, strongest_loadings
from spbss_ext._transforms import Composition

from ... import plot
from ...io.raster import Scene
from ...plot.axes import literal
from ...plot.drawing import draw_raster, pixel_centres
from ...plot.maps import locations
from ...types import ALPHA, Placement
from ..samples import SampleTable
from .page import page, paragraph, picture, row, section, settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_UNTESTED = 6  # components, where the test names none
MAX_BARS = 12
MANY_BANDS = 40  # beyond which loadings are drawn as a spectrum
UNPLACED = (1, 0, 0, 0, 1, 0)  # what GDAL says of a raster without coordinates


@dataclass(frozen=True)
class FitOutcome:
    """This is what spbss fit found, with the data and the warnings that its report needs."""

    fit: SBSSResult
    data: SampleTable | Scene
    n_signals: int | None
    warnings: list[str]


def _place(scene: Scene) -> Placement | None:
    """Return a scene's affine transform, or None if it has no coordinates."""
    return None if scene.place == UNPLACED else scene.place


def _draw_component(outcome: FitOutcome, j: int, ax: "Axes") -> None:
    fit, data = outcome.fit, outcome.data
    if isinstance(data, SampleTable):
        plot.component_map(fit, data.coords, j, ax=ax)
        return
    image, name = fit.sources[..., j], fit.component_names[j]
    draw_raster(
        ax, image, _place(data), title=name, scale="signed", in_degrees=data.cube.in_degrees
    )


def _draw_loadings(outcome: FitOutcome, values: Array, ax: "Axes") -> None:
    """Draw the strongest loadings as bars, or those of a scene with many bands as a spectrum."""
    names = [literal(name[:24]) for name in outcome.fit.variable_names]
    if isinstance(outcome.data, Scene) and len(names) > MANY_BANDS:
        ticks = np.linspace(0, len(names) - 1, 4).astype(int)
        ax.plot(np.where(np.isnan(outcome.fit.mean), np.nan, values))
        ax.axhline(0, color="0.3", linewidth=0.8)
        ax.set_xticks(ticks, [names[j] for j in ticks], fontsize="small")
        ax.set(ylabel="loading")
        return
    top = np.argsort(-np.abs(values))[:MAX_BARS]
    top = top[np.argsort(values[top])]
    ax.barh(range(len(top)), values[top], color=np.where(values[top] > 0, "#b2182b", "#2166ac"))
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(range(len(top)), [names[j] for j in top])
    label = "loading" if len(top) == len(names) else "strongest loadings"
    ax.set(xlim=(-1, 1), xticks=np.linspace(-1, 1, 5), xlabel=label)


def _components(outcome: FitOutcome) -> str:
    """Return the section with a map and the loadings of each component that is more than noise."""
    fit, rows = outcome.fit, []
    count = outcome.n_signals or min(SHOWN_UNTESTED, len(fit.unmixing))
    for j, values in enumerate(loadings(fit).T[:count]):
        name = fit.component_names[j]
        pictures = (
            picture(f"Map of {name}", partial(_draw_component, outcome, j)),
            picture(f"Loadings of {name}", partial(_draw_loadings, outcome, values)),
        )
        rows.append(row(pictures, f"{name}: {strongest_loadings(fit, values)}"))
    is_composition = isinstance(fit._transform, Composition)
    what = "each part, relative to the others," if is_composition else "each variable"
    text = (
        f"Each component is a field that is {'nearly ' if fit.refined else ''}uncorrelated with "
        f"the others. Its loadings say how strongly {what} follows it, from -1 to 1: the "
        "variables with positive loadings are high where the map is red, and the others where it "
        "is blue. The colours leave out the most extreme 2% of the values."
    )
    rest = len(fit.unmixing) - count
    others = f"The other {rest} are not shown; the output files hold them." if rest else ""
    return section(
        "Components", text, paragraph(describe_inseparable(fit)), *rows, paragraph(others)
    )


def _draw_outliers(outcome: FitOutcome, ax: "Axes") -> None:
    """Circle the outliers on the map of the first component."""
    fit, data = outcome.fit, outcome.data
    assert fit.outliers is not None
    _draw_component(outcome, 0, ax)
    if isinstance(data, Scene):
        xy = pixel_centres(_place(data), np.argwhere(fit.outliers) * 1.0)
    else:
        n = len(fit.outliers)
        points = locations("coords", data.coords, metric=fit.metric, n=n, index=fit.index)
        xy = np.c_[points, fit.sources[:, 0]][fit.outliers]
    size = 110 if len(xy) < 100 else 20
    ax.scatter(xy[:, 0], xy[:, 1], s=size, facecolors="none", edgecolors="black")
    ax.set_title(f"Outliers, over {fit.component_names[0]}")


def _outliers(outcome: FitOutcome) -> str:
    """Return the section on outliers, which is empty if there are none."""
    fit, data = outcome.fit, outcome.data
    if fit.outliers is None or not fit.outliers.any():
        return ""
    noun, file = (
        ("rows", "sources.csv") if isinstance(data, SampleTable) else ("pixels", "outliers.tif")
    )
    text = (
        f"The marked {noun}, {fit.outliers.sum()} in all, lie far from their neighbours, and had "
        "no part in the separation. They may be typing errors or discoveries. They keep their "
        f"scores, and are marked in {file}."
    )
    if isinstance(data, SampleTable):
        labels = data.labels[fit.outliers]
        named = labels.shape[1] > data.coords.values.shape[1]
        words = (f"{i} ({name})" if named else f"{i}" for i, name in labels.iloc[:, 0].items())
        text += f" Their data rows: {listing(words, 40)}."
    return section("Outliers", text, row([picture("Outliers", partial(_draw_outliers, outcome))]))


def _by_distance(fit: SBSSResult, data: SampleTable) -> list[str]:
    """Return pictures of the components' correlations and of the pair counts, by distance."""
    groups = data.groups
    if data.time is not None:  # pair simultaneous rows only
        keys = [key for key in (data.time, groups) if key is not None]
        groups = data.labels.groupby(keys).ngroup()
    pairing: dict[str, Any] = {"metric": fit.metric, "groups": groups}
    try:
        pairs = picture(
            "Pairs by distance", lambda ax: plot.pair_counts(data.coords, ax=ax, **pairing)
        )
    except ValueError:  # no two locations differ
        return []
    curves = partial(plot.lag_correlations, data.coords, fit.to_frame().iloc[:, :30], **pairing)
    return [picture("Correlation by distance", lambda ax: curves(ax=ax)), pairs]


def _checks(outcome: FitOutcome) -> str:
    """Return the section that shows how well the kernels tell the components apart."""
    fit, data = outcome.fit, outcome.data
    pictures = [picture("Pseudo-eigenvalues", lambda ax: plot.pseudo_eigenvalues(fit, ax=ax))]
    text = (
        "A pseudo-eigenvalue scores a component under the kernels. Noise lies along the flat end, "
        "and components with nearly the same score may be mixtures of each other."
    )
    if isinstance(data, SampleTable):
        pictures += _by_distance(fit, data)
        text += " Useful kernels hold many pairs, at distances where the components' curves differ."
    return section("How distinct the components are", text, row(pictures))


def _verdict(outcome: FitOutcome, test: str) -> str:
    """Return the paragraph with the result of the noise test, if it was made."""
    if outcome.n_signals is None:
        return ""
    return (
        f"<p><b>{outcome.n_signals} of the {len(outcome.fit.unmixing)} components are more than "
        f"noise</b>, by the {test} test for spatial white noise at the {ALPHA:.0%} level.</p>"
    )


def report(args: Namespace, outcome: FitOutcome) -> str:
    """Return the whole report as HTML."""
    parts = [
        _verdict(outcome, args.noise_test),
        _components(outcome),
        _outliers(outcome),
        _checks(outcome),
        settings(args, outcome.fit, math.prod(outcome.fit.sources.shape[:-1]), {}),
    ]
    return page(f"Spatial components of {args.file.name}", outcome.warnings, parts)
