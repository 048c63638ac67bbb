import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import spbss_ext as sb
from spbss_toolkit.fields.likelihood import model_at, parameters_of
from spbss_toolkit.fields.neighbors import Finder, Neighborhood
from spbss_toolkit.reference import distances
from support import FAULTS, assert_close, drillholes, lattice, real_data, waves

PLANE = sb.Matern(1.2, 6, 0.9, 0.1, ratios=[0.2], angles=[30])
SPACE = sb.Matern(0.7, 6, 0.9, 0.1, ratios=[0.5, 0.1], angles=[120, -25, 40])
ROOT3 = np.sqrt(3)


@pytest.mark.parametrize(
    ("ratios", "angles", "direction", "share"),
    [
        (0.2, 30, [1, ROOT3], 1),
        (0.2, 30, [ROOT3, -1], 0.2),
        ([0.5, 0.1], None, [0, 1, 0], 1),
        ([0.5, 0.1], None, [1, 0, 0], 0.5),
        ([0.5, 0.1], None, [0, 0, 1], 0.1),
        ([0.5, 0.1], [90, -30, 0], [ROOT3, 0, -1], 1),
        ([0.5, 0.1], [0, 0, 30], [-ROOT3, 0, 1], 0.5),
    ],
)
def test_axes_lie_where_gslib_puts_them(ratios, angles, direction, share):
    model = sb.Matern(0.5, 10, ratios=ratios, angles=angles)
    assert model(10 * share, direction) == pytest.approx(np.exp(-1))


def test_a_model_is_still_a_plain_value():
    assert dataclasses.astuple(sb.Matern(1, 2, 3, 4)) == (1, 2, 3, 4)
    assert repr(sb.Matern(1, 2)) == "Matern(shape=1.0, range=2.0, partial_sill=1.0, nugget=0.0)"
    copies = sb.Matern(**dataclasses.asdict(SPACE)), pickle.loads(pickle.dumps(SPACE))
    assert {SPACE, *copies, dataclasses.replace(SPACE)} == {SPACE}
    assert dataclasses.replace(sb.Matern(1.2, 6, 0.9, 0.1), ratios=0.2, angles=30) == PLANE
    assert dataclasses.replace(PLANE, angles=31) != PLANE


@pytest.mark.parametrize(
    "options",
    [{"angles": 3}, {"ratios": 0}, {"ratios": [1, 1, 1]}, {"ratios": [1, 1], "angles": [3]}],
)
def test_impossible_anisotropy(options):
    with pytest.raises(ValueError, match="ratio"):
        sb.Matern(1, 1, **options)


def test_a_model_must_suit_the_coordinates():
    coords, X = waves(60, 1)
    for call in (
        lambda **o: sb.simulate(coords, SPACE, **o),
        lambda **o: sb.ordinary_kriging(coords, X, coords, SPACE, **o),
        lambda **o: sb.fit_field(coords, X, models=[SPACE], **o),
        lambda **o: sb.asymptotics(coords, [SPACE, PLANE], "auto", **o),
    ):
        with pytest.raises(ValueError, match="in 3 dimensions, but there are 2"):
            call()
        with pytest.raises(ValueError, match="projected"):
            call(metric="haversine")


