"""float32 rows are read in place, and sorted rows are gathered a slab at a time."""

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext._base.backend import core
from support import assert_close, peak_bytes, waves

COORDS, X = waves(20_000, 5)
SINGLE = X.astype(np.float32)


@pytest.mark.parametrize(
    ("kernels", "options"),
    [
        ("rings:0,1,2", {}),
        ("rings:0,10,30", {}),
        (["gauss:1", "ball:2:azimuth=30"], {"scatter": "difference"}),
        ("rings:0,9,18", {"scatter": "difference", "groups": np.arange(20_000) % 7}),
        (["ball:3:lag=0", "ball:3:lag=2"], {"time": np.arange(20_000) % 5}),
    ],
)
def test_slabs_give_the_same_bits(kernels, options, monkeypatch):
    expected = sb.local_covariances(COORDS, X, kernels, **options)
    for size in (1, 500_000):
        monkeypatch.setattr("spbss_ext._points.pairs.SLAB_BYTES", size)
        assert (sb.local_covariances(COORDS, X, kernels, **options) == expected).all()


@pytest.mark.parametrize("options", [{}, {"pca": 3}, {"nan_policy": "omit"}, {"transform": "log"}])
def test_float32_is_computed_in_float64(options, tmp_path):
    rows = np.exp(SINGLE / 9)
    rows[7, 1] = np.nan if "nan_policy" in options else 1
    expected = sb.jd_sbss(COORDS, rows.astype(float), **options)
    np.save(tmp_path / "X.npy", rows)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for given in (rows, mapped, np.asfortranarray(rows), pd.DataFrame(rows)):
        fit = sb.jd_sbss(COORDS, given, **options)
        assert_close(fit.sources, expected.sources, 1e-12)
        assert_close(fit.transform(given), expected.sources, 1e-9)


@pytest.mark.parametrize("at", [0, 1023, 1024, 2999])
@pytest.mark.parametrize("value", [-9, 9, np.nan, np.inf])
def test_the_extremes_of_float32(at, value):
    x = np.linspace(1, 2, 3000, dtype=np.float32)
    x[at] = value
    assert np.array_equal(core.extremes(x), core.extremes(x.astype(float)), equal_nan=True)


@pytest.mark.parametrize("groups", [None, np.arange(200_000) // 100_000])
def test_no_float64_copy_is_made(groups):
    coords, rows = waves(200_000, 20)
    rows = rows.astype(np.float32)
    fit = sb.jd_sbss(coords[:999], rows[:999], n_components=1)
    assert peak_bytes(lambda: fit.transform(rows)) < rows.nbytes / 2
    assert peak_bytes(lambda: sb.jd_sbss(coords, rows, groups=groups, n_components=1)) < rows.nbytes
