import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import spbss_ext as sb
from spbss_ext import reference
from spbss_ext._base.backend import core
from spbss_toolkit.refinement.adaptive import SourceModel, descend, step_on_all
from spbss_toolkit.refinement.distributions import GAUSSIAN, Distribution, Student
from spbss_toolkit.refinement.filters import FilterModel, Patch
from spbss_toolkit.refinement.gaussian import Models, solve_gaussian
from spbss_toolkit.refinement.newton import Solution
from spbss_toolkit.refinement.outlier_search import find_outliers
from spbss_toolkit.refinement.whitened_rows import WhitenedRows
from spbss_toolkit.refinement.wrong_cells import CellCorrector, WrongCells
from support import assert_close, assert_same_sources, lattice, moss, real_data, waves, write_tiff
from toolkit.refinement.fields import MIXING, MODELS, gaussian, ordered, volatile


def spoiled(X, rows, size):
    wrong = X.copy()
    columns = np.arange(len(rows)) % X.shape[1]
    wrong[rows, columns] += size * X.std(axis=0)[columns]
    return wrong


def test_the_gaussian_equations_equal_the_reference():
    ordering, Z = ordered(*gaussian(400))
    models = Models.of(WhitenedRows(ordering, Z), np.eye(3)).each
    solution = solve_gaussian(WhitenedRows(ordering, Z), np.eye(3), models)
    assert not np.triu(~solution.separated, 1).any()
    B, expected = solution.B, reference.refine(ordering.points, Z, models)
    assert_close(B / B.diagonal()[:, None], expected, 1e-4)
    assert np.abs(expected - np.eye(3)).max() > 0.01


@pytest.mark.parametrize("intrinsic", [False, True])
def test_the_adaptive_equations_equal_the_reference(intrinsic):
    coords, Z = gaussian(400)
    ordering, Z = ordered(coords, Z * np.exp(0.4 * gaussian(400, seed=2)[1]))
    laws = [(4, 0.85), (np.inf, 0.5), (8, 0)]
    choices = [
        SourceModel(
            FilterModel(model, intrinsic),
            Distribution(Student(dof) if dof < 99 else GAUSSIAN, share),
        )
        for model, (dof, share) in zip(MODELS, laws, strict=True)
    ]
    expected = reference.refine(ordering.points, Z, MODELS, laws=laws, intrinsic=intrinsic)
    B = descend(Patch.sample(ordering, 400), choices, Z, np.eye(3)).B
    assert_close(B / B.diagonal()[:, None], expected, 0.01)  # it stops well within sampling error
    for _ in range(60):
        B = step_on_all(ordering, choices, Z, Solution(B, np.ones((3, 3), bool))).B
    assert_close(B / B.diagonal()[:, None], expected, 1e-6)


@pytest.mark.slow
def test_refining_beats_the_best_ball():
    coords, count = waves(600)[0], 12
    Z = sb.simulate(coords, MODELS * count, random_state=0).reshape(-1, count, 3)

    def error(*kernels, **options):
        fits = (sb.jd_sbss(coords, Z[:, i] @ MIXING.T, *kernels, **options) for i in range(count))
        return np.mean([sb.mdi(fit.unmixing, MIXING) ** 2 for fit in fits])

    assert error(refine=True) < 0.6 * min(error(sb.Ball(radius)) for radius in (0.5, 1, 2))


@pytest.mark.slow
def test_real_images_are_separated_better_than_by_the_peer():
    from residual_ica import residual_ica

    images = np.load(real_data("real_fields.npz")).values()
    rng = np.random.default_rng(0)
    pixels, mixing = rng.choice(140**2, 2000, replace=False), rng.normal(size=(4, 4))
    Z = np.column_stack([image[:140, :140].ravel()[pixels] for image in images])
    coords, X = lattice(140, 140)[pixels], Z / Z.std(axis=0) @ mixing.T
    ours = sb.jd_sbss(coords, X, refine=True).unmixing
    assert sb.mdi(ours, mixing) < sb.mdi(residual_ica(coords, X), mixing)


