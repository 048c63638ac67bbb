"""Strips, wedges and the Gaussian grid against the reference.

The core chooses its method by how many neighbours a kernel holds. So the radii here are given in
typical spacings, and run from where lists of neighbours serve to far beyond that.
"""

import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext import reference
from support import assert_close, lattice

pytestmark = pytest.mark.filterwarnings("ignore::spbss_ext.SBSSWarning")
SCATTERS = ["covariance", "normalized", "difference"]
PATTERNS = ["even", "lattice", "duplicates", "one spot", "utm", "remote site", "line", "towns"]


def survey(pattern, n, d, p=3, seed=0):
    """Return sites that are mostly about 1 apart, and rows of noise."""
    rng = np.random.default_rng(seed)
    side = n ** (1 / d)
    coords = rng.uniform(0, side, (n, d))
    if pattern == "lattice":
        coords = lattice(*[int(side) + 1] * d)[:n] - 7
    elif pattern == "duplicates":
        coords = coords[rng.integers(0, n // 3, n)]
    elif pattern == "one spot":
        coords[: n // 2] = coords[0]
    elif pattern == "utm":
        coords = np.round(2 * coords) / 2 + [500_000, 7_000_000, 300, 0, 0][:d]
    elif pattern == "remote site":
        coords[n // 2] = 1e7
    elif pattern == "line":
        coords = coords[:, :1] * np.arange(1, d + 1) / d
    elif pattern == "towns":
        town = rng.integers(0, 3, n // 2)
        coords[: n // 2] = coords[town] + rng.normal(size=(n // 2, d)) * 0.3 * 3.0 ** town[:, None]
    return coords, rng.normal(1, 1, (n, p))


def assert_equals_reference(coords, X, kernels, scatter="covariance", **where):
    rows = X - X.mean(axis=0)
    expected, counts = reference.AllPairs.of(coords, X, **where).scatter(kernels, rows, scatter)
    found = sb.local_covariances(coords, X, kernels, scatter=scatter, **where)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-9)
    assert list(sb.jd_sbss(coords, X[:, 0], kernels, **where).pair_counts) == list(counts)


@pytest.mark.parametrize("d", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_wide_kernels(pattern, d):
    """The edges are whole numbers, so on the lattices many pairs lie on them."""
    coords, X = survey(pattern, 800, d)
    step = {1: 60, 2: 7, 3: 4, 4: 2, 5: 1}[d]
    kernels = [*sb.rings([0, step, 2 * step]), sb.Ball(2 * step), sb.Gauss(step)]
    assert_equals_reference(coords, X, kernels, SCATTERS[(PATTERNS.index(pattern) + d) % 3])


@pytest.mark.parametrize("scatter", ["covariance", "difference"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_narrow_and_wide_directions(pattern, scatter):
    """On the lattices, pairs lie on the sides of the wedges too."""
    coords, X = survey(pattern, 600, 2)
    kernels = [
        *sb.rings([0, 1, 2], azimuth=30),
        *sb.rings([0, 10, 20], azimuth=0, tolerance=45),
        sb.Ball(15, azimuth=45, tolerance=0),
        sb.Ball(15, azimuth=-70, tolerance=89.99),
        sb.Ring(5, 16, closed=True, azimuth=90, tolerance=10),
    ]
    assert_equals_reference(coords, X, kernels, scatter)


@pytest.mark.parametrize("scatter", ["covariance", "difference"])
@pytest.mark.parametrize(
    ("d", "kernel"),
    [
        (2, sb.Ball),
        (3, sb.Ball),
        (2, lambda radius: sb.Ring(radius / 4, radius, azimuth=60)),
        (1, lambda radius: sb.Gauss(4 * radius)),
        (2, lambda radius: sb.Gauss(radius / 2)),
    ],
)
def test_radii_on_both_sides_of_each_switch(d, kernel, scatter):
    coords, X = survey("even", 700, d)
    for radius in np.geomspace(1, 20 if d < 3 else 9, 8):
        assert_equals_reference(coords, X, [kernel(radius)], scatter)


@pytest.mark.parametrize("n", [95, 96])
def test_the_fewest_rows_that_get_strips(n):
    assert_equals_reference(*survey("even", n, 2), [sb.Ball(8), sb.Ball(9, azimuth=10)])


@pytest.mark.parametrize("p", [2, 4, 7, 23, 24, 33])
@pytest.mark.parametrize("scatter", ["covariance", "difference"])
def test_rows_of_any_width(p, scatter):
    assert_equals_reference(
        *survey("even", 400 + 16 * p, 2, p), [sb.Ball(12), sb.Gauss(8)], scatter
    )


@pytest.mark.parametrize("scatter", ["covariance", "difference"])
def test_patches_of_different_density_pair_with_each_other(scatter):
    """In the dense half these kernels are wide, and in the sparse half narrow."""
    coords, X = survey("even", 4500, 2, 2)
    coords[:2250] = coords[:2250] / 8 + [65, 20]
    assert_equals_reference(coords, X, [sb.Ball(2), sb.Ball(2.5, azimuth=80)], scatter)


@pytest.mark.parametrize(
    ("n", "d", "radius", "scatter"),
    [(2000, 2, 3, "normalized"), (2800, 3, 5, "normalized"), (1600, 3, 4, "difference")],
)
def test_a_grid_of_several_tiles(n, d, radius, scatter):
    coords, X = survey("even", n, d, 2)
    assert_equals_reference(coords - 5, X, [sb.Gauss(radius)], scatter)


@pytest.mark.parametrize("scatter", SCATTERS)
def test_groups_and_times(scatter):
    coords, X = survey("even", 1500, 2)
    rows = np.arange(len(X))
    kernels = [sb.Ball(20, lag=1), sb.Ring(5, 25, azimuth=20, lag=0), sb.Ring(3, 18)]
    kernels += [sb.Gauss(10, lag=0), sb.Gauss(10, lag=1), sb.Gauss(9)]
    groups = rows < 50  # one of them is too small for strips
    assert_equals_reference(coords, X, kernels, scatter, groups=groups, time=rows % 3)


@pytest.mark.parametrize("scatter", ["covariance", "difference"])
@pytest.mark.parametrize(
    ("west", "south", "side", "radius"),
    [(25, 68, 1, 30), (175, -5, 10, 400), (-180, 80, 360, 700), (-180, -90, 360, 9000)],
)
def test_the_sphere(west, south, side, radius, scatter):
    rng = np.random.default_rng(0)
    coords = rng.uniform([west, south], [west + side, min(south + side, 90)], (800, 2))
    kernels = sb.rings([0, radius, 2 * radius])
    assert_equals_reference(coords, rng.normal(size=(800, 2)), kernels, scatter, metric="haversine")


@pytest.mark.parametrize("level", [30, 500, 5000, 1e6])
@pytest.mark.parametrize("kernel", [sb.Ring(5, 20), sb.Ball(20, azimuth=30), sb.Gauss(8)])
def test_differences_keep_their_precision_where_two_areas_have_distant_levels(kernel, level):
    coords, X = survey("even", 600, 2)
    coords[:300] += 70
    X[:300] += [level, -2 * level, 0]
    assert_equals_reference(coords, X, [kernel], "difference")


@pytest.mark.parametrize("scatter", ["covariance", "difference"])
@pytest.mark.parametrize("pattern", ["even", "remote site"])
def test_a_strong_trend(pattern, scatter):
    coords, X = survey(pattern, 600, 2)
    X += (1e6 if pattern == "even" else 1) * coords[:, :1] * [1, -2, 0]
    assert_equals_reference(coords, X, [*sb.rings([0, 8, 16]), sb.Gauss(8)], scatter)


def test_a_trend_across_a_direction_does_not_reach_its_differences():
    coords, X = survey("lattice", 900, 2)
    kernels = [sb.Ball(20, azimuth=0, tolerance=1)]
    assert_equals_reference(coords, X + 1e6 * coords[:, :1], kernels, "difference")


def test_a_wide_ring_without_pairs_sums_to_exactly_zero():
    coords, X = survey("even", 600, 2)
    coords[:300] += 1000
    assert not sb.local_covariances(coords, X, [sb.Ball(9), sb.Ring(40, 900)])[1].any()


def test_a_gauss_that_only_its_tail_fills():
    """The pairs are many, but all their weights are smaller than the grid's error."""
    coords, X = survey("even", 800, 2)
    time = np.arange(800) % 2
    coords[:, 0] += 65 * time
    assert_equals_reference(coords, X, [sb.Gauss(10, lag=1)], time=time)


@pytest.mark.parametrize("offset", [2.0**46, 2.0**52])
def test_a_gauss_far_from_the_origin(offset):
    """At the second offset, the nodes of a grid could not be placed exactly."""
    coords, X = survey("lattice", 800, 2)
    expected = reference.local_covariances(coords, X, sb.Gauss(7))
    assert_close(sb.local_covariances(coords + offset, X, sb.Gauss(7)), expected, 1e-9)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("scatter", ["normalized", "difference"])
def test_any_number_of_threads_gives_the_same_bits(d, scatter):
    coords, X = survey("towns", 20_000, d)
    radius = {1: 400, 2: 24, 3: 6}[d]
    kernels = [*sb.rings(np.linspace(0, radius, 5)), sb.Ball(2), sb.Gauss(radius / 4 + 2)]
    kernels += [sb.Ball(r, azimuth=30) for r in (3, 20) if d == 2]
    first, *others = (
        sb.local_covariances(coords, X, kernels, scatter=scatter, n_threads=threads)
        for threads in (1, 2, 5)
    )
    assert all((each == first).all() for each in others)
