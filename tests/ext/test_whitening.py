import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, assert_same_sources, lattice, waves

COORDS, X = waves(p=4)
RINGS = sb.rings([0, 1, 2, 3])
FIT = sb.jd_sbss(COORDS, X, RINGS)


def test_too_few_rows():
    with pytest.raises(ValueError, match=r"\(4, 4\).*more rows"):
        sb.jd_sbss(COORDS[:4], X[:4])


@pytest.mark.parametrize(
    ("coords", "data"),
    [(COORDS, X + 1e8), (COORDS, X * [1e-9, 1e-3, 1e3, 1e9]), (COORDS + 7.7e6, X)],
)
def test_offsets_and_scales(coords, data):
    assert_same_sources(sb.jd_sbss(coords, data, RINGS).sources, FIT.sources, 1e-6)


def test_nearly_collinear_columns_keep_their_accuracy():
    data = X.copy()
    data[:, 3] = X[:, 0] + 1e-5 * X[:, 3]
    assert_same_sources(sb.jd_sbss(COORDS, data, RINGS).sources, FIT.sources, 1e-8)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (np.full(400, 0.1), "column 4 is constant"),
        (np.zeros(400), "column 4 is constant"),
        (0.3 + np.arange(400) % 2 * 5.6e-17, "column 4 is constant"),
        (X[:, 1], "columns 1, 4 are linearly dependent"),
        (X[:, 1] - 2 * X[:, 2] + 1e9, "columns 1, 2, 4 are linearly dependent"),
        (100 - X.sum(axis=1), "constant sum"),
    ],
)
def test_a_redundant_column_adds_no_component(extra, message):
    data = np.column_stack([X, extra])
    with pytest.warns(sb.RankWarning, match=message):
        fit = sb.jd_sbss(COORDS, data, RINGS)
    assert_same_sources(fit.sources, FIT.sources, 1e-6)
    assert_close(fit.unmixing @ fit.mixing, np.eye(4))
    assert_close(fit.inverse_transform(fit.sources), data, 1e-9)


@pytest.mark.parametrize(
    "store",
    [
        lambda a: a,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.float32).astype(float),
        lambda a: a.round(2),
        lambda a: np.char.mod("%.5g", a).astype(float),
    ],
)
@pytest.mark.parametrize("kind", ["percent", "clr"])
def test_closed_data_never_yields_its_rounding_noise(store, kind):
    parts = np.exp(X / 3)
    closed = 100 * parts / parts.sum(axis=1, keepdims=True)
    data = closed if kind == "percent" else X - X.mean(axis=1, keepdims=True)
    with pytest.warns(sb.RankWarning, match="constant sum"):
        assert sb.jd_sbss(COORDS, store(data), RINGS).sources.shape == (400, 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda c, x: sb.jd_sbss(c, x, "ball:2"),
        lambda c, x: sb.robust_sbss(c, x, "ball:2"),
        lambda c, x: sb.noise_test(c, x, "ring:0:2", 0),
        lambda c, x: sb.jd_sbss_grid(x.reshape(10, 12, -1), "ball:2"),
    ],
)
def test_nearly_as_many_variables_as_sites(call):
    with pytest.warns(sb.DataWarning, match="40 variables at only 120 locations.*at most pca=24"):
        call(lattice(10, 12), np.random.default_rng(0).normal(size=(120, 40)))
