"""Blocks that lie apart in space exchange only their rims, and are read twice."""

import itertools

import dask.array as da
import numpy as np
import pytest

import spbss_ext as sb
from spbss_toolkit.distributed import partitioned as samples
from support import lattice, waves
from toolkit.distributed.clustered import COORDS, KERNELS, X, assert_same_fit


@pytest.fixture
def shuffles(monkeypatch):
    """Return a list that gains an entry for each shuffle."""
    plans, plan_tiles = [], samples.plan_tiles
    monkeypatch.setattr(samples, "plan_tiles", lambda *a: plans.append(a) or plan_tiles(*a))
    return plans


def in_blocks(labels, coords, values):
    """Sort the rows by their labels. Return them as Dask arrays with a block for each label."""
    order, sizes = np.argsort(labels, kind="stable"), tuple(np.bincount(labels.astype(int)))
    return [da.from_array(each[order], (sizes, -1)) for each in (coords, values)]


def assert_equals_one_machine(coords, values, kernels, **options):
    fit = sb.distributed.jd_sbss(coords, values, kernels, **options)
    assert_same_fit(fit, sb.jd_sbss(coords.compute(), values.compute(), kernels, **options))


@pytest.mark.parametrize(
    "options", [{}, {"scatter": "normalized"}, {"scatter": "difference", "whitening": "ball:1"}]
)
@pytest.mark.parametrize(
    "labels",
    [
        COORDS[:, 0] // 24 * 4 + COORDS[:, 1] // 24,
        COORDS[:, 1] // 20 * 2,
        (COORDS[:, 0] + 0.05 * COORDS[:, 1]) // 28,
    ],
    ids=["tiles", "bands and empty blocks", "slanting lines"],
)
def test_blocks_that_lie_apart_are_not_shuffled(labels, options, shuffles):
    assert_equals_one_machine(*in_blocks(labels, COORDS, X), KERNELS, **options)
    assert not shuffles


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_both_sides_of_the_choice(d, shuffles):
    """The blocks overlap more and more, until their rims outweigh a shuffle."""
    coords, values = waves(4000, d=d)
    along = coords[:, 0] / coords[:, 0].max()
    for blur, count in ((0, 0), (0.02, 0), (1, 1)):
        position = along + np.random.default_rng(1).uniform(0, blur, len(along))
        labels = position.argsort().argsort() // 1000
        assert_equals_one_machine(*in_blocks(labels, coords, values), "rings:0,0.5,1")
        assert len(shuffles) == count


@pytest.mark.parametrize(("share", "count"), [(0.05, 0), (0.4, 1)])
def test_one_scattered_block_does_not_draw_in_all_its_surroundings(share, count, shuffles):
    coords, values = waves(4000, d=1)
    labels = 1 + coords[:, 0] // 200
    labels[np.flatnonzero(coords[:, 0] < share * 4000)[::20]] = 0
    assert_equals_one_machine(*in_blocks(labels, coords, values), "ball:2")
    assert len(shuffles) == count


def test_pairs_exactly_a_reach_apart_and_on_the_sphere(shuffles):
    grid = lattice(90, 100) * 0.1 + [175, 60]
    given = in_blocks(np.arange(9000) // 3000 * 2 + np.arange(9000) % 100 // 50, grid, X)
    assert_equals_one_machine(*given, "rings:0,0.1,0.3")
    assert_equals_one_machine(*given, "rings:0,10,20", metric="haversine")
    assert not shuffles


def test_wide_kernels_across_blocks(shuffles):
    coords, values = waves(20_000)
    kernels = [sb.Gauss(4), *sb.rings([0, 9, 18]), sb.Ball(18, azimuth=80)]
    for scatter in ("covariance", "difference"):
        given = in_blocks(coords[:, 0] // 71, coords, values)
        assert_equals_one_machine(*given, kernels, scatter=scatter)
    assert not shuffles


def test_blocks_at_distant_levels_keep_the_precision_of_their_moments():
    labels = COORDS[:, 0] // 20
    values = X + 1e9 + labels[:, None] * [10, 0, -5]
    fit = sb.distributed.jd_sbss(*in_blocks(labels, COORDS, values), "ball:1")
    expected = sb.jd_sbss(COORDS, values - 1e9, "ball:1")
    np.testing.assert_allclose(fit.unmixing, expected.unmixing, rtol=1e-5)


def test_each_block_is_read_twice():
    reads = []
    coords, values = in_blocks(COORDS[:, 0] // 24, COORDS, X)
    counted = values.map_blocks(lambda block: reads.append(len(block)) or block, meta=X[:0])
    sb.distributed.jd_sbss(coords, counted, "ball:1")
    assert sum(reads) == 2 * len(X)


def test_coordinates_that_change_between_the_passes_are_refused():
    passes = itertools.count()
    coords, values = in_blocks(COORDS[:, 0] // 24, COORDS, X)
    drifting = coords.map_blocks(lambda block: block + next(passes) // 4, meta=COORDS[:0])
    with pytest.raises(ValueError, match="not the same each time.*persist"):
        sb.distributed.jd_sbss(drifting, values, "ball:1")