@pytest.mark.parametrize("kind", ["changing scale", "heavy-tailed noise", "uniform noise"])
def test_sources_with_one_covariance_are_told_apart_by_their_tails(kind):
    coords, rng = waves(1500)[0], np.random.default_rng(0)
    Z = {
        "changing scale": volatile(coords),
        "heavy-tailed noise": rng.laplace(size=(1500, 3)),
        "uniform noise": rng.uniform(size=(1500, 3)),
    }[kind]
    fit = sb.jd_sbss(coords, Z @ MIXING.T, refine=True)
    assert sb.mdi(fit.unmixing, MIXING) < 0.12
    assert "cannot tell" not in fit.summary()


@pytest.mark.parametrize("how", [True, "gaussian"])
def test_the_summary_names_sources_that_cannot_be_told_apart(how, tmp_path):
    coords, Z = gaussian()
    Z[:, 1:] = np.random.default_rng(0).normal(size=(len(Z), 2))
    fit = sb.jd_sbss(coords, Z @ MIXING.T, refine=how)
    assert "cannot tell IC2 from IC3." in fit.summary()
    fit.save(tmp_path / "model.npz", sources=False)
    assert "cannot tell IC2 from IC3." in sb.load(tmp_path / "model.npz").summary()


def test_sources_that_differ_only_by_direction_keep_the_angle_of_the_kernels():
    coords = waves(2000)[0]
    stretches = ([1, 0.3], [0.3, 1])
    Z = np.hstack(
        [sb.simulate(coords * s, MODELS[1], random_state=i) for i, s in enumerate(stretches)]
    )
    kernels = [sb.Ring(0, 3, azimuth=angle) for angle in (0, 90)]
    fit = sb.jd_sbss(coords, Z @ MIXING[:2, :2].T, kernels, refine=True)
    assert sb.mdi(fit.unmixing, MIXING[:2, :2]) < 0.2


@pytest.mark.parametrize(("count", "size"), [(4, 10), (30, 10), (30, 3)])
def test_wrong_cells_are_set_aside_and_keep_their_scores(count, size):
    coords, Z = gaussian(1500)
    clean, rows = sb.jd_sbss(coords, Z @ MIXING.T, refine=True), 7 + 49 * np.arange(count)
    X = spoiled(Z @ MIXING.T, rows, size)
    fit = sb.jd_sbss(coords, X, refine=True)
    assert clean.outliers.mean() < 0.005
    assert fit.outliers[rows].mean() > 0.9
    assert np.delete(fit.outliers, rows).mean() < 0.005
    assert sb.mdi(fit.unmixing, MIXING) ** 2 < 2 * sb.mdi(clean.unmixing, MIXING) ** 2
    assert_close(fit.sources, fit.transform(X))
    assert_close(fit.mean, X[~fit.outliers].mean(axis=0))
    assert f"outliers: {fit.outliers.sum()} of" in fit.summary()


@pytest.mark.parametrize("seed", [0, 1])
def test_right_cells_of_a_very_smooth_field_are_not_blamed_for_wrong_ones(seed):
    coords, rows = gaussian(1000)[0], 7 + 49 * np.arange(20)
    Z = sb.simulate(coords, [sb.Matern(6, 1.2), *MODELS[1:]], random_state=seed)
    fit = sb.jd_sbss(coords, spoiled(Z @ MIXING.T, rows, 1), refine=True)
    assert fit.outliers[rows].mean() > 0.9
    assert np.delete(fit.outliers, rows).mean() < 0.005


