"""The reports' charts, which are written as SVG.

A report may hold over a hundred charts, and Matplotlib takes longer to lay out one than a survey
takes to fit. So it lends only its ticks and colours here. The browser draws the text.
"""

import base64
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array

WIDTH, HEIGHT = 460, 370  # one chart to a picture, so that a phone can stack them
COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd"),
    *("#8c564b", "#e377c2", "#bcbd22", "#17becf"),
)
INK, GREY = "#333", "#ccc"
LETTER = 7  # the width of an average one
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")

Ticks = Sequence[tuple[float, str]]


@dataclass(frozen=True)
class Axis:
    """A range of values, which runs to the right or upward."""

    low: float
    high: float
    label: str = ""
    log: bool = False
    named_ticks: Ticks | None = None

    @classmethod
    def around(cls, values: ArrayLike, label: str, *, log: bool = False) -> "Axis":
        """Hold all the finite values, with a margin. If one is 0 at an end, that gets none."""
        known = np.ravel(values)[np.isfinite(np.ravel(values))]
        low, high = (known.min(), known.max()) if len(known) else (0, 1)
        if log:
            margin = (high / low) ** 0.04 if high > low else 2
            return cls(low / margin, high * margin, label, log)
        margin = 0.04 * (high - low) or abs(high) or 1
        return cls(low and low - margin, high + margin, label)

    def shares(self, values: ArrayLike) -> Array:
        """Return how far along the axis the values lie, from 0 to 1."""
        scale = np.log if self.log else np.asarray
        low, high = scale(self.low), scale(self.high)
        return (scale(np.asarray(values, float)) - low) / (high - low)

    def ticks(self, most: int = 5) -> Ticks:
        if self.named_ticks is not None:
            return self.named_ticks
        ticker, (low, high) = require("matplotlib.ticker", "cli"), sorted((self.low, self.high))
        locator = ticker.MaxNLocator(most, steps=[1, 2, 5, 10])
        if self.log and high > 5 * low:
            locator = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=9)
        values = locator.tick_values(low, high)
        return [(value, f"{value + 0:.10g}") for value in values if low <= value <= high]


def text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    """Return text that is centred on the height y."""
    content = escape(_NOT_XML.sub(" ", words))
    return f'<text x="{x:.1f}" y="{y + 4:.1f}" text-anchor="{anchor}"{more}>{content}</text>'


def inline(kind: str, content: bytes) -> str:
    """Return an address that holds an image itself."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


class Chart:
    """Two axes around a frame, in which marks are drawn at the values that they stand for."""

    def __init__(
        self,
        x: Axis,
        y: Axis,
        title: str = "",
        *,
        frame: tuple[float, float] | None = None,
        right: float = 20,
    ) -> None:
        """A `frame` is a width and a height. By default it fills a picture, but for `right`."""
        self.x, self.y, y_ticks = x, y, y.ticks()
        widest = max((len(words) for _, words in y_ticks), default=0)
        self.left, self.top = LETTER * widest + (34 if y.label else 14), 30
        usual = WIDTH - self.left - right, HEIGHT - self.top - 46.0
        self.width: float = (frame or usual)[0]
        self.height: float = (frame or usual)[1]
        self.right, self.bottom = self.left + self.width, self.top + self.height
        self.size = max(WIDTH, self.right + right), self.bottom + (46 if x.label else 28)
        self.marks: list[str] = []
        self.labels = [
            text(self.left, 13, title, "start", ' font-size="15"'),
            text(self.left + self.width / 2, self.bottom + 34, x.label),
            text(-self.top - self.height / 2, 10, y.label, more=' transform="rotate(-90)"'),
        ]
        room = int(self.width / (LETTER * max((len(w) for _, w in x.ticks()), default=1) + 28))
        for value, words in x.ticks(min(5, max(1, room))):
            at = float(self.across(value))
            self.labels.append(f'<path d="M{at:.1f} {self.bottom:.1f}v4" stroke="{INK}"/>')
            self.labels.append(text(at, self.bottom + 14, words))
        for value, words in y_ticks:
            at = float(self.down(value))
            self.labels.append(f'<path d="M{self.left} {at:.1f}h-4" stroke="{INK}"/>')
            self.labels.append(text(self.left - 7, at, words, "end"))

    def across(self, x: ArrayLike) -> Array:
        return self.left + self.width * self.x.shares(x)

    def down(self, y: ArrayLike) -> Array:
        return self.bottom - self.height * self.y.shares(y)

    def _places(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        """Return each point as the text of a path, or "" for a gap."""
        pairs = zip(self.across(x).tolist(), self.down(y).tolist(), strict=True)
        return [f"{a:.1f} {b:.1f}" if a == a and b == b else "" for a, b in pairs]

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, width: float = 1.5) -> None:
        """Join the points. A NaN breaks the line."""
        runs = (run.strip("L") for run in re.split("L{2,}", "L".join(self._places(x, y))))
        path = "".join(f"M{run}" for run in runs if run)
        self.marks.append(
            f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"/>'
        )

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, size: float = 6) -> None:
        path = "".join(f"M{place}h0" for place in self._places(x, y) if place)
        style = f'stroke="{colour}" stroke-width="{size}" stroke-linecap="round"'
        self.marks.append(f'<path d="{path}" {style}/>')

    def circles(self, x: ArrayLike, y: ArrayLike, radius: float) -> None:
        for a, b in zip(self.across(x), self.down(y), strict=True):
            place = f'cx="{a:.1f}" cy="{b:.1f}" r="{radius}"'
            self.marks.append(f'<circle {place} fill="none" stroke="#000" stroke-width="1.5"/>')

    def area(self, x: ArrayLike, y: ArrayLike, colour: str) -> None:
        """Fill the polygon through the points."""
        self.marks.append(f'<path d="M{"L".join(self._places(x, y))}z" fill="{colour}"/>')

    def box(self, x: tuple[float, float], y: tuple[float, float], colour: str) -> None:
        self.area(np.repeat(x, 2), [*y, *y[::-1]], colour)

    def zero_line(self) -> None:
        self.line([self.x.low, self.x.high], [0, 0], INK, 0.8)

    def legend(self, entries: Iterable[tuple[str, str]], x: float, y: float) -> None:
        """List names in their colours, downward from a place in the picture."""
        for i, (name, colour) in enumerate(entries):
            style = f'stroke="{colour}" stroke-width="3"'
            self.labels.append(f'<path d="M{x:.1f} {y + 17 * i:.1f}h14" {style}/>')
            self.labels.append(text(x + 19, y + 17 * i, name, "start"))

    def picture(self, description: str) -> str:
        """Return the chart as an HTML image, with its data inline."""
        frame = f'x="{self.left}" y="{self.top}" width="{self.width}" height="{self.height}"'
        width, height = map(round, self.size)
        svg = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">'
            f'<clipPath id="frame"><rect {frame}/></clipPath>'
            f'<g clip-path="url(#frame)">{"".join(self.marks)}</g>'
            f'<rect {frame} fill="none" stroke="{INK}"/>{"".join(self.labels)}</svg>'
        )
        return f'<img alt="{escape(description)}" src="{inline("svg+xml", svg.encode())}">'
