import dataclasses
import datetime
import importlib
import io
import json
import pickle

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext._result.storage import _in_zone
from support import FAULTS, ROOT, assert_close, drillholes, oracle_input, stored, waves

COORDS, X = waves(100)
FRAME = pd.DataFrame(np.exp(X), columns=["Cu", "Ni", "Zn"])
INDEXES = [
    FRAME.index,
    pd.Index([f"S{i}" for i in range(100)], name="sample"),
    pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=50, tz="Europe/Oslo")]),
]


@pytest.mark.parametrize("index", INDEXES)
def test_a_fit_comes_back_whole(tmp_path, index):
    kernels = [sb.Ring(0.1, 2 / 3, True, azimuth=10), sb.Gauss(1, lag=np.timedelta64(1, "D"))]
    time = np.datetime64("2020-01-01") + np.arange(100) % 2
    options = {"time": time, "transform": "ilr", "scatter": "difference", "whitening": "ball:3"}
    fit = sb.jd_sbss(COORDS, FRAME.set_axis(index), kernels, **options)
    fit.save(tmp_path / "model")
    for copy in (sb.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        for field in dataclasses.fields(fit):
            assert np.all(getattr(copy, field.name) == getattr(fit, field.name)), field.name


DAYS = pd.date_range("2020-03-01", periods=100)


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize(dateutil.tz.gettz("Europe/Oslo")),
        DAYS.tz_localize(dateutil.tz.tzoffset("odd", -12600)),
        DAYS.tz_localize(dateutil.tz.tzutc()),
        DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2), "EET")),
        DAYS - DAYS[0],
        DAYS.to_period(),
        pd.CategoricalIndex(list("ab") * 50),
        pd.interval_range(0, 100),
        pd.Index([(i, "a") for i in range(100)], tupleize_cols=False),
        pd.Index(["", "a\0", "µ\udc80", None] * 25, dtype=object),
    ],
)
def test_whatever_row_labels_save_load(index, tmp_path):
    sb.jd_sbss(COORDS, FRAME.set_axis(index)).save(tmp_path / "m.npz")
    loaded = sb.load(tmp_path / "m.npz").index
    assert [pd.isna(v) is True or str(v) for v in loaded] == [
        pd.isna(v) is True or str(v) for v in index
    ]


def test_a_dateutil_zone_of_format_version_1_opens():
    loaded = sb.load(ROOT / "tests" / "release" / "dateutil_zone.npz").index
    assert list(map(str, loaded[:100])) == list(map(str, DAYS.tz_localize("Europe/Oslo")))


def test_the_fields_of_a_model_are_stored_by_name(tmp_path):
    model, path = sb.Matern(1.5, 2, 0.7, 0.3), tmp_path / "m.npz"
    sb.fit_field(COORDS, X[:, 0], models=[model]).save(path)
    arrays = dict(np.load(path))
    np.savez(
        path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])), sort_keys=True)}
    )
    assert sb.load(path).models == (model,)


def test_custom_kernels_and_weights_and_no_sources(tmp_path):
    near = np.eye(100, k=1)
    fit = sb.jd_sbss(COORDS, X, [sb.Custom(lambda h: h[:, 0] ** 2, 2), sb.Weights(near)])
    fit.save(tmp_path / "m.npz", sources=False)
    loaded = sb.load(tmp_path / "m.npz")
    assert (loaded.sources, loaded.kernels[0].support) == (None, 2)
    assert (loaded.kernels[1].matrix.toarray() == near).all()
    assert (loaded.transform(X) == fit.sources).all()


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("spbss_ext"):
            assert name in [*importlib.import_module(module).__all__, "_public_class"], (
                module,
                name,
            )
            assert "._" not in module
        return super().find_class(module, name)


