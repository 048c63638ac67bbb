import warnings

import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext import reference
from support import assert_close


def criterion(matrices):
    return np.sum(np.einsum("lii->li", matrices) ** 2)


def nearly_commuting(k, p, noise, seed=0):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(p, p)))[0]
    E = rng.normal(size=(k, p, p)) * noise
    return Q, (Q * rng.normal(size=(k, 1, p))) @ Q.T + E + E.swapaxes(1, 2)


@pytest.mark.parametrize(("k", "p"), [(1, 6), (2, 2), (3, 7), (5, 40), (13, 9), (4, 65), (6, 131)])
def test_commuting_matrices_give_their_common_eigenvectors(k, p):
    Q, M = nearly_commuting(k, p, 0)
    found = sb.joint_diagonalize(M)
    assert found.converged
    assert sb.mdi(found.rotation, Q) < 1e-9
    assert_close(found.rotation @ found.rotation.T, np.eye(p), 1e-12)
    assert_close(found.diagonalized, found.rotation @ M @ found.rotation.T)


@pytest.mark.parametrize(("k", "p"), [(1, 5), (2, 1), (3, 4), (9, 12), (4, 40), (5, 70)])
def test_noisy_matrices_agree_with_the_reference(k, p):
    M, weights = nearly_commuting(k, p, 0.005)[1], np.arange(1, k + 1)
    expected = reference.joint_diagonalize(M, weights=weights)
    assert_close(sb.joint_diagonalize(M, weights=weights).rotation, expected.rotation, 1e-7)


@pytest.mark.parametrize("p", [15, 70])
def test_the_criterion_never_falls(p):
    M = nearly_commuting(4, p, 1)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.ConvergenceWarning)
        values = [
            criterion(sb.joint_diagonalize(M, max_sweeps=m).diagonalized) for m in range(1, 60)
        ]
    assert np.diff([criterion(M), *values]).min() > -1e-12 * values[-1]


def test_a_pair_at_exactly_45_degrees():
    found = sb.joint_diagonalize([[[1, 2], [2, 1]], [[3, -1], [-1, 3]]])
    assert_close(np.abs(found.rotation), np.full((2, 2), 0.5**0.5))
    assert_close(found.diagonalized, [np.diag([-1, 3]), np.diag([4, 2])])


@pytest.mark.parametrize("diagonal", [[0, 0, 0, 0], [1, 1, 1, 1], [2, 2, 1, 1]])
def test_ties_converge(diagonal):
    Q = nearly_commuting(1, 4, 0)[0]
    found = sb.joint_diagonalize([(Q * diagonal) @ Q.T * scale for scale in (1, -2, 3)])
    assert found.converged
    np.testing.assert_allclose(found.diagonalized[0], np.diag(diagonal), atol=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(scale):
    M = nearly_commuting(3, 5, 0.1)[1]
    assert_close(sb.joint_diagonalize(M * scale).rotation, sb.joint_diagonalize(M).rotation, 1e-8)


def test_running_out_of_sweeps_warns():
    with pytest.warns(sb.ConvergenceWarning, match="max_sweeps=2"):
        found = sb.joint_diagonalize(nearly_commuting(4, 10, 1)[1], max_sweeps=2)
    assert (found.converged, found.n_sweeps) == (False, 2)


@pytest.mark.parametrize(
    ("matrices", "options", "message"),
    [
        (np.ones((2, 3, 4)), {}, r"\(2, 3, 4\)"),
        ([[[1, 2], [3, 4]]], {}, r"matrices\[0\] is not symmetric"),
        ([[[1, np.nan], [0, 1]]], {}, "NaN"),
        (np.ones((2, 2, 2)), {"weights": [1, -1]}, "weights"),
        (np.ones((2, 2, 2)), {"tol": -1}, "tol"),
        (np.ones((2, 2, 2)), {"max_sweeps": 0}, "max_sweeps"),
    ],
)
def test_bad_input(matrices, options, message):
    with pytest.raises(ValueError, match=message):
        sb.joint_diagonalize(matrices, **options)
