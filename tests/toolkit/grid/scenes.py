"""A georeferenced cube, and the comparison with points, that the tests of rasters share."""

import numpy as np
import pytest
import xarray as xr

import spbss_ext as sb
from support import assert_close, lattice, scene

CUBE = scene(30, 40)
NORTH_UP = lattice(30, 40)[:, ::-1] * [30, -20]
WEDGE = "ball:90:azimuth=40"
EXPECTED = sb.jd_sbss(NORTH_UP, CUBE.reshape(-1, 3), WEDGE)
AXES = {"y": 7e6 - 20.0 * np.arange(30), "x": 5e5 + 30.0 * np.arange(40)}
ARRAY = xr.DataArray(np.moveaxis(CUBE, -1, 0), {"band": [1, 2, 3], **AXES})
on_both_backends = pytest.mark.parametrize("fit", [sb.jd_sbss_grid, sb.distributed.jd_sbss_grid])


def assert_equals_points(fit, cube, kernels, spacing=1, mask=None, **options):
    shape = cube.shape[:-1]
    mask = np.ones(shape, bool) if mask is None else mask
    expected = sb.jd_sbss(np.argwhere(mask) * spacing, cube[mask], kernels, **options)
    assert fit.sources.shape == cube.shape
    assert list(fit.pair_counts) == list(expected.pair_counts)
    assert_close(fit.diagonalized, expected.diagonalized, 1e-9)
    assert_close(np.asarray(fit.sources)[mask], expected.sources, 1e-9)
    assert np.isnan(np.asarray(fit.sources)[~mask]).all()
