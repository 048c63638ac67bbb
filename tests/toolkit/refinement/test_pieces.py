"""Rasters and Dask collections are refined from windows and means of their pieces."""

import tracemalloc
from functools import cache

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext._base.runtime import Runtime
from spbss_ext._input.checked import GapPolicy
from spbss_toolkit.grid.cubes import Cube
from spbss_toolkit.grid.raster import Raster
from spbss_toolkit.refinement.outlier_search import Neighbors
from spbss_toolkit.refinement.pieces import pyramid_of_pieces
from support import assert_close, lattice
from toolkit.refinement.fields import MIXING, MODELS, mixing_of, with_noise

SHAPE = 150, 160
HOT = np.arange(3, 150, 7), np.arange(5, 152, 7)


@pytest.fixture(autouse=True)
def small_levels(monkeypatch):
    monkeypatch.setattr("spbss_toolkit.refinement.pieces.piece_rows", lambda p: 5000)


@cache
def scene():
    """Return a cube with hot pixels, and a mask whose hole holds nonsense."""
    X = sb.simulate(lattice(*SHAPE), MODELS, mixing=MIXING, random_state=0)
    cube, mask = X.reshape(*SHAPE, 3), np.ones(SHAPE, bool)
    cube[(*HOT, 1)] += 40
    mask[20:60, 100:140], cube[20:60, 100:140] = False, 1e4
    return cube, mask


def test_a_raster_in_pieces_is_screened_and_scaled_in_full():
    cube, mask = scene()
    fit = sb.jd_sbss_grid(cube, mask=mask, refine=True)
    assert 3000 < fit._options["n_refined"] < 7000
    assert sb.mdi(fit.unmixing, MIXING) < 0.1
    assert fit.outliers[HOT].all() and fit.outliers.sum() < 30 and not fit.outliers[~mask].any()
    kept = mask & ~fit.outliers
    assert_close(fit.sources[kept].std(axis=0), np.ones(3))
    assert_close(fit.mean, cube[kept].mean(axis=0))
    assert np.isfinite(fit.sources[HOT]).all() and np.isnan(fit.sources[~mask]).all()
    assert (
        sb.jd_sbss_grid(cube, mask=mask, refine=True, n_threads=3).unmixing == fit.unmixing
    ).all()


@pytest.mark.filterwarnings("ignore:band 1 is around")
def test_hot_and_masked_pixels_do_not_reach_the_means():
    rng = np.random.default_rng(0)
    mixing, models = mixing_of(3, 7, rng), [sb.Matern(1.5, scale) for scale in (9, 4, 2)]
    X = with_noise(sb.simulate(lattice(*SHAPE), models, mixing=mixing, random_state=0), rng)
    cube, mask = X.reshape(*SHAPE, 3), scene()[1]
    cube[(*HOT, 1)], cube[~mask] = 1e3, 1e6
    fit = sb.jd_sbss_grid(cube, mask=mask, refine=True)
    assert fit._options["depth"] > 0 and sb.mdi(fit.unmixing, mixing) < 0.2


@pytest.mark.parametrize("pca", [None, 3])
def test_a_chunked_raster_gives_the_same_fit(pca):
    cube, mask = scene()
    expected = sb.jd_sbss_grid(cube, mask=mask, pca=pca, refine=True)
    fit = sb.distributed.jd_sbss_grid(
        da.from_array(cube, (40, 70, 2)), mask=mask, pca=pca, refine=True
    )
    assert (fit.outliers == expected.outliers).all()
    assert_close(fit.unmixing, expected.unmixing, 1e-6)
    assert_close(fit.sources.compute()[mask], expected.sources[mask], 1e-6)


def test_partitioned_points_name_their_outliers_by_position():
    cube, mask = scene()
    order = np.random.default_rng(0).permutation(mask.size)
    coords, X = (
        lattice(*SHAPE)[order],
        np.where(mask[..., None], cube, np.nan).reshape(-1, 3)[order],
    )
    lazy = da.from_array(coords, (5000, 2)), da.from_array(X, (5000, 3))
    fit = sb.distributed.jd_sbss(*lazy, refine=True, nan_policy="omit")
    assert fit.outliers[X[:, 1] > 25].all() and len(HOT[0]) <= fit.outliers.sum() < 30
    assert_close(np.nanstd(fit.sources.compute()[~fit.outliers], axis=0), np.ones(3))
    assert sb.mdi(fit.unmixing, MIXING) < 0.1


