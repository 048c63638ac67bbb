"""The order in which refinement takes the sites, and its filters."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from spbss_ext._points.survey import Survey
from spbss_toolkit.refinement.adaptive import SPARSE, Equations, SourceModel, rough_filter_models
from spbss_toolkit.refinement.filters import Patch, ordering_of
from support import assert_close, drillholes, lattice, waves

DESIGNS = {
    "scattered": waves(600)[0],
    "lattice": lattice(24, 25),
    "some pixels": lattice(60, 60)[np.random.default_rng(0).permutation(3600)[:600]],
    "drillholes": drillholes(20, 30, 20),
}
designs = pytest.mark.parametrize("coords", DESIGNS.values(), ids=DESIGNS)


def order_of(coords):
    return ordering_of(Survey.of(coords, coords).layout).rows


def earlier_pairs(order, pairs):
    """Say for each pair of rows whether its first comes first."""
    place = np.argsort(order)
    return place[pairs[:, 0]] < place[pairs[:, 1]]


def near_pairs(coords):
    nearest = KDTree(coords).query(coords, 7)[1]
    return np.c_[np.repeat(nearest[:, 0], 6), nearest[:, 1:].ravel()]


@designs
def test_dropping_a_row_moves_few_others_past_their_neighbours(coords):
    order = order_of(coords)
    for row in (100, 333):
        rest = np.delete(coords, row, 0)
        before = order[order != row]
        pairs = near_pairs(rest)
        changed = earlier_pairs(before - (before > row), pairs) != earlier_pairs(
            order_of(rest), pairs
        )
        assert changed.mean() < 0.03


@designs
def test_neither_the_rows_nor_the_origin_nor_the_units_matter(coords):
    order, shuffled = order_of(coords), np.random.default_rng(0).permutation(len(coords))
    assert np.array_equal(shuffled[order_of(coords[shuffled])], order)
    assert np.array_equal(order_of(coords * 0.3 + 7.7e4), order)


@designs
def test_the_first_sites_lie_far_apart(coords):
    def least_gap(rows):
        return KDTree(coords[rows]).query(coords[rows], 2)[0][:, 1].min()

    at_random = [least_gap(np.random.default_rng(seed).permutation(600)[:20]) for seed in range(9)]
    assert least_gap(order_of(coords)[:20]) > 1.5 * np.median(at_random)


def test_one_filter_for_all_sources_may_be_applied_before_they_are_unmixed():
    coords, X = waves(300)
    ordering = ordering_of(Survey.of(coords, X).layout)
    patch, (model, _) = Patch.sample(ordering, 300), rough_filter_models(ordering.sites)
    rows, p = X[ordering.rows][patch.rows], X.shape[1]
    B, choices = np.random.default_rng(0).normal(size=(p, p)), [SourceModel(model, SPARSE)] * p
    expected = Equations.at(patch, choices, rows @ B.T)
    found = Equations.at(patch.prefiltered(model), choices, patch.innovations(model, rows) @ B.T)
    assert_close(found.sums, expected.sums)
    assert_close(found.curvature, expected.curvature)
