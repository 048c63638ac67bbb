"""`transform` warns of a batch that is not of the kind that the fit saw."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spbss_ext as sb
from support import FAULTS, ROOT, assert_close, moss, polars, real_data, stored, waves

COORDS, X = waves(600, 4)
FRAME = pd.DataFrame(np.exp(X / 8) * [1, 30, 900, 5], columns=["Cu", "Zn", "Fe", "Ni"])
OPTIONS = [
    {},
    {"transform": "log"},
    {"transform": "ilr"},
    {"transform": "normal_scores"},
    {"n_components": 1},
    {"pca": 2},
    {"scatter": "difference", "whitening": "ball:1"},
    {"center": False},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_wrong_unit_is_named_and_clean_rows_pass(options):
    fit, batch = sb.jd_sbss(COORDS[:500], FRAME[:500], **options), FRAME[500:]
    assert np.isfinite(fit.transform(batch)).all()
    assert fit.check(batch) == ()
    for name, factor in itertools.product(FRAME, (1e3, 1e-3)):
        spoiled = batch.assign(**{name: factor * batch[name]})
        with pytest.warns(sb.DataWarning, match=f"likeliest cause is column '{name}'") as given:
            fit.transform(spoiled)
        assert [repr(each.message) for each in given] == list(map(repr, fit.check(spoiled)))


def finding(fit, batch):
    return "".join(map(str, fit.check(batch)))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_dead_batch_is_named(options):
    fit, batch = sb.jd_sbss(COORDS[:500], FRAME[:500], **options), FRAME[500:]
    assert "all 3 rows of X hold the same values" in finding(fit, batch.iloc[[0, 0, 0]])
    assert "no value in column 'Fe'" in finding(fit, batch.assign(Fe=np.nan))
    stuck = batch.assign(Zn=FRAME["Zn"].median())
    assert "one value in column 'Zn'" in finding(fit, stuck[:10])
    assert "one value" not in finding(fit, stuck[:9])
    stuck.iloc[1, 1] *= 1.01  # a row that the sample skips
    assert "one value" not in finding(fit, stuck)
    if options.get("transform") not in ("log", "ilr"):
        assert "the same values" in finding(fit, 0 * batch)


def test_fahrenheit_for_celsius_can_pass_as_the_manual_says():
    celsius = 5 + 10 * X[:, 0] / X[:, 0].std()
    fit = sb.jd_sbss(COORDS, celsius)
    assert fit.check(1.8 * celsius + 32) == () and fit.check(celsius + 273.15)


def test_a_variable_that_was_constant_in_the_fit_may_stay_so():
    with pytest.warns(sb.RankWarning):
        fit = sb.jd_sbss(COORDS, FRAME.assign(Ni=0.1))
    assert fit.check(FRAME.assign(Ni=0.1)) == ()


@pytest.mark.parametrize("signed", [False, True])
def test_a_variable_collapses_below_a_share_of_its_mean_or_its_spread(signed):
    values = X[:, 0] - X[:, 0].mean() if signed else np.exp(X[:, 0] / X[:, 0].std())
    fit, limit = sb.jd_sbss(COORDS, values), values.std() / 200 if signed else values.mean() / 20
    batch = values / np.abs(values).max() * limit
    assert "no value beyond" in finding(fit, 0.99 * batch) and not fit.check(1.01 * batch)


@pytest.mark.parametrize(("ratio", "word"), [(151, "larger"), (1 / 151, "smaller"), (149, None)])
def test_a_wrong_unit_is_named_however_widely_the_logarithm_varies(ratio, word):
    logs = 2 * X[:, 0] / X[:, 0].std()
    fit = sb.jd_sbss(COORDS, np.exp(logs), transform="log")
    text = finding(fit, ratio * np.exp(logs - np.median(logs[:50]) + logs.mean())[:50])
    assert f"151 times {word}" in text if word else text == ""


def test_normal_scores_see_a_collapse_below_a_detection_limit():
    limited = FRAME.assign(Cu=FRAME["Cu"].clip(FRAME["Cu"].quantile(0.2)))
    fit = sb.jd_sbss(COORDS, limited, transform="normal_scores")
    assert "column 'Cu'" in finding(fit, limited.assign(Cu=limited["Cu"] / 1000))


def test_a_dictionary_is_a_frame_and_a_column_of_arrays_is_refused():
    fit = sb.jd_sbss(COORDS, FRAME.to_dict("list"))
    assert_close(fit.transform(FRAME.iloc[:, ::-1].to_dict("series")), fit.sources)
    assert fit.transform(FRAME[:0].to_dict("list")).shape == (0, 4)
    for uneven in ({"a": [1, 2], "b": [1]}, {"a": 1, "b": 2}, {}):
        with pytest.raises(ValueError, match="needs rows and columns"):
            sb.jd_sbss(COORDS, uneven)
    with pytest.raises(ValueError, match="different orders"):
        fit.transform(FRAME.to_dict("series") | {"Ni": FRAME["Ni"][::-1]})
    with pytest.raises(ValueError, match="column 'bands' of X holds an array in each row"):
        sb.jd_sbss(COORDS, polars().DataFrame({"bands": X}))


@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_chunked_cube_stays_lazy_and_labelled(as_dataset):
    fit = sb.jd_sbss(COORDS, FRAME, transform="log")
    stored = 4 * FRAME.to_numpy().T.reshape(4, 20, 30)
    stored[:, :10, :15] = -1
    coords = {"band": list(FRAME), "y": np.arange(20) * 5.0, "x": np.arange(30) * 5.0}
    packing = {"_FillValue": -1, "scale_factor": 0.25}
    cube = xr.DataArray(stored, coords, list(coords), attrs=packing)[::-1]
    if as_dataset:
        cube = xr.Dataset({name: cube.sel(band=name, drop=True) for name in FRAME})
    lazy = fit.transform(cube.chunk(y=10, x=15))
    assert lazy.chunks == ((10, 10), (15, 15), (4,)) and lazy.dims == ("y", "x", "component")
    assert list(lazy.component) == fit.component_names and lazy.x.equals(cube.x)
    expected = fit.sources.reshape(20, 30, 4).copy()
    expected[:10, :15] = np.nan
    np.testing.assert_allclose(lazy, expected, atol=1e-10)
    assert fit.check(cube.chunk(y=10)) == ()
    known = np.isfinite(expected[..., 0])
    assert_close(lazy[known], expected[known])
    assert_close(fit.inverse_transform(lazy)[known], FRAME[known.ravel()])
    assert lazy.reshape(-1, 4).shape == (600, 4)
    stored = pickle.dumps(lazy.compute())
    assert b"spbss" not in stored and pickle.loads(stored).equals(lazy)


@pytest.mark.parametrize("count", [2, 4])
def test_swapped_columns_are_both_named(count):
    fit = sb.jd_sbss(COORDS, FRAME, transform="log", n_components=count)
    with pytest.warns(sb.DataWarning, match="'Zn', typically .* off; check"):
        fit.transform(FRAME.assign(Zn=1000 * FRAME["Zn"]))
    with pytest.warns(sb.DataWarning, match="'(Cu|Zn)', .* next to it '(Cu|Zn)'"):
        fit.transform(FRAME.rename(columns={"Cu": "Zn", "Zn": "Cu"}))


def test_the_median_decides_among_the_complete_rows():
    fit = sb.jd_sbss(COORDS, X[:, 0])
    rows = np.r_[np.zeros(4), np.ones(5), np.full(20, np.nan)] * X[:, 0].std()
    for harmless in (5.9 * rows, 1e3 * rows[:7], 1e3 * rows[7:9]):
        fit.transform(fit.mean + harmless)
    with pytest.warns(sb.DataWarning, match="typically 6.1 standard"):
        fit.transform(fit.mean + 6.1 * rows)


@pytest.mark.parametrize("name", ["field.npz", "field.pickle"])
def test_models_of_the_first_release_warn_too(name):
    fit, table = (
        stored(ROOT / "tests" / "release" / name).separation,
        pd.read_csv(FAULTS / "ppm.csv"),
    )
    for each in (fit, replace(fit, sources=None)):
        each.transform(table)
        assert each.warnings == ()
        for factor in (1e3, 1e-3):
            with pytest.warns(sb.DataWarning, match="column 'Pb'"):
                each.transform(table.assign(Pb=factor * table["Pb"]))


def test_an_old_fit_whitened_by_a_kernel_takes_its_scale_from_the_sources():
    fit = sb.jd_sbss(COORDS, X, scatter="difference", whitening="ball:0.2")
    fit = replace(fit, unmixing=10 * fit.unmixing, mixing=fit.mixing / 10, sources=10 * fit.sources)
    old = replace(fit, _covariance=None)
    for each in (old, replace(old, sources=None)):
        each.transform(X)
    with pytest.warns(sb.DataWarning, match="column 'x1'"):
        old.transform(X * [1, 1000, 1, 1])


@pytest.mark.parametrize("transform", [None, "ilr", "log", "normal_scores"])
def test_every_element_of_the_moss_is_caught_on_new_ground(transform):
    table, east = pd.read_csv(real_data("kola_moss.csv")).iloc[:, 4:], moss()[0][:, 0]
    new = east > np.quantile(east, 0.9)
    fit = sb.jd_sbss(moss()[0][~new], table[~new], transform=transform)
    assert fit.check(table[new]) == ()
    for name, factor in itertools.product(table, (1e3, 1e-3)):
        spoiled = table[new].assign(**{name: factor * table[new][name]})
        with pytest.warns(sb.DataWarning, match=f"cause is column '{name}'"):
            fit.transform(spoiled)


@pytest.mark.parametrize("transform", [None, "ilr", "normal_scores"])
def test_an_empty_batch_gives_an_empty_result(transform):
    fit = sb.jd_sbss(COORDS, FRAME, transform=transform)
    for empty in (FRAME[:0], FRAME.assign(rock="gneiss")[:0], X[:0]):
        assert fit.transform(empty).shape == (0, len(fit.unmixing))
    with pytest.raises(ValueError, match="lacks the columns 'Ni'"):
        fit.transform(FRAME.iloc[:0, :3])
    assert fit.transform(polars().from_pandas(FRAME[:0])).shape == (0, len(fit.unmixing))
