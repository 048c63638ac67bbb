"""Targets that share their work get the answers of their own neighbours."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import spbss_ext as sb
from spbss_ext._base.backend import core
from support import assert_close, lattice, waves
from toolkit.fields.test_kriging import textbook


@pytest.mark.parametrize(("d", "count"), [(1, 12), (2, 13), (2, 32), (3, 32), (2, 150)])
@pytest.mark.parametrize("side", [0.05, 2, 6])
def test_every_node_of_a_map_solves_its_own_system(d, count, side):
    coords, X = waves(400, 2, d)
    at = coords.mean(axis=0) + np.random.default_rng(1).uniform(-side, side, (70, d)) / 2
    models = [sb.Matern(0.4, 3, 2, 0.1), sb.Matern(2.5, 0.7, 1, 0.01)]
    means, variances = sb.ordinary_kriging(coords, X, at, models, n_neighbors=count)
    for i in range(0, 70, 3):
        near = np.argsort(cdist(at[[i]], coords)[0])[:count]
        for j, model in enumerate(models):
            expected = textbook(coords[near], X[near, j], at[[i]], model)
            assert_close([means[i, j], variances[i, j]], np.ravel(expected), 1e-8)


def test_a_map_has_the_same_bits_on_any_number_of_threads():
    (coords, X), at = waves(300, 2), lattice(60, 60) / 4
    one, three = (
        sb.ordinary_kriging(coords, X, at, [sb.Matern(1, 2, 1, 0.1)] * 2, n_threads=k)
        for k in (1, 3)
    )
    assert np.array_equal(one, three)


def layouts(name, n, d, rng):
    if name == "lattice":
        return rng.permutation(lattice(*[round(n ** (1 / d))] * d))
    points = rng.uniform(0, n ** (1 / d), (n, d))
    if name == "clustered":
        points[::2] = points[0] + rng.normal(size=(n // 2, d)) * 1e-3
    return points[rng.integers(n // 3, size=n)] if name == "repeated" else points


@pytest.mark.parametrize("name", ["uniform", "clustered", "repeated", "lattice"])
@pytest.mark.parametrize(
    ("d", "count"), [(1, 3), (2, 1), (2, 9), (2, 32), (2, 70), (3, 12), (5, 8)]
)
def test_queries_in_groups_find_what_each_finds_alone(name, d, count):
    rng = np.random.default_rng(d + count)
    points = layouts(name, 1200, d, rng)
    at = np.vstack(
        [points, points[:300] + 0.5, points[0] + rng.normal(size=(300, d)), points[:40] - 99]
    )
    search = core.NearestSites(points)
    rows, distances = search.nearest(at, count, 2)
    assert_close(distances, KDTree(points).query(at, np.arange(count) + 1)[0], 1e-12)
    alone = search.nearest(at, count, 1, grouped=False)[0]
    assert (np.sort(rows) == np.sort(alone)).all()  # ties included


@pytest.mark.parametrize("name", ["uniform", "clustered", "repeated", "lattice"])
@pytest.mark.parametrize("limit", [np.inf, 2.2])
def test_earlier_neighbours_are_the_nearest_earlier_ones(name, limit):
    points = layouts(name, 900, 2, np.random.default_rng(0))
    targets = np.arange(len(points), dtype=np.uint32)
    lists = core.earlier_neighbors(points, targets, count=12, limit=limit, threads=2)
    h = cdist(points, points)
    h[(targets >= targets[:, None]) | (h >= limit)] = np.inf
    np.testing.assert_allclose(np.take_along_axis(h, lists, 1), np.sort(h)[:, :12], 1e-12)