def test_pickles_name_only_public_classes(tmp_path):
    kernels = [sb.Ring(0, 2), sb.Custom(np.linalg.norm, 1), sb.Weights(np.eye(100, k=1))]
    field = sb.fit_field(COORDS, FRAME, transform="ilr")
    dataclasses.replace(field.separation, kernels=tuple(kernels)).save(tmp_path / "m.npz")
    results = [
        field,
        sb.load(tmp_path / "m.npz"),
        field.predict(COORDS),
        field.cross_validate(2),
        sb.noise_test(COORDS, FRAME, "ring:0:2", 0, transform="ilr"),
        sb.asymptotics(COORDS, field.models, "ball:1"),
        sb.joint_diagonalize(np.eye(2)),
        sb.sklearn.SBSS().fit(X, coords=COORDS),
    ]
    for result in results:
        assert repr(PublicOnly(io.BytesIO(pickle.dumps(result))).load()) == repr(result)


def test_format_version_1_opens():
    fit = sb.load(ROOT / "tests" / "fixtures" / "fit_v1.npz")
    coords, data, _ = oracle_input("lattice")
    parts = pd.DataFrame(np.exp(data / 5), columns=["a", "b", "c"])
    expected = sb.reference.jd_sbss(coords, sb.compositions.ilr(parts), "rings:0,1,2")
    assert fit.kernels == expected.kernels
    assert_close(np.abs(fit.to_frame().values), np.abs(expected.sources), 1e-7)
    assert_close(fit.transform(parts[["c", "a", "b"]]), fit.sources)


def test_format_version_2_opens():
    field = sb.load(ROOT / "tests" / "fixtures" / "field_v2.npz")
    table = pd.read_csv(FAULTS / "utm.csv")
    assert field.models == (sb.Matern(1.5, 90, 0.8, 0.2), sb.Matern(0.5, 40), sb.Matern(1, 1, 0, 1))
    assert (field.crs, field.separation.index[3]) == ("EPSG:32635", "µ3")
    assert_close(field.predict(table[["y", "x"]]).mean, table[["Cu", "Pb", "Zn"]].values)


def test_format_version_2_opens_with_a_reduced_and_refined_fit():
    field = sb.load(ROOT / "tests" / "fixtures" / "reduced_v2.npz")
    coords, data, _ = oracle_input("lattice")
    values, fit = np.maximum(data[:120], 0), field.separation
    found = field.predict(coords[:120])
    assert (fit.refined, fit.outliers.shape, fit.unmixing.shape) == (True, (120,), (2, 3))
    assert_close(found.mean, fit.inverse_transform(fit.transform(values)))
    assert_close(found.std[0], np.sqrt(np.mean((found.mean - values) ** 2, axis=0)), 1e-8)