@pytest.mark.parametrize("seed", range(20))
def test_the_parameters_of_a_search_give_the_model_back(seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    angles = rng.choice([0, 90, -90, *rng.uniform(-180, 180, 3)], 2 * d - 3)
    model = sb.Matern(1.3, 4, 1, 0.2, ratios=rng.uniform(0.1, 3, d - 1), angles=angles)
    again, points = model_at(parameters_of(model, d)), rng.normal(size=(6, d))
    assert_close(again(distances(again, points, points)), model(distances(model, points, points)))


@pytest.mark.parametrize("model", [PLANE, SPACE])
@pytest.mark.parametrize("count", [12, 999])
@pytest.mark.parametrize("noise", [True, False])
def test_kriging_agrees_with_the_reference(model, count, noise):
    coords, X = waves(90, 1, len(model.ratios) + 1)
    at, offset = np.vstack([coords[3], coords[:4] + 0.3]), 7e6
    found = sb.ordinary_kriging(
        coords + offset, X, at + offset, model, n_neighbors=count, noise=noise
    )
    for i, near in enumerate(np.argsort(distances(model, at, coords))[:, :count]):
        mean, variance = sb.reference.cokriging(
            coords[near], X[near], at[[i]], [[1]], [model], noise=noise
        )
        np.testing.assert_allclose([found[0][i], found[1][i]], [mean[0], variance[0, 0]], atol=1e-7)


def test_the_theory_agrees_with_the_reference():
    coords, models = waves(40)[0], [PLANE, sb.Matern(0.5, 1)]
    found, expected = (m.asymptotics(coords, models, "rings:0,1,2") for m in (sb, sb.reference))
    assert_close(found.unmixing_covariance, expected.unmixing_covariance, 1e-8)


@pytest.mark.parametrize("side", [20, 75], ids=["exact", "sequential"])
def test_simulated_fields_are_stretched(side):
    Z = sb.simulate(lattice(side, side), [PLANE] * (600_000 // side**2), random_state=1)
    Z = Z.reshape(side, side, -1)
    for i, j in [(1, 0), (0, 1), (2, 3), (3, 1)]:
        found = np.mean((Z[i:, j:] - Z[: side - i, : side - j]) ** 2) / 2
        assert found == pytest.approx(1 - PLANE(np.hypot(i, j), [i, j]), rel=0.05)


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


@pytest.mark.parametrize("layout", ["plane", "holes"])
def test_fitted_anisotropy_predicts_almost_as_the_true_model_does(layout):
    rng = np.random.default_rng(0)
    if layout == "plane":
        coords, at = waves(1000)[0], rng.uniform(0, 31, (2000, 2))
        shape = {"ratios": 0.2, "angles": 30}
    else:
        coords, at = drillholes(30, 30, 50), rng.uniform(0, [50, 50, 7.5], (2000, 3))
        shape = {"ratios": [1, 0.1]}
    models = [sb.Matern(1.5, 5, 0.98, 0.02, **shape), sb.Matern(0.7, 6, 0.97, 0.03, **shape)]
    A, n = np.array([[1, 0.6], [-0.5, 1]]), len(coords)
    Z = sb.simulate(np.vstack([coords, at]), models, random_state=0)
    X, truth = np.split(Z @ A.T, [n])
    best = rmse(sb.ordinary_kriging(coords, Z[:n], at, models, n_neighbors=n)[0] @ A.T, truth)
    field = sb.fit_field(coords, X)
    found = field.predict(at)
    assert rmse(found.mean, truth) < 1.05 * best
    assert rmse(sb.fit_field(coords, X, anisotropy=None).predict(at).mean, truth) > 1.1 * best
    assert 0.87 < np.mean(np.abs(found.mean - truth) < 1.645 * found.std) < 0.93
    for model in field.models:
        assert model.ratios == pytest.approx(models[0].ratios, rel=0.3)
        assert model.angles == pytest.approx(models[0].angles, abs=6)
    assert "ratios; angles" in repr(field)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_isotropic_fields_stay_so(d):
    coords = waves(500, d=d)[0]
    X = sb.simulate(coords, [sb.Matern(1.5, 2, 0.9, 0.1), sb.Matern(0.5, 1)], random_state=0)
    assert sb.fit_field(coords, X).models == sb.fit_field(coords, X, anisotropy=None).models
    with pytest.raises(ValueError, match="anisotropy"):
        sb.fit_field(coords, X, anisotropy=True)


def test_refinement_separates_sources_that_differ_only_by_direction():
    coords, A = waves(1000)[0], np.array([[1, 0.6], [-0.5, 1]])
    models = [PLANE, dataclasses.replace(PLANE, angles=120)]
    X = sb.simulate(coords, models, mixing=A, random_state=2)
    assert sb.mdi(sb.jd_sbss(coords, X).unmixing, A) > 0.2
    assert sb.mdi(sb.jd_sbss(coords, X, refine=True).unmixing, A) < 0.1


def test_covariances_and_variograms_by_direction():
    coords = waves(3000)[0]
    model = dataclasses.replace(PLANE, range=3)
    field = sb.fit_field(coords, sb.simulate(coords, model, random_state=0), models=[model])
    scale, turns = field.separation.mixing[0, 0] ** 2, np.linspace(0, np.pi, 720, endpoint=False)
    around = distances(model, 2 * np.c_[np.cos(turns), np.sin(turns)], np.zeros((1, 2)))
    assert field.cross_covariance(2)[0, 0] == pytest.approx(scale * model(around).mean())
    assert field.cross_covariance(2, [1, ROOT3])[0, 0] == pytest.approx(scale * model(2))
    (ax,) = sb.plot.variograms(field)
    assert [text.get_text() for text in ax.get_legend().texts] == ["azimuth 30°", "azimuth 120°"]
    for dots, curve in zip(ax.lines[::2], ax.lines[1::2], strict=True):
        h, found = dots.get_data()
        np.testing.assert_allclose(found[:4], np.interp(h[:4], *curve.get_data()), rtol=0.25)
    plt.close("all")


def test_a_spread_search_reaches_more_holes_whatever_the_order_of_the_rows():
    coords, at = (
        drillholes(30, 80, 100),
        np.random.default_rng(0).uniform(0, [100, 100, 20], (50, 3)),
    )
    lists = {how: Finder(coords, Neighborhood(32, how), 1)(at) for how in ("nearest", "spread")}
    holes = {how: np.mean([len(set(row // 80)) for row in each]) for how, each in lists.items()}
    assert holes["nearest"] < 2 < 4 < holes["spread"]
    assert all(len(set(row)) == 32 for row in lists["spread"])
    assert (lists["spread"][:, 0] == KDTree(coords).query(at)[1]).all()
    model, order = sb.Matern(0.5, 20, 1, 0.1), np.random.default_rng(0).permutation(len(coords))
    values, near = np.sin(coords).sum(axis=1, keepdims=True), lists["spread"][0]
    found = sb.ordinary_kriging(coords[order], values[order], at[:1], model, search="spread")[0]
    assert_close(
        found, sb.reference.cokriging(coords[near], values[near], at[:1], [[1]], [model])[0], 1e-8
    )


def test_holes_too_far_apart_to_show_a_direction_get_none():
    table = pd.read_csv(FAULTS / "drillholes.csv")
    assert not any(m.ratios for m in sb.fit_field(table[list("xyz")], table[["Fe", "Al"]]).models)


def test_folds_by_hole():
    table = pd.read_csv(FAULTS / "drillholes.csv").set_axis(np.arange(640) * 2)
    table.iloc[5, 3] = np.nan
    field = sb.fit_field(table[list("xyz")], table[["Fe", "Al"]], nan_policy="omit")
    holes = table.hole.drop(10)
    for method in ("random", "spatial"):
        scores = field.cross_validate(groups=table.hole, method=method)
        assert (pd.Series(scores.folds).groupby(holes.values).nunique() == 1).all()
        assert (scores.rmse > 1.5 * field.cross_validate().rmse).all()
    assert (field.cross_validate(groups=holes, method=method).folds == scores.folds).all()
    assert field.cross_validate(99, groups=holes).folds.max() + 1 == holes.nunique()
    for groups, message in [
        (table.hole[::-1], "different orders"),
        (table.hole[:9], "one entry for each"),
        (table.hole.mask(table.index == 4), r"missing value at row 2 \(4\)"),
        (np.ones(640), "nothing to hold out"),
    ]:
        with pytest.raises(ValueError, match=message):
            field.cross_validate(groups=groups)


@pytest.mark.slow
def test_real_drillholes_gain_from_a_shared_ellipsoid_and_a_spread_search():
    table = pd.read_csv(real_data("tom_zone.csv.gz")).dropna()
    coords, X = table[list("xyz")].values, np.log(table[["Ag", "Pb", "Zn"]].values)
    held = pd.factorize(table.hole)[0] % 5 == 0
    field, plain = (sb.fit_field(coords[~held], X[~held], anisotropy=a) for a in ("auto", None))
    before = rmse(plain.predict(coords[held], search="nearest").mean, X[held])
    assert rmse(field.predict(coords[held]).mean, X[held]) < 0.98 * before
