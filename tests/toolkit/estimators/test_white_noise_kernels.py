"""Kernels that share pairs, which the test for white noise must refuse."""

import numpy as np
import pytest

import spbss_ext as sb
from support import lattice, waves

TOUCHING = [
    ["ring:0.5:1:closed", "ring:1:2:closed"],
    ["ring:0:1", "ring:1:2:closed"],
    ["ring:0:2:azimuth=0:tolerance=45", "ring:0:2:azimuth=90:tolerance=45"],
    ["ring:0:2:azimuth=30:tolerance=15", "ring:1:3:azimuth=65:tolerance=20"],
    ["ring:0:2:azimuth=20:tolerance=20", "ring:0:2:azimuth=170:tolerance=10"],
]


@pytest.mark.parametrize("kernels", TOUCHING)
def test_kernels_that_touch_are_refused_where_they_share_pairs(kernels):
    coords, X = waves(400)
    with pytest.raises(ValueError, match="overlaps .* common edge"):
        sb.noise_test(lattice(20, 20), X, kernels, 1)
    with pytest.raises(ValueError, match="overlaps"):
        sb.estimate_n_signals(lattice(20, 20), X, kernels)
    expected = sb.reference.noise_test(coords, X, kernels, 1).statistic
    assert sb.noise_test(coords, X, kernels, 1).statistic == pytest.approx(expected)


def test_lagged_wedges_share_the_distance_zero():
    kernels = [f"ball:1:lag=1:azimuth={angle}" for angle in (0, 90)]
    with pytest.raises(ValueError, match="overlaps"):
        sb.noise_test(
            np.tile(lattice(5, 4), (20, 1)), waves(400)[1], kernels, 1, time=np.arange(400) // 20
        )
