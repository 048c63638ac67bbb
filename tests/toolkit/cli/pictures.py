"""Read the values back from a report, by its ticks and colour bars, as a reader would."""

import base64
import html
import io
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from PIL import Image


def _decoded(address):
    return base64.b64decode(address.partition(",")[2])


class Report:
    def __init__(self, path):
        self.text = Path(path).read_text()
        found = re.findall(r'<img alt="([^"]*)" src="([^"]*)"', self.text)
        self.pictures = {html.unescape(name): source for name, source in found}

    def named(self, start):
        return [name[len(start) + 1 :] for name in self.pictures if name.startswith(start)]

    def chart(self, name):
        return Chart(_decoded(self.pictures[name]).decode())

    def table(self, number=0):
        rows = re.split("<tr[^>]*>", re.findall("<table>(.*?)</table>", self.text)[number])[1:]
        head, *cells = ([*map(html.unescape, re.split("<t[hd][^>]*>", row)[1:])] for row in rows)
        return pd.DataFrame(cells, columns=head)


def _scale(ticks):
    """Return the map from pixels to values that these ticks show, which may be logarithmic."""
    pixels, values = np.array([(float(at), float(words)) for at, words in ticks]).T
    line = np.polyfit(pixels, values, 1)
    if np.abs(np.polyval(line, pixels) - values).max() < 2e-3 * np.ptp(values):
        return lambda at: np.polyval(line, at)
    return lambda at: np.exp(np.polyval(np.polyfit(pixels, np.log(values), 1), at))


class Chart:
    def __init__(self, svg):
        self.svg, self.root = svg, ElementTree.fromstring(svg)
        self.paths = [mark.get("d") for mark in self.root.find("{*}g").findall("{*}path")]
        tick = r'<path d="M{}" stroke="#333"/><text[^>]*>([^<]*)<'.format
        self.x_ticks = re.findall(tick(r"([\d.]+) [\d.]+v4"), svg)
        self.y_ticks = re.findall(tick(r"[\d.]+ ([\d.]+)h-4"), svg)
        self.bar_ticks = re.findall(tick(r"[\d.]+ ([\d.]+)h4"), svg)

    def _pixels(self, number):
        return np.array(re.findall(r"[ML](-?[\d.]+) (-?[\d.]+)", self.paths[number]), float)

    def heights(self, number):
        return _scale(self.y_ticks)(self._pixels(number)[:, 1])

    def points(self, number):
        return np.c_[_scale(self.x_ticks)(self._pixels(number)[:, 0]), self.heights(number)]

    def bars(self):
        """Return the length of each horizontal bar, by the name beside it."""
        names = {round(float(at)): name for at, name in self.y_ticks}
        corners = [self._pixels(i) for i, path in enumerate(self.paths) if path.endswith("z")]
        return {
            names[min(names, key=lambda at: abs(at - each[:, 1].mean()))]: float(
                _scale(self.x_ticks)(each[2, 0])
            )
            for each in corners
        }

    def assert_shows(self, places, values, share=1):
        """Check the map's colour at these places, as far as its colour bar reaches."""
        area, bar = (self._image(image) for image in self.root.findall(".//{*}image"))
        colours, columns, rows = area
        i = np.abs(_scale(self.y_ticks)(rows) - places[:, [1]]).argmin(axis=1)
        j = np.abs(_scale(self.x_ticks)(columns) - places[:, [0]]).argmin(axis=1)
        misfits = np.abs(colours[i, j][:, None] - bar[0][:, 0]).sum(axis=2)
        levels = _scale(self.bar_ticks)(bar[2])
        shown = np.where(misfits.min(axis=1) == 0, levels[misfits.argmin(axis=1)], np.nan)
        expected = np.clip(values, levels.min(), levels.max())
        assert np.ptp(levels) > 0.5 * np.ptp(np.nanquantile(values, [0.1, 0.9]))
        right = np.isclose(shown, expected, 0.03, 0.01 * np.ptp(levels), equal_nan=True)
        assert right.mean() >= share

    @staticmethod
    def _image(element):
        """Return the colours, and where the centres of their columns and rows are drawn."""
        picture = Image.open(io.BytesIO(_decoded(element.get("href"))))
        x, y, width, height = (float(element.get(key)) for key in ("x", "y", "width", "height"))
        columns, rows = ((np.arange(count) + 0.5) / count for count in picture.size)
        return np.asarray(picture.convert("RGB"), int), x + width * columns, y + height * rows
