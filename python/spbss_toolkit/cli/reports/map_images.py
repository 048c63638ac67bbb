"""The reports' maps, of points and of rasters alike.

All the maps of a report show the same places. So which value each pixel shows is worked out once,
and a map is then no more than a look-up of colours.
"""

import io
from dataclasses import dataclass
from functools import cache
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spbss_ext._base.backend import core
from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Integers

from ...plot.drawing import Scale, colour_scale, latitude_aspect, site_numbers
from ...types import Placement
from .charts import COLOURS, INK, Axis, Chart, inline, text

SIDE = 480  # the longer one of a map, in the pixels of its image
MAX_ELONGATION = 6  # a narrower area gets blank ground on both sides
MIN_RADIUS, MAX_RADIUS = 2, 11  # of a site's symbol
MAX_OUTLINED = 300  # sites
BLANK, OUTLINE = -1, -2  # in place of a site or a cell; also the last colours of a palette
N_COLOURS = 254
BAR_ROOM = 85


@dataclass(frozen=True)
class MapFrame:
    """The area of a map, and for each pixel of its image the site or cell that it shows."""

    x: Axis
    y: Axis
    shown: Integers
    sites: Integers | None = None  # for points: each row's site, or -1. A site shows their mean
    cells: Integers | None = None  # for a raster: the flat index of each cell that is shown

    @classmethod
    def of_points(cls, points: Array, *, in_degrees: bool) -> "MapFrame":
        """Give each site a disc, which ends where another site is nearer."""
        located = np.isfinite(points).all(axis=1)
        sites = np.full(len(points), -1)
        xy, sites[located] = site_numbers(points[located, :2])
        margin = 0.03 * np.ptp(xy, axis=0).max() or 1.0
        x, y, shape = _area(xy.min(axis=0) - margin, xy.max(axis=0) + margin, in_degrees)
        places = np.c_[(1 - y.shares(xy[:, 1])) * shape[0], x.shares(xy[:, 0]) * shape[1]]
        radius = np.clip(0.6 * np.sqrt(shape[0] * shape[1] / len(xy)), MIN_RADIUS, MAX_RADIUS)
        pixels = np.indices(shape).reshape(2, -1).T + 0.5
        nearest, distances = core.NearestSites(places).nearest(pixels, 1, 1)
        shown = np.where(distances > radius, BLANK, nearest.astype(np.int64))
        if len(xy) <= MAX_OUTLINED:
            shown[(shown >= 0) & (distances > radius - 1.3)] = OUTLINE
        return cls(x, y, shown.reshape(shape), sites)

    @classmethod
    def of_raster(
        cls, shape: tuple[int, ...], place: Placement | None, *, in_degrees: bool
    ) -> "MapFrame":
        """Show a raster where it lies, or without a `place` by its rows and columns."""
        height, width = shape
        matrix = np.reshape(place or (1, 0, -0.5, 0, 1, -0.5), (2, 3))
        corners = matrix @ [[0, width, 0, width], [0, 0, height, height], [1] * 4]
        x, y, size = _area(corners.min(axis=1), corners.max(axis=1), in_degrees and bool(place))
        y = y if place else Axis(y.high, y.low)
        down, across = (np.indices(size).reshape(2, -1) + 0.5) / np.array(size)[:, None]
        xy = np.array([x.low + across * (x.high - x.low), y.high - down * (y.high - y.low)])
        columns, rows = np.floor(np.linalg.inv(matrix[:, :2]) @ (xy - matrix[:, 2:]))
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        shown = np.full(len(inside), BLANK)
        cells, shown[inside] = np.unique((rows * width + columns)[inside], return_inverse=True)
        return cls(x, y, shown.reshape(size), cells=cells.astype(np.int64))

    def _colours(self, values: Any, scale: Scale) -> tuple[NDArray[np.uint8], str, Axis]:
        """Return the colour of all that is shown, the palette's name, and what its ends mean."""
        if self.sites is not None:
            known = (self.sites >= 0) & np.isfinite(values)
            counts = np.bincount(self.sites[known], minlength=self.sites.max() + 1)
            sums = np.bincount(self.sites[known], values[known], len(counts))
            values = sums / np.where(counts, counts, np.nan)
        else:
            values = np.asarray(values[self.cells], np.float64)
        name, low, high, log = colour_scale(values, scale)
        span = Axis(low, high if high > low else low + (abs(low) or 1), log=log)
        levels = np.floor(span.shares(np.clip(values, span.low, span.high)) * N_COLOURS)
        levels = np.nan_to_num(np.minimum(levels, N_COLOURS - 1), nan=BLANK)
        return np.r_[levels, OUTLINE, BLANK].astype(np.int64).astype(np.uint8), name, span

    def chart(self, values: Any, title: str, scale: Scale) -> Chart:
        """Map a value for each row or pixel, with the coordinates and a colour bar."""
        colours, name, span = self._colours(values, scale)
        places = colours[self.shown]
        height, width = np.array(places.shape) * 0.66
        chart = Chart(self.x, self.y, title, frame=(round(width), round(height)), right=BAR_ROOM)
        chart.marks.append(_image(places, name, chart.left, chart.top, chart.width, chart.height))
        left, length = chart.right + 12, min(chart.height, 220)
        ramp = np.arange(N_COLOURS)[::-1, None]
        chart.labels.append(_image(ramp, name, left, chart.top, 12, length))
        for value, words in span.ticks(4 if length > 100 else 2):
            at = chart.top + length * (1 - float(span.shares(value)))
            chart.labels.append(f'<path d="M{left + 12} {at:.1f}h4" stroke="{INK}"/>')
            chart.labels.append(text(left + 19, at, words, "start"))
        return chart

    def thumbnail(self, values: Any, description: str) -> str:
        """Return a small map of signed values, with no scales, as an HTML image."""
        colours, name, _ = self._colours(values, "signed")
        return (
            f'<img alt="{escape(description)}" src="{_png(colours[self.shown[::2, ::2]], name)}">'
        )


