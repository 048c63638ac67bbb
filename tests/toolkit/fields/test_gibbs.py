import numpy as np

from spbss_ext._base.runtime import Runtime
from spbss_ext._points.sites import Sites
from spbss_toolkit.fields.gibbs import GibbsSampler
from spbss_toolkit.fields.vecchia import Ordering
from support import assert_close
from toolkit.fields.cases.gapped import STRETCHED, A, dense_covariance, survey


def test_the_sampler_agrees_with_rejection_from_the_dense_conditional_distribution():
    coords, _, values = survey(12, STRETCHED)
    ordering, rng = Ordering(Sites.of(coords, "euclidean", Runtime(1))), np.random.default_rng(0)
    values = (values - values.mean(axis=0))[ordering.rows]
    cells = np.zeros((12, 3), bool)
    cells[[2, 2, 5, 9], [0, 1, 0, 2]] = True
    bounds = values[cells][:, None] + [
        [-np.inf, 0.1],
        [-0.2, np.inf],
        [-0.5, 0.4],
        [-np.inf, np.inf],
    ]

    free = cells.ravel()
    precision = np.linalg.inv(dense_covariance(A, STRETCHED, ordering.points, ordering.points))
    covariance = np.linalg.inv(precision[np.ix_(free, free)])
    mean = -covariance @ precision[np.ix_(free, ~free)] @ values[~cells]
    exact = rng.multivariate_normal(mean, covariance, 400_000)
    exact = exact[((bounds[:, 0] < exact) & (exact < bounds[:, 1])).all(axis=1)]

    sampler, states = GibbsSampler(ordering.conditioning(11), np.linalg.inv(A), STRETCHED), [values]
    for _ in range(6000):
        states.append(sampler.run(states[-1], cells, bounds, 10, rng))
    drawn = np.array(states)[:, cells]
    assert (states[-1][~cells] == values[~cells]).all()
    assert np.abs((drawn.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)).max() < 0.05
    assert_close(np.cov(drawn.T), np.cov(exact.T), 0.06)
