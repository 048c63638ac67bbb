"""n_components and pca, in every entry point."""

import functools
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import spbss_ext as sb
from spbss_ext import reference
from spbss_ext.sklearn import SBSS
from support import assert_close, assert_same_sources, lattice, real_data, scene, waves

RINGS = sb.rings([0, 1, 2, 3])
PIXELS = lattice(30, 25)


def among_noise(n=3000, p=90, coords=None):
    """Return sites, and four fields mixed with noise."""
    rng = np.random.default_rng(0)
    coords = waves(n)[0] if coords is None else coords
    models = [sb.Matern(1, r, 1, 0.05) for r in (6, 2.5, 1.2, 0.7)]
    Z = np.hstack(
        [sb.simulate(coords, models, random_state=0), rng.normal(size=(len(coords), p - 4))]
    )
    return coords, Z @ rng.normal(size=(p, p)) + 10


@functools.cache
def scattered_among_noise():
    return among_noise()


def counts(n=400, p=300):
    coords, X = waves(n, 6)
    rng = np.random.default_rng(1)
    return coords, rng.poisson(0.1 * np.exp(0.2 * X @ rng.normal(size=(6, p))).clip(max=50))


def on_points(function):
    return lambda X, **options: function(PIXELS, X, RINGS, **options)


def on_a_grid(function, wrap=np.asarray):
    return lambda X, **options: function(wrap(X.reshape(30, 25, -1)), RINGS, **options)


ENTRY_POINTS = {
    "points": on_points(sb.jd_sbss),
    "raster": on_a_grid(sb.jd_sbss_grid),
    "dask": lambda X, **o: sb.distributed.jd_sbss(
        da.from_array(PIXELS, 300), da.from_array(X, 300), RINGS, **o
    ),
    "dask raster": on_a_grid(sb.distributed.jd_sbss_grid, da.from_array),
    "field": lambda X, **o: sb.fit_field(PIXELS, X, RINGS, **o).separation,
}


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize(
    "options", [{"n_components": 2}, {"pca": 4}, {"pca": 4, "n_components": 3}]
)
def test_every_entry_point_equals_the_reference(entry, options):
    X = scene(30, 25, p=7).reshape(-1, 7)
    fit, expected = (
        ENTRY_POINTS[entry](X, **options),
        reference.jd_sbss(PIXELS, X, RINGS, **options),
    )
    for name in ("unmixing", "mixing", "mean", "diagonalized"):
        assert_close(getattr(fit, name), getattr(expected, name), 1e-7)
    assert_close(np.asarray(fit.sources).reshape(750, -1), expected.sources, 1e-7)
    assert_close(fit.transform(X), expected.sources, 1e-7)


@pytest.mark.parametrize(
    "estimator",
    [
        sb.jd_sbss,
        sb.robust_sbss,
        lambda *data, **o: sb.nonstationary_sbss(*data, (2, 2), **o),
        lambda *data, **o: sb.jd_sbss(*data, scatter="difference", whitening="ring:0:1", **o),
        lambda *data, **o: sb.jd_sbss(*data, refine=True, **o),
    ],
)
def test_few_variables_give_the_full_fit_cut_short_and_pca_that_of_the_scores(estimator):
    coords, X = waves(600, 6)
    full, few = estimator(coords, X), estimator(coords, X, n_components=2)
    assert_close(few.unmixing, full.unmixing[:2], 1e-13)
    assert_close(few.mixing, full.mixing[:, :2], 1e-13)
    assert_close(few.loadings, full.loadings[:, :2], 0.1 if full.refined else 1e-12)
    scores = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)[0][:, :3]
    assert_same_sources(
        estimator(coords, X, pca=3).sources, estimator(coords, scores).sources, 1e-4
    )


