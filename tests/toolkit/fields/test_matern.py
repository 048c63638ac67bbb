import numpy as np
import pytest
from scipy.special import gamma, kv

import spbss_ext as sb
from spbss_toolkit.fields.covariances import covariance_matrix
from support import assert_close, lattice

H = np.geomspace(1e-6, 80, 300)


@pytest.mark.parametrize("shape", [0.1, 0.25, 1, 2.5, 3, 6, 17.3])
def test_matern_follows_the_paper(shape):
    expected = 2 ** (1 - shape) / gamma(shape) * (H / 2) ** shape * kv(shape, H / 2)
    model = sb.Matern(shape, 2, 3, 0.5)
    assert_close(model(H), 3 * expected, 1e-13)
    assert (model(0), model(np.inf)) == (3.5, 0)
    assert_close(
        covariance_matrix(model, np.r_[0, H][:, None], 1)[0], np.r_[3.5, 3 * expected], 1e-12
    )


def test_a_large_shape_tends_to_the_gaussian_model():
    assert_close(sb.Matern(200, 1)(H), np.exp(-(H**2) / (4 * 199)), 2e-3)


@pytest.mark.parametrize("arguments", [(0, 1), (1, -1), (1, 1, -1), (1, 1, 0, 0), (np.nan, 1)])
def test_impossible_models(arguments):
    with pytest.raises(ValueError):
        sb.Matern(*arguments)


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
