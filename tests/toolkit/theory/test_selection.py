"""The choice of kernels by their limiting error."""

import numpy as np
import pytest

import spbss_ext as sb
from designs import diamond
from support import waves
from toolkit.theory.models import MIXING, MODELS


@pytest.mark.slow
@pytest.mark.parametrize("radius", [20, 60], ids=["whole", "windows"])
def test_selection_and_standard_errors_follow_the_true_theory(radius):
    coords, candidates = diamond(radius), ["ball:5", "ball:1", "ring:30.1:30.11", "rings:2,3,4"]
    X = sb.simulate(coords, MODELS, mixing=MIXING, random_state=0)
    chosen = sb.select_kernels(coords, X, candidates)
    theory = sb.asymptotics(diamond(20), MODELS, "ball:1", mixing=MIXING)
    assert chosen.kernels == (sb.Ball(1),)
    assert chosen.scores[1] == pytest.approx(theory.expected_mdi, rel=0.4)
    expected = np.sqrt(theory.unmixing_covariance.diagonal()[:9] / len(X)).reshape(3, 3)
    errors = sb.standard_errors(sb.jd_sbss(coords, X, chosen.kernels), coords)
    np.testing.assert_allclose(errors, expected, rtol=0.5)


def test_default_candidates_prefer_short_kernels_for_short_ranges():
    coords = waves(700)[0]
    chosen = sb.select_kernels(coords, sb.simulate(coords, MODELS, random_state=0))
    assert len(chosen.scores) == len(chosen.candidates) > 10
    assert chosen.scores.min() < chosen.scores[-1]  # the last is "auto"