def fixture(name):
    return stored(ROOT / "tests" / "fixtures" / name)


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_format_version_3_opens_with_gaps_normal_scores_and_anisotropy(suffix):
    field, table = fixture(f"gaps_v3.{suffix}"), pd.read_csv(FAULTS / "partly_assayed.csv")
    coords, values, fit = table[["x", "y"]].values, table[["Cu", "Pb", "Zn"]], field.separation
    assert field.models[0] == sb.Matern(1.5, 200, 0.8, 0.2, ratios=0.4, angles=30)
    scores = fit.transform(values.fillna(50)) @ fit.mixing.T + fit.mean
    scores[values.isna()] = np.nan
    centre, _ = sb.reference.cokriging(coords, scores, coords + 20, fit.mixing, field.models)
    median = fit.inverse_transform((centre - fit.mean) @ fit.unmixing.T)
    assert_close(field.predict(coords + 20, n_neighbors=120).quantile(0.5), median, 1e-7)
    assert_close(field.predict(coords).mean[values.notna()], values.values[values.notna()])


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_format_version_3_opens_with_the_size_of_a_composition(suffix):
    field, table = fixture(f"size_v3.{suffix}"), pd.read_csv(FAULTS / "ppm.csv").drop(3)
    assert_close(field.predict(table[["x", "y"]]).mean, table[["Cu", "Pb", "Zn"]].values)
    assert len(field.cross_validate(groups=np.arange(120) % 2).folds) == 119


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_format_version_4_opens_with_its_loadings_and_options(suffix):
    fit, table = fixture(f"robust_v4.{suffix}"), pd.read_csv(FAULTS / "ppm.csv")
    coords, values = table[["x", "y"]], table[["Cu", "Pb", "Zn"]]
    expected = np.corrcoef(np.log(values).T, fit.transform(values).T)[:3, 3:]
    assert_close(fit.loadings, expected, 1e-9)
    again = sb.robust_sbss(coords, values, radial="sign", transform="log")
    assert_close(
        sb.stability(fit, coords, values).scores, sb.stability(again, coords, values).scores, 1e-4
    )


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_format_version_5_opens_with_ties_and_covariates(suffix):
    field, table = fixture(f"drift_v5.{suffix}"), pd.read_csv(FAULTS / "mostly_zero.csv")[:100]
    covariates = pd.DataFrame({"y": table.y, "side": np.where(table.x < 50, "west", "east")})
    own = field.predict(table[["x", "y"]], covariates=covariates)
    assert_close(own.mean, table[["Au", "Cu"]].values)
    found = field.predict(table[["x", "y"]][:20] + 3, covariates=covariates[:20])
    assert_close(
        [found.mean, found.std], np.load(ROOT / "tests/fixtures/drift_v5_expected.npy"), 1e-9
    )


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_format_version_6_opens_with_the_correlations_of_factors(suffix):
    fit, table = fixture(f"factor_v6.{suffix}"), pd.read_csv(FAULTS / "ppm.csv")
    coords, values = table[["x", "y"]], table[["Cu", "Pb", "Zn"]]
    correlation = np.corrcoef(fit.transform(values).T)[0, 1]
    assert f"{correlation:+.2f} with IC2" in fit.summary()
    assert len(sb.stability(fit, coords, values).scores) == 2


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "normal_scores", "nan_policy": "partial"},
        {"transform": "log", "nan_policy": "omit", "n_components": 2},
        {"transform": "ilr", "nan_policy": "omit"},
    ],
)
def test_a_stored_field_predicts_and_simulates_the_same(options, tmp_path):
    coords = drillholes(12, 20, 20)
    models = [sb.Matern(shape, 6, 0.9, 0.1, ratios=[1, 0.1]) for shape in (0.5, 1, 2)]
    values = np.exp(sb.simulate(coords, models, mixing=np.tri(3), random_state=0) / 3)
    values[::7, 1] = np.nan
    field, at = sb.fit_field(coords, values, **options), coords[::9] + 1
    field.save(tmp_path / "m.npz")
    for copy in (sb.load(tmp_path / "m.npz"), PublicOnly(io.BytesIO(pickle.dumps(field))).load()):
        assert (copy.predict(at).quantile(0.9) == field.predict(at).quantile(0.9)).all()
        assert (copy.simulate(at, random_state=0) == field.simulate(at, random_state=0)).all()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def test_bad_files(tmp_path):
    path = tmp_path / "m.npz"
    sb.jd_sbss(COORDS, X).save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for content in (b"", whole[:100], whole[:-40], pickle.dumps(Trap())):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a spbss_ext model"):
            sb.load(path)
    for changed in ({"a": 1}, arrays | {"mean": np.array([Trap()])}, arrays | {"mean": [1.0]}):
        np.savez(path, **changed)
        with pytest.raises(ValueError, match="not a spbss_ext model"):
            sb.load(path)
    np.savez(path, **arrays | {"format_version": 99})
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        sb.load(path)


def test_open_binary_files_will_do(tmp_path):
    coords, X = waves(80)
    for model in (sb.jd_sbss(coords, X), sb.fit_field(coords, X)):
        with (tmp_path / "model").open("wb") as file:
            model.save(file)
        with (tmp_path / "model").open("rb") as file:
            assert repr(sb.load(file)) == repr(sb.load(tmp_path / "model")) == repr(model)
            assert not file.closed
    with pytest.raises(TypeError, match="mode 'wb'"):
        model.save(io.StringIO())
    with pytest.raises(TypeError, match="mode 'rb'"):
        sb.load(io.StringIO())
    with pytest.raises(ValueError, match="the open file is not a spbss_ext model"):
        sb.load(io.BytesIO(b"PK"))


def test_a_zone_that_dateutil_names_by_a_windows_path_is_kept():
    stored = r"tzfile('C:\\Python\\Lib\\site-packages\\tzdata\\zoneinfo\\Europe\\Oslo')"
    noon = _in_zone(pd.DatetimeIndex(["2020-07-01 10:00"]), stored)
    assert noon.hour.tolist() == [12]