def test_outliers_follow_the_rows_through_gaps_and_files(tmp_path):
    coords, Z = gaussian()
    X = spoiled(Z @ MIXING.T, [500], 10)
    X[3] = np.nan
    fit = sb.jd_sbss(coords, X, refine=True, nan_policy="omit")
    assert fit.outliers.shape == (900,)
    assert fit.outliers[500]
    assert not fit.outliers[3]
    fit.save(tmp_path / "model.npz")
    assert (sb.load(tmp_path / "model.npz").outliers == fit.outliers).all()
    assert sb.jd_sbss(coords, X, nan_policy="omit").outliers is None
    assert not sb.jd_sbss(coords, X, refine="gaussian", nan_policy="omit").outliers.any()
    field = sb.fit_field(coords, X, refine=True, nan_policy="omit")
    assert_close(field.predict(coords[[500]]).mean, X[[500]])


def test_values_above_a_detection_limit_are_not_outliers():
    coords, Z = gaussian()
    Z[:, 2] = np.maximum(Z[:, 2], np.quantile(Z[:, 2], 0.85))
    assert sb.jd_sbss(coords, Z, refine=True).outliers.mean() < 0.01


def test_compositions_have_their_wrong_parts_found():
    coords, Z = gaussian()
    parts = sb.compositions.ilr_inverse(0.3 * Z @ MIXING.T)
    parts[100, 2] *= 1000
    assert sb.jd_sbss(coords, parts, transform="ilr", refine=True).outliers[100]


def test_a_raster_is_refined_as_its_pixels_are():
    pixels = lattice(30, 40)
    X = spoiled(sb.simulate(pixels, MODELS, mixing=MIXING, random_state=0), [615], 10)
    mask = np.arange(1200) % 97 > 0
    grid = sb.jd_sbss_grid(X.reshape(30, 40, 3), "ball:2", mask=mask.reshape(30, 40), refine=True)
    points = sb.jd_sbss(pixels[mask], X[mask], "ball:2", refine=True)
    assert_close(grid.unmixing, points.unmixing, 1e-6)
    assert grid.outliers[15, 15]
    assert (grid.outliers.ravel()[mask] == points.outliers).all()


def test_the_command_reports_outliers_and_like_components(spbss, tmp_path):
    coords, Z = gaussian()
    Z[:, 1:] = np.random.default_rng(0).normal(size=(len(Z), 2))
    table = pd.DataFrame(spoiled(Z @ MIXING.T, [41], 12), columns=["Cu", "Ni", "Zn"])
    table = table.assign(x=coords[:, 0] * 1000, y=coords[:, 1] * 1000)
    table.insert(0, "sample", [f"<S{i}>" for i in range(900)])
    table.to_csv(tmp_path / "in.csv", index=False)
    words = ["fit", tmp_path / "in.csv", "--coords", "x", "y", "--refine"]
    spbss(*words, "--out", tmp_path / "a")
    assert list(pd.read_csv(tmp_path / "a/sources.csv").query("outlier == 1")["sample"]) == [
        "<S41>"
    ]
    report = (tmp_path / "a/report.html").read_text()
    assert 'alt="Outliers"' in report
    assert "&lt;S41&gt;" in report
    assert "cannot tell IC2 from IC3" in report
    spbss(*words, "gaussian", "--out", tmp_path / "b")
    assert sb.load(tmp_path / "b/model.npz").refined == "gaussian"


def test_the_command_maps_the_outliers_of_a_raster(spbss, tmp_path):
    import rasterio

    X = spoiled(sb.simulate(lattice(30, 40), MODELS, mixing=MIXING, random_state=0), [615], 10)
    write_tiff(tmp_path / "in.tif", X.reshape(30, 40, 3))
    spbss("fit", tmp_path / "in.tif", "--refine", "--out", tmp_path / "out")
    with rasterio.open(tmp_path / "out/outliers.tif") as file:
        assert file.read(1)[15, 15] == 1
        assert file.read(1).sum() < 6


def test_other_words_are_refused():
    with pytest.raises(ValueError, match="True, False or 'gaussian'"):
        sb.jd_sbss(*waves(), refine="student")