@pytest.mark.parametrize("kernels", [RINGS, "ring:0:1.5"])
@pytest.mark.parametrize("scatter", ["covariance", "normalized", "difference"])
def test_many_variables_give_the_leading_components_of_the_full_fit(kernels, scatter):
    coords, X = scattered_among_noise()
    options = {"scatter": scatter, "tol": 1e-7}
    full, few = (sb.jd_sbss(coords, X, kernels, n_components=q, **options) for q in (None, 4))
    assert np.mean(few.sources * full.sources[:, :4], axis=0).min() > 0.99
    assert_close(few.sources.T @ few.sources / len(X), np.eye(4), 1e-6)
    assert_close(few.unmixing @ few.mixing, np.eye(4), 1e-6)
    assert (
        sb.jd_sbss(coords, X, kernels, n_components=4, n_threads=5, **options).sources
        == few.sources
    ).all()


@pytest.mark.parametrize(
    ("scatter", "trend"), [("covariance", 0), ("difference", 0), ("difference", 1e6)]
)
def test_many_bands_equal_many_variables(scatter, trend):
    coords, X = among_noise(coords=lattice(50, 60), p=70)
    X += trend * coords[:, :1] * np.linspace(1, 2, 70)
    options = {"kernels": "rings:0,1,2", "scatter": scatter, "n_components": 4}
    grid, points = (
        sb.jd_sbss_grid(X.reshape(50, 60, 70), **options),
        sb.jd_sbss(coords, X, **options),
    )
    assert_same_sources(grid.sources.reshape(-1, 4), points.sources, 1e-5)


@pytest.mark.slow
def test_a_real_cube_gives_the_leading_components_of_the_full_fit():
    cube = np.load(real_data("cubes/indian_pines.npz"))["cube"]
    few, full = (sb.jd_sbss_grid(cube, n_components=q).sources for q in (20, None))
    assert np.mean(few * full[..., :20], axis=(0, 1)).min() > 0.99


def test_refinement_works_within_the_leading_components():
    coords, X = among_noise(2000, 300)
    fit = sb.jd_sbss(coords, X, refine=True, n_components=3)
    assert fit.sources.shape == (2000, 3)
    assert_close(fit.unmixing @ fit.mixing, np.eye(3), 1e-6)
    cube = scene(30, 25, p=7)
    grid = sb.jd_sbss_grid(cube, RINGS, refine=True, pca=4, n_components=2)
    points = sb.jd_sbss(PIXELS, cube.reshape(-1, 7), RINGS, refine=True, pca=4, n_components=2)
    assert_close(grid.sources.reshape(-1, 2), points.sources, 1e-6)


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_array,
        sparse.csc_matrix,
        sparse.lil_array,
        lambda X: sparse.csr_matrix(X.astype(np.float32)),
        lambda X: sparse.coo_array(X.astype(np.uint8)),
    ],
)
@pytest.mark.parametrize("p", [40, 500])
def test_sparse_input_equals_the_reference_and_repeats(form, p):
    coords, X = counts(p=p)
    fit, expected = (
        sb.jd_sbss(coords, form(X), RINGS, pca=6),
        reference.jd_sbss(coords, X, RINGS, pca=6),
    )
    for name in ("unmixing", "mixing", "mean", "sources"):
        assert_close(getattr(fit, name), getattr(expected, name), 1e-6)
    assert_close(fit.transform(form(X)), fit.sources)
    varied = X.std(axis=0) > 0
    assert_close(fit.loadings[varied], np.corrcoef(X.T[varied], fit.sources.T)[:-6, -6:], 1e-8)
    assert (sb.jd_sbss(coords, form(X), RINGS, pca=6, n_threads=3).sources == fit.sources).all()


def test_a_sparse_matrix_with_repeated_entries_is_summed_and_left_alone():
    coords, X = counts()
    plain = sparse.csr_array(X * 0.5)
    twice = sparse.csr_array(
        (plain.data.repeat(2), plain.indices.repeat(2), 2 * plain.indptr), X.shape
    )
    assert_close(
        sb.jd_sbss(coords, twice, pca=5).sources, sb.jd_sbss(coords, X, pca=5).sources, 1e-6
    )
    assert twice.nnz == 2 * plain.nnz


