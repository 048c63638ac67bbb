"""These plots show a field model's variograms, and maps of its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.checks import whole_number
from spbss_ext._base.pickling import public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Data, Integers, Metric
from spbss_ext._input.arrays import as_matrix
from spbss_ext._input.coords import north_first
from spbss_ext._points.sites import to_chord
from spbss_ext._result.result import Components, chosen_components

from ..fields.matern import Matern, stretch_of, stretched
from ..fields.variograms import cone_variograms, lag_profile
from ..prediction.distribution import Prediction
from ..prediction.field import FieldModel
from .axes import Panels, panels_or_new
from .drawing import Scale, draw_map
from .maps import locations


@dataclass(frozen=True)
class Variogram:
    """An empirical variogram and its model, in all directions or along the one that is named."""

    lags: Array
    empirical: Array
    h: Array
    fitted: Array
    direction: str = ""


def _directional(model: Matern, points: Array, values: Array, edges: Data) -> Iterator[Variogram]:
    """Yield the variogram along each axis of an anisotropic model.

    The cones of directions are taken in stretched coordinates, in which the model is isotropic, so
    that their width does not blur the anisotropy.
    """
    stretch = stretch_of(model, points.shape[1])
    ratios = 1 / np.linalg.norm(stretch, axis=1)
    stretched_edges = None if edges is None else as_matrix("edges", edges, 1) / ratios[:, None]
    lags, empirical = cone_variograms(stretched(model, points), values, stretched_edges)
    h = np.linspace(0, np.nanmax(lags * ratios[:, None], initial=0) * 1.05 or model.range, 201)[1:]
    for i, (axis, ratio) in enumerate(zip(stretch, ratios, strict=True)):
        east, north, up = np.r_[axis * ratio, 0][:3] * (1 if axis[0] >= 0 else -1)
        label = f"azimuth {np.degrees(np.arctan2(east, north)) % 180:.0f}°"
        if len(axis) == 3:
            dip = round(np.degrees(np.arcsin(np.clip(up, -1, 1))))
            label = "vertical" if abs(dip) == 90 else f"{label}, dip {dip}°"
        yield Variogram(lags[i] * ratio, empirical[i], h, model.variance - model(h, axis), label)


def variograms_of(field: FieldModel, chosen: Integers, edges: Data) -> list[list[Variogram]]:
    """Return one variogram for each chosen source, or one along each axis of its anisotropy."""
    sources = field._survey(Runtime.of(None)).with_values(field.sources[:, chosen].copy())
    profile, points = lag_profile(sources, edges), field.coords
    h = np.linspace(0, profile.edges[-1], 201)[1:]
    chords = [to_chord(x, field.separation.metric) for x in h]
    if field._by_headings and north_first(field._coord_names):
        points = points[:, [1, 0, *range(2, points.shape[1])]]
    found = []
    for j, empirical in zip(chosen, profile.variograms.T, strict=True):
        if (model := field.models[j]).ratios:
            found.append(list(_directional(model, points, field.sources[:, j], edges)))
        else:
            found.append([Variogram(profile.middles, empirical, h, model.variance - model(chords))])
    return found


@public("spbss_ext.plot")
def variograms(
    field: FieldModel,
    components: Components = None,
    edges: Data = None,
    *,
    axes: Panels | None = None,
) -> Panels:
    """Draw the fitted models over the empirical variograms of some sources.

    An anisotropic source gets a curve along each of its axes.

    Args:
        field: the result of `fit_field`.
        components: a count, or a list of numbers from 0; by default up to the first six.
        edges: the bounds of the distance classes; by default 12 that suit the spacing.
        axes: Matplotlib axes, one for each source; by default those of a new figure.

    Returns:
        The axes.
    """
    fit = field.separation
    chosen = chosen_components(slice(6) if components is None else components, len(field.models))
    found, axes = variograms_of(field, chosen, edges), panels_or_new(axes, len(chosen))
    for ax, j, curves in zip(axes, chosen, found, strict=True):
        for i, curve in enumerate(curves):
            if curve.direction:
                ax.plot(curve.lags, curve.empirical, "o", color=f"C{i}", markersize=4)
                ax.plot(curve.h, curve.fitted, color=f"C{i}", label=curve.direction)
            else:
                ax.plot(curve.lags, curve.empirical, "o", label="data")
                ax.plot(curve.h, curve.fitted, label="model")
        ax.locator_params(axis="x", nbins=4)
        ax.set(
            title=fit.component_names[j], xlabel="distance", ylabel="semivariance", xlim=0, ylim=0
        )
        if len(curves) > 1 or ax is axes[0]:
            ax.legend(fontsize="small", loc="lower right")
    return axes


@public("spbss_ext.plot")
def prediction_maps(
    prediction: Prediction,
    at: Data,
    variable: int | str = 0,
    *,
    metric: Metric = "euclidean",
    axes: Panels | None = None,
) -> Panels:
    """Map one variable's predicted mean and, if there is one, its standard deviation.

    Args:
        prediction: the result of `spbss_ext.FieldModel.predict`.
        at: the locations that it was made for.
        variable: a name, or a number from 0.
        metric: ``"haversine"`` keeps the shapes of a map in degrees.
        axes: Matplotlib axes, one for each map; by default those of a new figure.

    Returns:
        The axes.
    """
    names = prediction.columns
    if isinstance(variable, str) and variable not in names:
        raise ValueError(f"the variable {variable!r} is not among {', '.join(names)}")
    j = names.index(variable) if isinstance(variable, str) else variable
    j = whole_number("variable", j, 0, len(names) - 1)
    layers = {names[j]: prediction.mean[:, j]}
    if prediction.std is not None:
        layers[f"{names[j]}, standard deviation"] = prediction.std[:, j]
    points = locations("at", at, metric=metric, n=len(prediction.mean), index=prediction._index)
    axes = panels_or_new(axes, len(layers))
    scale: Scale = "skewed" if prediction._marginals else "plain"
    for ax, (title, values) in zip(axes, layers.items(), strict=True):
        draw_map(ax, points, values, title=title, scale=scale, in_degrees=metric == "haversine")
    return axes
