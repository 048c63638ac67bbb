"""Maps of components."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext import plot
from support import assert_close, waves
from toolkit.plot.fitted import COORDS, FIT


def test_maps_show_the_right_numbers():
    _, ax = plt.subplots()
    assert plot.component_map(FIT, COORDS, 1, ax=ax) is ax
    assert_close(ax.collections[0].get_array(), FIT.sources[:, 1])
    assert (ax.get_aspect(), sum(ax.collections[0].get_clim())) == (1, pytest.approx(0))
    assert len(plot.component_maps(FIT, COORDS)) == 3
    plt.close("all")


def test_a_large_map_is_an_image_whose_scale_ignores_outliers():
    coords, data = waves(50_000)
    data[0] = 1e3
    fit = sb.jd_sbss(coords, data)
    (image,) = plot.component_map(fit, coords, int(np.abs(fit.sources[0]).argmax())).images
    assert image.get_clim()[1] < 4
    plt.close("all")