def test_few_partitioned_points_give_the_fit_of_one_machine():
    coords = np.random.default_rng(0).uniform(0, 40, (1500, 2))
    X = sb.simulate(coords, MODELS, mixing=MIXING, random_state=0)
    X[7, 0] += 50
    coords, X = np.r_[coords, coords[:20]], np.r_[X, X[:20]]  # copies, also of the outlier
    expected = sb.jd_sbss(coords, X, "ball:2", refine=True)
    fit = sb.distributed.jd_sbss(
        da.from_array(coords, 400), da.from_array(X, 400), "ball:2", refine=True
    )
    assert (fit.outliers == expected.outliers).all() and fit.outliers[[7, 1507]].all()
    # The sites are ordered without the outlier, so the fits differ as by one row.
    assert sb.mdi(fit.unmixing, expected.mixing) < sb.mdi(expected.unmixing, MIXING) / 10


def test_what_dask_cannot_refine_is_refused():
    cube = da.from_array(scene()[0])
    with pytest.raises(ValueError, match="all the rows on one machine; use refine=True"):
        sb.distributed.jd_sbss_grid(cube, refine="gaussian")
    frame = pd.DataFrame(np.random.default_rng(0).random((300, 4)), columns=list("xyab"))
    shuffled = dd.from_pandas(frame, npartitions=3).shuffle("x")
    with pytest.raises(ValueError, match=r"cannot name its outliers; persist\(\)"):
        sb.distributed.jd_sbss(shuffled[["x", "y"]], shuffled[["a", "b"]], refine=True)
    held = shuffled.persist()
    fit = sb.distributed.jd_sbss(held[["x", "y"]], held[["a", "b"]], refine=True)
    assert fit.outliers.shape == (300,)


@pytest.mark.parametrize("steps", [[[1, 0], [0, 1]], [[3, 0.2], [0.1, 1]], np.diag([1, 1.1, 2.5])])
@pytest.mark.parametrize("share", [1, 0.97, 0.1])
def test_the_neighbours_of_pixels_are_their_nearest(steps, share):
    steps = np.array(steps, float)
    used = np.random.default_rng(0).random((30, 25, 4)[: len(steps)]) < share
    used[10:16, 5:12] = False
    points = np.argwhere(used) @ steps
    found, searched = Neighbors.of_pixels(points, used, steps), Neighbors.of_points(points, 1)
    assert_close(found.reach, searched.reach)
    assert_close(
        np.linalg.norm(points[found.nearest] - points[:, None], axis=2).mean(1), found.reach
    )
    one_by_one = Neighbors(points, found.nearest, found.reach, searched.regular)
    assert_close(found.smooth_weights(1, 1), one_by_one.smooth_weights(1, 1), 1e-6)


@pytest.mark.parametrize(("size", "expected"), [(1000, 24_000 / 16), (250, 4 * 250)])
def test_a_level_holds_a_share_of_the_rows_up_to_a_limit(size, expected, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.refinement.pieces.piece_rows", lambda p: size)
    monkeypatch.setattr("spbss_toolkit.refinement.pieces.WINDOW_BLOCKS", 4)
    raster = Raster(
        Cube.of(np.tile(scene()[0][:, :80], (1, 2, 1))), Runtime(1), gaps=GapPolicy("raise")
    )
    assert pyramid_of_pieces(raster, adaptive=True).levels[0].n == pytest.approx(expected, 0.1)


def test_the_memory_does_not_grow_with_the_raster():
    def peak(repeats):
        cube = np.tile(scene()[0][:, :100], (repeats, 1, 1))
        out = np.empty_like(cube)
        tracemalloc.start()
        sb.jd_sbss_grid(cube, refine=True, out=out, n_threads=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 2**15)
        patch.setattr("spbss_toolkit.refinement.pieces.MAX_LEVEL_PIECES", 1)
        assert 1.5 * peak(4) > peak(32)
