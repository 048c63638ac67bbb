"""Spatial tiles and their halos must hold each pair exactly once."""

import dask.array as da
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