@pytest.mark.parametrize("heavy", [False, True])
def test_refining_is_equivariant_and_repeatable(heavy):
    coords, Z = gaussian()
    if heavy:
        Z = Z * np.exp(0.2 * sb.simulate(coords, [sb.Matern(2, 2)] * 3, random_state=2))
    fit, order = sb.jd_sbss(coords, Z, refine=True), np.random.default_rng(0).permutation(900)
    moved = sb.jd_sbss(coords[order] * 1000, Z[order] @ MIXING + 5, refine=True)
    assert not fit.outliers.any()
    assert not moved.outliers.any()
    assert_same_sources(moved.sources, fit.sources[order], 1e-6)
    assert_close(fit.unmixing @ fit.mixing, np.eye(3))
    assert_close(fit.sources.std(axis=0), np.ones(3))


@pytest.mark.slow
def test_the_bits_do_not_depend_on_the_threads():
    coords = waves(40_000)[0]
    X = spoiled(volatile(coords) @ MIXING.T, [5, 500], 30)
    one, many = (sb.jd_sbss(coords, X, refine=True, n_threads=count) for count in (1, 7))
    assert (one.sources == many.sources).all()
    assert sb.mdi(one.unmixing, MIXING) < 0.03


@pytest.mark.slow
def test_standard_errors_cover_heavy_tailed_fields():
    coords, covered = waves(1100)[0], []
    for seed in range(20):
        Z, logs = np.hsplit(sb.simulate(coords, MODELS + MODELS[:1] * 3, random_state=seed), 2)
        fit = sb.jd_sbss(coords, Z * np.exp(0.4 * logs - 0.16), refine=True)
        order = np.abs(fit.unmixing).argmax(axis=0)
        errors = np.abs(np.abs(fit.unmixing[order]) - np.eye(3))
        covered.append(errors < 1.96 * sb.standard_errors(fit, coords)[order])
    assert 0.88 < np.mean(covered) < 0.995  # 180 entries


