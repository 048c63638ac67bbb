import numpy as np
from scipy.spatial import KDTree

import spbss_ext as sb
from spbss_toolkit.fields.neighbors import Neighborhood, NeighborSearch
from support import assert_close, drillholes


def test_a_spread_search_reaches_more_holes_whatever_the_order_of_the_rows():
    coords, at = (
        drillholes(30, 80, 100),
        np.random.default_rng(0).uniform(0, [100, 100, 20], (50, 3)),
    )
    lists = {
        search: NeighborSearch(coords, coords, Neighborhood(32, search), 1)(at)
        for search in ("nearest", "spread")
    }
    holes = {
        search: np.mean([len(set(row // 80)) for row in each]) for search, each in lists.items()
    }
    assert holes["nearest"] < 2 < 4 < holes["spread"]
    assert all(len(set(row)) == 32 for row in lists["spread"])
    assert (lists["spread"][:, 0] == KDTree(coords).query(at)[1]).all()
    model, order = sb.Matern(0.5, 20, 1, 0.1), np.random.default_rng(0).permutation(len(coords))
    values, near = np.sin(coords).sum(axis=1, keepdims=True), lists["spread"][0]
    found = sb.ordinary_kriging(coords[order], values[order], at[:1], model, search="spread")[0]
    assert_close(
        found, sb.reference.cokriging(coords[near], values[near], at[:1], [[1]], [model])[0], 1e-8
    )
