"""Where a labelled cube's pixels lie, by its coordinates and its CRS."""

import numpy as np
import xarray as xr

import spbss_ext as sb
from support import assert_close, scene
from toolkit.grid.scenes import (
    ARRAY,
    CUBE,
    EXPECTED,
    NORTH_UP,
    WEDGE,
)


def test_xarray_brings_its_spacing_directions_and_labels():
    cube = scene(30, 40)
    axes = {"band": list("rgb"), "y": 9e6 - 20 * np.arange(30), "x": 30 * np.arange(40)}
    array = xr.DataArray(np.moveaxis(cube, -1, 0), axes)
    expected = sb.jd_sbss(NORTH_UP, cube.reshape(-1, 3), WEDGE)
    for data in (array, array.to_dataset("band")):
        fit = sb.jd_sbss_grid(data, WEDGE)
        assert (fit.sources.dims, fit.columns) == (("y", "x", "component"), ("r", "g", "b"))
        assert_close(fit.unmixing, expected.unmixing)


def test_float32_axes_whose_steps_are_rounded():
    axes = {"y": (900 - 0.1 * np.arange(30)).astype("f4"), "x": (0.1 * np.arange(40)).astype("f4")}
    result = sb.jd_sbss_grid(ARRAY.assign_coords(axes), "rings:0,0.1,0.5")
    assert list(result.pair_counts) == list(sb.jd_sbss_grid(CUBE, "rings:0,1,5").pair_counts)


def test_degrees_are_taken_with_auto_kernels_or_a_spacing():
    cube = ARRAY.rio.write_crs(4326)
    assert_close(sb.jd_sbss_grid(cube).unmixing, sb.jd_sbss_grid(ARRAY).unmixing)
    assert_close(sb.jd_sbss_grid(cube, WEDGE, spacing=(20, 30)).unmixing, EXPECTED.unmixing)
