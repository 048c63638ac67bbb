"""These plots show what the components are made of, and how correlation falls with distance."""

from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import Data, Metric
from spbss_ext._input.coords import as_coords
from spbss_ext._input.options import Options
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._result.result import Components, chosen_components

from ..fields.variograms import lag_profile
from .axes import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public("spbss_ext.plot")
def loadings(fit: SBSSResult, components: Components = None, *, ax: "Axes | None" = None) -> "Axes":
    """Colour a table by how strongly each variable follows each component, from -1 to 1.

    Args:
        fit: the result of an estimator.
        components: a count, or a list of numbers from 0; by default up to the first 12.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    chosen = chosen_components(slice(12) if components is None else components, len(fit.unmixing))
    names = [literal(name) for name in fit.variable_names]
    ax = axes_or_new(ax, (min(12, 3 + 0.3 * len(names)), 1.5 + 0.3 * len(chosen)))
    image = ax.imshow(fit.loadings.T[chosen], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    step = -(-len(names) // 50)
    ax.set_xticks(range(0, len(names), step), names[::step], rotation=90)
    ax.set_yticks(range(len(chosen)), [fit.component_names[j] for j in chosen])
    ax.figure.colorbar(image, ax=ax, label="loading")
    return ax


@public("spbss_ext.plot")
def pseudo_eigenvalues(fit: SBSSResult, *, ax: "Axes | None" = None) -> "Axes":
    """Plot how spatial each component is. Noise lies along the flat end.

    Args:
        fit: the result of an estimator.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    ax, values = axes_or_new(ax), fit.pseudo_eigenvalues
    ax.plot(np.arange(1, len(values) + 1), values, "o-", markersize=4)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="component", ylabel="pseudo-eigenvalue", yscale="log" if values.all() else "linear"
    )
    return ax


@public("spbss_ext.plot")
def pair_counts(
    coords: Data,
    edges: Data = None,
    *,
    metric: Metric = "euclidean",
    groups: Data = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot how many pairs of locations lie at each distance.

    Args:
        coords, metric, groups: as for `spbss_ext.jd_sbss`.
        edges: the bounds of the distance classes; by default 12 that suit the spacing.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    places = as_coords("coords", coords, metric)
    ones = np.ones(len(places.values))
    survey = Survey.of(places, ones, Options(metric=metric, nan_policy="omit"), groups=groups)
    profile, ax = lag_profile(survey, edges), axes_or_new(ax)
    widths = np.diff(profile.edges)
    ax.bar(profile.edges[:-1], profile.counts, widths, align="edge", edgecolor="white")
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="distance", ylabel="pairs")
    return ax


@public("spbss_ext.plot")
def lag_correlations(
    coords: Data,
    X: Data,
    edges: Data = None,
    *,
    metric: Metric = "euclidean",
    groups: Data = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each column's correlation with itself by distance, as 1 - variogram / variance.

    Good kernels lie where the curves of the sources differ most. Up to ten curves are named.

    Args:
        coords, X, metric, groups: as for `spbss_ext.jd_sbss`.
        edges: the bounds of the distance classes; by default 12 that suit the spacing.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    survey = Survey.of(coords, X, Options(metric=metric, nan_policy="omit"), groups=groups)
    profile, ax = lag_profile(survey, edges), axes_or_new(ax)
    variances = survey.values.var(axis=0)
    curves = 1 - profile.variograms / np.where(variances > 0, variances, np.nan)
    for j, curve in enumerate(curves.T):
        label = literal(survey.table.columns[j]) if survey.table.columns else f"column {j}"
        style = {"label": label} if j < 10 else {"color": "0.8", "zorder": 1}
        ax.plot(profile.middles, curve, ".-", **style)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="distance", ylabel="correlation", xlim=0)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
