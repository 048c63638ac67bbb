"""The core against the references, on seeded random problems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

import spbss_ext as sb
from spbss_ext import reference
from support import assert_close, assert_same_sources, waves

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
seeds = st.integers(0, 2**32 - 1)
SCATTERS = ["covariance", "normalized", "difference"]


def sites(pattern, n, d, rng):
    if pattern == "lattice":
        return rng.integers(0, int(n ** (1 / d)) + 2, (n, d)) * 0.1 + 1234.5
    coords = rng.uniform(0, 10, (n, d))
    if pattern == "duplicates":
        return coords[np.minimum(rng.integers(0, n, n), n // 2)]
    if pattern == "clusters":
        cluster = rng.integers(0, 4, n)
        return coords[cluster] + rng.normal(size=(n, d)) * 10.0 ** -cluster[:, None]
    if pattern == "line":
        return coords[:, :1] * np.arange(1, d + 1)
    return coords


def lopsided(lags):
    return np.cos(lags.sum(axis=1)) + np.tanh(lags[:, 0])


def random_kernels(coords, rng):
    """Return kernels whose edges are distances that occur, so that ties are exercised."""
    distances = np.sort(pdist(coords))
    distances = distances[np.r_[False, np.diff(distances) > 1e-9]]
    edges = np.unique(rng.choice(distances[: max(2, 3 * len(distances) // 4)], 7))
    kernels = [
        *sb.rings([0, *edges]),
        sb.Ball(edges[-1]),
        sb.Ring(edges[0], edges[-1] * 1.000001, closed=True),
        sb.Gauss(edges[0]),
        sb.Custom(lopsided, edges[-1]),
        sb.Weights(sparse.random(len(coords), len(coords), 0.05, random_state=rng)),
    ]
    return [kernels[i] for i in rng.permutation(len(kernels))[: rng.integers(1, len(kernels) + 1)]]


@seeded
@given(
    seed=seeds,
    n=st.integers(20, 500),
    d=st.integers(1, 5),
    p=st.integers(1, 40),
    pattern=st.sampled_from(["uniform", "lattice", "duplicates", "clusters", "line"]),
    scatter=st.sampled_from(SCATTERS),
    center=st.booleans(),
)
def test_local_covariances(seed, n, d, p, pattern, scatter, center):
    rng = np.random.default_rng(seed)
    coords, X = sites(pattern, n, d, rng), rng.normal(1, 1, (n, p))
    kernels, options = random_kernels(coords, rng), {"scatter": scatter, "center": center}
    matrices = sb.local_covariances(coords, X, kernels, **options)
    assert_close(matrices, reference.local_covariances(coords, X, kernels, **options))
    assert (matrices == matrices.swapaxes(1, 2)).all()


@pytest.mark.parametrize("scatter", SCATTERS)
@pytest.mark.parametrize("pattern", ["uniform", "clusters", "duplicates"])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_wide_kernels_that_take_whole_leaves_and_many_batches(scatter, pattern, d):
    rng = np.random.default_rng(d)
    coords, X = sites(pattern, 1700, d, rng), rng.normal(size=(1700, 2))
    top = np.quantile(pdist(coords), 0.8)
    kernels = [*sb.rings([0, top / 10, top]), sb.Gauss(top / 3)]
    expected = reference.local_covariances(coords, X, kernels, scatter=scatter)
    assert_close(sb.local_covariances(coords, X, kernels, scatter=scatter), expected)


@settings(seeded, max_examples=40)
@given(seed=seeds, d=st.integers(1, 5), p=st.integers(1, 7), scatter=st.sampled_from(SCATTERS))
def test_the_fit_equals_the_reference(seed, d, p, scatter):
    coords, X = waves(300, p, d, seed)
    kernels = [sb.Ball(1), sb.Ring(1, 2), sb.Gauss(2)][: 1 + seed % 3]
    fit, expected = (
        f(coords, X, kernels, scatter=scatter) for f in (sb.jd_sbss, reference.jd_sbss)
    )
    for name in ("unmixing", "mixing", "sources", "mean", "diagonalized", "pair_counts"):
        assert_close(getattr(fit, name), getattr(expected, name), 1e-6)


@settings(seeded, max_examples=30)
@given(
    seed=seeds, p=st.integers(2, 12), kernels=st.sampled_from(["auto", "ball:2", "rings:0,1,2,3"])
)
def test_affine_equivariance(seed, p, kernels):
    coords, X = waves(500, p, seed=seed)
    rng = np.random.default_rng(seed)
    mixed = X @ rng.normal(size=(p, p)) + rng.normal(0, 100, p)
    first, second = (sb.jd_sbss(coords, data, kernels) for data in (X, mixed))
    assert_same_sources(second.sources, first.sources, 1e-6)


def test_row_order_and_rigid_motions_change_nothing():
    coords, X = waves(900)
    order = np.random.default_rng(0).permutation(900)
    moved = coords @ np.array([[0.6, 0.8], [-0.8, 0.6]]) + 50
    assert_close(
        sb.jd_sbss(moved[order], X[order]).sources, sb.jd_sbss(coords, X).sources[order], 1e-8
    )


@pytest.mark.parametrize("neighbors", [5, 100, 2000])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_no_pair_near_an_edge_falls_on_the_wrong_side(d, neighbors):
    """Thousands of these pairs lie nearer to an edge than 16 bits can tell."""
    coords, X = waves(12_000, 1, d)
    edges = np.linspace(0, neighbors ** (1 / d) / 2, 5)
    tree = cKDTree(coords)
    expected = np.diff(tree.count_neighbors(tree, edges)) // 2
    assert list(sb.jd_sbss(coords, X, sb.rings(edges)).pair_counts) == list(expected)
