"""The limiting distributions, and the traces from which they follow."""

import numpy as np
import pytest

import spbss_ext as sb
from designs import diamond
from spbss_ext import reference
from support import assert_close, waves
from toolkit.theory.models import MIXING, MODELS


@pytest.mark.parametrize("mixing", [None, MIXING])
@pytest.mark.parametrize("kernels", ["ring:0.5:2", ["ball:1", "gauss:2", "ring:1:3:azimuth=20"]])
def test_asymptotics_equals_appendix_a(kernels, mixing, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.theory.traces.TILE", 16)
    coords, models = waves(40)[0], [sb.Matern(6, 0.5), sb.Matern(1, 1, 2, 1), MODELS[2]]
    ours, literal = (
        f(coords, models, kernels, mixing=mixing) for f in (sb.asymptotics, reference.asymptotics)
    )
    for name in vars(literal):
        assert_close(getattr(ours, name), getattr(literal, name))


def test_the_limits_on_the_diamond_grid():
    kernels = [sb.Ball(1), sb.Ball(3), sb.Ball(5), sb.Ring(2, 3, closed=True)]
    theory = sb.asymptotics(diamond(30), MODELS, kernels)
    limits = [theory.subset(chosen).expected_mdi for chosen in ([0], [3], [0, 1, 2])]
    np.testing.assert_allclose(limits, [31.095842, 128.905416, 174.716095], atol=1e-6)


def test_inseparable_sources_are_named():
    theory = sb.asymptotics(diamond(4), [MODELS[0], MODELS[1], sb.Matern(2, 1, 5)], "rings:0,1,2")
    assert (theory.identifiable, theory.inseparable, theory.expected_mdi) == (
        False,
        ((0, 2),),
        np.inf,
    )
    with pytest.raises(ValueError, match=r"\(0, 2\)"):
        _ = theory.unmixing_covariance


def test_asymptotics_refuses_what_would_not_fit_in_memory():
    with pytest.raises(ValueError, match="window"):
        sb.asymptotics(np.arange(100_000), MODELS, "ball:1")
