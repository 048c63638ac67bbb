import numpy as np
import pytest

import spbss_ext as sb
from spbss_toolkit.fields.likelihood import model_at, parameters_of
from spbss_toolkit.reference import distances
from support import assert_close


@pytest.mark.parametrize("seed", range(20))
def test_the_parameters_of_a_search_give_the_model_back(seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    angles = rng.choice([0, 90, -90, *rng.uniform(-180, 180, 3)], 2 * d - 3)
    model = sb.Matern(1.3, 4, 1, 0.2, ratios=rng.uniform(0.1, 3, d - 1), angles=angles)
    again, points = model_at(parameters_of(model, d)), rng.normal(size=(6, d))
    assert_close(again(distances(again, points, points)), model(distances(model, points, points)))
