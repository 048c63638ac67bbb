import numpy as np
import pytest
from scipy.linalg import helmert

import spbss_ext as sb
from spbss_ext import compositions
from support import assert_close, assert_same_sources, waves

COORDS, X = waves()


def test_log_ratios():
    parts = np.exp(X)
    assert_close(compositions.clr(parts), X - X.mean(axis=1, keepdims=True))
    assert_close(compositions.ilr(parts), X @ helmert(3).T)
    closed = 100 * parts / parts.sum(axis=1, keepdims=True)
    assert_close(compositions.ilr_inverse(compositions.ilr(parts), total=100), closed)
    fit = sb.jd_sbss(COORDS, closed, transform="ilr")
    assert_same_sources(fit.sources, sb.jd_sbss(COORDS, X @ helmert(3).T).sources)
    assert_close(fit.sources, (compositions.clr(parts) - fit.mean) @ fit.unmixing.T)
    assert_close(fit.inverse_transform(fit.transform(parts)), closed)


def test_zeros():
    for bad in (0, -1):
        with pytest.raises(ValueError, match="row 1, column 0"):
            compositions.ilr([[2, 1], [bad, 1]])
    assert compositions.replace_zeros([[2, 1], [0, 1]])[1, 0] == 1.3
    assert compositions.replace_zeros([[2, 1], [0, 1]], limits=[1, 5], fraction=0.5)[1, 0] == 0.5
