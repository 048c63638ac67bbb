"""Maps of components."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import spbss_ext as sb
from spbss_ext import plot
from spbss_toolkit.plot.drawing import draw_raster
from support import assert_close, scene, waves
from toolkit.plot.fitted import COORDS, FIT


def test_maps_show_the_right_numbers():
    _, ax = plt.subplots()
    assert plot.component_map(FIT, COORDS, 1, ax=ax) is ax
    assert_close(ax.collections[0].get_array(), FIT.sources[:, 1])
    assert (ax.get_aspect(), sum(ax.collections[0].get_clim())) == (1, pytest.approx(0))
    assert len(plot.component_maps(FIT, COORDS)) == 3
    plt.close("all")


@pytest.mark.filterwarnings("ignore:column 0 is around")
def test_a_large_map_is_an_image_whose_scale_ignores_outliers():
    coords, data = waves(50_000)
    data[0] = 1e3
    fit = sb.jd_sbss(coords, data)
    (image,) = plot.component_map(fit, coords, int(np.abs(fit.sources[0]).argmax())).images
    assert image.get_clim()[1] < 4
    plt.close("all")


def value_at(ax, x, y):
    image = ax.images[0]
    column, row = (image.get_transform() - ax.transData).inverted().transform((x, y))
    return image.get_array()[round(row), round(column)]


def test_labelled_and_rotated_rasters_lie_where_their_coordinates_say():
    axes = {"y": 900 - 10 * np.arange(30), "x": 5 * np.arange(40)}
    cube = xr.DataArray(scene(30, 40), axes, ["y", "x", "band"])
    for layout in (cube, cube.transpose("x", "y", "band")):
        fit = sb.jd_sbss_grid(layout)
        expected = float(fit.sources.sel(x=35, y=780)[0])
        assert value_at(sb.plot.component_map(fit), 35, 780) == expected
    place, image = (3, 4, 100, 4, -3, 50), np.arange(12.0).reshape(3, 4)
    ax = draw_raster(plt.subplots()[1], image, place, title="", scale="plain")
    assert value_at(ax, 114.5, 48.5) == image[2, 1]
    plt.close("all")


def test_rows_at_one_place_are_averaged_into_one_symbol():
    coords, data = np.tile(COORDS[:50], (500, 1)), waves(25_000)[1]
    fit = sb.jd_sbss(coords, data)
    (symbols,) = plot.component_map(fit, coords).collections
    assert_close(symbols.get_array(), fit.sources[:, 0].reshape(500, 50).mean(axis=0))
    plt.close("all")
