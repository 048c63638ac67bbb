import numpy as np
import pytest
from scipy.special import gamma, kv

import spbss_ext as sb
from spbss_toolkit.fields.covariances import covariance_matrix
from support import assert_close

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
