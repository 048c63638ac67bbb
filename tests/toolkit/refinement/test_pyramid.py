"""Refinement from coarse to fine, on rows so dense that noise swamps their innovations."""

from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.stats import ortho_group

import spbss_ext as sb
from spbss_ext._points.survey import Survey
from spbss_toolkit.fields.vecchia import Ordering
from spbss_toolkit.refinement import pyramid
from spbss_toolkit.refinement.levels import Blocks, Level
from support import assert_close, lattice, real_data, scene, waves
from toolkit.refinement.fields import MIXING, gaussian, mixing_of, volatile, with_noise


@cache
def dense(seed, n=16_384, side=181):
    rng = np.random.default_rng(seed)
    coords, mixing = rng.uniform(0, side, (n, 2)), mixing_of(3, 7, rng)
    models = [sb.Matern(1.5, scale) for scale in (12, 7, 4)]
    X = sb.simulate(coords, models, mixing=mixing, random_state=seed)
    return coords, with_noise(X, rng), mixing


def error(coords, X, mixing):
    return sb.mdi(sb.jd_sbss(coords, X, refine=True).unmixing, mixing)


@pytest.fixture
def without_means(monkeypatch):
    return lambda: monkeypatch.setattr(pyramid, "_needs_means", lambda fit: False)


@pytest.mark.filterwarnings("ignore::spbss_ext.SBSSWarning")
def test_means_avoid_the_false_maximum_and_more_rows_do_no_harm(without_means):
    worlds = [dense(seed) for seed in range(4)]
    many = np.mean([error(*world) for world in worlds])
    few = np.mean([error(coords[:4000], X[:4000], mixing) for coords, X, mixing in worlds])
    without_means()
    assert many < min(0.25, few + 0.03, np.mean([error(*world) for world in worlds]) / 2)


def test_the_result_is_at_full_resolution_whatever_the_order_and_the_units():
    coords, X, _ = dense(0)
    hot = np.arange(50, len(X), 400)
    X = X + 30 * X.std(axis=0) * np.isin(np.arange(len(X)), hot)[:, None] * [1, 0, 0]
    fit = sb.jd_sbss(coords, X, refine=True)
    assert fit._options["depth"] > 0 and fit.outliers[hot].all() and fit.outliers.sum() < 50
    assert_close(fit.sources[~fit.outliers].std(axis=0), np.ones(3))
    assert sb.mdi(fit.unmixing, dense(0)[2]) < 0.25
    order = np.random.default_rng(0).permutation(len(X))
    other = sb.jd_sbss(1000 * coords[order], X[order] * [1, 100, 0.1], refine=True)
    assert_close(np.abs(other.sources), np.abs(fit.sources[order]), 1e-4)


def test_one_row_more_changes_the_fit_within_its_errors():
    coords, X, _ = dense(1)
    fit, other = (sb.jd_sbss(coords[:n], X[:n], refine=True) for n in (len(X), len(X) - 1))
    assert sb.mdi(other.unmixing, fit.mixing) < 0.15


def test_the_standard_errors_are_those_of_the_means():
    """The rows themselves promise a precision that only their noise gives."""
    scores = []
    for coords, X, mixing in map(dense, range(3)):
        fit = sb.jd_sbss(coords, X, refine=True)
        gains = fit.unmixing @ mixing
        order = linear_sum_assignment(np.abs(gains.T), maximize=True)[1]
        truth = np.linalg.inv(mixing) * np.sign(gains[order].diagonal())[:, None]
        truth /= np.std(X @ truth.T, axis=0)[:, None]
        scores.append((fit.unmixing[order] - truth) / sb.standard_errors(fit, coords)[order])
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.7


def test_fields_that_noise_leaves_undecided_get_a_warning():
    rng = np.random.default_rng(0)
    coords, models = rng.uniform(0, 60, (6000, 2)), [sb.Matern(1.5, 9), sb.Matern(1.5, 8)]
    X = sb.simulate(coords, models, mixing=mixing_of(2, 7, rng), random_state=0)
    with pytest.warns(sb.DataWarning, match="noise hides the differences"):
        sb.jd_sbss(coords, with_noise(X, rng), refine=True)


@pytest.mark.parametrize("heavy", [False, True])
def test_rows_without_noise_are_refined_as_they_are(heavy, without_means):
    coords, Z = gaussian(4000)
    X = (volatile(coords) if heavy else Z) @ MIXING.T
    fit = sb.jd_sbss(coords, X, refine=True)
    without_means()
    assert (fit.unmixing == sb.jd_sbss(coords, X, refine=True).unmixing).all()


def test_rows_that_rule_noise_out_need_no_means(monkeypatch):
    coords = waves(6000)[0]
    models = [sb.Matern(k, r, 1, (r - 1) / 20) for r in (1, 3) for k in (0.25, 0.5, 1, 1.5, 2)]
    X = sb.simulate(coords, models, random_state=0)
    monkeypatch.setattr(pyramid, "_downwards", None)
    assert error(coords, X, np.eye(10)) ** 2 < 0.02


@pytest.mark.slow
def test_means_that_lose_the_short_ranges_do_not_overrule_a_good_fit(monkeypatch):
    rng = np.random.default_rng(3)
    coords, mixing = rng.uniform(0, 200, (40_000, 2)), mixing_of(4, 3, rng)
    parameters = [(1, 1.7, 1, 0.03), (1, 5.3, 1, 0.3), (0.3, 4, 1, 0.1), (0.5, 2.7, 1, 0.3)]
    models = [sb.Matern(*each) for each in parameters]
    X = with_noise(sb.simulate(coords, models, mixing=mixing, random_state=3), rng)
    found = error(coords, X, mixing) ** 2
    monkeypatch.setattr(pyramid, "NEAR_START", 0)
    assert found < min(0.01, error(coords, X, mixing) ** 2 / 5)


