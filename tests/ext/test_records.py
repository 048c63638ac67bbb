"""A fit keeps its own warnings, and its log is enough to repeat it."""

import io
import json
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import ROOT, assert_close, lattice, stored, waves

COORDS, X = lattice(20, 20), waves(400, 8)[1]
ESTIMATORS = {
    "plain": lambda x: sb.jd_sbss(COORDS, x),
    "refined": lambda x: sb.jd_sbss(COORDS, x, refine=True),
    "robust": lambda x: sb.robust_sbss(COORDS, x),
    "factor": lambda x: sb.factor_sbss(COORDS, x),
    "non-stationary": lambda x: sb.nonstationary_sbss(COORDS, x, (2, 2)),
    "raster": lambda x: sb.jd_sbss_grid(x.reshape(20, 20, -1)),
    "Dask": lambda x: sb.distributed.jd_sbss(COORDS, da.from_array(x, 200)),
    "Dask raster": lambda x: sb.distributed.jd_sbss_grid(da.from_array(x.reshape(20, 20, -1))),
    "field": lambda x: sb.fit_field(COORDS, x),
}


def with_constant_column(j):
    return np.where(np.arange(X.shape[1]) == j, 1.0, X)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_model_keeps_saves_and_pickles_the_warnings_that_it_gave(name):
    with pytest.warns(sb.SBSSWarning) as given:
        model = ESTIMATORS[name](with_constant_column(0)[:, :4])
    expected = [repr(each.message) for each in given]
    assert any(text.startswith("RankWarning") for text in expected)
    model.save(file := io.BytesIO())
    copies = [sb.load(io.BytesIO(file.getvalue()))]
    copies += [] if "Dask" in name else [pickle.loads(pickle.dumps(model))]
    for each in (model, *copies):
        assert type(each.warnings) is tuple and list(map(repr, each.warnings)) == expected


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_what_dask_s_workers_find_is_given_once_by_the_client(scheduler):
    frame = pd.DataFrame(np.c_[COORDS, X[:, :2]], columns=["Longitude", "Latitude", "a", "b"])
    lazy = dd.from_pandas(frame, 3)
    with dask.config.set(scheduler=scheduler, num_workers=1), pytest.warns() as given:
        fit = sb.distributed.jd_sbss(lazy[["Longitude", "Latitude"]], lazy[["a", "b"]], "ball:1")
    (kept,) = fit.warnings
    ours = [str(each.message) for each in given if each.category is sb.DataWarning]
    assert "suggest degrees" in str(kept) and ours == [str(kept)]


@pytest.mark.parametrize("name", ["field.npz", "field.pickle"])
def test_an_older_model_has_none(name):
    field = stored(ROOT / "tests" / "release" / name)
    assert field.warnings == field.separation.warnings == ()


@pytest.mark.filterwarnings("ignore::spbss_ext.SBSSWarning")
def test_threads_and_processes_each_get_their_own():
    tables = [with_constant_column(j) if j % 2 else X for j in range(8)]
    expected = [repr(sb.jd_sbss(COORDS, table).warnings) for table in tables]
    assert expected[::2] == ["()"] * 4 and len(set(expected)) == 5
    clean, start = sb.jd_sbss(COORDS, X), threading.Barrier(8)

    def job(table):
        start.wait()
        return repr(sb.jd_sbss(COORDS, table).warnings), repr(clean.check(table))

    with ThreadPoolExecutor(8) as pool:
        fitted, checked = zip(*pool.map(job, tables * 10), strict=True)
    assert list(fitted) == expected * 10
    assert list(checked) == [repr(clean.check(table)) for table in tables] * 10
    assert len(set(checked)) == 5
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert [
            repr(fit.warnings) for fit in pool.map(sb.jd_sbss, [COORDS] * 8, tables)
        ] == expected
        assert list(map(repr, pool.map(clean.check, tables))) == list(checked[:8])


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (sb.jd_sbss, {"transform": "log", "n_components": 3}),
        (sb.jd_sbss, {"kernels": sb.Gauss(np.pi, azimuth=1 / 3), "pca": 5}),
        (sb.jd_sbss, {"scatter": "difference", "whitening": sb.Ball(np.sqrt(2) / 3)}),
        (sb.jd_sbss, {"refine": "gaussian", "metric": "haversine", "transform": "log"}),
        (sb.robust_sbss, {"radial": "sign"}),
        (sb.factor_sbss, {"transform": "ilr", "n_components": 2}),
        (sb.nonstationary_sbss, {"blocks": (2, 1), "variant": "sjd"}),
        (sb.nonstationary_sbss, {"blocks": (2, 2)}),
    ],
)
def test_a_fit_can_be_repeated_from_its_log(estimator, options):
    data = COORDS / 3, np.exp(X / 10)
    fit = estimator(*data, **options)
    log = json.loads(json.dumps(fit.to_dict()))
    assert log["version"] == sb.__version__ and log["warnings"] == []
    names = "transform", "n_components", "pca", "metric", "refine"
    logged = {name: log[name] for name in names} | log["options"]
    logged |= {"kernels": log["kernel_specs"], "whitening": log["whitening_spec"]}
    if log["method"] == "jd_sbss":
        logged |= {"scatter": log["scatter"], "center": log["center"]}
    again = getattr(sb, log["method"])(*data, **{k: v for k, v in logged.items() if v})
    assert again.kernels == fit.kernels
    assert_close(again.unmixing, fit.unmixing)


def test_the_log_has_the_warnings_and_no_spec_for_a_function():
    with pytest.warns(sb.RankWarning):
        kernels = [sb.Custom(lambda lags: np.ones(len(lags)), 2), "ball:1"]
        fit = sb.jd_sbss(COORDS, with_constant_column(1), kernels)
    assert fit.to_dict()["kernel_specs"] == [None, "ball:1"]
    assert fit.to_dict()["warnings"] == [str(fit.warnings[0])]
