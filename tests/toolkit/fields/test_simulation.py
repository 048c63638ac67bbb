import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, lattice
from toolkit.fields.cases.anisotropic import PLANE


@pytest.mark.parametrize("side", [20, 75], ids=["exact", "sequential"])
def test_simulated_fields_are_stretched(side):
    Z = sb.simulate(lattice(side, side), [PLANE] * (600_000 // side**2), random_state=1)
    Z = Z.reshape(side, side, -1)
    for i, j in [(1, 0), (0, 1), (2, 3), (3, 1)]:
        found = np.mean((Z[i:, j:] - Z[: side - i, : side - j]) ** 2) / 2
        assert found == pytest.approx(1 - PLANE(np.hypot(i, j), [i, j]), rel=0.05)


@pytest.mark.parametrize("side", [20, 75], ids=["exact", "sequential"])
@pytest.mark.parametrize("model", [sb.Matern(6, 1.2), sb.Matern(0.25, 3), sb.Matern(1, 2, 2, 1)])
def test_simulated_fields_have_the_covariance_of_their_model(side, model):
    count = 1_500_000 // side**2
    Z = sb.simulate(lattice(side, side), [model] * count, random_state=1).reshape(side, side, -1)
    lags = np.array([0, 1, 2, 5, 10])
    found = [np.mean(Z[lag:] * Z[: side - lag]) for lag in lags]
    np.testing.assert_allclose(found, model(lags), atol=0.04 * model.variance)
    assert np.mean((Z[1:] - Z[:-1]) ** 2) / 2 == pytest.approx(model(0) - model(1), rel=0.05)


def test_simulate_is_seeded_and_mixes():
    coords, models, A = (
        np.r_[0, 0, np.arange(50)],
        [sb.Matern(1, 3), sb.Matern(2, 1)],
        [[1, 2], [3, 4]],
    )
    Z = sb.simulate(coords, models, random_state=3)
    assert_close(sb.simulate(coords, models, mixing=A, random_state=3), Z @ np.transpose(A))
    np.testing.assert_allclose(Z[0], Z[1], atol=1e-4)
