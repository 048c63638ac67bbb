"""The charts in the report of spbss fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import silenced
from spbss_ext._input.options import Options
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult

from ...fields.variograms import lag_profile
from ...io.bands import wavelength_of
from ...io.location import UNPLACED
from ...io.scenes import Scene
from ...plot.maps import locations
from ...types import Placement
from ..input_table import InputTable
from .charts import COLOURS, GREY, INK, Axis, Chart
from .map_images import MapFrame, Transect, frame_of_points, pixel_centres

if TYPE_CHECKING:
    from pandas import Series

MAX_BARS = 12  # a scene with more bands has its loadings drawn as a spectrum
MAX_CURVES, MAX_TIMES, MAX_CIRCLES = 30, 2000, 2000
RED, BLUE = "#b2182b", "#2166ac"


@dataclass(frozen=True)
class ComponentCharts:
    """This class draws a fit's components at the points or the pixels that it was made from."""

    fit: SBSSResult
    data: InputTable | Scene

    @property
    def _place(self) -> Placement | None:
        assert isinstance(self.data, Scene)
        return None if self.data.location.place == UNPLACED else self.data.location.place

    @cached_property
    def _points(self) -> Array:
        assert isinstance(self.data, InputTable)
        fit = self.fit
        n = len(fit.sources)
        return locations("coords", self.data.coords, metric=fit.metric, n=n, index=fit.index)

    @cached_property
    def frame(self) -> MapFrame | Transect:
        if isinstance(self.data, Scene):
            cube = self.data.cube
            return MapFrame.of_raster(cube.shape[:2], self._place, in_degrees=cube.in_degrees)
        return frame_of_points(self._points, in_degrees=self.fit.metric == "haversine")

    @property
    def averages_rows(self) -> bool:
        """Whether most rows share their place on the map with others."""
        sites = self.frame.sites if isinstance(self.frame, MapFrame) else None
        return sites is not None and 2 * (sites.max() + 1) <= len(sites)

    def _values(self, j: int) -> Array:
        return self.fit.sources.reshape(-1, len(self.fit.unmixing))[:, j]

    def thumbnail(self, j: int) -> str:
        return self.frame.thumbnail(self._values(j), f"Small map of {self.fit.component_names[j]}")

    def large(self, j: int, loadings: Array) -> list[str]:
        """Return a component's map, its loadings and, if the rows have times, its course."""
        name = self.fit.component_names[j]
        title = f"{name}, the mean at each site" if self.averages_rows else name
        pictures = [
            self.frame.chart(self._values(j), title, "signed").picture(f"Map of {name}"),
            self._loadings(loadings).picture(f"Loadings of {name}"),
        ]
        if isinstance(self.data, InputTable) and self.data.time is not None:
            course = _time_series(self.data.time, self._values(j), name)
            pictures.append(course.picture(f"Time series of {name}"))
        return pictures

    def _loadings(self, values: Array) -> Chart:
        """Draw the strongest loadings as bars, or those of a scene as a spectrum."""
        if isinstance(self.data, Scene):
            wavelengths = np.array([wavelength_of(band) for band in self.data.bands])
            values = np.where(np.isnan(self.fit.mean), np.nan, values)
            if np.isfinite(wavelengths).all() and len(values) > 1:
                return _spectrum(wavelengths, values, "wavelength, nm")
            if len(values) > MAX_BARS:
                return _spectrum(np.arange(1.0, len(values) + 1), values, "band, of those used")
        names, values = self.fit.variable_names, np.nan_to_num(values)
        top = np.argsort(-np.abs(values))[:MAX_BARS]
        top = top[np.argsort(values[top])]
        label = "loading" if len(top) == len(names) else "strongest loadings"
        ticks = [(i, names[j][:24]) for i, j in enumerate(top)]
        chart = Chart(Axis(-1, 1, label), Axis(-0.7, len(top) - 0.3, named_ticks=ticks))
        for i, value in enumerate(values[top]):
            chart.box((0, value), (i - 0.4, i + 0.4), RED if value > 0 else BLUE)
        chart.line([0, 0], [-1, len(top)], INK, 0.8)
        return chart

    def outliers(self) -> str:
        """Circle the outliers on the map of the first component."""
        fit = self.fit
        assert fit.outliers is not None
        title = f"Outliers, over {fit.component_names[0]}"
        chart = self.frame.chart(self._values(0), title, "signed")
        if isinstance(self.data, Scene):
            xy = pixel_centres(self._place, np.argwhere(fit.outliers) * 1.0)
        else:
            xy = np.c_[self._points, fit.sources[:, 0]][fit.outliers]
        xy = np.unique(xy[:, :2], axis=0)
        xy = xy[:: len(xy) // MAX_CIRCLES + 1]
        chart.circles(xy[:, 0], xy[:, 1], 9 if len(xy) < 100 else 3)
        return chart.picture("Outliers")

    def pseudo_eigenvalues(self) -> str:
        values = self.fit.pseudo_eigenvalues
        numbers = np.arange(1, len(values) + 1)
        ticks = [(k, str(k)) for k in numbers[:: len(numbers) // 8 + 1].tolist()]
        chart = Chart(
            Axis(0.5, len(values) + 0.5, "component", named_ticks=ticks),
            Axis.around(values, "pseudo-eigenvalue", log=bool(values.all())),
        )
        chart.line(numbers, values, COLOURS[0])
        chart.dots(numbers, values, COLOURS[0])
        return chart.picture("Pseudo-eigenvalues")

    def by_distance(self, named: list[int]) -> list[str]:
        """Return pictures of the components' correlations and of the pair counts, by distance."""
        data, fit = self.data, self.fit
        assert isinstance(data, InputTable)
        groups = data.groups
        if data.time is not None:  # pair simultaneous rows only
            keys = [key for key in (data.time, groups) if key is not None]
            groups = data.labels.groupby(keys).ngroup()
        named = named[: len(COLOURS)]
        drawn = list(dict.fromkeys([*named, *range(len(fit.unmixing))]))[:MAX_CURVES]
        options = Options(metric=fit.metric, nan_policy="omit")
        try:
            with silenced():  # the fit has given them
                survey = Survey.of(data.coords, fit.sources[:, drawn], options, groups=groups)
                profile = lag_profile(survey)
        except ValueError:  # no two locations differ
            return []
        distance = Axis(0, profile.edges[-1], "distance")
        correlations = 1 - profile.variograms / survey.values.var(axis=0)
        curves = Chart(
            distance, Axis.around(np.r_[correlations.ravel(), 0, 1], "correlation"), right=75
        )
        for i in reversed(range(len(drawn))):
            curves.line(profile.middles, correlations[:, i], COLOURS[i] if i < len(named) else GREY)
        curves.zero_line()
        entries = zip((fit.component_names[j] for j in named), COLOURS, strict=False)
        curves.legend(entries, curves.right + 10, curves.top + 8)
        pairs, gap = (
            Chart(distance, Axis.around([0, *profile.counts], "pairs")),
            distance.high / 200,
        )
        for low, high, count in zip(profile.edges, profile.edges[1:], profile.counts, strict=False):
            pairs.box((low + gap, high - gap), (0, count), COLOURS[0])
        return [curves.picture("Correlation by distance"), pairs.picture("Pairs by distance")]


def _spectrum(positions: Array, values: Array, label: str) -> Chart:
    """Draw loadings over the bands. The line breaks where bands are missing."""
    order = np.argsort(positions)
    positions, values = positions[order], values[order]
    chart = Chart(Axis.around(positions, label), Axis(-1, 1, "loading"))
    chart.zero_line()
    if len(values) <= MAX_BARS:
        chart.dots(positions, values, COLOURS[0])
    else:
        gaps = np.flatnonzero(np.diff(positions) > 3 * np.median(np.diff(positions))) + 1
        positions, values = (np.insert(each, gaps, np.nan) for each in (positions, values))
    chart.line(positions, values, COLOURS[0])
    return chart


def _time_series(time: "Series", values: Array, name: str) -> Chart:
    """Draw the median of the sites at each time, in the band that holds four fifths of them."""
    known = time.notna().to_numpy() & np.isfinite(values)
    time, dated = time[known], time.dtype.kind == "M"
    numbers = ((time - time.min()).dt.total_seconds() if dated else time).astype(float)
    moments = numbers.rank(method="dense")
    periods = (moments - 1) // (moments.max() // MAX_TIMES + 1)  # many times are drawn in runs
    frame = numbers.to_frame("time").assign(value=values[known]).groupby(periods)
    x = frame["time"].mean().to_numpy()
    low, middle, high = frame["value"].quantile([0.1, 0.5, 0.9]).to_numpy().reshape(-1, 3).T
    axis = Axis.around(x, str(time.name))
    if dated:
        span, shares = time.max() - time.min(), (0.1, 0.5, 0.9)
        form = "%Y-%m-%d" if span.days > 3 else "%m-%d %H:%M"
        ticks = [(span.total_seconds() * s, (time.min() + span * s).strftime(form)) for s in shares]
        axis = Axis(axis.low, axis.high, axis.label, named_ticks=ticks)
    chart = Chart(axis, Axis.around([low, high], name), "The median site, and 80% of the sites")
    chart.area(np.r_[x, x[::-1]], np.r_[low, high[::-1]], "#b5d1e8")
    chart.zero_line()
    chart.line(x, middle, BLUE, 1.5 if len(x) < 200 else 0.6)
    return chart
