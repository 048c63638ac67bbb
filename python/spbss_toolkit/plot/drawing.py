"""This module draws one map of values, at points or in a raster. The reports share its scales."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.runtime import quantile, sorted_unique
from spbss_ext._base.types import Array, Integers

from ..fields.repeats import originals
from ..types import Placement
from .axes import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

MAX_MARKERS = 20_000  # more points are averaged into pixels
MAX_PIXELS_PER_SIDE = 1200
COLOUR_SAMPLE = 20_000

Scale = Literal["signed", "plain", "skewed", "probability"]


def _rasterize(xy: Array, values: Array) -> tuple[Array, tuple[float, float, float, float]]:
    """Average points into an image, and return it with its extent (left, right, bottom, top).

    Points that fill at least a quarter of a lattice keep its cells. Others get square cells of
    about six points each. An empty cell is NaN.
    """
    low, span = xy.min(axis=0), np.ptp(xy, axis=0)
    distinct = [sorted_unique(axis) for axis in xy.T]
    if len(distinct[0]) * len(distinct[1]) <= 4 * len(xy):
        step = np.array([np.median(np.diff(v)) if len(v) > 1 else 1.0 for v in distinct])
    else:
        step = np.full(2, np.sqrt(6 * span.prod() / len(xy)))
        low = low + 0.499 * step
    step = np.maximum(step, span / MAX_PIXELS_PER_SIDE)
    i, j = np.round((xy - low) / step).astype(int).T
    shape = (j.max() + 1, i.max() + 1)
    cell = j * shape[1] + i
    counts = np.bincount(cell, minlength=shape[0] * shape[1])
    means = np.bincount(cell, values, len(counts)) / np.where(counts, counts, np.nan)
    corner, far = low - step / 2, low + step * (np.array(shape[::-1]) - 0.5)
    return means.reshape(shape), (corner[0], far[0], corner[1], far[1])


def site_numbers(xy: Array) -> tuple[Array, Integers]:
    """Return the distinct places, and the number of each row's among them."""
    first = originals(xy)
    is_first = first == np.arange(len(xy))
    return xy[is_first], (np.cumsum(is_first) - 1)[first]


def latitude_aspect(latitude: float) -> float:
    """Return how much longer a degree of latitude is drawn than one of longitude."""
    return 1 / max(0.05, float(np.cos(np.radians(latitude))))


def colour_scale(values: Array, scale: Scale) -> tuple[str, float, float, bool]:
    """Return the name of a colour map, its limits, and whether it is logarithmic.

    The limits ignore the outer 2% of the values. A "signed" scale is symmetric about 0, a
    "probability" runs from 0 to 1, and a "skewed" one is logarithmic if the limits are positive and
    more than a factor of ten apart.
    """
    known = values[np.isfinite(values)]
    sample = known[:: max(1, len(known) // COLOUR_SAMPLE)]
    if scale == "probability" or len(sample) == 0:
        return "YlOrRd", 0, 1, False
    low, high = quantile(np.r_[sample, -sample] if scale == "signed" else sample, [0.01, 0.99])
    log = scale == "skewed" and 0 < 10 * low < high
    return "RdBu_r" if scale == "signed" else "viridis", low, high, bool(log)


def _colour_options(values: Array, scale: Scale) -> dict[str, Any]:
    name, low, high, log = colour_scale(values, scale)
    if log:
        return {"cmap": name, "norm": require("matplotlib.colors", "plot").LogNorm(low, high)}
    return {"cmap": name, "vmin": low, "vmax": high}


def _finish_map(ax: "Axes", artist: "ScalarMappable", scale: Scale, in_degrees: bool) -> None:
    """Set a map's aspect and ticks, and add its colour bar."""
    aspect = latitude_aspect(float(np.mean(ax.get_ylim()))) if in_degrees else 1
    ax.set(aspect=aspect, facecolor="0.85")
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    if np.abs(ax.get_xlim()).max() >= 1e5:  # long labels
        ax.locator_params(axis="x", nbins=3)
        ax.tick_params(labelsize="small")
    extend = "neither" if scale == "probability" else "both"
    bar = ax.figure.colorbar(artist, ax=ax, extend=extend, shrink=0.8)
    if bar.ax.get_yscale() == "log":
        low, high = artist.get_clim()
        steps = (1, 2, 5) if high < 1000 * low else (1,)
        bar.locator = require("matplotlib.ticker", "plot").LogLocator(subs=steps)
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.minorticks_off()


def draw_map(
    ax: "Axes", points: Array, values: Array, *, title: str, scale: Scale, in_degrees: bool = False
) -> "Axes":
    """Draw one value for each location, over the first two coordinates, or the mean of several."""
    known = np.isfinite(values) & np.isfinite(points).all(axis=1)
    xy, values = points[known, :2], values[known]
    ax.set_title(literal(title))
    if xy.shape[1] == 1:
        ax.plot(xy, values, ".", markersize=2)
        return ax
    xy, sites = site_numbers(xy)
    values = np.bincount(sites, values) / np.bincount(sites)
    colours = _colour_options(values, scale)
    artist: ScalarMappable
    if len(xy) > MAX_MARKERS:
        image, extent = _rasterize(xy, values)
        artist = ax.imshow(image, origin="lower", extent=extent, **colours)
    else:
        size = min(45, 22_000 / max(1, len(xy)))
        artist = ax.scatter(xy[:, 0], xy[:, 1], c=values, s=size, linewidths=0, **colours)
    _finish_map(ax, artist, scale, in_degrees)
    return ax


def draw_raster(
    ax: "Axes",
    image: Any,
    place: Placement | None,
    *,
    title: str,
    scale: Scale,
    in_degrees: bool = False,
) -> "Axes":
    """Draw an image where it lies, or without a `place` by its rows and columns."""
    (height, width), step = image.shape, -(-max(image.shape) // MAX_PIXELS_PER_SIDE)
    shown = np.asarray(image[::step, ::step], np.float64)
    extent = (-0.5, width - 0.5, height - 0.5, -0.5)
    artist = ax.imshow(shown, extent=extent, **_colour_options(shown, scale))
    if place is not None:
        affine = require("matplotlib.transforms", "plot").Affine2D
        to_map = affine().translate(0.5, 0.5) + affine(np.reshape([*place, 0, 0, 1], (3, 3)))
        artist.set_transform(to_map + ax.transData)
        x, y = to_map.transform([(i, j) for i in extent[:2] for j in extent[2:]]).T
        ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    ax.set_title(literal(title))
    _finish_map(ax, artist, scale, in_degrees and place is not None)
    return ax