@pytest.mark.parametrize("n", [8, 30, 200])
def test_refining_is_safe_on_little_data_noise_and_repeated_sites(n):
    rng = np.random.default_rng(n)
    coords, X = rng.integers(0, n // 4 + 4, (n, 2)), rng.normal(size=(n, 4))
    fit = sb.jd_sbss(coords, X, refine=True)
    assert np.linalg.cond(np.corrcoef(fit.sources.T)) < 30


def test_refining_keeps_groups_apart():
    coords = waves(400)[0]
    Z = np.vstack([sb.simulate(coords, MODELS[::2], random_state=seed) for seed in range(3)])
    fit = sb.jd_sbss(np.tile(coords, (3, 1)), Z, groups=np.arange(1200) // 400, refine=True)
    assert sb.mdi(fit.unmixing, np.eye(2)) < 0.05


def test_refining_starts_from_a_graph():
    coords, Z = gaussian(600)
    h = cdist(coords, coords)
    fit = sb.jd_sbss(coords, Z @ MIXING.T, sb.Weights((h > 0) & (h < 1.5)), refine=True)
    assert sb.mdi(fit.unmixing, MIXING) < 0.25


def test_the_exchanges_find_the_median_of_any_eight():
    """A network that is right for all patterns of 0 and 1 is right for all numbers."""
    patterns = np.indices((2,) * 8).reshape(8, -1).astype(float)
    everyone = np.tile(np.arange(8, dtype=np.uint32), (8, 1))
    assert (
        core.predict_from_neighbors(patterns, everyone, None) == np.median(patterns, axis=0)
    ).all()


def test_converged_covers_the_refinement(monkeypatch):
    coords = waves(600)[0]
    X = volatile(coords) @ MIXING.T
    assert sb.jd_sbss(coords, X, refine=True).converged
    monkeypatch.setattr("spbss_toolkit.refinement.adaptive.MIN_GAIN", -1)
    with pytest.warns(sb.ConvergenceWarning, match="refinement did not converge"):
        assert not sb.jd_sbss(coords, X, refine=True).converged
    monkeypatch.setattr("spbss_toolkit.refinement.gaussian.MAX_STEPS", 1)
    with pytest.warns(sb.ConvergenceWarning, match="refinement did not converge"):
        assert not sb.jd_sbss(*gaussian(400), refine="gaussian").converged


def test_standard_errors_warn_where_sites_are_few():
    coords, Z = gaussian(250)
    with pytest.warns(sb.DataWarning, match="need about 300 locations"):
        sb.standard_errors(sb.jd_sbss(coords, Z, refine="gaussian"), coords)


@pytest.mark.slow
def test_one_row_more_or_less_leaves_most_of_the_moss_components():
    coords, X = moss()
    whole = sb.jd_sbss(coords, X, refine=True)
    assert whole.converged
    for row in (17, 411):
        fit = sb.jd_sbss(np.delete(coords, row, 0), np.delete(X, row, 0), refine=True)
        r = np.abs(np.corrcoef(whole.sources.T, fit.transform(X).T)[:30, 30:]).max(axis=1)
        assert np.count_nonzero(r > 0.9) >= 24


def test_standard_errors_of_heavy_tails_need_more_sites():
    coords = waves(600)[0]
    with pytest.warns(sb.DataWarning, match="need about 1,000 locations"):
        sb.standard_errors(sb.jd_sbss(coords, volatile(coords), refine=True), coords)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spbss_ext.DataWarning")
def test_standard_errors_allow_for_models_that_were_fitted_to_the_same_rows():
    coords, covered = waves(250)[0], []
    models = [sb.Matern(shape, scale) for shape in (0.25, 0.5, 1, 2) for scale in (0.6, 1.4)]
    for seed in range(8):
        Z = np.exp(sb.simulate(coords, models, random_state=seed) / 2)
        fit = sb.jd_sbss(coords, Z / np.sqrt(np.exp(0.25) * np.expm1(0.25)), refine=True)
        order = linear_sum_assignment(np.abs(fit.unmixing.T), maximize=True)[1]
        errors = np.abs(np.abs(fit.unmixing[order]) - np.eye(8))
        covered.append(errors < 1.96 * sb.standard_errors(fit, coords)[order])
    assert 0.9 < np.mean(covered) < 0.99


def test_the_rows_of_a_rough_patch_are_no_outliers():
    coords, Z = gaussian(2000)
    patch = np.linalg.norm(coords - 20, axis=1) < 6
    Z[patch] += np.random.default_rng(0).normal(0, 4, (patch.sum(), 3))
    ordering, values = ordered(coords, Z)
    assert find_outliers(ordering, values).sum() < patch.sum() / 3


def test_right_cells_are_seldom_found_wrong():
    counts = []
    for seed in range(20):
        ordering, Z = ordered(*gaussian(300, seed))
        (corrector := CellCorrector(ordering, np.eye(3), Z)).correct(np.eye(3), MODELS)
        counts.append(corrector.count)
    assert np.mean(np.greater(counts, 0)) <= 0.25


def test_wrong_cells_that_explain_little_of_heavy_tails_are_given_up_at_once(monkeypatch):
    coords = waves(900)[0]
    ordering, Z = ordered(coords, volatile(coords))
    rows = WhitenedRows(ordering, Z, cells=np.eye(3))
    models = Models.of(rows, np.eye(3))
    monkeypatch.setattr(Models, "refitted", None)
    assert WrongCells.likelier_than(-1e6, rows, np.eye(3), models) is None


def test_a_sample_of_many_rows_has_sites_all_over():
    coords = waves(200_000)[0]
    sample = WhitenedRows(*ordered(coords, coords)).sample().ordering.points
    assert KDTree(sample).query(coords[::100])[0].max() < np.ptp(coords) / 15
