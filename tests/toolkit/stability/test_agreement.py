"""Scores and subspaces, on halves whose errors are known."""

import numpy as np
from scipy.linalg import block_diag

from spbss_toolkit.stability.agreement import Split, score, stable_subspaces
from support import assert_close

Z = np.linalg.qr(np.c_[np.ones(200), np.random.default_rng(0).normal(size=(200, 5))])[0][:, 1:]
ALL = np.ones(200)


def rotation(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


def split(a, b):
    """Each half rotates the pairs (0, 3) and (1, 4), and reorders and rescales its components."""
    halves = [block_diag(rotation(x), rotation(y), 1) for x, y in (a, b)]
    first, second = (Z[:, [0, 3, 1, 4, 2]] @ each.T for each in halves)
    return Split.of(Z, first[:, ::-1] * -3, second + 7, ALL)


def test_a_score_is_the_cosine_of_the_widest_angle_between_the_three_fits():
    splits = [split((10, 30), (-5, 28))]
    scores = [score(splits, j) for j in range(5)]
    assert_close(scores, np.cos(np.radians([15, 30, 0, 15, 30])), 1e-9)


def test_subspaces_are_the_least_sets_that_hold():
    splits = [split((20, 40), (-20, 5)), split((-35, 10), (0, -30))]
    scores = np.array([score(splits, j) for j in range(5)])
    assert stable_subspaces(splits, scores, 5) == [(0, 3), (1, 4)]


def test_the_whole_space_is_no_finding_and_a_missing_component_agrees_with_nothing():
    turned = [Split.of(Z[:, :2], Z[:, :2] @ rotation(30), Z[:, :2], ALL)]
    assert stable_subspaces(turned, np.zeros(2), 2) == []
    assert stable_subspaces(turned, np.zeros(2), 5) == [(0, 1)]
    short = [Split.of(Z, Z[:, 1:], Z, ALL)]
    assert_close([score(short, j) for j in range(5)], [0, 1, 1, 1, 1], 1e-9)
