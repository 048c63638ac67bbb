"""Refinement allows for noise that was added after the mixing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import spbss_ext as sb
from spbss_ext._survey import Survey
from spbss_toolkit.fields.vecchia import Ordering
from spbss_toolkit.refinement.adaptive import SourceModel, gaussian_source_models
from spbss_toolkit.refinement.block_means import block_means
from spbss_toolkit.refinement.distributions import GAUSSIAN, Distribution, Student
from spbss_toolkit.refinement.filters import FilterModel, Patch
from spbss_toolkit.refinement.gaussian import GaussianRounds
from spbss_toolkit.refinement.newton import newton_step
from spbss_toolkit.refinement.noise import NoiseEquations
from spbss_toolkit.refinement.search import LikelihoodSearch
from support import assert_close, lattice, waves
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
    choices = gaussian_source_models(GaussianRounds(ordering, Z).fit(np.eye(3)))
    assert NoiseEquations.at(Patch.sample(ordering, 1500), choices, Z).width == 0


@pytest.mark.slow
def test_smooth_images_do_not_lead_to_the_axes_of_the_noise(monkeypatch):
    from sklearn.datasets import load_sample_images

    rng = np.random.default_rng(0)
    images = [
        gaussian_filter(each.mean(axis=2), 3)[::2, ::2] for each in load_sample_images().images
    ]
    Z = np.column_stack(
        [each[60:150, left : left + 90].ravel() for each in images for left in (40, 160)]
    )
    mixing = (
        np.linalg.qr(rng.normal(size=(4, 4)))[0]
        * [1, 1.5, 2, 3]
        @ np.linalg.qr(rng.normal(size=(4, 4)))[0]
    )
    X = Z / Z.std(axis=0) @ mixing.T
    X += 0.2 * X.std(axis=0) * rng.normal(size=X.shape)
    error = sb.mdi(sb.jd_sbss(lattice(90, 90), X, refine=True).unmixing, mixing) ** 2
    monkeypatch.setattr("spbss_toolkit.refinement.search.is_swamped", lambda *_: False)
    without = sb.mdi(sb.jd_sbss(lattice(90, 90), X, refine=True).unmixing, mixing) ** 2
    assert error < min(0.03, without / 3)


def test_block_means_stay_within_groups():
    coords, X = waves(403)
    groups = np.arange(403) % 3
    ordering = Ordering(Survey.of(coords, X, groups=groups).layout)
    coarse, means = block_means(ordering, np.c_[groups, coords][ordering.rows])
    assert 98 <= len(means) <= 100
    assert_close(means, np.c_[coarse.sites.groups, coarse.sites.points][coarse.rows])


@pytest.mark.parametrize("angle", [0, 0.3])
def test_block_means_of_a_sample_disagree_only_with_a_wrong_unmixing(angle):
    coords = waves(9000)[0]
    Z = sb.simulate(coords, [sb.Matern(2, 3, 1, 0.1), sb.Matern(1, 1, 1, 0.1)], random_state=0)
    search = LikelihoodSearch(*ordered(coords, Z), np.eye(2)[None])
    B = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    assert search._block_means_disagree(B, adapt=True) == (angle > 0)