def test_a_sparse_matrix_is_never_made_dense():
    coords, rng = waves(5000)[0], np.random.default_rng(0)
    rows = np.arange(5000).repeat(20)
    columns = (coords[rows, 0] // 10 * 5000 + rng.geometric(0.02, len(rows))).astype(int)
    X = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (5000, 50_000))
    tracemalloc.start()
    field = sb.fit_field(coords, X, pca=6, n_components=2)
    assert field.predict(coords[:3] + 0.1).std.shape == (3, 50_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * 5000 * 50_000
    with pytest.raises(ValueError, match="dense matrix of 5000 x 50000"):
        field.cross_validate()


def test_dense_input_may_be_wider_than_any_other_limit():
    coords, X = counts(150, 5000)
    with pytest.raises(ValueError, match="pca=50"):
        sb.jd_sbss(coords, X)
    expected = sb.jd_sbss(coords, sparse.csr_array(X), RINGS, pca=5)
    assert_close(sb.jd_sbss(coords, X, RINGS, pca=5).unmixing, expected.unmixing, 1e-6)


def test_gaps_and_codes_in_a_sparse_matrix():
    coords, X = counts()
    X = X.astype(float)
    X[7, 30] = np.nan
    with pytest.raises(ValueError, match="row 7, column 30.*omit"):
        sb.jd_sbss(coords, sparse.csr_array(X), pca=5)
    fit, dense = (sb.jd_sbss(coords, x, pca=5, nan_policy="omit") for x in (sparse.csr_array(X), X))
    assert_close(fit.sources, dense.sources, 1e-6)
    assert_close(fit.transform(sparse.csr_array(X)), dense.sources, 1e-6)
    X[7, 30] = -9999
    with pytest.warns(sb.DataWarning, match="-9999"):
        sb.jd_sbss(coords, sparse.csr_array(X), pca=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "from 1 to 3"),
        ({"n_components": 4}, "from 1 to 3"),
        ({"n_components": 0.9}, "whole number"),
        ({"pca": True}, "whole number"),
        ({"pca": 4}, "exceeds the 3"),
        ({"pca": 2, "n_components": 3}, "from 1 to 2"),
        ({"pca": 2, "center": False}, "always centred"),
    ],
)
@pytest.mark.parametrize("entry", ["points", "raster", "dask", "dask raster"])
def test_bad_counts(entry, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ENTRY_POINTS[entry](scene(30, 25).reshape(-1, 3), **options)


def test_what_cannot_be_done_is_refused():
    coords, X = counts()
    rows = sparse.csr_array(X)
    with pytest.raises(TypeError, match="pca=50"):
        sb.jd_sbss(coords, rows)
    with pytest.raises(ValueError, match="log-ratios"):
        sb.jd_sbss(coords, rows, pca=5, transform="ilr")
    with pytest.raises(ValueError, match=r"\(300, 400\).*X\.T"):
        sb.jd_sbss(coords, rows.T, pca=5)
    with pytest.raises(ValueError, match="without n_components and pca"):
        sb.standard_errors(sb.jd_sbss(coords, X, pca=3), coords)
    dependent = waves(400, 2)[1] @ np.random.default_rng(0).normal(size=(2, 5))
    with pytest.warns(sb.RankWarning, match="only 2 of the 4"):
        assert len(sb.jd_sbss(coords, dependent, pca=4).unmixing) == 2
    with pytest.warns(sb.RankWarning), pytest.raises(ValueError, match="rank of X, which is 2"):
        sb.jd_sbss(coords, dependent, n_components=3)


def test_compositions_are_reduced_in_their_log_ratios():
    coords, ratios = waves(500, 6)
    parts = sb.compositions.ilr_inverse(0.2 * ratios)
    fit = sb.jd_sbss(coords, parts, transform="ilr", pca=3)
    assert_same_sources(fit.sources, sb.jd_sbss(coords, ratios, pca=3).sources)
    assert_close(fit.transform(parts), fit.sources)
    assert_close(fit.loadings, np.corrcoef(sb.compositions.clr(parts).T, fit.sources.T)[:7, 7:])


def test_signals_are_counted_among_principal_components():
    coords, X = waves(600, 3)
    wide = X @ np.random.default_rng(0).normal(size=(3, 900))
    wide += np.random.default_rng(1).normal(size=wide.shape)
    assert sb.estimate_n_signals(coords, wide, pca=8, alpha=0.001) == 3


def test_scikit_learn_takes_sparse_input_and_computes_few_components():
    coords, X = counts()
    model = SBSS(RINGS, pca=70, n_components=3)
    found = model.fit_transform(sparse.csr_matrix(X), coords=coords)
    assert model.result_.unmixing.shape == (3, 300)
    assert_close(found, sb.jd_sbss(coords, X, RINGS, pca=70, n_components=3).sources, 1e-6)
    assert model.inverse_transform(found).shape == X.shape


def test_the_sources_go_to_an_array_of_their_own_size():
    out = np.zeros((30, 25, 2))
    assert np.shares_memory(sb.jd_sbss_grid(scene(30, 25), n_components=2, out=out).sources, out)


@pytest.mark.parametrize("transform", [None, "ilr"])
def test_what_is_left_out_counts_as_keep_counts_it(transform):
    """The full model's other sources are set to white noise of variance 1, which they have."""
    coords, X = waves(500, 5)
    X = sb.compositions.ilr_inverse(0.2 * X) if transform else X
    few, at = sb.fit_field(coords, X, n_components=2, transform=transform), coords[:20] + 0.2
    models = [*few.models, *[sb.Matern(1, 1, 0, 1)] * 3]
    full = sb.fit_field(coords, X, models=models, transform=transform)
    expected = full.predict(at, keep=2, covariance=True)
    assert_close(few.predict(at).mean, expected.mean)
    assert_close(few.predict(at).std, expected.std)
    assert_close(few.predict(at, covariance=True).covariance, expected.covariance)
    assert_close(few.cross_covariance([0, 1]), full.cross_covariance([0, 1]))
    given = sb.fit_field(coords, X, separation=few.separation)
    assert_close(given.predict(at).std, expected.std, 1e-5)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("options", [{"n_components": 2}, {"pca": 2}])
def test_cross_validation_scores_the_variables_and_not_their_reduction(options, refit):
    coords, X = waves(500, 6)
    field = sb.fit_field(coords, X, **options)
    scores = field.cross_validate(4, refit=refit)
    held, fit = scores.folds == 0, field.separation
    if refit:
        rest = sb.fit_field(coords[~held], X[~held], fit.kernels, **options)
    else:
        rest = sb.fit_field(coords[~held], X[~held], separation=fit, models=field.models)
    assert_close(scores.errors[held], rest.predict(coords[held]).mean - X[held], 1e-5)
    assert abs(scores.coverage.mean() - 0.9) < 0.03


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.filterwarnings("ignore:some of the 9 predictions are negative")
def test_reduced_models_survive_saving_and_pickling(form, tmp_path):
    coords, X = counts()
    field, at = sb.fit_field(coords, form(X), pca=6, n_components=3), coords[:9] + 0.1
    expected = sb.fit_field(coords, X, separation=field.separation, models=field.models).predict(at)
    field.save(tmp_path / "field.npz")
    for copy in (sb.load(tmp_path / "field.npz"), pickle.loads(pickle.dumps(field))):
        assert_close(copy.predict(at).std, expected.std, 1e-8)
        assert copy.separation.summary() == field.separation.summary()
        assert (
            copy.cross_validate(2, refit=True).errors == field.cross_validate(2, refit=True).errors
        ).all()
    again = sb.fit_field(coords, form(X), separation=field.separation, models=field.models)
    assert_close(again.predict(at).std, expected.std, 1e-8)


def test_columns_far_from_zero_do_not_spoil_a_sparse_fit():
    coords, fields = waves(1500, 10)
    rng = np.random.default_rng(0)
    dense = (fields @ rng.normal(size=(10, 200))) * (rng.random((1500, 200)) < 0.2)
    dense[:, :3] = 1e7 + 3 * fields[:, :3]
    expected = sb.jd_sbss(coords, dense, pca=10).sources
    assert_close(sb.jd_sbss(coords, sparse.csr_array(dense), pca=10).sources, expected, 1e-5)
