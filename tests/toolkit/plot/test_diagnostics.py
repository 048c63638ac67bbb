"""Plots of loadings, pseudo-eigenvalues, pair counts and correlations."""

import matplotlib.pyplot as plt
import numpy as np

from spbss_ext import plot
from support import assert_close
from toolkit.plot.fitted import FIT, X


def test_plots_show_the_right_numbers():
    assert_close(plot.loadings(FIT).images[0].get_array(), np.corrcoef(FIT.sources.T, X.T)[:3, 3:])
    assert_close(plot.pseudo_eigenvalues(FIT).lines[0].get_ydata(), FIT.pseudo_eigenvalues)
    assert [bar.get_height() for bar in plot.pair_counts(np.arange(9), [0, 1, 3]).patches] == [
        8,
        13,
    ]
    curve = plot.lag_correlations(np.arange(10), [1, -1] * 5, [0, 1, 2]).lines[0]
    assert_close(curve.get_ydata(), [-1, 1])
    plt.close("all")