@dataclass(frozen=True)
class Transect:
    """What takes the place of a `MapFrame` for locations along one coordinate."""

    positions: Array

    def chart(self, values: Array, title: str, scale: Scale) -> Chart:
        some = slice(None, None, len(values) // 5000 + 1)
        chart = Chart(Axis.around(self.positions, ""), Axis.around(values[some], ""), title)
        chart.dots(self.positions[some], values[some], COLOURS[0], 3)
        return chart

    def thumbnail(self, values: Array, description: str) -> str:
        return self.chart(values, "", "signed").picture(description)


def frame_of_points(points: Array, *, in_degrees: bool) -> MapFrame | Transect:
    if points.shape[1] == 1:
        return Transect(points[:, 0])
    return MapFrame.of_points(points, in_degrees=in_degrees)


def pixel_centres(place: Placement | None, pixels: Array) -> Array:
    """Return (x, y) for the centres of pixels, given as (row, column)."""
    if place is None:
        return pixels[:, ::-1]
    return np.c_[pixels[:, ::-1] + 0.5, np.ones(len(pixels))] @ np.reshape(place, (2, 3)).T


def _area(low: Array, high: Array, in_degrees: bool) -> tuple[Axis, Axis, tuple[int, int]]:
    """Return the axes that hold a box, and the rows and columns of an image of its shape."""
    units = np.array([1, latitude_aspect((low[1] + high[1]) / 2) if in_degrees else 1])
    sides = (high - low) * units
    sides = np.maximum(sides, sides.max() / MAX_ELONGATION)
    x, y = (Axis(m - h, m + h) for m, h in zip((low + high) / 2, sides / units / 2, strict=True))
    columns, rows = np.round(SIDE * sides / sides.max()).astype(int).tolist()
    return x, y, (rows, columns)


@cache
def _palette(name: str) -> bytes:
    colours = require("matplotlib", "cli").colormaps[name](np.linspace(0, 1, N_COLOURS), bytes=True)
    return colours[:, :3].tobytes() + bytes([60] * 3 + [217] * 3)


def _png(places: NDArray[Any], palette: str) -> str:
    image = require("PIL.Image", "cli").fromarray(places.astype(np.uint8))
    image.putpalette(_palette(palette))
    image.save(buffer := io.BytesIO(), "png", compress_level=3)
    return inline("png", buffer.getvalue())


def _image(
    places: NDArray[Any], palette: str, x: float, y: float, width: float, height: float
) -> str:
    frame = f'x="{x}" y="{y}" width="{width}" height="{height}" preserveAspectRatio="none"'
    return f'<image {frame} href="{_png(places, palette)}"/>'
