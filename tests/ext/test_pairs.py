"""Directions, time lags, groups, the sphere, and differences under a trend."""

import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext import reference
from support import assert_close, assert_same_sources, lattice, waves

COORDS, X = waves(600)
RNG = np.random.default_rng(0)
TIME, GROUPS = RNG.integers(0, 5, 600), RNG.choice(["a", "b"], 600)
GLOBE = np.c_[RNG.uniform(-180, 180, 600), np.degrees(np.arcsin(RNG.uniform(-1, 1, 600)))]


@pytest.mark.parametrize("scatter", ["covariance", "normalized", "difference"])
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize(
    ("metric", "coords", "r"), [("euclidean", COORDS, 3), ("haversine", GLOBE, 3000)]
)
def test_every_combination_equals_the_reference(scatter, groups, metric, coords, r):
    kernels = [
        sb.Ball(r, lag=1),
        sb.Ring(r / 2, r, azimuth=-40, tolerance=30),
        sb.Gauss(r, lag=0),
        sb.Gauss(r, lag=2, azimuth=90),
        sb.Ball(r),
        sb.Custom(lambda h: np.exp(h[:, 0] / r) + h[:, 0] * h[:, 1] / r**2, r),
        sb.Weights(np.eye(600, k=3)),
    ]
    options = {"scatter": scatter, "groups": groups, "metric": metric, "time": TIME}
    ours, theirs = (
        f(coords, X, kernels, **options)
        for f in (sb.local_covariances, reference.local_covariances)
    )
    for a, b in zip(ours, theirs, strict=True):
        assert_close(a, b)


def test_azimuth_runs_clockwise_from_the_y_axis_and_holds_its_edges():
    kernels = [
        sb.Ball(0.15, azimuth=a, tolerance=t) for a, t in [(0, 0), (270, 10), (45, 1), (0, 45)]
    ]
    fit = sb.jd_sbss(lattice(20, 30) * 0.1 + 77.7, X, kernels)
    assert list(fit.pair_counts) == [20 * 29, 19 * 30, 19 * 29, 20 * 29 + 2 * 19 * 29]


def test_the_date_line_and_swapped_columns():
    coords = [[179.9, 0], [-179.9, 0], [0, 0]]  # 0.2 degrees of 111.195 km
    assert sb.jd_sbss(coords, [1, 2, 4], "ring:22.23:22.24", metric="haversine").pair_counts == 1
    with pytest.raises(ValueError, match="latitude 120.*swapped"):
        sb.jd_sbss([[30, 120], [31, 121], [32, 122]], [1, 2, 4], metric="haversine")


def test_differences_under_a_strong_trend():
    data = X + 1e6 * COORDS[:, :1] * [1, 2, 3]
    kernels, options = ["ring:1:2", "gauss:1"], {"scatter": "difference"}
    grid = lattice(20, 30)
    stepped = X + 1e8 * grid[:, :1]  # constant along y, so differences that way do not see it
    along = sb.Ball(2, azimuth=0, tolerance=1)
    assert_close(
        sb.local_covariances(grid, stepped, along, **options),
        sb.local_covariances(grid, X, along, **options),
        1e-7,
    )
    tame = np.c_[data[:, 0] / 1e6, X[:, 1:] - X[:, :1] * [2, 3]]  # the same span of columns
    fits = [sb.jd_sbss(COORDS, d, kernels, whitening="ring:0:1", **options) for d in (data, tame)]
    assert_same_sources(fits[0].sources, fits[1].sources, 1e-6)


@pytest.mark.parametrize(
    ("scatter", "whitening"), [("difference", "ring:0:1"), ("covariance", "gauss:1")]
)
def test_whitening_by_a_kernel(scatter, whitening):
    options = {"scatter": scatter, "whitening": whitening}
    ours, theirs = (
        f(COORDS, X, ["ball:2", "ring:2:3"], **options) for f in (sb.jd_sbss, reference.jd_sbss)
    )
    assert_close(ours.unmixing, theirs.unmixing, 1e-7)
    with pytest.raises(ValueError, match="not positive definite"):
        sb.jd_sbss(COORDS, X, "ball:1", whitening="ring:2:3")


def test_a_pair_across_a_pole_lies_along_a_meridian():
    coords, X, lags = [[25, 88], [-155, 88]], [[1.0], [1.0]], []
    options = {"metric": "haversine", "center": False}
    arc = np.radians(4) * 6371.0088
    for module in (sb, sb.reference):
        (found,) = module.local_covariances(coords, X, sb.Gauss(200), **options).ravel()
        assert found - 1 == pytest.approx(np.exp(-((1.6448536 * arc / 200) ** 2) / 2), rel=1e-5)
        kernel = sb.Custom(lambda h: lags.append(h) or np.ones(len(h)), 500)
        module.local_covariances(coords, X, kernel, **options)
    assert_close(np.abs(np.vstack(lags)).max(axis=0), [0, arc])
