"""These plots map the components of a fit, at its points or on its raster."""

from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.checks import whole_number
from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data, RowLabels
from spbss_ext._input.arrays import is_xarray
from spbss_ext._input.coords import as_coords, north_first
from spbss_ext._input.tables import check_aligned
from spbss_ext._result import SBSSResult, stored_sources
from spbss_ext._result.result import Components, chosen_components

from ..grid.georeferencing import in_degrees, placement
from .axes import Panels, axes_or_new, panels_or_new
from .drawing import draw_map, draw_raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def locations(name: str, coords: Data, *, metric: str, n: int, index: RowLabels) -> Array:
    """Convert the coordinates of n rows that have the labels `index`, with east first."""
    places = as_coords(name, coords, metric)
    if len(places.values) != n:
        raise ValueError(f"{name} has {len(places.values)} rows, but there are {n} values to map")
    check_aligned(name, places.index, "the result", index)
    return places.values[:, [1, 0]] if north_first(places.columns) else places.values


@public("spbss_ext.plot")
def component_map(
    fit: SBSSResult, coords: Data = None, component: int = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Map one component over the first two coordinates. Rows at one place are averaged.

    Args:
        fit: the result of an estimator.
        coords: those of the fit. A two-dimensional raster needs none: it is drawn in its xarray
            coordinates, or else by rows and columns.
        component: its number, from 0.
        ax: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.
    """
    j = whole_number("component", component, 0, len(fit.unmixing) - 1)
    name, size = fit.component_names[j], (5.5, 4.5)
    if coords is None:
        if np.ndim(fit.sources) != 3:
            stored_sources(fit)  # raises if there are none
            raise ValueError("coords is needed, unless the fit is of a two-dimensional raster")
        labelled = is_xarray(fit.sources)
        return draw_raster(
            axes_or_new(ax, size),
            fit.sources[..., j],
            placement(fit.sources) if labelled else None,
            title=name,
            scale="signed",
            in_degrees=labelled and in_degrees(fit.sources),
        )
    values, spherical = stored_sources(fit)[:, j], fit.metric == "haversine"
    points = locations("coords", coords, metric=fit.metric, n=len(values), index=fit.index)
    return draw_map(
        axes_or_new(ax, size), points, values, title=name, scale="signed", in_degrees=spherical
    )


@public("spbss_ext.plot")
def component_maps(
    fit: SBSSResult,
    coords: Data = None,
    components: Components = None,
    *,
    axes: Panels | None = None,
) -> Panels:
    """Map several components.

    Args:
        fit: the result of an estimator.
        coords: as for `component_map`.
        components: a count, or a list of numbers from 0; by default up to the first six.
        axes: Matplotlib axes, one for each map; by default those of a new figure.

    Returns:
        The axes.
    """
    chosen = chosen_components(slice(6) if components is None else components, len(fit.unmixing))
    axes = panels_or_new(axes, len(chosen))
    for ax, j in zip(axes, chosen, strict=True):
        component_map(fit, coords, j, ax=ax)
    return axes
