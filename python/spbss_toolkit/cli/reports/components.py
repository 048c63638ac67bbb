"""The report of spbss fit says which components hold, and shows their maps and loadings."""

import math
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array
from spbss_ext._result import SBSSResult, describe_inseparable, strongest_loadings
from spbss_ext._transforms import Composition

from ... import plot
from ...io.location import UNPLACED
from ...io.raster import Scene
from ...plot.axes import literal
from ...plot.drawing import draw_raster, pixel_centres
from ...plot.maps import locations
from ...stability.agreement import STABLE
from ...stability.assessment import Stability, advice, mark, method, shown_score, verdict
from ...types import ALPHA, Placement
from ..samples import SampleTable
from .page import badge, lead, page, paragraph, picture, row, section, settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_UNTESTED = 6  # components, where the test names none
MAX_BARS = 12
MANY_BANDS = 40  # beyond which loadings are drawn as a spectrum


@dataclass(frozen=True)
class FitOutcome:
    """This is what spbss fit found, with the data and the warnings that its report needs."""

    fit: SBSSResult
    data: SampleTable | Scene
    n_signals: int | None
    stability: Stability | None
    warnings: list[str]


def _place(scene: Scene) -> Placement | None:
    """Return a scene's affine transform, or None if it has no coordinates."""
    return None if scene.location.place == UNPLACED else scene.location.place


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


def _shown(outcome: FitOutcome) -> list[int]:
    """Return the components that are stable or more than noise, with the stable ones first."""
    count = outcome.n_signals or min(SHOWN_UNTESTED, len(outcome.fit.unmixing))
    held = outcome.stability
    stable: list[int] = np.flatnonzero(held.scores > STABLE).tolist() if held else []
    return list(dict.fromkeys([*stable, *range(count)]))


def _components(outcome: FitOutcome) -> str:
    """Return the section with a map, the loadings and the verdict of each component shown."""
    fit, rows = outcome.fit, []
    held, shown = outcome.stability, _shown(outcome)
    for j, values in zip(shown, fit.loadings.T[shown], strict=True):
        name = fit.component_names[j]
        pictures = (
            picture(f"Map of {name}", partial(_draw_component, outcome, j)),
            picture(f"Loadings of {name}", partial(_draw_loadings, outcome, values)),
        )
        label = badge("stability not checked", good=False)
        if held:
            text = f"{mark(held, j)} (score {shown_score(held, j)})"
            label = badge(text, good=held.scores[j] > STABLE)
        rows.append(row(pictures, f"{name}: {strongest_loadings(fit, values)}", label))
    is_composition = isinstance(fit._transform, Composition)
    what = "each part, relative to the others," if is_composition else "each variable"
    text = (
        f"Each component is a field that is {'nearly ' if fit.refined else ''}uncorrelated with "
        f"the others. Its loadings say how {what} correlates with it, from -1 to 1: the "
        "variables with positive loadings are high where the map is red, and the others where it "
        "is blue. The colours leave out the most extreme 2% of the values."
    )
    rest = len(fit.unmixing) - len(shown)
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


def _draw_scores(held: Stability, ax: "Axes") -> None:
    """Draw each component's score as a bar, in the colour of its verdict."""
    numbers = np.arange(1, len(held.scores) + 1)
    in_subspace = np.isin(numbers - 1, [j for subspace in held.subspaces for j in subspace])
    stable = held.scores > STABLE
    kinds = {"stable": stable, "only in a group": in_subspace, "not stable": ~stable & ~in_subspace}
    for (label, chosen), colour in zip(kinds.items(), ("#1b7837", "#dd9900", "0.6"), strict=True):
        if chosen.any():
            ax.bar(numbers[chosen], held.scores[chosen], color=colour, label=label)
    ax.axhline(STABLE, color="0.2", linestyle="--", linewidth=1)
    ax.set(xlabel="component", ylabel="agreement of two halves", ylim=(0, 1.02))
    ax.set_xlim(0.4, len(numbers) + 0.6)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")


def _verdict(outcome: FitOutcome, test: str) -> str:
    """Return the opening: which components can be trusted, and what would help the others."""
    held, r = outcome.stability, len(outcome.fit.unmixing)
    noise_test = ""
    if outcome.n_signals is not None:
        noise_test = paragraph(
            f"{outcome.n_signals} of the {r} components are more than noise, by the {test} test "
            f"for spatial white noise at the {ALPHA:.0%} level. That shows that they have a "
            "pattern in space, and not that they are separated from each other."
        )
    if held is None:
        warning = "Any of them may be an accident of the sample, or a mixture of several causes."
        return lead("The stability of the components was not checked", warning) + noise_test
    names = outcome.fit.component_names
    groups = "; ".join(listing([names[j] for j in subspace], 40) for subspace in held.subspaces)
    if groups:
        groups = (
            f"Some hold only as a group: {groups}. The space that a group spans is real, but its "
            "members are arbitrary mixtures of each other."
        )
    return "\n".join(
        [
            lead(verdict(held), method(held)),
            paragraph(groups),
            paragraph(advice(held, "--refine")),
            row([picture("Stability of the components", partial(_draw_scores, held))]),
            noise_test,
        ]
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
