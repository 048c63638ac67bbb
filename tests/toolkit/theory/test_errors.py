"""Standard errors of a fitted unmixing matrix."""

import numpy as np
import pytest

import spbss_ext as sb
from designs import diamond
from toolkit.theory.models import MODELS


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scatter": "normalized"},
        {"scatter": "difference", "whitening": "ring:0:1"},
        {"refine": True},
    ],
)
def test_standard_errors_match_the_standard_deviation_of_replicates(options):
    coords = diamond(18)
    Z = sb.simulate(coords, [MODELS[0], MODELS[2]] * 40, random_state=2).reshape(-1, 40, 2)
    fits = [sb.jd_sbss(coords, Z[:, i], "rings:1,2,3", **options) for i in range(40)]
    ordered = [fit.unmixing[np.argsort(np.abs(fit.unmixing).argmax(axis=1))] for fit in fits]
    errors = [
        sb.standard_errors(fit, coords)[np.argsort(np.abs(fit.unmixing).argmax(axis=1))]
        for fit in fits[:5]
    ]
    np.testing.assert_allclose(np.median(errors, axis=0), np.std(ordered, axis=0), rtol=0.4)
