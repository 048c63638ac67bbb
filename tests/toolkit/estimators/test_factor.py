"""factor_sbss, against its reference and the fields that were mixed."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_toolkit.fields.neighbors import compact_parts
from support import assert_close, best_correlations, factor_survey, lattice, peak_bytes, real_data

COORDS, X, FIELDS = factor_survey()
FIT = sb.factor_sbss(COORDS, X)
RNG = np.random.default_rng(1)


def on_earth(coords):
    """Return longitudes and latitudes across the dateline, with about the same distances."""
    return np.c_[(179.9 + coords[:, 0] / 50 + 180) % 360 - 180, 60 + coords[:, 1] / 100]


@pytest.mark.parametrize(
    ("n", "p", "options"),
    [
        (600, 20, {}),
        (2100, 20, {"transform": "ilr"}),  # beyond which the shrinkages stay as they are
        (300, 6, {"transform": "log"}),
        (400, 24, {"n_components": 3, "transform": "normal_scores"}),
        (400, 24, {"n_components": 20, "metric": "haversine"}),
    ],
)
def test_it_equals_the_reference(n, p, options):
    coords, values, _ = factor_survey(n, p)
    values = np.exp(values) if "transform" in options else values
    coords = on_earth(coords) if "metric" in options else coords
    fit, expected = (m.factor_sbss(coords, values, **options) for m in (sb, sb.reference))
    for name in ("sources", "unmixing", "mixing", "diagonalized"):
        assert_close(getattr(fit, name), getattr(expected, name), 1e-7)
    np.testing.assert_allclose(fit.mean, expected.mean, atol=1e-12)
    assert (fit.n_sweeps, fit.converged) == (expected.n_sweeps, True)


def test_the_strongest_fields_come_first_and_hold():
    assert best_correlations(FIELDS, FIT.sources[:, :3]).min() > 0.95
    assert FIT.sources.shape == (600, 16)
    assert_close(FIT.sources[~FIT.outliers].std(axis=0), np.ones(16))
    assert_close(FIT.unmixing @ FIT.mixing, np.eye(16))
    assert_close(FIT.loadings, np.corrcoef(X.T, FIT.sources.T)[:20, 20:])
    held = sb.stability(FIT, COORDS, X)
    assert held.scores[:3].min() > 0.9
    # The weak axes give blends of the three, which repeat too. They must not pass for more fields.
    verdicts = [line for line in held.summary().splitlines() if line.startswith("IC")]
    assert [line[:3] for line in verdicts if line.endswith("  stable")] == ["IC1", "IC2", "IC3"]
    assert "Try" not in held.summary()
    assert "Try factor_sbss" in sb.stability(sb.jd_sbss(COORDS, X), COORDS, X).summary()


def test_fewer_components_are_the_first_ones_and_give_the_least_squares_back():
    few, kept = sb.factor_sbss(COORDS, X, n_components=2), ~FIT.outliers
    assert_close(few.sources, FIT.sources[:, :2])
    slopes = np.linalg.lstsq(few.sources[kept], X[kept] - few.mean, rcond=None)[0]
    assert_close(few.mixing, slopes.T)
    assert sb.factor_sbss(COORDS, X[:, :5], n_components=100).sources.shape == (600, 5)
    assert sb.factor_sbss(COORDS, X[:, 0]).sources.shape == (600, 1)


@pytest.mark.parametrize("coords", [COORDS, lattice(24, 25)], ids=["scattered", "lattice"])
@pytest.mark.parametrize("transform", [None, "ilr"])
def test_the_order_of_rows_and_columns_and_the_units_change_nothing(coords, transform):
    values = np.exp(X / 3)
    values[[5, 50], [2, 3]] *= 1000
    rows, columns = RNG.permutation(600), RNG.permutation(20)
    fit = sb.factor_sbss(coords, values, transform=transform)
    other = (values * 10.0 ** RNG.integers(-3, 4, 20))[rows][:, columns]
    again = sb.factor_sbss(coords[rows] * 1024, other, transform=transform)
    assert (again.outliers == fit.outliers[rows]).all()
    signs = np.sign(np.sum(again.sources * fit.sources[rows], axis=0))
    assert_close(again.sources * signs, fit.sources[rows], 1e-7)


def test_centred_log_ratios_give_the_fit_of_their_parts():
    parts = sb.factor_sbss(COORDS, np.exp(X), transform="ilr")
    with pytest.warns(sb.RankWarning, match="constant sum"):
        centred = sb.factor_sbss(COORDS, X - X.mean(axis=1, keepdims=True))
    assert_close(centred.sources, parts.sources, 1e-7)


def test_one_row_fewer_changes_the_strong_fields_little():
    for row in range(5):
        fit = sb.factor_sbss(np.delete(COORDS, row, 0), np.delete(X, row, 0))
        assert best_correlations(FIT.sources[:, :3], fit.transform(X)[:, :3]).min() > 0.995


def test_a_few_wrong_cells_are_set_aside_and_the_summary_sees_past_them():
    wrong, rows = X.copy(), np.arange(6) * 90
    wrong[rows, np.arange(6)] += 1000
    fit = sb.factor_sbss(COORDS, wrong)
    assert fit.outliers[rows].all() and fit.outliers.sum() < 10
    assert best_correlations(FIT.sources[:, :3], fit.transform(X)[:, :3]).min() > 0.99
    kept = ~fit.outliers
    loadings = np.corrcoef(X[kept].T, fit.sources[kept, 0])[-1, :-1]
    strongest = np.abs(loadings).argmax()
    remark = fit.summary().partition("They distort the loadings")[2]
    assert f"IC1        x{strongest} {loadings[strongest]:+.2f}" in remark
    assert "distort" not in FIT.summary()


def test_rows_at_one_site_are_averaged():
    copies = sb.factor_sbss(np.tile(COORDS, (3, 1)), np.tile(X, (3, 1)))
    assert_close(copies.sources[:600], FIT.sources, 1e-7)
    noisy = np.repeat(X, 25, axis=0) + 0.2 * RNG.normal(size=(15_000, 20))
    fit = sb.factor_sbss(np.repeat(COORDS, 25, axis=0), noisy)
    assert best_correlations(FIELDS, fit.transform(X)[:, :3]).min() > 0.95


@pytest.mark.parametrize("option", ["groups", "time"])
@pytest.mark.filterwarnings("ignore:the locations form two distant groups")
def test_no_site_is_compared_with_one_of_another_group_or_time(option):
    coords, values = np.tile(COORDS, (2, 1)), np.r_[X, X[::-1]]
    labels = {option: np.repeat([0, 1], 600)}
    fit = sb.factor_sbss(coords, values, **labels)
    apart = sb.factor_sbss(np.r_[COORDS, COORDS + np.array([1024, 0])], values)
    assert_close(fit.sources, apart.sources, 1e-6)
    assert len(sb.stability(fit, coords, values, n_splits=1, **labels).scores) == 16


def test_small_groups_and_times_that_never_coincide_are_taken():
    assert_close(sb.factor_sbss(COORDS, X, time=np.arange(600)).sources, FIT.sources)
    fit = sb.factor_sbss(COORDS, X, groups=RNG.integers(150, size=600))
    assert best_correlations(FIELDS, fit.sources).min() > 0.9
    with pytest.raises(ValueError, match="no two distinct locations"):
        sb.factor_sbss(COORDS, X, groups=np.arange(600))


def test_the_sphere_has_no_seam():
    fit = sb.factor_sbss(on_earth(COORDS), X, metric="haversine")
    assert best_correlations(FIT.sources[:, :3], fit.sources[:, :3]).min() > 0.995


def test_awkward_columns_and_rows_get_the_usual_treatment():
    gappy = np.c_[X, np.ones(600)]
    gappy[3] = np.nan
    with pytest.raises(ValueError, match="row 3"):
        sb.factor_sbss(COORDS, gappy)
    with pytest.warns(sb.RankWarning, match="column 20 is constant"):
        fit = sb.factor_sbss(COORDS, gappy, nan_policy="omit")
    expected = sb.factor_sbss(np.delete(COORDS, 3, 0), np.delete(X, 3, 0))
    assert_close(np.delete(fit.sources, 3, 0), expected.sources, 1e-7)
    with pytest.warns(sb.RankWarning, match="columns 0, 20 are linearly dependent"):
        twice = sb.factor_sbss(COORDS, np.c_[X, X[:, 0]])
    assert best_correlations(FIELDS, twice.sources[:, :3]).min() > 0.95
    with pytest.raises(ValueError, match="use fewer variables"):
        sb.factor_sbss(COORDS[:15], X[:15])
    with pytest.warns(sb.DataWarning, match="at most 12 variables"):
        sb.factor_sbss(COORDS[:60], X[:60])
    with pytest.raises(ValueError, match="at most n_components=64"):
        sb.factor_sbss(COORDS, RNG.normal(size=(600, 70)), n_components=65)


def test_steps_that_run_out_are_reported(monkeypatch):
    monkeypatch.setattr("spbss_toolkit.estimators.factor.MAX_STEPS", 3)
    with pytest.warns(sb.ConvergenceWarning, match="3 steps"):
        assert not sb.factor_sbss(COORDS, X).converged


def test_any_thread_count_gives_the_same_bits_in_bounded_memory():
    coords = RNG.uniform(0, 200, (40_000, 2))
    values = np.sin(coords @ RNG.normal(size=(2, 3))) @ RNG.normal(size=(3, 20))
    values += 0.3 * RNG.normal(size=values.shape)
    first, second = (sb.factor_sbss(coords, values, n_threads=count) for count in (1, 3))
    assert (first.sources == second.sources).all()
    assert peak_bytes(lambda: sb.factor_sbss(coords, values)) < 10 * values.nbytes


def test_a_stored_fit_is_the_same(tmp_path):
    FIT.save(tmp_path / "m.npz")
    scores = sb.stability(FIT, COORDS, X, n_splits=2).scores
    for copy in (sb.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(FIT))):
        assert copy.summary() == FIT.summary()
        assert_close(copy.transform(X), FIT.sources)
        assert (sb.stability(copy, COORDS, X, n_splits=2).scores == scores).all()


def test_a_field_model_has_the_variances_of_the_data_though_the_factors_correlate():
    values = X[:, :8] + 2 * X[:, [0]]
    fit = sb.factor_sbss(COORDS, values)
    assert np.abs(np.corrcoef(fit.sources.T) - np.eye(8)).max() > 0.5
    unit = [sb.Matern(1, 1, 0.5, 0.5)] * 8
    field = sb.fit_field(COORDS, values, separation=replace(fit, sources=None), models=unit)
    assert_close(field.cross_covariance(0), np.cov(values[~fit.outliers].T, bias=True))
    field = sb.fit_field(COORDS[:200], values[:200], separation=fit)
    assert_close(field.predict(COORDS[:5]).mean, values[:5])
    for refit in (False, True):
        assert np.abs(field.cross_validate(3, refit=refit).coverage - 0.9).max() < 0.08


def test_both_commands_take_the_method(spbss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(np.c_[COORDS, X]).add_prefix("v").to_csv("in.csv", index=False)
    words = ["in.csv", "--coords", "v0", "v1", "--method", "factor"]
    assert json.loads(spbss("fit", *words, "--json", "--out", ".").out)["method"] == "factor_sbss"
    assert_close(pd.read_csv("sources.csv")[FIT.component_names], FIT.sources, 1e-7)
    spbss("predict", *words, "--n-components", 3, "--at", "in.csv", "--out", "o.csv")
    few = sb.factor_sbss(COORDS, X, n_components=3)
    assert_close(pd.read_csv("o.csv").loc[:, "v2":"v21"], few.inverse_transform(few.sources), 1e-6)
    for option in (["--kernels", "auto"], ["--pca", 3], ["--refine"], ["--scatter", "difference"]):
        assert option[0] in spbss("fit", *words, *option, "--out", ".", status=1).err


def test_the_smelters_hold_in_the_moss():
    table = pd.read_csv(real_data("kola_moss.csv"))
    coords, parts = table[["XCOO", "YCOO"]], table.loc[:, "Ag":]
    fit = sb.factor_sbss(coords, parts, transform="ilr")
    assert set(fit.to_frame("loadings")["IC1"].nlargest(3).index) == {"Ni", "Cu", "Co"}
    assert sb.stability(fit, coords, parts).scores[0] > 0.95


@pytest.mark.parametrize("count", [1, 7, 64, 700])
def test_compact_parts_are_those_of_stable_sorts(count):
    def by_sorting(rows, first, parts):
        if parts == 1 or len(rows) == 0:
            labels[rows] = first
            return
        rows = rows[np.argsort(points[rows, np.ptp(points[rows], axis=0).argmax()], kind="stable")]
        cut = len(rows) * (parts // 2) // parts
        by_sorting(rows[:cut], first, parts // 2)
        by_sorting(rows[cut:], first + parts // 2, parts - parts // 2)

    points, labels = RNG.integers(6, size=(500, 3)) * 1.0, np.empty(500, int)
    by_sorting(np.arange(500), 0, count)
    assert (compact_parts(points, count) == labels).all()


def equal_variables(count, seed=0):
    """Return sites, three fields that move `count` variables each, and those with noise."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 30, (900, 2))
    models = [sb.Matern(2, 2), sb.Matern(0.5, 1), sb.Matern(1, 1)]
    fields = sb.simulate(coords, models, random_state=seed)
    return coords, fields, fields.repeat(count, axis=1) + rng.normal(size=(900, 3 * count)) / 2


