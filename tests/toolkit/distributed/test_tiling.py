"""Spatial tiles and their rims must hold each pair exactly once."""

import dask.array as da
import numpy as np
import pytest

import spbss_ext as sb
from support import lattice
from toolkit.distributed.clustered import COORDS, KERNELS, X, assert_same_fit


@pytest.mark.parametrize(
    "options", [{}, {"scatter": "normalized"}, {"scatter": "difference", "whitening": "ball:1"}]
)
def test_arrays_equal_one_machine_on_clustered_data(options):
    fit = sb.distributed.jd_sbss(
        da.from_array(COORDS, (2000, 1)), da.from_array(X, 700), KERNELS, **options
    )
    assert_same_fit(fit, sb.jd_sbss(COORDS, X, KERNELS, **options))


def test_pairs_exactly_a_halo_apart_and_on_the_sphere():
    grid = lattice(90, 100) * 0.1 + [175, 60]
    for kernels, metric in (("rings:0,0.1,0.5", "euclidean"), ("rings:0,10,30", "haversine")):
        fit = sb.distributed.jd_sbss(da.from_array(grid, (1000, 2)), X, kernels, metric=metric)
        assert_same_fit(fit, sb.jd_sbss(grid, X, kernels, metric=metric))


def test_more_tiles_than_distinct_sites(monkeypatch):
    monkeypatch.setattr("spbss_toolkit.distributed.partitioned.MAX_SHUFFLED_ENTRIES", 100)
    coords, values = np.round(COORDS[:600] / 40), X[:600]
    fit = sb.distributed.jd_sbss(da.from_array(coords, (200, 2)), values, "rings:0,1,2")
    assert_same_fit(fit, sb.jd_sbss(coords, values, "rings:0,1,2"))
