"""Sums over the pairs of a grid, by running sums and by FFT."""

import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, lattice, peak_bytes, scene
from toolkit.grid.scenes import (
    assert_equals_points,
)

KERNELS = {
    "rings": sb.rings([0, 1, 2.5, 5]),
    "mixed": [sb.Ball(3), sb.Gauss(1.5), sb.Custom(lambda h: np.exp(h[:, 0] - h[:, 1] ** 2), 2)],
}


@pytest.mark.parametrize("engine", ["runs", "fft", "differences"])
@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("shape", "spacing", "p"),
    [((37, 230), 1, 5), ((140, 3), (0.1, 0.7), 1), ((1, 90), 1, 2), ((21, 9, 8), (1, 0.5, 2), 4)],
)
def test_grids_equal_points(engine, kernels, masked, shape, spacing, p, monkeypatch):
    cube, mask = scene(*shape, p=p), np.random.default_rng(1).random(shape) > 0.3
    monkeypatch.setattr("spbss_toolkit.grid.stencils.FFT_TERMS", 0 if engine == "fft" else 10**9)
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", cube.size // 9)
    if masked and len(mask) > 9:
        mask[:9] = False  # whole tiles without a pixel
        cube[0] = np.nan
    options = {"scatter": "difference" if engine == "differences" else "normalized"}
    options |= {"spacing": spacing, "mask": mask if masked else None}
    assert_equals_points(
        sb.jd_sbss_grid(cube, KERNELS[kernels], **options), cube, KERNELS[kernels], **options
    )


def test_many_bands_auto_kernels_and_thread_counts():
    cube = scene(150, 120, p=50)
    fits = [sb.jd_sbss_grid(cube, "ball:2:azimuth=40", n_threads=t) for t in (1, 7)]
    assert (fits[0].sources == fits[1].sources).all()
    assert_equals_points(fits[0], cube, "ball:2:azimuth=40")
    assert_equals_points(sb.jd_sbss_grid(cube[..., :2]), cube[..., :2], "auto")


@pytest.mark.parametrize("scatter", ["covariance", "difference"])
def test_many_bands_with_gaps_in_several_tiles(scatter, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 50_000)
    cube, mask = scene(40, 130, p=52), np.random.default_rng(1).random((40, 130)) > 0.2
    options = {"scatter": scatter, "mask": mask}
    assert_equals_points(
        sb.jd_sbss_grid(cube, "gauss:0.7", **options), cube, "gauss:0.7", **options
    )


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("edges", [np.arange(61) * 2, [0, 40, 80, 120, 160, 200]])
def test_the_memory_of_many_or_wide_rings_follows_the_cube(edges, masked):
    cube = scene(200, 200)
    mask = cube[..., 0] > 98 if masked else None
    sb.jd_sbss_grid(cube, "gauss:20")  # imports do not count
    peak = peak_bytes(lambda: sb.jd_sbss_grid(cube, sb.rings(edges), mask=mask))
    assert peak < 20 * cube.nbytes


@pytest.mark.parametrize("masked", [False, True])
def test_differences_under_a_smooth_kernel_need_no_search(monkeypatch, masked):
    cube, pixels = scene(90, 40), lattice(90, 40)
    mask = np.random.default_rng(0).random((90, 40)) > 0.2 * masked
    options = {"kernels": ["gauss:4.5", "gauss:2"], "scatter": "difference"}
    expected = sb.jd_sbss(pixels[mask.ravel()], cube[mask], **options)
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 100)
    monkeypatch.setattr("spbss_toolkit.grid.raster._tile_differences", None)
    assert_close(
        sb.jd_sbss_grid(cube, mask=mask, **options).diagonalized, expected.diagonalized, 1e-9
    )


def test_a_transform_is_refused_with_the_way_round():
    for call in (sb.jd_sbss_grid, sb.distributed.jd_sbss_grid):
        with pytest.raises(ValueError, match="transform the values first"):
            call(scene(9, 9), transform="log")
    with pytest.raises(ValueError, match="transform the values first"):
        sb.distributed.jd_sbss(lattice(9, 9), lattice(9, 9), transform="log")
