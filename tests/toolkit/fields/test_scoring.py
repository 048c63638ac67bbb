import numpy as np
import pytest

from spbss_toolkit.fields.scoring import Trials, maximise
from support import assert_close

BOUNDS = np.array([[-5, -5, np.log(1e-9)], [5, 5, 5]])


@pytest.mark.parametrize("nugget", [0.002, 0.1, 0.6, 0])
def test_a_problem_that_is_linear_in_the_nugget_takes_few_steps(nugget):
    rng, calls = np.random.default_rng(0), []
    design = 10 * rng.normal(size=(500, 3))
    errors = rng.normal(size=500)
    errors -= design @ np.linalg.lstsq(design, errors, rcond=None)[0]  # so the truth fits best
    truth = np.array([0.3, -0.2, nugget])

    def evaluate(_, thetas):
        calls.append(thetas)
        values = np.concatenate([thetas[..., :2], np.exp(thetas[..., 2:])], axis=-1)
        residuals = errors + (values - truth) @ design.T
        return Trials(residuals, np.zeros_like(residuals), np.ones(thetas.shape[:2]))

    ((*others, logarithm),), _ = maximise(evaluate, np.array([[0, 0, np.log(0.3)]]), BOUNDS, 0.003)
    assert_close(np.array([*others, np.exp(logarithm)]), truth, 1e-3)
    assert len(calls) <= 4