@pytest.mark.slow
def test_smooth_images_do_not_lead_to_the_axes_of_the_noise(without_means):
    from sklearn.datasets import load_sample_images

    rng = np.random.default_rng(0)
    images = [
        gaussian_filter(each.mean(axis=2), 3)[::2, ::2] for each in load_sample_images().images
    ]
    Z = np.column_stack(
        [each[60:150, left : left + 90].ravel() for each in images for left in (40, 160)]
    )
    mixing = mixing_of(4, 3, rng)
    world = lattice(90, 90), with_noise(Z / Z.std(axis=0) @ mixing.T, rng), mixing
    found = error(*world) ** 2
    without_means()
    assert found < min(0.03, error(*world) ** 2 / 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spbss_ext.ConvergenceWarning")
def test_rough_images_under_an_ill_conditioned_mixing(without_means):
    """The axis of their noise is fitted by a model with a tiny shape, and no nugget."""
    Z = np.column_stack(
        [each[:120, :120].ravel() for each in np.load(real_data("real_fields.npz")).values()]
    )
    worlds = []
    for rng in map(np.random.default_rng, range(4)):
        mixing = mixing_of(4, 5.5, rng)
        worlds.append((lattice(120, 120), with_noise(Z / Z.std(axis=0) @ mixing.T, rng), mixing))
    assert max(error(*world) for world in worlds) ** 2 < 0.03
    without_means()
    assert max(error(*world) for world in worlds) ** 2 > 0.1


def test_means_stay_within_groups():
    coords, X = waves(403)
    groups = np.arange(403) % 3
    ordering = Ordering(Survey.of(coords, X, groups=groups).layout)
    level = Level(ordering, np.c_[groups, coords][ordering.rows]).coarser()
    sites = level.ordering.sites
    assert 90 <= level.n <= 100
    assert_close(level.values, np.c_[sites.groups, sites.points][level.ordering.rows])


def test_no_mean_straddles_a_gap_in_the_sampling():
    """Islands of 50 sites cannot be cut into fours."""
    island = np.arange(1000) // 50
    points = np.random.default_rng(0).random((1000, 2)) + 20 * np.c_[np.divmod(island, 5)]
    blocks = Blocks.of(points, 1)
    assert blocks.whole.sum() > 200
    assert (blocks.means(island[:, None] ** 2) == blocks.means(island[:, None]) ** 2).all()


@pytest.mark.slow
def test_a_slightly_noisy_scene_is_refined_no_worse_than_a_subset_of_it():
    mixing = np.array([[1, 0.5, 0.2], [0.8, -0.6, 0.3], [0.5, 0.4, -0.7]])
    squares, errors = (2 * np.pi * np.fft.fftfreq(768)) ** 2, []
    spectra = [  # of Matérn fields
        (scale**-2 + squares + squares[:, None]) ** (-(shape + 1) / 2)
        for scale, shape in ((30, 1.5), (15, 0.5), (20, 1))
    ]
    for rng in map(np.random.default_rng, range(4)):
        Z = np.fft.ifft2(np.fft.fft2(rng.normal(size=(3, 768, 768))) * spectra).real.T
        Z[..., 2] = np.tanh(2 * Z[..., 2] / Z[..., 2].std())
        cube = Z / Z.std(axis=(0, 1)) @ mixing.T + 0.02 * rng.normal(size=Z.shape)
        fits = (sb.jd_sbss_grid(each, refine=True) for each in (cube, cube[::12, ::12]))
        errors.append([sb.mdi(fit.unmixing, mixing) for fit in fits])
    whole, subset = np.mean(errors, axis=0)
    assert whole < subset


def test_the_last_bits_of_principal_components_do_not_decide():
    """They do decide the axes of the whitening, on which no step may depend."""
    cube, options = scene(30, 25, p=7), {"refine": True, "pca": 4, "n_components": 2}
    noises = 2e-16 * np.random.default_rng(0).normal(size=(6, *cube.shape))
    first, *others = (sb.jd_sbss_grid(cube * (1 + e), "rings:0,1,2,3", **options) for e in noises)
    for other in others:
        assert_close(other.sources, first.sources, 1e-6)


@pytest.mark.filterwarnings("ignore:noise hides")
def test_a_few_means_that_cannot_tell_the_fields_apart_leave_the_rows_their_fit():
    coords = np.random.default_rng(0).uniform(0, 1000**0.5, (1000, 2))
    models = [sb.Matern(2, 1.5, 0.8, 0.2), sb.Matern(1, 1, 0.7, 0.3), sb.Matern(0.5, 1, 0.5, 0.5)]
    Z, rng = sb.simulate(coords, models * 20, random_state=0)[:, 39:42], np.random.default_rng(13)
    left, right = ortho_group.rvs(3, random_state=rng), ortho_group.rvs(3, random_state=rng)
    mixing = left * [1, 2, 3] @ right
    for count in (2, 20):  # of wrong cells; with the second, the 245 means have an error of 0.64
        X = Z @ mixing.T
        rows, columns = rng.choice(1000, count, replace=False), rng.integers(3, size=count)
        X[rows, columns] += 10 * X.std(axis=0)[columns] * rng.choice([-1, 1], count)
        assert error(coords, X, mixing) < 0.25
