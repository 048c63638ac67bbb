"""Refinement allows for noise that was added after the mixing."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import spbss_ext as sb
from spbss_toolkit.refinement.adaptive import SourceModel, gaussian_source_models
from spbss_toolkit.refinement.distributions import GAUSSIAN, Distribution, Student
from spbss_toolkit.refinement.filters import FilterModel, Patch
from spbss_toolkit.refinement.gaussian import Models
from spbss_toolkit.refinement.measurement_noise import NoiseEquations, solve_with_noise
from spbss_toolkit.refinement.newton import Solution, newton_step
from spbss_toolkit.refinement.whitened_rows import WhitenedRows
from support import assert_close, waves
from toolkit.refinement.fields import MIXING, gaussian, ordered

# The first source is so smooth that its innovations are mostly noise.
MODELS = [sb.Matern(2, 1.5, 0.96, 0.04), sb.Matern(0.5, 1.5, 0.9, 0.1)]
NOISE = np.array([[0.04, 0.055], [0.055, 0.1]])


def noisy(coords, seed):
    clean = sb.simulate(coords, [replace(model, nugget=0) for model in MODELS], random_state=seed)
    noise = np.random.default_rng(seed).multivariate_normal([0, 0], NOISE, len(coords))
    return clean + noise


@pytest.mark.parametrize(("laws", "tol"), [(None, 1e-5), ([(8, 0.5), (4, 0.85)], 0.005)])
def test_the_three_equations_equal_the_reference(laws, tol):
    """The core holds a source's overall scale fixed in H, which differs by a term in 1 / n."""
    coords = waves(250)[0]
    ordering, Z = ordered(coords, noisy(coords, 0))
    expected = sb.reference.refine(ordering.points, Z, MODELS, laws=laws, noise=True)
    plain = sb.reference.refine(ordering.points, Z, MODELS, laws=laws)
    assert np.abs(expected - plain).max() > 0.03

    patch, B = Patch.sample(ordering, 250), expected
    densities = [
        Distribution(Student(dof) if dof < 99 else GAUSSIAN, share)
        for dof, share in laws or [(np.inf, 0)] * 2
    ]
    choices = [
        SourceModel(FilterModel(m, False), d) for m, d in zip(MODELS, densities, strict=True)
    ]
    for _ in range(30):  # with exact traces, and without shrinkage
        equations = NoiseEquations.at(
            patch, choices, Z @ B.T, width=1e12, probes=np.sqrt(250) * np.eye(250)
        )
        residuals = equations.sums - equations.bias()
        B = (
            B
            + newton_step(residuals / 250, equations.curvature / 250, np.ones((2, 2), bool), 250)
            @ B
        )
    assert_close(B / B.diagonal()[:, None], expected, tol)


def test_the_estimate_of_the_noise_is_unbiased_and_its_variance_is_right():
    coords, estimates, variances = waves(1500)[0], [], []
    choices = gaussian_source_models(MODELS)
    for seed in range(30):
        ordering, Z = ordered(coords, noisy(coords, seed))
        patch = Patch.sample(ordering, 1500)
        equations = NoiseEquations.at(patch, choices, Z)
        estimates.append(equations.estimates[0, 1])
        variances.append(equations.variances[0, 1])
    assert abs(np.mean(estimates) - NOISE[0, 1]) < 3 * np.std(estimates) / np.sqrt(30)
    assert 0.4 < np.var(estimates) / np.mean(variances) < 1.6


@pytest.mark.parametrize("n", [6000, 40_000])
def test_the_bias_goes_and_the_standard_errors_allow_for_that(n, monkeypatch):
    coords = waves(n)[0]
    X = noisy(coords, 1)
    biased, fit = (sb.jd_sbss(coords, X, refine=mode) for mode in ("gaussian", True))
    assert (
        fit.converged and sb.mdi(fit.unmixing, np.eye(2)) < sb.mdi(biased.unmixing, np.eye(2)) / 3
    )
    if n < 10_000:
        errors = sb.standard_errors(fit, coords)
        assert (np.abs(fit.unmixing - np.eye(2)) < 3 * errors).all()
        monkeypatch.setattr(NoiseEquations, "added_variances", lambda *_: 0)
        assert errors[0, 1] > 1.1 * sb.standard_errors(fit, coords)[0, 1]


def test_clean_fields_and_one_shared_extreme_show_no_noise():
    coords, Z = gaussian(1500)
    assert_close(
        sb.jd_sbss(coords, Z @ MIXING.T, refine=True).unmixing,
        sb.jd_sbss(coords, Z @ MIXING.T, refine="gaussian").unmixing,
    )
    Z[700] += 8
    ordering, Z = ordered(coords, Z)
    choices = gaussian_source_models(Models.of(WhitenedRows(ordering, Z), np.eye(3)).each)
    assert NoiseEquations.at(Patch.sample(ordering, 1500), choices, Z).width == 0


def equations_of(seed, share, n=500):
    """Return those of the true sources, with a share of the noise's covariance."""
    coords, noise = waves(n)[0], np.where(np.eye(2), NOISE, share * NOISE)
    X = sb.simulate(coords, [replace(model, nugget=0) for model in MODELS], random_state=seed)
    ordering, Z = ordered(
        coords, X + np.random.default_rng(seed).multivariate_normal([0, 0], noise, n)
    )
    return NoiseEquations.at(Patch.sample(ordering, n), gaussian_source_models(MODELS), Z)


def test_noise_too_weak_to_be_seen_is_left_alone_but_adds_to_the_errors():
    unseen = [each for each in (equations_of(s, 0.3) for s in range(20)) if each.evidence < 2]
    assert any(each.evidence > 0 for each in unseen) and not any(each.width for each in unseen)
    added = np.mean([each.added_variances(np.array([0.8, 0.3]))[1, 0] for each in unseen])
    squared_bias = np.mean([(each.coefficients[1, 0] * 0.3 * NOISE[0, 1]) ** 2 for each in unseen])
    assert squared_bias < added < squared_bias / 0.3**2  # that of the whole covariance


def test_a_width_that_alternates_is_held(monkeypatch):
    coords, widths = waves(1500)[0], itertools.cycle([(0.002, 9), (0.5, 9)])
    ordering, Z = ordered(coords, noisy(coords, 0))
    patch, choices = Patch.sample(ordering, 1500), gaussian_source_models(MODELS)
    start = Solution(np.eye(2), np.ones((2, 2), bool))
    expected = solve_with_noise(patch, choices, Z, start, start.B, width=0.5).B
    monkeypatch.setattr(
        "spbss_toolkit.refinement.measurement_noise._prior_width", lambda *_: next(widths)
    )
    assert_close(solve_with_noise(patch, choices, Z, start, start.B).B, expected, 0.01)
