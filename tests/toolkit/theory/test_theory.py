import numpy as np
import pytest

import spbss_ext as sb
from designs import diamond
from spbss_ext import reference
from support import assert_close, waves

MODELS = [sb.Matern(2, 1), sb.Matern(1, 1), sb.Matern(0.25, 1)]
MIXING = np.array([[1, 0.5, -2], [0.3, 2, 1], [-1, 1, 0.7]])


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
    found = [theory.subset(chosen).expected_mdi for chosen in ([0], [3], [0, 1, 2])]
    np.testing.assert_allclose(found, [31.095842, 128.905416, 174.716095], atol=1e-6)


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
def test_standard_errors_match_the_spread_of_replicates(options):
    coords = diamond(18)
    Z = sb.simulate(coords, [MODELS[0], MODELS[2]] * 40, random_state=2).reshape(-1, 40, 2)
    fits = [sb.jd_sbss(coords, Z[:, i], "rings:1,2,3", **options) for i in range(40)]
    ordered = [fit.unmixing[np.argsort(np.abs(fit.unmixing).argmax(axis=1))] for fit in fits]
    errors = [
        sb.standard_errors(fit, coords)[np.argsort(np.abs(fit.unmixing).argmax(axis=1))]
        for fit in fits[:5]
    ]
    np.testing.assert_allclose(np.median(errors, axis=0), np.std(ordered, axis=0), rtol=0.4)