@pytest.mark.parametrize("count", [3, 7])
@pytest.mark.parametrize("noise", [1e-6, 1e-3, 0.1, 0.3, 0.5])
def test_an_element_that_was_assayed_twice_leaves_the_fields_as_they_were(count, noise):
    coords, fields, values = equal_variables(count)
    again = np.c_[values, 1.43 * values[:, 0] + noise * np.random.default_rng(1).normal(size=900)]
    fit, plain = sb.factor_sbss(coords, again), sb.factor_sbss(coords, values)
    found, expected = (best_correlations(fields, each.sources) for each in (fit, plain))
    assert (found > expected - 0.025).all() and "IC3" in fit.summary()
    if noise >= 1e-3:
        assert_close(fit.sources, sb.reference.factor_sbss(coords, again).sources, 1e-4)


def test_keeping_some_components_gives_what_the_fit_cut_short_gives():
    coords, fields, values = equal_variables(3)
    fit, short = sb.factor_sbss(coords, values), sb.factor_sbss(coords, values, n_components=3)
    expected = short.inverse_transform(short.sources)
    assert_close(fit.inverse_transform(fit.sources, keep=3), expected)
    assert_close(
        sb.fit_field(coords, values, separation=fit).predict(coords, keep=3).mean, expected, 1e-6
    )
    assert np.std(expected - fields.repeat(3, axis=1)) < 0.33  # the noise has 0.5
    assert_close(fit.inverse_transform(fit.sources), values)


