"""Separation by the variances in blocks."""

import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, lattice
from toolkit.estimators.mixture import X


def test_blocks_as_labels_and_their_messages():
    grid = lattice(30, 30)
    by_label = sb.nonstationary_sbss(grid, X, np.where(grid[:, 1] < 15, "south", "north"))
    assert_close(by_label.sources, sb.nonstationary_sbss(grid, X, [1, 2]).sources, 1e-7)
    with pytest.raises(ValueError, match="block 1 has 2"):
        sb.nonstationary_sbss(grid, X, [0] * 898 + [1, 1])
    with pytest.warns(sb.SBSSWarning, match=r"block \(1, 1\) is empty"):
        corner = (grid < 14).any(axis=1)
        sb.nonstationary_sbss(grid[corner], X[corner], (2, 2))
    for blocks, options in [((2, 2), {"variant": "sd"}), ((1, 1), {}), ((2, 2, 2), {})]:
        with pytest.raises(ValueError, match="blocks"):
            sb.nonstationary_sbss(grid, X, blocks, **options)
