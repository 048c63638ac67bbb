import os

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import spbss_ext as sb
from support import SANITIZED, assert_close, lattice, waves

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


def test_frames_with_gaps_and_empty_partitions(tmp_path):
    table = pd.DataFrame(np.c_[COORDS, X], columns=list("xyabc"))
    table.loc[5000, "b"] = np.nan
    frame = dd.from_pandas(table, 9)
    frame, table = frame.map_partitions(lambda part: part.loc[1000:]), table[1000:]
    given = frame[["x", "y"]], frame[list("abc")]
    with pytest.raises(ValueError, match=r"block 5.*\(5000\), column 'b'"):
        sb.distributed.jd_sbss(*given, "ball:2")
    fit = sb.distributed.jd_sbss(*given, nan_policy="omit")
    assert fit.columns == ("a", "b", "c")
    assert 5 < fit.pair_counts.sum() / 8000 < 400
    assert_same_fit(
        fit, sb.jd_sbss(table[["x", "y"]], table[list("abc")], fit.kernels, nan_policy="omit")
    )
    fit.save(tmp_path / "m.npz")
    assert sb.load(tmp_path / "m.npz").sources is None


TABLE = pd.DataFrame(np.c_[COORDS, X], columns=list("xyabc")).assign(key=ORDER)


def merged():
    parts = (dd.from_pandas(TABLE[[*names, "key"]], 6) for names in ("xy", "abc"))
    return dd.merge(*parts, on="key", shuffle_method="disk")


@pytest.mark.parametrize(
    "make", [merged, lambda: dd.from_pandas(TABLE, 6).shuffle("key", shuffle_method="disk")]
)
def test_frames_fresh_from_a_shuffle_stay_paired(make):
    frame, expected = make(), sb.jd_sbss(COORDS, X, "rings:0,1,2")
    for values in (frame[list("abc")], frame[list("abc")] + 1):
        for call in (sb.jd_sbss, sb.distributed.jd_sbss):
            fit = call(frame[["x", "y"]], values, "rings:0,1,2")
            assert_close(fit.unmixing, expected.unmixing, 1e-8)
    with pytest.warns(sb.DataWarning, match="cannot be joined .* persist"):
        fit.sources.compute()
    frame = frame.persist()
    fit = sb.distributed.jd_sbss(frame[["x", "y"]], frame[list("abc")], "rings:0,1,2")
    assert_close(fit.sources.compute(), fit.transform(frame.compute()), 1e-8)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        (lambda f: (f[["x", "y"]].values, f[list("abc")].values), ValueError),
        (lambda f: (f[["x", "y"]], f[list("abc")].to_dask_array(lengths=True)), ValueError),
        (lambda f: (COORDS, f[list("abc")]), ValueError),
        (lambda f: (f.shuffle("x")[["x", "y"]], f[list("abc")]), ValueError),
        (lambda f: (TABLE[["x", "y"]], f[list("abc")]), TypeError),
    ],
)
def test_rows_that_cannot_be_shown_to_pair_up_are_refused(given, error):
    with pytest.raises(error, match="from one Dask frame"):
        sb.distributed.jd_sbss(*given(merged()), "ball:1")


def test_frames_that_were_filtered_apart_are_refused():
    frame = dd.from_pandas(TABLE.assign(odd=np.arange(9000) % 2), 3)
    with pytest.raises(ValueError, match="different row labels"):
        sb.distributed.jd_sbss(frame[frame.odd == 0][["x", "y"]], frame[frame.odd == 1][["a"]])


def test_chunked_rasters(monkeypatch):
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 4000)
    cube, mask = X.reshape(90, 100, 3), ORDER.reshape(90, 100) > 900
    fit = sb.distributed.jd_sbss_grid(
        da.from_array(cube, (25, 30, 2)), KERNELS, mask=da.from_array(mask, 40)
    )
    assert_same_fit(fit, sb.jd_sbss_grid(cube, KERNELS, mask=mask))


@pytest.mark.slow
@pytest.mark.skipif(SANITIZED, reason="starts several interpreters")
def test_a_worker_that_dies_changes_nothing(tmp_path):
    marker, client_pid = tmp_path / "died", os.getpid()

    def deadly(lags):
        if os.getpid() != client_pid and not marker.exists():
            marker.touch()
            os._exit(1)
        return np.ones(len(lags))

    given = da.from_array(COORDS, (1000, 2)), da.from_array(X, (1000, 3)), sb.Custom(deadly, 1)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        wounded, calm = sb.distributed.jd_sbss(*given), sb.distributed.jd_sbss(*given)
    assert marker.exists()
    assert (wounded.unmixing == calm.unmixing).all()
    assert_close(calm.unmixing, sb.jd_sbss(COORDS, X, "ball:1").unmixing, 1e-9)