@pytest.mark.parametrize("seed", range(3))
def test_copies_neither_count_as_findings_nor_make_a_field_look_like_one_variable(seed):
    coords, fields, values = equal_variables(5, seed)
    fit = sb.factor_sbss(coords[:400], values[:400])
    held = sb.stability(fit, coords[:400], values[:400])
    assert (best_correlations(fields[:400], fit.sources[:, :3]) > 0.9).all()
    assert not any("little more" in line for line in fit.summary().splitlines()[3:6])
    assert "(3 of 15 components stable" in repr(held) and ": IC1, IC2, IC3." in held.summary()


def test_a_derived_column_leaves_the_stability_as_it_was():
    parts = (50 * np.exp(X / 3)).round(3)
    scores = []
    for values in (parts, np.c_[parts, (1.43 * parts[:, 0]).round(1)]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.RankWarning)
            fit = sb.factor_sbss(COORDS, values, transform="log")
        scores.append(sb.stability(fit, COORDS, values).scores[:3])
    assert scores[1] == pytest.approx(scores[0], abs=0.03)


def test_many_variables_give_the_same_axes_without_a_whole_decomposition(monkeypatch):
    monkeypatch.setattr("spbss_toolkit.estimators.factor.MAX_DENSE", 19)
    assert_close(sb.factor_sbss(COORDS, X).sources, FIT.sources, 1e-6)


def test_a_separation_with_gaps_is_refitted_in_each_fold():
    values = X[:200, :6].copy()
    values[::5, 1] = np.nan
    fit = sb.factor_sbss(COORDS[:200], values, nan_policy="omit")
    field = sb.fit_field(
        COORDS[:200], values, separation=fit, nan_policy="partial", anisotropy=None
    )
    assert field.cross_validate(3, refit=True).rmse == pytest.approx(
        field.cross_validate(3).rmse, rel=0.1
    )


def test_no_near_copy_takes_the_partner_of_a_field_in_an_alignment():
    coords, _, values = equal_variables(7, seed=27)
    previous = sb.factor_sbss(coords[:600], values[:600])
    assert (sb.factor_sbss(coords, values).align(previous, values).agreement[:3] > 0.98).all()
