"""stability, for every estimator and every form of input."""

import dataclasses
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

import spbss_ext as sb
from spbss_toolkit.fields.neighbors import compact_parts
from support import assert_close, lattice, moss, waves

# The first field stands apart, and the other two are alike.
MODELS = [sb.Matern(2, 1), sb.Matern(0.25, 1), sb.Matern(0.25, 1)]
MIXING = np.array([[1, 0.5, -2], [0.3, 2, 1], [-1, 1, 0.7]])
COORDS, RINGS = waves(2000)[0], "rings:0,1,2"
X = sb.simulate(COORDS, MODELS, mixing=MIXING, random_state=1)
FIT = sb.jd_sbss(COORDS, X, RINGS)
ROWS = np.arange(2000)


def assert_finds_the_tie(held):
    assert held.scores[0] > 0.95 and held.subspaces == ((1, 2),), held.summary()


def test_the_scores_are_those_of_reference_fits_to_the_halves():
    coords, values = COORDS[COORDS.max(axis=1) < 28], X[COORDS.max(axis=1) < 28, :]
    fit = sb.jd_sbss(coords, values, RINGS)
    first = (np.random.default_rng(5).permutation(16) < 8)[compact_parts(coords, 16)]
    halves = (sb.reference.jd_sbss(coords[rows], values[rows], RINGS) for rows in (first, ~first))
    leading = [fit.sources[:, 0], *(values @ half.unmixing[0] for half in halves)]
    held = sb.stability(fit, coords, values, n_splits=1, random_state=5)
    assert held.scores[0] == pytest.approx(np.abs(np.corrcoef(leading)).min(), abs=1e-6)


def test_a_tied_pair_is_seldom_called_stable_and_a_distinct_source_always():
    draws = np.hsplit(sb.simulate(COORDS, MODELS * 40, random_state=2), 40)
    stable = [sb.stability(sb.jd_sbss(COORDS, Z, RINGS), COORDS, Z).scores > 0.9 for Z in draws]
    first, *tied = np.mean(stable, axis=0)
    assert first == 1 and max(tied) < 0.25


def test_it_repeats_prints_and_pickles():
    held = sb.stability(FIT, COORDS, X)
    assert_finds_the_tie(held)
    assert np.array_equal(held.scores, sb.stability(FIT, COORDS, X, n_threads=1).scores)
    assert (held.n_samples, held.n_splits) == (2000, 10)
    text = " ".join(pickle.loads(pickle.dumps(held)).summary().split())
    assert text.startswith("1 of the 3 components is stable: IC1.")
    assert "not stable alone, but together with IC3" in text and "Try refine=True" in text


