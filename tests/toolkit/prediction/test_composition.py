import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close
from toolkit.fields.cases.skewed import AT, COORDS, MODELS, SITES, X


def test_parts_without_a_constant_sum_keep_their_units():
    logs = sb.simulate(SITES, [*MODELS, sb.Matern(1, 3, 0.9, 0.1)], random_state=1)
    parts = np.exp(0.3 * logs @ [[1, 0, 1], [0, 1, -1], [2, 2, 2]] + [3, 4, 6])
    field, truth = sb.fit_field(COORDS, parts[:400], transform="ilr"), parts[400:]
    found, plain = field.predict(AT), sb.fit_field(COORDS, parts[:400], transform="log").predict(AT)
    assert np.std(np.log(found.mean / truth)) < 1.05 * np.std(np.log(plain.mean / truth))
    assert 0.87 < np.mean((found.quantile(0.05) < truth) & (truth < found.quantile(0.95))) < 0.93
    drawn = field.simulate(AT[:5], 3000, random_state=0)
    assert_close(np.log(drawn).std(axis=0), (found.std / found.mean)[:5], 0.07)
    given = sb.fit_field(COORDS, parts[:400], separation=field.separation).predict(AT)
    assert_close(given.mean, found.mean, 1e-5)


@pytest.mark.parametrize("digits", [12, 1])
def test_no_quantile_of_a_part_exceeds_the_whole(digits):
    parts = np.round(100 * np.c_[20 * X[:, 0], np.full(400, 5)] / (20 * X[:, :1] + 5), digits) + 0.1
    parts[:, 1] += 0.1 * (digits == 1) * (np.arange(400) % 2)
    found = sb.fit_field(COORDS, parts, transform="ilr").predict(AT)
    assert found.quantile(0.999).max() <= parts.sum(axis=1).max()
