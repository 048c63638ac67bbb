"""Task graphs for rasters, and on a cluster."""

import os

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import spbss_ext as sb
from support import SANITIZED, assert_close
from toolkit.distributed.clustered import COORDS, KERNELS, ORDER, X, assert_same_fit


def test_chunked_rasters(monkeypatch):
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 4000)
    cube, mask = X.reshape(90, 100, 3), ORDER.reshape(90, 100) > 900
    fit = sb.distributed.jd_sbss_grid(
        da.from_array(cube, (25, 30, 2)), KERNELS, mask=da.from_array(mask, 40)
    )
    assert_same_fit(fit, sb.jd_sbss_grid(cube, KERNELS, mask=mask))


@pytest.mark.slow
@pytest.mark.skipif(SANITIZED, reason="starts several interpreters")
@pytest.mark.parametrize("refine", [False, True])
def test_a_worker_that_dies_changes_nothing(tmp_path, refine):
    marker, client_pid = tmp_path / "died", os.getpid()

    def deadly(lags):
        if os.getpid() != client_pid and not marker.exists():
            marker.touch()
            os._exit(1)
        return np.ones(len(lags))

    given = da.from_array(COORDS, (1000, 2)), da.from_array(X, (1000, 3)), sb.Custom(deadly, 1)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        wounded, calm = (sb.distributed.jd_sbss(*given, refine=refine) for _ in range(2))
    assert marker.exists()
    assert (wounded.unmixing == calm.unmixing).all()
    expected = sb.jd_sbss(COORDS, X, "ball:1", refine=refine)
    assert_close(calm.unmixing, expected.unmixing, 1e-6 if refine else 1e-9)


def test_an_outlier_in_the_first_block_is_dropped_from_that_block():
    """The keys of rows need 64 bits, which a plain integer of NumPy 1 lacks on Windows."""
    spoiled = X.copy()
    spoiled[5, 0] += 100 * X[:, 0].std()
    lazy = da.from_array(COORDS, (1000, 2)), da.from_array(spoiled, (1000, 3))
    fit = sb.distributed.jd_sbss(*lazy, "ball:1", refine=True)
    assert fit.outliers[5]
    assert_close(np.asarray(fit.sources)[~fit.outliers].std(axis=0), np.ones(3), 1e-6)
