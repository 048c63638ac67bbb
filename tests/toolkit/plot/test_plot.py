import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext import plot
from support import assert_close, waves

COORDS, X = waves()
FRAME = pd.DataFrame(X, columns=["Cu", "Ni", "Zn"], index=np.arange(400) * 2 + 7)
FIT = sb.jd_sbss(COORDS, FRAME)


def test_plots_show_the_right_numbers():
    _, ax = plt.subplots()
    assert plot.component_map(FIT, COORDS, 1, ax=ax) is ax
    assert_close(ax.collections[0].get_array(), FIT.sources[:, 1])
    assert (ax.get_aspect(), sum(ax.collections[0].get_clim())) == (1, pytest.approx(0))
    assert len(plot.component_maps(FIT, COORDS)) == 3
    assert_close(plot.loadings(FIT).images[0].get_array(), np.corrcoef(FIT.sources.T, X.T)[:3, 3:])
    assert_close(plot.pseudo_eigenvalues(FIT).lines[0].get_ydata(), FIT.pseudo_eigenvalues)
    assert [bar.get_height() for bar in plot.pair_counts(np.arange(9), [0, 1, 3]).patches] == [
        8,
        13,
    ]
    curve = plot.lag_correlations(np.arange(10), [1, -1] * 5, [0, 1, 2]).lines[0]
    assert_close(curve.get_ydata(), [-1, 1])
    plt.close("all")


def test_a_large_map_is_an_image_whose_scale_ignores_outliers():
    coords, data = waves(50_000)
    data[0] = 1e3
    fit = sb.jd_sbss(coords, data)
    (image,) = plot.component_map(fit, coords, int(np.abs(fit.sources[0]).argmax())).images
    assert image.get_clim()[1] < 4
    plt.close("all")