NEAR = KDTree(COORDS).sparse_distance_matrix(KDTree(COORDS), 1.5).tocsr().sign()
CASES = {
    "refined": (X, partial(sb.jd_sbss, kernels=RINGS, refine=True), {}),
    "differences": (
        X,
        partial(sb.jd_sbss, kernels="ring:1:2", scatter="difference", whitening="ball:6"),
        {},
    ),
    "log": (np.exp(X), partial(sb.jd_sbss, kernels=RINGS, transform="log"), {}),
    "ilr": (
        sb.compositions.ilr_inverse(X),
        partial(sb.jd_sbss, kernels=RINGS, transform="ilr"),
        {},
    ),
    "sparse": (sparse.csr_array(np.c_[X, X]), partial(sb.jd_sbss, kernels=RINGS, pca=3), {}),
    "frame": (pd.DataFrame(X, columns=[*"abc"]), partial(sb.jd_sbss, kernels=RINGS, pca=3), {}),
    "weights": (X, partial(sb.jd_sbss, kernels=sb.Weights(NEAR)), {}),
    "gaps": (
        np.where(ROWS[:, None] % 50, X, np.nan),
        partial(sb.jd_sbss, kernels=RINGS, nan_policy="omit"),
        {},
    ),
    "groups": (X, partial(sb.jd_sbss, kernels=RINGS), {"groups": COORDS[:, 0] > 20}),
    "time": (X, partial(sb.jd_sbss, kernels="rings:0,1,2:lag=0"), {"time": COORDS[:, 0] // 20}),
    "robust": (
        sb.outliers.plant_global(X, 0.03, distance=50, random_state=0)[0],
        partial(sb.robust_sbss, kernels=RINGS, radial="sign"),
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_every_estimator_is_refitted_as_it_was(case, tmp_path):
    values, estimator, parts = CASES[case]
    estimator(COORDS, values, **parts).save(tmp_path / "fit.npz")
    held = sb.stability(sb.load(tmp_path / "fit.npz"), COORDS, values, **parts)
    assert held.scores[0] > 0.95 and held.scores[1:].max() < held.scores[0]
    assert held.subspaces == (((1, 2),) if held.scores[1:].max() <= 0.9 else ())


@pytest.mark.parametrize("variant", ["sd", "jd", "sjd"])
def test_blocks_as_counts_or_labels(variant):
    values = np.random.default_rng(0).normal(size=(2000, 3))
    values[:, 0] *= np.where(
        east := COORDS[:, 0] > np.mean([COORDS[:, 0].min(), COORDS[:, 0].max()]), 4, 1
    )
    by_counts, by_labels = (
        sb.nonstationary_sbss(COORDS, values, b, variant=variant) for b in ((2, 1), east)
    )
    held = sb.stability(by_counts, COORDS, values)
    assert held.scores[np.abs(by_counts.loadings[0]).argmax()] > 0.95
    assert_close(sb.stability(by_labels, COORDS, values, blocks=east).scores, held.scores)
    with pytest.raises(ValueError, match="pass the same blocks="):
        sb.stability(by_labels, COORDS, values)


def test_a_few_of_many_components_and_a_fit_with_gaps():
    rng = np.random.default_rng(0)
    wide = X @ rng.normal(size=(3, 70)) + rng.normal(size=(2000, 70))
    held = sb.stability(sb.jd_sbss(COORDS, wide, RINGS, n_components=3), COORDS, wide)
    assert held.scores.shape == (3,) and held.scores[0] > 0.9 and held.n_splits == 3
    coords, values = waves(300, 2)
    values[::4, 1] = np.nan
    fit = sb.fit_field(coords, values, nan_policy="partial", anisotropy=None).separation
    assert sb.stability(fit, coords, values, n_splits=1).scores.min() > 0.9


def test_a_raster_equals_its_pixels_and_large_data_are_sampled():
    pixels = lattice(90, 100)
    values = sb.simulate(pixels, MODELS, mixing=MIXING, random_state=0)
    cube, mask = values.reshape(90, 100, 3), (pixels.sum(axis=1) > 20).reshape(90, 100)
    fit = sb.jd_sbss_grid(cube, RINGS, mask=mask)
    held, used = sb.stability(fit, None, cube, mask=mask), mask.ravel()
    assert_close(held.scores, sb.stability(fit, pixels[used], values[used]).scores, 1e-6)

    labelled = xr.DataArray(np.moveaxis(cube, 2, 0), dims=["band", "y", "x"])
    samples = [
        sb.stability(sb.jd_sbss_grid(labelled, RINGS), None, labelled, max_samples=4000),
        sb.stability(sb.jd_sbss(pixels, values, RINGS), pixels, values, max_samples=4000),
    ]
    for held in samples:
        assert 3200 < held.n_samples < 4800 and held.scores[0] > 0.95
        assert f"a sample of {held.n_samples:,} of the 9,000" in held.summary()


def test_noise_is_never_stable_and_no_half_warns():
    values = np.random.default_rng(0).normal(size=(80, 12))
    held = sb.stability(sb.jd_sbss(COORDS[:80], values), COORDS[:80], values)
    assert held.scores.max() < 0.9 and held.subspaces == ()
    assert "Use fewer variables" in " ".join(held.summary().split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sb.stability(FIT, COORDS, X[::-1]), "does not give the sources"),
        (lambda: sb.stability(FIT, COORDS, X[:, :2]), "needs 3 columns"),
        (lambda: sb.stability(FIT, COORDS * 1000, X), "cannot be fitted.*no pair"),
        (lambda: sb.stability(FIT, COORDS, X, groups=ROWS % 2), "made without groups"),
        (lambda: sb.stability(sb.jd_sbss(COORDS, X, groups=ROWS % 2), COORDS, X), "same groups="),
        (lambda: sb.stability(FIT, COORDS, X, blocks=(2, 2)), "blocks does not go"),
        (lambda: sb.stability(FIT, COORDS, X, spacing=2), "spacing does not go"),
        (lambda: sb.stability(FIT, None, X), "must be .rows, cols, p."),
        (lambda: sb.stability(FIT, COORDS, X, n_splits=0), "n_splits must be"),
        (
            lambda: sb.stability(dataclasses.replace(FIT, method="robust_sbss"), COORDS, X),
            "fit again",
        ),
    ],
)
def test_what_cannot_be_assessed_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_no_component_of_the_default_moss_fit_is_stable():
    coords, values = moss()
    assert sb.stability(sb.jd_sbss(coords, values), coords, values).scores.max() < 0.9


def test_six_rows_get_the_usual_refusal():
    coords, values = waves(6, 3)
    with pytest.raises(ValueError, match="halves of the 6 rows cannot be fitted"):
        sb.stability(sb.jd_sbss(coords, values), coords, values)
