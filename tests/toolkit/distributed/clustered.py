"""Clustered points in random order, and the comparison with a fit on one machine."""

import numpy as np

import spbss_ext as sb
from support import assert_close, waves

COORDS, X = waves(9000)
COORDS[:3000] = COORDS[:3000] / 20 + 30
COORDS[3000:3500] = 50
ORDER = np.random.default_rng(0).permutation(9000)
COORDS, X = COORDS[ORDER], X[ORDER] + 1e4
KERNELS = [*sb.rings([0, 1, 3]), sb.Gauss(0.5, azimuth=10), sb.Custom(lambda h: h[:, 0] ** 2, 2)]


def assert_same_fit(fit, expected):
    assert list(fit.pair_counts) == list(expected.pair_counts)
    for name in ("unmixing", "mean", "diagonalized"):
        assert_close(getattr(fit, name), getattr(expected, name), 1e-9)
    assert_close(fit.sources.compute(), expected.sources, 1e-9)
